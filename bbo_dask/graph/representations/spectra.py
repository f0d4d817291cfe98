"""The wiring of a short observation: tasks over groups of binaries, and over channels."""

from copy import copy
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from bbo_dask.analysis.data.background_level import pair_levels
from bbo_dask.analysis.data.screening import Scan, Scanner
from bbo_dask.analysis.estimate.correlation import Correlator
from bbo_dask.analysis.fit.fitters import FirstGuess, Fitter
from bbo_dask.analysis.fit.joint_fit import Convergence
from bbo_dask.analysis.fit.selection import Selection
from bbo_dask.analysis.projection import spectral_projection as kernels
from bbo_dask.analysis.representations.spectra import GroupFit, SpectralModel, TangentSpectra
from bbo_dask.arrays import Array
from bbo_dask.execution.budget import Budget
from bbo_dask.graph import datasets
from bbo_dask.graph.plan import Data, DataSource, Plan, Precomputed, Stage, T
from bbo_dask.graph.runners import Runner
from bbo_dask.instrument.background_noise import BackgroundNoise
from bbo_dask.instrument.spectrum import Spectrum, band_bins, common_bins, covering_bins
from bbo_dask.signals.batching import Batch, Batching, consecutive
from bbo_dask.signals.fisher_factors import factor_snr
from bbo_dask.signals.window import Window
from bbo_dask.sources.binaries import FitCoordinates, SourceParameters

_SHARED_TASKS = 40  # of a run, besides those on its binaries


class SpectralContent(NamedTuple):
    """Handles of the data that a `SpectralRepresentation` takes."""

    for_fit: Any  # a `Spectrum` of all channels
    parts: Any  # a `Spectrum` of the correlated channels' parts, and what is set aside
    inspector: Any  # an `Inspector`


class SpectralRepresentation:
    """The `Representation` with one spectrum for each channel; that protocol explains the hooks.

    For a `joint` fit, all binaries that overlap in frequency form one group, which is one task.
    """

    name, chunked, time_chunks, dtype = "spectrum", False, 1, np.float64

    def __init__(
        self,
        model: SpectralModel,
        candidates: SourceParameters,
        batching: Batching,
        seed: int,
        *,
        joint: bool,
    ) -> None:
        self.model, self.batching, self._seed = model, batching, seed
        self.window, self.highest = model.window, model.window.nyquist
        self.rows, self.groups = batching.rows, batching.groups(joint=joint)
        self.start = model.window.fit_coordinates(candidates.take(self.rows))

    def budget(self, plan: Plan) -> Budget:
        batches = self.batching.batches
        spectra = (1200 if batches else 700) * len(self.batching.bins)
        templates = max((100 * group.load for group in self.groups), default=0)
        near = sum(batch.load for batch in batches if batch.near_band)
        directions = self.start.dimension
        projector = 16 * (directions * plan.in_band) ** 2 + 64 * directions * near
        way_out = (
            "set noise.method and projection.representation to 'auto' and turn laser and bench "
            "noise off, so that the run is cut into time chunks, or shorten observation.duration"
        )
        if plan.window.stop <= plan.config.projection.chunk_duration:
            way_out = "lower projection.chunk_duration, observation.sample_rate or foreground.count"
        return Budget(
            _SHARED_TASKS + 2 * len(batches) + 2 * len(self.groups),
            spectra + max(templates, projector),
            sum(256 * len(batch.bins) for batch in batches),
            way_out,
        )

    def request(self, source: DataSource[T]) -> T:
        return source.as_spectrum(self)

    def weighted(self, background: BackgroundNoise | None) -> "SpectralRepresentation":
        form = copy(self)
        form.model = replace(self.model, background=background)
        return form

    def fitted_bins(self, top: float) -> tuple[range, float]:
        duration = self.window.stop
        held = [band_bins(self.model.band, duration), *(group.bins for group in self.groups)]
        trusted = common_bins(self.batching.bins, band_bins((0, top), duration))
        return common_bins(covering_bins(held), trusted), duration

    def survey(self, runner: Runner) -> Any:
        batches, kernel = self.batching.batches, self.model.fisher_blocks
        calls = [
            partial(datasets.fisher_blocks, partial(kernel, batch, self.start.take(own)))
            for batch, own in zip(batches, consecutive(batches), strict=True)
        ]
        blocks = runner.spread("fisher-blocks", "Fisher blocks", calls)
        return runner.task("blocks", datasets.joined_blocks, blocks, self.start.dimension)

    def optimal_filter(self, runner: Runner, correlator: Any) -> Any:
        tabulate = partial(Correlator.on, bins=self.batching.near_bins, duration=self.window.stop)
        return runner.task("optimal-filter", tabulate, correlator)

    def _groups(self) -> list[tuple[Batch, slice]]:
        return list(zip(self.groups, consecutive(self.groups), strict=True))

    def fit(
        self, runner: Runner, precomputed: Precomputed, data: Data, guess: Stage | None = None
    ) -> Stage:
        guesses = guess.intermediate if guess else [None] * len(self.groups)
        fits = [
            runner.task(
                "fit",
                partial(_fit, self.model, data.fitter, group, own, self.start.take(own)),
                precomputed.selection,
                data.content.for_fit,
                first,
            )
            for (group, own), first in zip(self._groups(), guesses, strict=True)
        ]
        join = partial(_joined_fits, self.start)
        return Stage(runner.task("fits", join, precomputed.selection, fits), fits)

    def residual_levels(
        self, runner: Runner, precomputed: Precomputed, data: Data, fit: Stage, cells: list[range]
    ) -> Any:
        levels = partial(_residual_levels, self.window, cells)
        return runner.task("background", levels, data.content.parts, fit.intermediate)

    def residual_scans(
        self, runner: Runner, precomputed: Precomputed, data: Data, fit: Stage
    ) -> Any:
        selection = precomputed.selection
        fits = [
            runner.task("templates", partial(_in_band, self.model, group, own), best, selection)
            for (group, own), best in zip(self._groups(), fit.intermediate, strict=True)
            if group.near_band
        ]
        scan = partial(_residual_scans, self.model)
        return runner.task("screen", scan, precomputed.correlator, data.content.for_fit, fits)

    def tangents(self, runner: Runner, precomputed: Precomputed, fit: Stage) -> Stage:
        shared = precomputed.selection, precomputed.correlator
        groups = [
            runner.task("tangents", partial(_tangents, self.model, group, own), best, *shared)
            for (group, own), best in zip(self._groups(), fit.intermediate, strict=True)
            if group.near_band
        ]
        return Stage(runner.task("lost-power", _loss, groups), groups)

    def project(
        self, runner: Runner, precomputed: Precomputed, data: Data, fit: Stage, tangents: Stage
    ) -> Stage:
        if not tangents.intermediate:
            return Stage(_solution([1.0]), [])
        near = [
            best
            for group, best in zip(self.groups, fit.intermediate, strict=True)
            if group.near_band
        ]
        draw = self._seed, self.window.stop, data.number
        subtract = partial(kernels.subtract, self.model, draw)
        residual = runner.task("subtract", subtract, data.content.parts, near, precomputed.binned)
        projected, shares = [], []
        for channel in kernels.CHANNELS:
            projector = runner.task("projector", kernels.assemble, channel, tangents.intermediate)
            shares.append(runner.task("rank", kernels.independent_share, projector))
            projected.append(runner.task("project", kernels.project, channel, projector, residual))
        return Stage(runner.task("independent", _solution, shares), projected)

    def correlate(
        self, runner: Runner, precomputed: Precomputed, data: Data, fit: Stage, projection: Stage
    ) -> Any:
        inputs = data.content.parts, fit.intermediate, projection.intermediate, precomputed.binned
        return runner.task("correlate", kernels.correlate, *inputs, data.content.inspector)


def _fit(
    model: SpectralModel,
    fitter: Fitter,
    group: Batch,
    own: slice,
    start: FitCoordinates,
    selection: Selection,
    data: Spectrum,
    guess: GroupFit | None,
) -> GroupFit:
    resolved, first_pass = selection.resolved[own], guess.first_pass if guess else None
    if fitter == FirstGuess(amplitudes=False):
        return model.guess(group, start, resolved, data)
    return model.fit(fitter, group, start, resolved, selection.factor[own], data, first_pass)


def _joined_fits(start: FitCoordinates, selection: Selection, fits: list[GroupFit]) -> dict:
    parts = [start.take(slice(0)), *(best.fitted for best in fits)]
    fitted = start.with_rows(selection.resolved, FitCoordinates.join(parts))
    worst = np.max([Convergence(), *(best.convergence for best in fits)], axis=0)
    snr = factor_snr(fitted, selection.factor)
    test = np.zeros((2, start.size))
    test[:, selection.resolved] = np.concatenate([test.T[:0], *(best.test for best in fits)]).T
    return {"fitted": fitted.pack(), "snr": snr, "convergence": worst, "test": test}


def _residual_levels(
    window: Window, cells: list[range], parts: kernels.Parts, fits: list[GroupFit]
) -> Array:
    residual = kernels.less_fits(parts[0], covering_bins(cells), fits).pick(0)
    return pair_levels(residual, cells, window.taper_at, (0, window.stop))[None]


def _in_band(
    model: SpectralModel, group: Batch, own: slice, best: GroupFit, selection: Selection
) -> Spectrum | None:
    """A group's fits within the band, in A and E of all detectors."""
    band = band_bins(model.band, model.window.stop)
    occupied = list(compress(group.occupied, selection.resolved[own]))
    if not (near := [index for index, bins in enumerate(occupied) if common_bins(bins, band)]):
        return None
    binaries, weights = (
        best.fitted.take(np.array(near)),
        model.whitening(common_bins(group.bins, band)),
    )
    channels = model.network.sensitive_channels
    return model.templates(binaries, [occupied[i] for i in near], weights, channels).total()


def _residual_scans(
    model: SpectralModel, correlator: Correlator, data: Spectrum, fits: list[Spectrum | None]
) -> list[Scan]:
    whole = data.pick(slice(None), slice(2)).over(band_bins(model.band, model.window.stop))
    residual = whole.over(whole.bins)
    for each in filter(None, fits):
        residual.add(Spectrum(each.start, -each.values))
    t = None
    if model.network.has_t_channel:
        weights = model.whitening(whole.bins).values
        t = data.view(whole.bins)[:, 2:] * (weights[0] / weights[2])
    return [Scanner(model.window, 1, correlator, None)(whole, residual, t, 0)]


def _tangents(
    model: SpectralModel,
    group: Batch,
    own: slice,
    best: GroupFit,
    selection: Selection,
    correlator: Correlator,
) -> TangentSpectra:
    selected, resolved = selection.selected[own], selection.resolved[own]
    return model.tangents(group, selected, best.fitted.take(selected[resolved]), correlator)


def _loss(groups: list[TangentSpectra]) -> Array:
    return np.asarray(sum(group.loss for group in groups))


def _solution(shares: list[float]) -> dict:
    return {"independent": np.mean(shares), "history": np.empty(0)}
