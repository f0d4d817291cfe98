"""The sum of many chirps in one time chunk, built in a time-frequency grid; and its transpose.

On each panel p, a binary is a polynomial envelope Σ_k a_pk xᵏ on a fixed carrier exp(iΦ_p(x)).
*Spreading* adds all panels into the chunk's heterodyned complex samples s_n, and *gathering* is the
conjugate transpose, which gives the inner products of data d_n with all templates:

    s_n = √Δt Σ_p Σ_k a_pk x_nᵏ exp(iΦ_p(x_n)),      m_pk = √Δt Σ_{n in p} d_n x_nᵏ exp(−iΦ_p(x_n)).

Δt is the sampling interval. With envelopes divided by √S, the root of the noise PSD, a unitary FFT
of s_n is a whitened spectrum.

Summed directly, each binary would cost a term for every sample. Instead the chunk is cut into
segments. Under a Gaussian window, a chirp fills only some tens of bins of a segment's Fourier
transform, and these are known in closed form (`segment_spectra`). All binaries are added in a grid
of segments and bins; one inverse FFT for each segment, divided by the window, then gives their sum
in time. Faster chirps take shorter segments (`segment_lengths`).

The kernels work on all channels at once, so their arrays have the channel as the last axis.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from bbo_dask.arrays import Array, aligned_zeros
from bbo_dask.numerics.footprint import array_bytes
from bbo_dask.numerics.panels import ENVELOPE_NODES, NODES, Panels, to_polynomial
from bbo_dask.signals.chunking import Chunking
from bbo_dask.signals.segment_lengths import SIGMA, Level, assign_levels

_CHANNEL_GROUP = 4  # as `simd.GROUP`, which would load numba
# The grid is filled in tiles of consecutive segments that fit the cache. Their least size:
_TILE_SEGMENTS, _TILE_SAMPLES = 16, 8000
_PARALLEL = 4.0  # rad per segment²; chirp rates this close give parallel tracks through a tile


def channel_zeros(*shape: int) -> Array:
    """Complex64 zeros for the kernels; the last axis, of channels, is padded to a multiple of 4."""
    channels = _CHANNEL_GROUP * math.ceil(shape[-1] / _CHANNEL_GROUP)
    return aligned_zeros((*shape[:-1], channels), np.complex64)


def channels_last(values: Array) -> Array:
    """A complex64 copy, `(channel, ...)` → `(..., channel)`, padded to a multiple of 4 channels."""
    result = channel_zeros(*values.shape[1:], len(values))
    result[..., : len(values)] = np.moveaxis(values, 0, -1)
    return result


def channels_first(values: Array, leading: tuple[int, ...]) -> Array:
    """Undo `channels_last`: `(..., channel)` → `(*leading, ...)`, without the padding.

    `leading` is the shape into which the channels unfold, such as (detectors, channels of each).
    """
    own = np.moveaxis(values[..., : math.prod(leading)], -1, 0)
    return np.ascontiguousarray(own).reshape(*leading, *values.shape[:-1])


@lru_cache(maxsize=32)
def _inverse_window(size: int) -> Array:
    """1/g at a segment's samples for the Gaussian window g, with the transforms' normalisation."""
    lags = (np.arange(size) - size // 2) / size
    return (math.sqrt(np.pi / 2) * np.exp(lags**2 / (2 * SIGMA**2))).astype(np.float32)


class _Tiles(NamedTuple):
    """A `Level`, with its runs cut at the edges of tiles of `rows` segments."""

    size: int
    rows: int
    runs: Array
    ends: Array  # (tile,): where each tile's rows of `runs` end


@dataclass(frozen=True)
class Carriers:
    """The linear map from polynomial envelopes on fixed carriers to a chunk's samples."""

    chunking: Chunking
    scales: Array  # (panel, 2): sample n lies at x = scales[0] + n·scales[1]
    phases: Array  # (panel, degree): the heterodyned Φ in rad, as polynomials in x

    @classmethod
    def from_phase(cls, chunking: Chunking, chunk: int, panels: Panels, phase: Array) -> "Carriers":
        """The carriers exp(iΦ) of `panels` in chunk number `chunk`, heterodyned to its first bin.

        `phase` is Φ in rad at the panels' nodes, `(panel, NODES)`, before heterodyning.
        """
        start, _ = chunking.limits(chunk)
        local = Panels(panels.owner, panels.start - start, panels.stop - start)
        shift = 2 * np.pi * chunking.first_bin / chunking.duration * local.times(NODES)
        half = (local.stop - local.start) / 2
        scales = [-1 - local.start / half, chunking.duration / chunking.samples / half]
        return cls(chunking, np.column_stack(scales), to_polynomial(phase - shift))

    @property
    def nbytes(self) -> int:
        """With the tiles, which are made here if no transform has needed them yet."""
        return array_bytes([self.scales, self.phases, self._tiles if len(self.scales) else ()])

    def take(self, rows: Array) -> "Carriers":
        return Carriers(self.chunking, self.scales[rows], self.phases[rows])

    @property
    def _scale(self) -> float:
        return math.sqrt(self.chunking.duration / self.chunking.samples)

    @property
    def edges(self) -> Array:
        """Each panel's start and stop, `(panel, 2)`, in samples from the chunk's start."""
        return ([-1, 1] - self.scales[:, :1]) / self.scales[:, 1:]

    @property
    def levels(self) -> list[Level]:
        """How the panels are cut into segments; the last level has the single samples."""
        return assign_levels(
            self.edges, self.phases, self.chunking.per_segment, self.chunking.samples
        )

    @cached_property
    def _tiles(self) -> tuple[list[_Tiles], Array]:
        """The tiles of each level but the last, and the runs of single samples."""
        *whole, (_, singles) = self.levels
        singles = singles[np.argsort(singles[:, 1], kind="stable")].astype(np.int32)
        return [self._tiled(*level) for level in whole], singles

    def _tiled(self, size: int, runs: Array) -> _Tiles:
        """Cut runs at the tiles' edges, and sort them so that neighbours touch the same bins."""
        rows, (panel, first, end) = max(_TILE_SEGMENTS, _TILE_SAMPLES // size), runs.T
        parent, place = Panels.pieces((end - 1) // rows - first // rows + 1)
        tile, panel = first[parent] // rows + place, panel[parent]
        first, end = (
            np.maximum(first[parent], tile * rows),
            np.minimum(end[parent], (tile + 1) * rows),
        )
        (origin, step), (linear, square, cubic) = self.scales[panel].T, self.phases[panel, 1:4].T
        x, dx = origin + step * ((first + end) * (size / 2)), step * size
        chirp_rate = (2 * square + 6 * cubic * x) * dx**2
        rate = (linear + x * (2 * square + 3 * cubic * x)) * dx
        rate += chirp_rate * ((tile + 0.5) * rows - (first + end) / 2)
        period = 2 * np.pi * size
        order = np.argsort(
            (tile * 1024 + np.rint(chirp_rate / _PARALLEL).clip(0, 1023)) * period + rate % period
        )
        pieces = np.column_stack([panel, first, end]).astype(np.int32)[order]
        return _Tiles(size, rows, pieces, np.cumsum(np.bincount(tile)))

    def _apply(self, gather: bool, envelopes: Array, samples: Array) -> None:
        """Add the signals to `samples` or, with `gather`, the samples' moments to `envelopes`."""
        if not len(self.scales):
            return
        # Imported late: runs without tracks need not wait for numba.
        from bbo_dask.numerics.multichannel_fft import plan
        from bbo_dask.signals.sample_kernels import single_samples, unwindow
        from bbo_dask.signals.segment_kernels import scratch_tables, whole_segments

        whole, singles = self._tiles
        chirps, tables = (self.scales, self.phases, envelopes), scratch_tables(envelopes.shape[1])
        single_samples(gather, singles, *chirps, samples)
        for size, rows, runs, ends in whole:
            space = channel_zeros(rows, 2 * size, samples.shape[1])
            transform = _inverse_window(size), tuple(plan(2 * size))
            for tile, own in enumerate(np.split(runs, ends[:-1])):
                part = samples[tile * rows * size : (tile + 1) * rows * size]
                grid = space[: len(part) // size]
                if len(own) and gather:
                    unwindow(gather, grid, *transform, part)
                whole_segments(gather, own, *chirps, grid, tile * rows, tables)
                if len(own) and not gather:
                    unwindow(gather, grid, *transform, part)

    def spread(self, envelopes: Array) -> Array:
        """Sum all panels' chirps into the chunk's samples: s_n = √Δt Σ_p Σ_k a_pk xᵏ exp(iΦ_p(x)).

        Δt is the sampling interval, and x ∈ [−1, 1] is sample n's place in panel p. `envelopes` are
        the a_pk, `(panel, degree, channel)`, and the result is `(sample, channel)`. Both are
        complex64 in the layout of `channel_zeros`.
        """
        samples = channel_zeros(self.chunking.samples, envelopes.shape[2])
        self._apply(False, envelopes, samples)
        samples *= self._scale
        return samples

    def gather(self, samples: Array) -> Array:
        """The moments m_pk = √Δt Σ_n d_n xᵏ exp(−iΦ_p(x)) of the data d_n in each panel p.

        This is the conjugate transpose of `spread`, `(sample, channel)` →
        `(panel, degree, channel)`, in the layout of `channel_zeros`. It overwrites `samples`.
        """
        samples *= self._scale
        sums = channel_zeros(len(self.scales), ENVELOPE_NODES, samples.shape[1])
        self._apply(True, sums, samples)
        return sums

    def series(self, polynomials: Array) -> Array:
        """The chunk's heterodyned, untapered samples of polynomial envelopes on these carriers.

        It is `spread`, with its factor √Δt, but channels first: `(..., panel, degree)` →
        `(..., sample)`.
        """
        leading = polynomials.shape[:-2]
        channels = polynomials.reshape(math.prod(leading), *polynomials.shape[-2:])
        return channels_first(self.spread(channels_last(channels)), leading)

    def moments(self, samples: Array) -> Array:
        """The moments √Δt Σ_n d_n xᵏ exp(−iΦ(x)) of a chunk's `samples` d_n in each panel.

        It is `gather` with the channels first: `(..., sample)` → `(..., panel, degree)`.
        """
        channels = samples.reshape(-1, self.chunking.samples)
        return channels_first(self.gather(channels_last(channels)), samples.shape[:-1])
