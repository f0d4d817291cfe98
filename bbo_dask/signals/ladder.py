"""Which length of segment each stretch of a chirp is given.

A chirp is cheapest in segments of about 1/√(df/dt). The lengths on offer divide one another, and
end with single samples. A panel takes the length that suits it, and shorter ones fill in its ends.
Each length in use costs an FFT of the whole chunk, so a few binaries share few lengths, or none.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from bbo_dask.arrays import Array

SIGMA = 0.33  # of the Gaussian, in segments: aliasing is 1e-4 at a segment's ends, far less inside
DEPTH = 10.0  # bins are kept down to exp(−DEPTH) of the peak
MOST_BINS = 96  # of one chirp in one segment; single precision holds that many steps to 1e-5

# Each of these limits keeps its error below 1e-4 of the amplitude, in root mean square.
_LARGEST_CUBIC = 0.3  # rad per segment³; the cubic phase is taken to first order
_FEWEST_SEGMENTS = 12  # in a panel, for a parabola to follow the envelope through a fade
_SHORTEST = 24  # samples in a segment
# Measured costs for eight channels, in ns. Only their ratios matter, and only for speed.
_PER_SEGMENT, _PER_BIN, _PER_SAMPLE, _PER_TRANSFORMED_SAMPLE = 40.0, 1.7, 15.0, 75.0
_SURVEYED = 512  # panels from which the lengths are chosen


class Rung(NamedTuple):
    """The stretches that are computed in segments of one length."""

    size: int  # samples in a segment
    stretches: Array  # (stretch, 3): the panel, and its first and end segment; by frequency


class _Chirps(NamedTuple):
    """Panels in units of samples, each `(panel,)`."""

    first: Array
    end: Array
    drift: Array  # the largest Φ''
    longest: Array  # segment that is accurate

    def bins(self, size: int) -> Array:
        spread = np.hypot(SIGMA**-2, self.drift * size**2)
        return 2 / math.pi * math.sqrt(2 * DEPTH) * SIGMA * spread

    def cover(self, sizes: list[int]) -> tuple[Array, Array]:
        """The first and end of the samples that are covered down to each size, `(size, 2, panel)`,
        and the cost of one segment of that size.
        """
        costs = np.full((len(sizes), len(self.first)), _PER_SAMPLE)
        for cost, size in zip(costs, sizes[:-1], strict=False):
            bins = self.bins(size)
            fits = (size <= self.longest) & (bins + 1 < min(MOST_BINS, 2 * size))
            cost[:] = np.where(fits, _PER_SEGMENT + _PER_BIN * bins, np.inf)
        column = np.array(sizes)[:, None]
        best = (costs / column).argmin(axis=0)
        limits = np.stack([-(-self.first // column), self.end // column], axis=1) * column[:, None]
        middle = limits[best, 0, np.arange(len(best))]
        unused = np.arange(len(sizes))[:, None] < best
        return np.where(unused[:, None], middle, limits), np.where(unused, 0, costs)

    def cost(self, sizes: list[int]) -> float:
        limits, costs = self.cover(sizes)
        samples = np.diff(limits[:, 1] - limits[:, 0], axis=0, prepend=0)
        return float((samples * costs).sum(axis=1) @ (1 / np.array(sizes)))


def _sizes_on_offer(base: int) -> list[int]:
    sizes = [4 * base, base]
    while factor := next((each for each in (4, 3, 5, 2) if sizes[-1] % each == 0), 0):
        if sizes[-1] // factor < _SHORTEST:
            break
        sizes.append(sizes[-1] // factor)
    return sizes


def _cheapest_sizes(chirps: _Chirps, base: int, samples: int) -> list[int]:
    """Descending, and ending in 1. Lengths are added for as long as they repay their FFT."""
    surveyed = _Chirps(*(each[:: -(-len(each) // _SURVEYED)] for each in chirps))
    weight = len(chirps.first) / len(surveyed.first)

    def cost(sizes: list[int]) -> float:
        return weight * surveyed.cost(sizes) + len(sizes) * samples * _PER_TRANSFORMED_SAMPLE

    chosen, offer = [1], _sizes_on_offer(base)
    while True:
        options = [chosen, *(sorted({*chosen, size}, reverse=True) for size in offer)]
        if (best := min(options, key=cost)) is chosen:
            return chosen
        chosen, offer = best, [size for size in offer if size not in best]


def _steepest(phases: Array, order: int) -> Array:
    """The largest derivative of that order, from each panel's ends and middle."""
    rows = polynomial.polyval([-1, 0, 1], polynomial.polyder(np.eye(phases.shape[1]), order))
    return np.abs(rows.T @ phases.T).max(axis=0)


def climb(edges: Array, phases: Array, base: int, samples: int) -> list[Rung]:
    """The rungs in use, the longest segments first.

    edges: `(panel, 2)`, in samples. phases: `(panel, degree)`, polynomials in x ∈ [−1, 1].
    `base` is the length on whose multiples most panels end.
    """
    first, end = np.clip(np.ceil(edges - 1e-5), 0, samples).astype(np.int64).T
    length = edges[:, 1] - edges[:, 0]
    drift, bend = (_steepest(phases, order) * (2 / length) ** order for order in (2, 3))
    smooth = np.cbrt(6 * _LARGEST_CUBIC / np.maximum(bend, 1e-300))
    chirps = _Chirps(first, end, drift, np.minimum(smooth, (end - first) / _FEWEST_SEGMENTS))
    sizes = _cheapest_sizes(chirps, base, samples)
    # By rising frequency, so that neighbours in the list meet the same part of the grid.
    order = np.argsort(phases[:, 1] / length, kind="stable")
    limits = chirps.cover(sizes)[0][..., order]
    rungs, inner = [], limits[0, [0, 0]]
    for size, outer in zip(sizes, limits, strict=True):
        whole = inner[0] == inner[1]
        inner = np.where(whole, outer[1], inner) // size
        sides = [order, outer[0] // size, inner[0], order, inner[1], outer[1] // size]
        stretches = np.column_stack(sides).reshape(-1, 3)
        rungs.append(Rung(size, stretches[stretches[:, 1] < stretches[:, 2]]))
        inner = outer
    return rungs
