"""Many chirps in one time chunk, as thin tracks in a time-frequency grid.

A chunk is cut into segments. Under a Gaussian window, a binary fills about ten bins of a segment's
Fourier transform; one inverse FFT, divided by the window, then gives all binaries' sum in time.
Faster chirps take shorter segments, from a `ladder` of lengths.
Samples are scaled so that a unitary FFT of a chunk is a whitened spectrum.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from bbo_dask.arrays import Array, aligned_zeros
from bbo_dask.numerics.panels import ENVELOPE_NODES, NODES, Panels, to_polynomial
from bbo_dask.signals.chunking import Chunking
from bbo_dask.signals.ladder import SIGMA, Rung, climb

_LANE_GROUP = 4  # as `simd.GROUP`, which would load numba
# A tile of the grid is finished while it is in the cache. It has at least so many segments, and
# samples.
_TILE_SEGMENTS, _TILE_SAMPLES = 16, 8000
_PARALLEL = 4.0  # rad per segment², within which chirps meet the same bins all through a tile


def lane_zeros(*shape: int) -> Array:
    """For the kernels, with the last axis of lanes filled up to whole groups."""
    lanes = _LANE_GROUP * math.ceil(shape[-1] / _LANE_GROUP)
    return aligned_zeros((*shape[:-1], lanes), np.complex64)


def in_lanes(values: Array) -> Array:
    """`(lane, ...)` → `(..., lane)`."""
    result = lane_zeros(*values.shape[1:], len(values))
    result[..., : len(values)] = np.moveaxis(values, 0, -1)
    return result


def by_lane(values: Array, leading: tuple[int, ...]) -> Array:
    """The reverse, with the lanes in the shape `leading`."""
    own = np.moveaxis(values[..., : math.prod(leading)], -1, 0)
    return np.ascontiguousarray(own).reshape(*leading, *values.shape[:-1])


@lru_cache(maxsize=32)
def _inverse_window(size: int) -> Array:
    lags = (np.arange(size) - size // 2) / size
    return (math.sqrt(np.pi / 2) * np.exp(lags**2 / (2 * SIGMA**2))).astype(np.float32)


class _Tiles(NamedTuple):
    """A `Rung`, cut into tiles of `rows` segments."""

    size: int
    rows: int
    stretches: Array
    ends: Array  # of each tile's stretches


@dataclass(frozen=True)
class Carriers:
    """The linear map from polynomial envelopes on fixed carriers to a chunk's samples."""

    chunking: Chunking
    scales: Array  # (panel, 2): sample n lies at x = scales[0] + n·scales[1]
    phases: Array  # (panel, degree)

    @classmethod
    def from_phase(cls, chunking: Chunking, chunk: int, panels: Panels, phase: Array) -> "Carriers":
        """`phase` is Φ at the panels' `NODES` nodes."""
        start, _ = chunking.limits(chunk)
        local = Panels(panels.owner, panels.start - start, panels.stop - start)
        shift = 2 * np.pi * chunking.first_bin / chunking.duration * local.times(NODES)
        half = (local.stop - local.start) / 2
        scales = [-1 - local.start / half, chunking.duration / chunking.samples / half]
        return cls(chunking, np.column_stack(scales), to_polynomial(phase - shift))

    @property
    def nbytes(self) -> int:
        return self.scales.nbytes + self.phases.nbytes

    def take(self, rows: Array) -> "Carriers":
        return Carriers(self.chunking, self.scales[rows], self.phases[rows])

    @property
    def _scale(self) -> float:
        return math.sqrt(self.chunking.duration / self.chunking.samples)

    @property
    def edges(self) -> Array:
        """`(panel, 2)`, in samples from the chunk's start."""
        return ([-1, 1] - self.scales[:, :1]) / self.scales[:, 1:]

    @property
    def rungs(self) -> list[Rung]:
        """How the panels are cut up; the last rung has the single samples."""
        return climb(self.edges, self.phases, self.chunking.per_segment, self.chunking.samples)

    @cached_property
    def _tiles(self) -> tuple[list[_Tiles], Array]:
        """Of the whole segments; and the stretches of single samples."""
        *whole, (_, singles) = self.rungs
        singles = singles[np.argsort(singles[:, 1], kind="stable")].astype(np.int32)
        return [self._tiled(*rung) for rung in whole], singles

    def _tiled(self, size: int, stretches: Array) -> _Tiles:
        """In each tile, chirps follow one another that meet the same part of the grid."""
        rows, (panel, first, end) = max(_TILE_SEGMENTS, _TILE_SAMPLES // size), stretches.T
        parent, place = Panels.pieces((end - 1) // rows - first // rows + 1)
        tile, panel = first[parent] // rows + place, panel[parent]
        first, end = (
            np.maximum(first[parent], tile * rows),
            np.minimum(end[parent], (tile + 1) * rows),
        )
        (origin, step), (linear, square, cubic) = self.scales[panel].T, self.phases[panel, 1:4].T
        x, dx = origin + step * ((first + end) * (size / 2)), step * size
        drift = (2 * square + 6 * cubic * x) * dx**2
        rate = (linear + x * (2 * square + 3 * cubic * x)) * dx
        rate += drift * ((tile + 0.5) * rows - (first + end) / 2)
        turn = 2 * np.pi * size
        order = np.argsort(
            (tile * 1024 + np.rint(drift / _PARALLEL).clip(0, 1023)) * turn + rate % turn
        )
        pieces = np.column_stack([panel, first, end]).astype(np.int32)[order]
        return _Tiles(size, rows, pieces, np.cumsum(np.bincount(tile)))

    def _run(self, gather: bool, envelopes: Array, samples: Array) -> None:
        """Add the signals to the samples, or do the transpose."""
        if not len(self.scales):
            return
        # Imported late: runs without tracks need not wait for numba.
        from bbo_dask.numerics.lane_fft import plan
        from bbo_dask.signals.sample_kernels import single_samples, unwindow
        from bbo_dask.signals.segment_kernels import scratch_tables, whole_segments

        whole, singles = self._tiles
        chirps, tables = (self.scales, self.phases, envelopes), scratch_tables(envelopes.shape[1])
        single_samples(gather, singles, *chirps, samples)
        for size, rows, stretches, ends in whole:
            space = lane_zeros(rows, 2 * size, samples.shape[1])
            transform = _inverse_window(size), tuple(plan(2 * size))
            for tile, own in enumerate(np.split(stretches, ends[:-1])):
                part = samples[tile * rows * size : (tile + 1) * rows * size]
                grid = space[: len(part) // size]
                if len(own) and gather:
                    unwindow(gather, grid, *transform, part)
                whole_segments(gather, own, *chirps, grid, tile * rows, tables)
                if len(own) and not gather:
                    unwindow(gather, grid, *transform, part)

    def spread(self, envelopes: Array) -> Array:
        """`series` for the kernels' arrays: `(panel, degree, lane)` → `(sample, lane)`."""
        samples = lane_zeros(self.chunking.samples, envelopes.shape[2])
        self._run(False, envelopes, samples)
        samples *= self._scale
        return samples

    def gather(self, samples: Array) -> Array:
        """The conjugate transpose of `spread`. It overwrites the samples."""
        samples *= self._scale
        sums = lane_zeros(len(self.scales), ENVELOPE_NODES, samples.shape[1])
        self._run(True, sums, samples)
        return sums

    def series(self, polynomials: Array) -> Array:
        """Envelopes over √S, `(..., panel, degree)` → untapered samples `(..., sample)`."""
        leading = polynomials.shape[:-2]
        lanes = polynomials.reshape(math.prod(leading), *polynomials.shape[-2:])
        return by_lane(self.spread(in_lanes(lanes)), leading)

    def moments(self, samples: Array) -> Array:
        """The conjugate transpose of `series`."""
        lanes = samples.reshape(-1, self.chunking.samples)
        return by_lane(self.gather(in_lanes(lanes)), samples.shape[:-1])
