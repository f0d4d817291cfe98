"""Panels: stretches of a binary's signal on which envelope and phase are polynomials.

The same Gauss–Legendre nodes integrate a Fisher matrix and interpolate a waveform.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from bbo_dask.arrays import Array, batches, taken

# Twelve nodes hold a phase of 1e7 rad to 1e-6 rad on a panel within these limits.
NODES = 12
ENVELOPE_NODES = 6  # hold an envelope to 1e-6 on a panel of up to 1e6 s
LONGEST_PANEL = 2e6  # s; the antenna patterns turn
LARGEST_RATIO = 1.5  # of the times to coalescence at a panel's ends
SLAB = 8192  # samples at once, to stay in the cache


@cache
def _rule(count: int) -> tuple[Array, Array, Array, Array]:
    nodes, weights = legendre.leggauss(count)
    to_legendre = legendre.legvander(nodes, count - 1) * weights[:, None] * (np.arange(count) + 0.5)
    to_powers = np.zeros((count, count))
    for degree in range(count):
        to_powers[degree, : degree + 1] = legendre.leg2poly([0] * degree + [1])
    return nodes, weights, to_legendre, to_powers


def to_polynomial(values: Array) -> Array:
    """Values at the nodes (last axis) → coefficients of 1, x, x², … for x in [−1, 1]."""
    _, _, to_legendre, to_powers = _rule(values.shape[-1])
    # Two steps: the product of the matrices would amplify the rounding of large phases.
    flat = values.reshape(-1, values.shape[-1]) @ to_legendre @ to_powers
    return flat.reshape(values.shape)


def from_moments(moments: Array) -> Array:
    """The transpose of `to_polynomial`: sums against 1, x, x², … → weights at the nodes."""
    _, _, to_legendre, to_powers = _rule(moments.shape[-1])
    flat = moments.reshape(-1, moments.shape[-1]) @ (to_legendre @ to_powers).T
    return flat.reshape(moments.shape)


def powers(x: Array, count: int) -> Array:
    """1, x, x², … as `(count, sample)`."""
    table = np.empty((count, len(x)))
    table[0] = 1
    for degree in range(1, count):
        np.multiply(table[degree - 1], x, out=table[degree])
    return table


class Panels(NamedTuple):
    """Intervals of detector time, each `(panel,)`, sorted by binary, harmonic and time."""

    owner: Array  # index of the binary
    start: Array
    stop: Array
    order: Array | None = None  # of the orbit's harmonic, where a binary has several

    def take(self, rows: Array | slice) -> "Panels":
        return Panels(*taken(self, rows))

    def times(self, count: int) -> Array:
        """The nodes, `(panel, count)`."""
        return self.start[:, None] + np.outer(self.stop - self.start, (_rule(count)[0] + 1) / 2)

    def weights(self, count: int) -> Array:
        """Quadrature weights in s, `(panel, count)`."""
        return np.outer(self.stop - self.start, _rule(count)[1] / 2)

    def coordinate(self, panel: int, times: Array) -> Array:
        """`times` as x in [−1, 1] across one panel."""
        return (times - self.start[panel]) * (2 / (self.stop[panel] - self.start[panel])) - 1

    def slabs(self, times: Array) -> Iterator[tuple[int, slice, Array]]:
        """Ascending `times`, a `SLAB` at once: their panel, their place and their `coordinate`."""
        edges = np.searchsorted(times, [self.start, self.stop])
        for panel, (first, end) in enumerate(edges.T):
            for samples in batches(end, SLAB, first):
                yield panel, samples, self.coordinate(panel, times[samples])

    @staticmethod
    def pieces(counts: Array) -> tuple[Array, Array]:
        """For a split into `counts` pieces each: every piece's panel, and its place in it."""
        parent = np.repeat(np.arange(len(counts)), counts)
        return parent, np.arange(len(parent)) - (np.cumsum(counts) - counts)[parent]

    def split(self, parent: Array, place: Array, starts: Array) -> "Panels":
        """The `pieces` that begin at `starts`; empty ones are dropped."""
        start = np.clip(starts, self.start[parent], self.stop[parent])
        start = np.where(place == 0, self.start[parent], start)
        stop = np.where(np.roll(place, -1) == 0, self.stop[parent], np.roll(start, -1))
        return Panels(self.owner[parent], start, stop).take(stop > start)

    def cut(self, times: Array) -> "Panels":
        """Split at one time per binary."""
        parent, place = self.pieces(np.full(len(self.owner), 2))
        return self.split(parent, place, times[self.owner[parent]])

    def of(self, binary: int) -> slice:
        """The panels of one binary."""
        first, end = np.searchsorted(self.owner, [binary, binary + 1])
        return slice(int(first), int(end))

    def sum_by_binary(self, values: Array, size: int) -> Array:
        """`(panel, ...)` → `(binary, ...)`."""
        total = np.zeros((size, *values.shape[1:]), dtype=values.dtype)
        present, first = np.unique(self.owner, return_index=True)
        if len(present):
            total[present] = np.add.reduceat(values, first, axis=0)
        return total
