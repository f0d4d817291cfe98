"""The wiring of simulated data into the analysis. They are made as needed, and never stored."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bbo_dask.analysis.fit.fitters import Fitter, RefinedFit
from bbo_dask.analysis.fit.selection import Selection
from bbo_dask.analysis.representations.spectra import SpectralModel
from bbo_dask.arrays import Array
from bbo_dask.errors import InputError
from bbo_dask.execution.budget import Budget
from bbo_dask.graph import datasets, pipeline
from bbo_dask.graph.data.simulated_chunks import SimulatedChunks
from bbo_dask.graph.plan import Data, Plan, Precomputed
from bbo_dask.graph.representations.budget import estimate
from bbo_dask.graph.representations.spectra import SpectralContent, SpectralRepresentation
from bbo_dask.graph.runners import Runner
from bbo_dask.graph.search.blind import Blind
from bbo_dask.signals.batching import Batch, Batching, consecutive
from bbo_dask.signals.status import visibility
from bbo_dask.simulation import spectra
from bbo_dask.simulation.fitters import LinearFit
from bbo_dask.simulation.injection import Injection, SkySpectra
from bbo_dask.simulation.scoring import Scorer
from bbo_dask.sources.binaries import FitCoordinates, SourceParameters
from bbo_dask.sources.population import Columns


@dataclass(frozen=True, eq=False)
class Experiment:
    """A simulation, and the plan of an analysis whose candidates are its true binaries."""

    injection: Injection
    catalog: Columns
    truth: SourceParameters  # the plan's candidates are the templates nearest to these
    plan: Plan
    keeps_spectra: bool  # otherwise, whatever cannot reach the correlation is left out
    blind: Blind | None = None  # if set, the candidates come from a search instead
    populations: Array | None = None  # of each binary, as an index into POPULATIONS
    # With artefacts, what makes a realisation's time series and gives the result of `analyze`.
    # It takes the experiment, its `CommonSky`, the realisation's number, a client or None for this
    # thread, the `Checkpoints` that keep long data, and whether to show progress.
    analyse_series: Callable[..., xr.DataTree] | None = None

    @property
    def fitter(self) -> Fitter:
        """The configured method of the fit."""
        options = self.plan.config.fit
        if options.method == "linear":
            if self.plan.chunked and self.plan.config.template_effects.precession:
                raise InputError(
                    "tracks cannot project the side lines of fit.precession after the linear fit; "
                    "set fit.method = 'refined'"
                )
            return LinearFit(self.plan.candidates)
        rough, mismatched = self.blind is not None, self.plan.config.is_mismatched
        return RefinedFit(options.tolerance, options.max_iterations, rough, mismatched)

    @property
    def fit_sees_background(self) -> bool:
        """Whether each Ω needs a fit of its own."""
        fit = self.plan.config.fit
        fits = self.blind is not None or len(self.plan.seen) > 0
        return fit.method == "refined" and fit.include_background and fits

    @property
    def is_modelled(self) -> bool:
        """Whether the candidates are the whole signal. Templates leave out faint lines."""
        return self.truth.effects == self.plan.candidates.effects and self.truth.lines is None

    def chunks(self, index: int, omega: float | None) -> SimulatedChunks:
        """Realisation `index` as time chunks; `omega` is as in `EnvelopeResidual`."""
        templates = None if self.is_modelled else self.plan.candidates
        sky = self.injection, self.truth, templates, self.populations
        return SimulatedChunks(*sky, index, omega, self.fit_sees_background, self.keeps_spectra)

    def budget(self) -> Budget:
        """The tasks and memory of one realisation."""
        own = estimate(self.plan, 150 * self.injection.samples if self.injection.streams else 0)
        return self.blind.budget(own) if self.blind else own

    def precompute(self, runner: Runner, plan: Plan | None = None) -> Precomputed:
        """What all realisations share. γ comes from `plan`, by default this experiment's.

        A blind run on tracks draws its data without the truth's survey, and so has only γ.
        """
        highest, blind = self.plan.representation.highest, self.blind
        if blind is None or not self.plan.chunked:
            filters = pipeline.correlator(runner, plan or self.plan, highest)
            return pipeline.precompute(runner, self.plan, filters)
        highest = max(highest, blind.chunking.bins.stop / blind.chunking.duration)
        return Precomputed(pipeline.correlator(runner, plan or self.plan, highest), None, None)

    def fits_needed(self, omegas: Sequence[float]) -> list[list[float]]:
        """Group `omegas` into sets that can share one fit, which is made with a set's first Ω."""
        return [[omega] for omega in omegas] if self.fit_sees_background else [list(omegas)]


class Sky(NamedTuple):
    """Handles of what all realisations of a short observation share."""

    spectra: Any  # `SkySpectra`
    scorer: Any  # `Scorer`
    signals: list[Any]  # each batch's `TrueSignal`
    noise: Callable[..., Any]  # `spectra.noise`, with the injection, model and bins filled in
    backgrounds: Callable[..., Any]  # `spectra.backgrounds`, with the model filled in


def _signal(
    model: SpectralModel, batch: Batch, places: Array, truth: FitCoordinates, selection: Selection
) -> spectra.TrueSignal:
    """A batch's true signal. `places` are its indices in the representation's rows, or −1."""
    resolved = np.append(selection.resolved, False)[places]
    return spectra.true_signal(model, batch, truth, resolved)


def _true_signals(experiment: Experiment, form: SpectralRepresentation) -> list[partial]:
    truth, window, batches = experiment.truth, form.window, form.batching.batches
    places = np.full(len(truth.phase), -1)
    places[form.rows] = np.arange(len(form.rows))
    if experiment.is_modelled:
        starts = [form.start.take(own) for own in consecutive(batches)]
    else:
        seen, bins = visibility(truth, window)[0], form.batching.bins
        batches = Batching(truth, seen, window, form.model.band, bins, everything=True).batches
        starts = [window.fit_coordinates(truth.take(batch.rows)) for batch in batches]
    return [
        partial(_signal, form.model, batch, places[batch.rows], start)
        for batch, start in zip(batches, starts, strict=True)
    ]


class _SkySource(NamedTuple):
    """The `DataSource` of the `Sky`."""

    runner: Runner
    experiment: Experiment
    precomputed: Precomputed

    def as_spectrum(self, form: SpectralRepresentation) -> Sky | None:
        runner, experiment, precomputed = self
        injection, bins = experiment.injection, form.batching.bins
        tabulate = partial(SkySpectra.on, injection, bins, form.window.stop)
        levels = runner.task("sky-spectra", tabulate, precomputed.correlator)
        score = partial(Scorer.of, injection, bins if experiment.keeps_spectra else None)
        calls = _true_signals(experiment, form)
        signals = [runner.task("signal", own, precomputed.selection) for own in calls]
        return Sky(
            levels,
            runner.task("scorer", score, levels, precomputed.binned),
            signals,
            partial(spectra.noise, injection, form.model, bins),
            partial(spectra.backgrounds, form.model),
        )

    def as_chunks(self, form: Any) -> None:
        """Each chunk makes its own; see `SimulatedChunks`."""


def sky(runner: Runner, experiment: Experiment, precomputed: Precomputed) -> Sky | None:
    """What all realisations share, or None if the data come in time chunks."""
    return experiment.plan.representation.request(_SkySource(runner, experiment, precomputed))


def realization(
    runner: Runner, experiment: Experiment, shared: Sky | None, index: int, omegas: Sequence[float]
) -> Iterator[Data]:
    """The `Data` of realisation `index` for each of `omegas`, which share all their draws.

    `shared` comes from `sky`.
    """
    fitter = experiment.fitter
    draws = None if shared is None else _draws(runner, experiment, shared, index)
    for omega in omegas:
        seen = omega if experiment.fit_sees_background else 0.0
        in_fit = seen if fitter.subtracts else None
        content: Any = experiment.chunks(index, in_fit)
        if shared is not None and draws is not None:
            inputs, parts = draws
            for_fit = None
            if shared.signals or experiment.blind:
                for_fit = runner.task("data", partial(_for_fit, in_fit), *inputs)
            content = SpectralContent(for_fit, parts, shared.scorer)
        yield Data(experiment.plan.label(index, seen), index, fitter, content)


def _for_fit(omega: float | None, noises: list[xr.Dataset], *others: Any) -> Any:
    return spectra.data_for_fit(omega, datasets.spectra_of(noises), *others)


def _parts(noises: list[xr.Dataset], *others: Any) -> Any:
    return spectra.parts(datasets.spectra_of(noises), *others)


def _draws(runner: Runner, experiment: Experiment, shared: Sky, index: int) -> tuple[tuple, Any]:
    injection = experiment.injection
    pair = injection.network.correlated_channels
    fitted = injection.network.all_channels if shared.signals or experiment.blind else pair
    noise = partial(shared.noise, index)
    noises = [
        runner.task("noise", partial(datasets.detector_spectrum, own, noise, own, fitted.width))
        for own in fitted.detectors
    ]
    channels = fitted if experiment.fit_sees_background else pair, fitted
    draw = partial(shared.backgrounds, injection.realization(index), channels)
    drawn = runner.task("background", draw, shared.spectra)
    parts = runner.task("parts", _parts, noises[:2], shared.signals, drawn)
    return (noises, shared.signals, drawn), parts
