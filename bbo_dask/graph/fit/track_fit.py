"""The survey and the fit of a long observation. Each binary's state stays with its shard."""

import logging
from collections.abc import Callable
from functools import cached_property, partial
from itertools import count
from typing import Any

import numpy as np
import scipy.fft
import xarray as xr

from bbo_dask.analysis.data.background_level import pair_levels
from bbo_dask.analysis.data.screening import Scan, Scanner
from bbo_dask.analysis.fit.gradient import EXTRA_COLUMNS
from bbo_dask.analysis.fit.joint_fit import Convergence, FitProblem, Measure
from bbo_dask.analysis.representations import tracks as kernels
from bbo_dask.analysis.representations.tracks import Chunk, HeldResidual, TrackModel
from bbo_dask.arrays import Array
from bbo_dask.graph import datasets
from bbo_dask.graph.exchange import Route
from bbo_dask.graph.journal import StageJournal
from bbo_dask.graph.plan import Data, Precomputed
from bbo_dask.graph.representations.track_layout import TrackLayout, opened
from bbo_dask.graph.runners import Eager
from bbo_dask.instrument.spectrum import Spectrum, band_bins
from bbo_dask.numerics.shards import NO_JOURNAL, Futures, Journal
from bbo_dask.signals.fisher_factors import factor_snr
from bbo_dask.sources.binaries import FitCoordinates

logger = logging.getLogger("bbo_dask")

_LEVEL_CHUNKS = 4  # that tell how loud a stationary background is


def _fisher_blocks(model: TrackModel, binaries: FitCoordinates) -> xr.Dataset:
    return datasets.fisher_blocks(partial(model.fisher_blocks, binaries))


def _blocks(form: TrackLayout, cluster: Eager) -> Futures:
    shards, start = form.exchange(cluster).shards, form.starts(cluster)
    kernel = partial(_fisher_blocks, form.model)
    return cluster.keep("blocks", form, lambda: shards.submit("fisher-blocks", kernel, start))


def _strengths(binaries: FitCoordinates, blocks: xr.Dataset) -> Array:
    return np.stack([blocks["power"], factor_snr(binaries, blocks["factor"].to_numpy())])


def survey(form: TrackLayout, cluster: Eager) -> dict[str, Array]:
    """Each binary's SNR² in the correlated channels and band, and its SNR in the fit's data."""
    fitted = form.for_fit
    exchange, starts, blocks = (
        fitted.exchange(cluster),
        fitted.starts(cluster),
        _blocks(fitted, cluster),
    )
    cluster.show_progress("Fisher blocks", blocks)
    strengths = exchange.shards.gather("strengths", _strengths, starts, blocks)
    power, snr = np.hstack([np.empty((2, 0)), *strengths])
    if fitted is not form:
        crossing = [form.crossing[own] for own in exchange.slices]
        powers = exchange.shards.gather("power", form.model.band_power, starts, crossing)
        power = np.concatenate([np.empty(0), *powers])
    return {"power": power, "heard": snr}


def _factor(resolved: Array, blocks: xr.Dataset) -> Array:
    factor = blocks["factor"].to_numpy()
    return factor if resolved.all() else factor[resolved]


def _refactor(model: TrackModel, binaries: FitCoordinates) -> Array:
    return model.fisher_blocks(binaries)[0]


def _measure(route: Route, chunk: Chunk, data: list, met: list[FitCoordinates]) -> Array:
    return kernels.measure(chunk, opened(data), route.binaries(met))


def _held(
    model: TrackModel,
    start: FitCoordinates,
    marked: Array,
    route: Route,
    whole: Chunk,
    data: list,
    met: list[FitCoordinates],
) -> HeldResidual:
    fitted = route.binaries(met)
    chunk = model.lay_out(start.without_faint(), np.ones(start.size, dtype=bool), whole.index)
    return HeldResidual.of(whole, opened(data), fitted, chunk, fitted.take(marked))


def _measure_held(held: HeldResidual, few: FitCoordinates) -> Array:
    return kernels.measure(held.chunk, held, few)


def _packed(binaries: FitCoordinates, blocks: xr.Dataset) -> Array:
    """With their SNRs as a last row."""
    return np.vstack([binaries.pack(), _strengths(binaries, blocks)[1]])


class _ChunkPasses:
    """Passes over the time chunks. The fit's shards leave out the unresolved binaries."""

    def __init__(
        self,
        form: TrackLayout,
        data: Data,
        cluster: Eager,
        precomputed: Precomputed,
        journal: Journal = NO_JOURNAL,
    ) -> None:
        self._form, self._cluster, self._exchange = form, cluster, form.exchange(cluster)
        self._resolved = [precomputed.selection.resolved[own] for own in self._exchange.slices]
        self._active = [shard for shard, own in enumerate(self._resolved) if own.any()]
        self._places = np.flatnonzero(precomputed.selection.resolved)
        self._journal, self._count = journal, count(journal.passes + 1)
        self._content = form.data(cluster, precomputed, data)
        self._layouts = form.chunks(cluster, precomputed, for_fit=True)

    @cached_property
    def _chunks(self) -> list[Any]:
        return [self._cluster.submit("tracks", opened, each) for each in self._layouts]

    def problem(self) -> FitProblem:
        form, cluster, resolved = self._form, self._cluster, self._resolved
        blocks, slices = _blocks(form, cluster), self._exchange.slices
        return FitProblem(
            [form.rows[slices[shard]][resolved[shard]] for shard in self._active],
            self._only_resolved(FitCoordinates.take, form.starts(cluster)),
            [cluster.submit("factor", _factor, resolved[s], blocks[s]) for s in self._active],
            self._measure,
            partial(_refactor, form.model),
            self._exchange.shards,
            self._observe,
            self._freeze,
            self._journal,
        )

    def everyone(self, fitted: Futures) -> Futures:
        """The fit's shards, with the unresolved binaries put back."""
        column = list(self._form.starts(self._cluster))
        for shard, own in zip(self._active, fitted, strict=True):
            resolved = self._resolved[shard]
            arguments = FitCoordinates.with_rows, column[shard], resolved, own
            column[shard] = own if resolved.all() else self._cluster.submit("everyone", *arguments)
        return column

    def _only_resolved(self, take: Callable[..., Any], column: Futures) -> Futures:
        return [
            column[shard]
            if self._resolved[shard].all()
            else self._cluster.submit("resolved", take, column[shard], self._resolved[shard])
            for shard in self._active
        ]

    def _inputs(self, index: int, everyone: Futures) -> tuple[Any, ...]:
        return self._chunks[index], self._content[index], self._exchange.met(index, everyone)

    def _measure(self, fitted: Futures) -> Futures:
        inputs = partial(self._inputs, everyone=self.everyone(fitted))
        products = self._exchange.summed("fit", f"Fit, pass {next(self._count)}", _measure, inputs)
        return self._only_resolved(np.ndarray.__getitem__, products)

    def _freeze(self, fitted: Futures, marked: list[Array]) -> Measure:
        """Keep the residual of the chunks that the `marked` binaries cross."""
        form, cluster, everyone = self._form, self._cluster, self.everyone(fitted)
        places, held = self._places[np.concatenate(marked)], []
        for index, members in enumerate(form.members):
            if (own := np.isin(members, places)).any():
                keep = partial(_held, form.model, form.start.take(members[own]), own)
                inputs = self._exchange.routes[index], *self._inputs(index, everyone)
                rows = np.searchsorted(places, members[own])
                held.append((rows, cluster.submit("held-residual", keep, *inputs)))

        def measure(few: FitCoordinates) -> Array:
            total = np.zeros((few.size, few.dimension + EXTRA_COLUMNS))
            for (rows, _), products in cluster.over(
                "fit", "", _measure_held, held, lambda each: (each[1], few.take(each[0]))
            ):
                total[rows] += products
            return total

        return measure

    def _observe(self, state: Convergence, stragglers: int) -> None:
        if self._cluster.progress:
            who = f"Fit of {stragglers} stragglers" if stragglers else "Fit"
            logger.info("%s, step %d: %.2g σ, and at most %.2g", who, *state)


def fit(
    form: TrackLayout, data: Data, stage: str | None, cluster: Eager, precomputed: Precomputed
) -> dict[str, Array]:
    """The result of `Representation.fit`. Its passes are stored under the name `stage`."""
    selection, test = precomputed.selection, np.zeros((2, form.start.size))
    if not selection.resolved.any():
        unmoved = {"fitted": form.start.pack(), "snr": selection.band_snr, "test": test}
        return unmoved | {"convergence": np.array(Convergence())}
    journal, shards = StageJournal(cluster, stage), form.exchange(cluster).shards
    passes = _ChunkPasses(form, data, cluster, precomputed, journal)

    def solve() -> tuple[Array, Convergence]:
        fitted, convergence, tests = data.fitter(passes.problem())
        if tests:
            test[:, selection.resolved] = np.concatenate(cluster.fetch(tests)).T
        pieces = shards.gather("fitted", _packed, passes.everyone(fitted), _blocks(form, cluster))
        return np.hstack(pieces), convergence

    table, convergence = journal.recovering(solve)
    figures = {"snr": table[-1], "convergence": np.array(convergence), "test": test}
    return {"fitted": table[:-1], **figures}


def _levels(cells: list[range], layout: list, recipe: list, fitted: FitCoordinates) -> Array:
    chunk, data = opened(layout), opened(recipe)
    samples = data.residual(chunk, 0, fitted) if chunk.sites else data.unsubtracted(chunk)
    window, weights = chunk.chunking.window, chunk.weights

    def gain(times: Array) -> Array:
        return window.taper_at(times) * (weights.whole.of_pair.factor(0, times) if weights else 1)

    spectrum = chunk.spectrum(samples * weights.of_partner if weights else samples)
    return pair_levels(spectrum, cells, gain, chunk.chunking.limits(chunk.index))


def residual_levels(
    form: TrackLayout,
    data: Data,
    cells: list[range],
    cluster: Eager,
    precomputed: Precomputed,
    fit: dict,
) -> Array:
    """The result of `Representation.residual_levels`, from a few chunks."""
    layouts, content = form.chunks(cluster, precomputed), form.data(cluster, precomputed, data)
    usable = np.arange(len(layouts))
    if weights := form.model.weights:
        exposures = weights.exposures(len(layouts))
        usable = usable[exposures > exposures.max() / 2]
    places = (np.arange(_LEVEL_CHUNKS) + 0.5) * len(usable) // _LEVEL_CHUNKS
    chosen = np.unique(usable[places.astype(int)])

    def arguments(i: int) -> tuple[Any, ...]:
        return layouts[i], content[i], FitCoordinates.unpack(fit["fitted"][:, form.members[i]])

    indices, kernel = chosen.tolist(), partial(_levels, cells)
    return np.array(
        [each for _, each in cluster.over("background", "", kernel, indices, arguments)]
    )


def _scan(
    scanner: Scanner, band: range, index: int, recipe: list, fitted: FitCoordinates, t: Array | None
) -> Scan:
    data = opened(recipe)
    network, first_bin = data.model.network, data.model.chunking.first_bin

    def in_band(samples: Array) -> Spectrum:
        spectrum = Spectrum(first_bin, scipy.fft.fft(samples, norm="ortho"))
        return Spectrum(band.start, spectrum.view(band))

    sites = range(len(network.sites(network.detectors)))
    residual = in_band(np.concatenate([data.less_fits(site, fitted) for site in sites]))
    return scanner(in_band(data.samples), residual, t if t is None else in_band(t).values, index)


def residual_scans(
    form: TrackLayout, data: Data, cluster: Eager, precomputed: Precomputed, fit: dict
) -> list[Scan]:
    """The result of `Representation.residual_scans`. Lines are sought in all that is fitted."""
    band = band_bins(precomputed.correlator.band, form.chunking.duration)
    scans = _scans(form, band, data, cluster, precomputed, fit)
    if form.for_fit is form:
        return scans
    wider = _scans(form.for_fit, form.for_fit.flat_bins, data, cluster, precomputed, fit)
    return [scan._replace(lines=each.lines) for scan, each in zip(scans, wider, strict=True)]


def _scans(
    form: TrackLayout, band: range, data: Data, cluster: Eager, precomputed: Precomputed, fit: dict
) -> list[Scan]:
    """Of data that may be clean, T is read only in the chunks where it has something to decide."""
    content, correlator = form.data(cluster, precomputed, data), precomputed.correlator
    scanner = Scanner(form.window, len(content), correlator, form.model.weights)
    kernel = partial(_scan, scanner, band)

    def scanned(indices: list[int], *, with_t: bool) -> dict[int, Scan]:
        def arguments(i: int) -> tuple[Any, ...]:
            t = data.content.t_samples(cluster, form, i) if with_t else None
            return i, content[i], FitCoordinates.unpack(fit["fitted"][:, form.members[i]]), t

        return dict(cluster.over("screen", "Glitches and lines", kernel, indices, arguments))

    has_t, weighted = form.model.network.has_t_channel, form.model.weights is not None
    scans = scanned(list(range(len(content))), with_t=has_t and weighted)
    undecided = [index for index, scan in scans.items() if scan.undecided]
    if undecided and has_t and not weighted:
        scans |= scanned(undecided, with_t=True)
    return [scans[index] for index in sorted(scans)]
