"""One site's data in one time chunk, less the binaries found so far, over its measured noise.

The residual r is cut into short Fourier transforms under Gaussian windows,

    D(s, ν) = Σ_n r(t_s + u_n) g(u_n) e^{−2πiνu_n},      g(u) = exp(−u²/hop²),

whose squares add up to a constant. Their power gives the noise level N(t, f) in units of the
model's, with the confusion of all that is not yet found. Follow-up and fit weigh the data by
w = 1/N, and the scan whitens them with √w. The scan also lowers small patches that are loud, so
that a loud binary, a line or a glitch raises few triggers on the templates that cross it. A fit
must not: a wrong template would hide its own misfit.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import uniform_filter

from bbo_dask.analysis.data.chunks import SiteChunk
from bbo_dask.analysis.data.recorded_chunks import as_recorded, extended_chunks
from bbo_dask.analysis.data.weights import ChunkWeights, merged, outside
from bbo_dask.analysis.representations.tracks import TrackModel
from bbo_dask.analysis.search.modes import Site, sites_of
from bbo_dask.arrays import Array, batches, ratio
from bbo_dask.signals.chunking import Chunking
from bbo_dask.signals.waves import Waves
from bbo_dask.sources.binaries import FitCoordinates

HOPS = 4  # in one short transform
_LONGEST_HOP = 4096.0  # s
_FEWEST_HOPS = 64  # in the observation
_POOL = 3  # transforms and bins that share one noise level
_PATCH, _REGION = (3, 3), (21, 17)  # in pools; their mean powers scatter by 15 and 2.5 %
_PATCH_NUMBERS = 81  # real ones, in both modes
_LOUD_PATCH = 1.5  # times its region's level
_BATCH = 10_000  # binaries that are laid out at once


class Grid(NamedTuple):
    """The sampling of a chunk's series, and of its short transforms."""

    start: float  # s
    step: float  # s, between samples
    base: float  # Hz, by which the samples are shifted down
    hop: int  # samples; transform s is centred on sample (s − 1) · hop

    @classmethod
    def of(cls, chunking: Chunking, index: int) -> "Grid":
        step = chunking.duration / chunking.samples
        hop = min(_LONGEST_HOP, chunking.window.stop / _FEWEST_HOPS) / step
        hop = scipy.fft.next_fast_len(max(round(hop), 2), real=True)
        return cls(chunking.limits(index)[0], step, chunking.first_bin / chunking.duration, hop)

    @property
    def frequencies(self) -> Array:
        """Of the short transforms' bins, in Hz."""
        return self.base + np.arange(HOPS * self.hop) / (HOPS * self.hop * self.step)

    @property
    def gaussian(self) -> Array:
        """The window g, `(HOPS · hop,)`."""
        return np.exp(-np.square(np.arange(HOPS * self.hop) / self.hop - HOPS / 2), dtype="f")

    def frames(self, series: Array) -> Array:
        """`(..., sample)` → `(..., transform, HOPS · hop)`, under the window."""
        ends = (HOPS // 2 + 1) * self.hop, (HOPS // 2 + 1) * self.hop + -series.shape[-1] % self.hop
        padded = np.pad(series, [*[(0, 0)] * (series.ndim - 1), ends])
        view = sliding_window_view(padded, HOPS * self.hop, axis=-1)
        return view[..., :: self.hop, :] * self.gaussian

    def series(self, transforms: Array, samples: int) -> Array:
        """The inverse of `fft(frames(...))`, by overlap and add."""
        frames = scipy.fft.ifft(transforms, overwrite_x=True)
        frames *= self.gaussian / np.tile(np.square(self.gaussian).reshape(HOPS, -1).sum(0), HOPS)
        *shape, count, _ = frames.shape
        total = np.zeros((*shape, count + HOPS - 1, self.hop), dtype=frames.dtype)
        for place, piece in enumerate(np.split(frames, HOPS, axis=-1)):
            total[..., place : place + count, :] += piece
        return total.reshape(*shape, -1)[..., (HOPS // 2 + 1) * self.hop :][..., :samples].copy()


@dataclass(frozen=True)
class Residual:
    """What follow-up and fit read."""

    site: int
    grid: Grid
    cells: Array  # (transform, bin, 5): w D of both modes as real numbers, and w times the mask
    series: Array  # (mode, sample): the same w r in time

    def __sizeof__(self) -> int:
        return self.cells.nbytes + self.series.nbytes


@dataclass(frozen=True)
class Whitened:
    """What the scan reads."""

    first_bin: int
    spectrum: Array  # (mode, bin): the unitary transform of √w r
    gains: Array  # (2, bin): frequencies in Hz, and the mean of w there
    patch: Array  # the loudest: its SNR², the same in σ, and its time and frequency
    exposure: Array  # (piece,): its variance over equal pieces of the chunk, 1 where unmasked

    def __sizeof__(self) -> int:
        return self.spectrum.nbytes


def rendered(
    model: TrackModel, recorded: bool, index: int, site: Site, binaries: FitCoordinates
) -> Array:
    """The `binaries` as chunk `index` of the data holds them, `(detector, channel, sample)`."""

    def tapered(own: FitCoordinates, chunking: Chunking) -> Array:
        everyone = np.ones(own.size, dtype=bool)
        waves = Waves(own, model.network)
        (laid_out,) = SiteChunk.lay_out(waves, everyone, [site.channels], chunking, index)
        return laid_out.foreground() * chunking.taper(index)

    total = np.zeros((*site.channels.shape, model.chunking.samples), dtype=np.complex64)
    rows = model.network.rows(site.channels.detectors)
    for batch in batches(binaries.size, _BATCH):
        own = binaries.take(batch)
        if not recorded:
            total += tapered(own, model.chunking)
            continue
        for marked, wide in extended_chunks(model.chunking, own):
            total += as_recorded(tapered(own.take(marked), wide), model, wide, index, rows)
    return total


class Measured:
    """The short transforms of one site's residual, with their weights."""

    def __init__(
        self, model: TrackModel, index: int, site: int, residual: Array, lowest: float
    ) -> None:
        """`residual` is `(detector, channel, sample)`. The noise level is at least `lowest`."""
        chunking, own = model.chunking, sites_of(model.network)[site]
        self._site, self._chunking, self._grid = site, chunking, Grid.of(chunking, index)
        peak = np.float32(1 / math.sqrt(1 - 5 / 8 * chunking.window.taper))
        masks = (chunking.taper(index) / peak)[None]
        if model.weights is not None:
            rows = model.network.rows(own.channels.detectors)
            masks = masks * ChunkWeights(model.weights, chunking, index).masks[rows, 0]
        self._variance = np.square(masks).mean(axis=0)
        modes = own.mixed(residual[:, :, None])[:, 0] / peak
        self._transforms = scipy.fft.fft(self._grid.frames(modes), overwrite_x=True)
        gaussian = self._grid.gaussian
        self._mask = self._grid.frames(masks.mean(axis=0)) @ gaussian / (gaussian @ gaussian)
        usable = self._usable(model)
        expected = 4 * (self._grid.frames(self._variance) @ gaussian)[:, None] * usable
        power = np.square(np.abs(self._transforms)).sum(axis=0) * usable
        region, self._excess = noise_level(power, expected, lowest)
        self._well_seen = (pooled := _pooled(expected)) > pooled.max() / 2
        self._weights = usable / _unpooled(region, power.shape)

    def _usable(self, model: TrackModel) -> Array:
        """1 in the bins of the passband's flat part, and 0 outside it and in notches."""
        frequencies, passband = self._grid.frequencies, model.chunking.window.passband
        assert passband is not None
        spacing = frequencies[1] - frequencies[0]
        usable = (frequencies >= passband[1]) & (frequencies <= passband[2])
        if model.weights is not None:
            usable &= outside(
                merged(model.weights.notches + spacing * np.array([-1, 1])), frequencies
            )
        return usable.astype(np.float32)

    def residual(self) -> Residual:
        weighted = self._transforms * self._weights
        cells = np.empty((*self._weights.shape, 5), dtype=np.float32)
        for mode, values in enumerate(weighted):
            cells[..., 2 * mode], cells[..., 2 * mode + 1] = values.real, values.imag
        cells[..., 4] = self._weights * self._mask[:, None]
        series = self._grid.series(weighted, self._chunking.samples)
        return Residual(self._site, self._grid, cells, series)

    def _loudest_patch(self) -> Array:
        excess = np.where(self._well_seen, self._excess, 1)  # an edge spreads what is loud
        row, column = np.unravel_index(excess.argmax(), excess.shape)
        grid, level = self._grid, _LOUD_PATCH * excess[row, column]
        time = grid.start + (_POOL * row + _POOL // 2 - 1) * grid.hop * grid.step
        sigmas = (level ** (1 / 3) - 1) * math.sqrt(9 * _PATCH_NUMBERS / 2)
        return np.array(
            [(level - 1) * _PATCH_NUMBERS, sigmas, time, grid.frequencies[_POOL * column]]
        )

    def whitened(self) -> Whitened:
        chunking = self._chunking
        weights = self._weights / _unpooled(self._excess, self._weights.shape)
        series = self._grid.series(self._transforms * np.sqrt(weights), chunking.samples)
        exposure = self._variance.reshape(chunking.segments, -1).mean(axis=1, dtype=float)
        gains = np.array([self._grid.frequencies, self._weights.mean(axis=0)])
        return Whitened(
            chunking.first_bin,
            scipy.fft.fft(series, norm="ortho"),
            gains,
            self._loudest_patch(),
            exposure,
        )


def noise_level(power: Array, expected: Array, lowest: float) -> tuple[Array, Array]:
    """The local mean of `power` over what the model's noise gives, both `(transform, bin)`.

    Returns, for each pool, its region's level and the factor by which its patch is louder than
    `_LOUD_PATCH` times that. It counts in a region only up to there. No level is below `lowest`.
    """
    power, expected = _pooled(power), _pooled(expected)

    def mean(values: Array, size: tuple[int, int]) -> Array:
        sums, norms = (uniform_filter(each, size, mode="constant") for each in (values, expected))
        return ratio(sums, np.where(norms > 1e-3 * expected.max(), norms, 0))

    patches = np.maximum(mean(power, _PATCH), lowest)
    region = np.exp(mean(np.log(patches) * expected, _REGION))
    for _ in range(2):
        excess = np.maximum(patches / (_LOUD_PATCH * region), 1)
        region = np.maximum(mean(power / excess, _REGION), lowest)
    return region, excess


def _unpooled(values: Array, shape: tuple[int, ...]) -> Array:
    return (
        values.astype(np.float32)
        .repeat(_POOL, axis=1)
        .repeat(_POOL, axis=0)[: shape[0], : shape[1]]
    )


def _pooled(values: Array) -> Array:
    """Sums over squares of `_POOL` transforms and bins, in doubles."""
    values = np.pad(values, [(0, -size % _POOL) for size in values.shape])
    rows = values.reshape(-1, _POOL, values.shape[1]).sum(axis=1)
    return rows.reshape(len(rows), -1, _POOL) @ np.ones(_POOL)
