"""The wiring of a long simulation's data, which each time chunk draws for itself."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bbo_dask.analysis.representations.tracks import TrackModel
from bbo_dask.arrays import Array
from bbo_dask.graph.exchange import Exchange, Route, unchanged
from bbo_dask.graph.plan import Precomputed
from bbo_dask.graph.representations.track_layout import TrackLayout, members
from bbo_dask.graph.runners import Eager
from bbo_dask.instrument.spectrum import band_bins
from bbo_dask.simulation.chunks import EnvelopeResidual, Unmodelled
from bbo_dask.simulation.injection import Injection, SkySpectra, amplitude
from bbo_dask.simulation.scoring import Scorer
from bbo_dask.sources.binaries import FitCoordinates, SourceParameters
from bbo_dask.sources.gwtc import POPULATIONS
from bbo_dask.sources.lines import MAIN, bit


def _unmodelled(
    model: TrackModel,
    index: int,
    populations: int,
    nothing: SourceParameters,
    routes: tuple[Route, Route],
    *met: list[tuple],
) -> Unmodelled:
    """The `Unmodelled` samples of chunk `index`, from two lists of shards, each with its route.

    Shards of the first hold (population labels, templates at their start, true binaries). Those of
    the second hold (labels, lines that have no template).
    """

    def tables(which: int, field: int, label: int) -> list[Any]:
        pairs = zip(met[which], routes[which].places.values(), strict=False)
        return [shard[field].take(at[shard[0][at] == label]) for shard, at in pairs]

    def population(label: int) -> tuple[FitCoordinates, FitCoordinates, SourceParameters]:
        start, truth = (FitCoordinates.join(tables(0, field, label)) for field in (1, 2))
        return start, truth, SourceParameters.join([nothing, *tables(1, 1, label)])

    return Unmodelled.of(model, index, map(population, range(populations)))


@dataclass(frozen=True, eq=False)
class SimulatedChunks:
    """The `ChunkContent` of one realisation; `omega` as in `EnvelopeResidual`."""

    injection: Injection
    truth: SourceParameters
    templates: SourceParameters | None  # unless they are the whole signal
    populations: Array | None  # as in `Experiment`
    index: int
    omega: float | None
    fit_sees_background: bool
    keeps_spectra: bool

    @property
    def blend(self) -> Array | None:
        """The foreground, and noise plus background, if the fit has seen the background.

        Such a fit serves that Ω alone, so the two need not be projected separately.
        """
        if self.omega is None or not self.fit_sees_background:
            return None
        return np.array([[1, 0, 0], [0, 1, amplitude(self.omega)]])

    def _sky(self, cluster: Eager, form: TrackLayout, precomputed: Precomputed) -> Any:
        arguments = (
            self.injection,
            form.chunking.bins,
            form.chunking.duration,
            precomputed.correlator,
        )
        return form.keep(
            cluster,
            "sky",
            precomputed,
            lambda: cluster.submit("sky-spectra", SkySpectra.on, *arguments),
        )

    def chunks(self, cluster: Eager, form: TrackLayout, precomputed: Precomputed) -> list[Any]:
        draw, levels = self.injection.realization(self.index), self._sky(cluster, form, precomputed)
        make, labels = partial(EnvelopeResidual, draw, self.omega), self.populations
        unmodelled: list[Any] = [None] * form.chunking.chunks
        if self.templates is not None:
            unmodelled = form.keep(
                cluster, "unmodelled", precomputed, lambda: self._unmodelled(cluster, form)
            )
        kinds = [
            None
            if labels is None
            else cluster.submit("populations", unchanged, labels[form.rows[own]])
            for own in form.members
        ]
        return [[make, levels, *own] for own in zip(unmodelled, kinds, strict=True)]

    def _unmodelled(self, cluster: Eager, form: TrackLayout) -> list[Any]:
        """Each chunk's `Unmodelled`. A binary is sent once, however many chunks it meets."""
        truth, templates = self.truth, self.templates
        assert templates is not None
        labels, count = self.populations, len(POPULATIONS)
        if labels is None:
            labels, count = np.zeros(len(truth.phase), np.int8), 1
        others = truth.take(slice(0))
        if truth.lines is not None:
            in_templates = bit(MAIN) if templates.lines is None else templates.lines
            others = truth._replace(lines=truth.lines & ~in_templates)
        first, last = form.window.span(others)
        shown = np.flatnonzero(last > first)
        shown = shown[np.argsort(last[shown], kind="stable")]
        extra = Exchange(cluster, len(shown), members(form.chunking, first[shown], last[shown]))
        harmonics = extra.scatter(
            "harmonics", lambda own: (labels[shown[own]], others.take(shown[own]))
        )

        def differing(own: slice) -> tuple[Array, FitCoordinates, FitCoordinates]:
            rows, start = form.rows[own], form.start.take(own)
            return labels[rows], start, truth.take(rows).referred_to(start.reference_time)

        true, fitted = truth.effects, templates.effects
        alike = true.on_phase == fitted.on_phase and true.joined(fitted) == true
        everyone = form.exchange(cluster)
        pairs = [] if alike else everyone.scatter("truth", differing)
        return [
            cluster.submit(
                "unmodelled",
                partial(_unmodelled, form.model, i, count, truth.take(np.arange(0))),
                (everyone.routes[i], extra.routes[i]),
                everyone.met(i, pairs) if pairs else [],
                extra.met(i, harmonics),
            )
            for i in range(form.chunking.chunks)
        ]

    def inspector(self, cluster: Eager, form: TrackLayout, precomputed: Precomputed) -> Any:
        band = band_bins(precomputed.correlator.band, form.chunking.duration)
        inputs = self._sky(cluster, form, precomputed), form.binned(cluster, precomputed)
        shown = band if self.keeps_spectra else None
        return cluster.submit("scorer", Scorer.of, self.injection, shown, *inputs)
