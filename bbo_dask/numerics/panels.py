"""Piecewise polynomials in time, for a binary's slowly varying envelope and phase.

A signal lasts up to 1e8 cycles, but its envelope and phase are smooth. Its time is therefore cut
into intervals, the *panels*, and each is mapped to x ∈ [−1, 1]. A function g is evaluated only at
the n Gauss–Legendre nodes x_i of each panel, whose weights are w_i. Those values give both

    ∫ g dt ≈ (stop − start)/2 · Σ_i w_i g(x_i)                                   (Fisher matrices),
    g(x) ≈ Σ_{l<n} a_l P_l(x),  with a_l = (l + ½) Σ_i w_i P_l(x_i) g(x_i)       (waveforms),

where P_l are the Legendre polynomials. `signals.window` chooses the panels.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from bbo_dask.arrays import Array, batches, taken

# Twelve nodes interpolate a phase of 1e7 rad to 1e-6 rad on a panel within these limits.
NODES = 12
ENVELOPE_NODES = 6  # interpolate an envelope to 1e-6 on a panel of up to 1e6 s
LONGEST_PANEL = 2e6  # s; set by the yearly rotation of the antenna patterns
LARGEST_RATIO = 1.5  # of the times to coalescence at a panel's ends
SLAB = 8192  # samples at once, to stay in the cache


@cache
def _gauss_rule(count: int) -> tuple[Array, Array, Array, Array]:
    """Nodes, weights, and the matrices from values to Legendre coefficients and on to powers."""
    nodes, weights = legendre.leggauss(count)
    to_legendre = legendre.legvander(nodes, count - 1) * weights[:, None] * (np.arange(count) + 0.5)
    to_powers = np.zeros((count, count))
    for degree in range(count):
        to_powers[degree, : degree + 1] = legendre.leg2poly([0] * degree + [1])
    return nodes, weights, to_legendre, to_powers


def to_polynomial(values: Array) -> Array:
    """The polynomial through `values` at the Gauss–Legendre nodes of [−1, 1].

    Returns the coefficients of 1, x, x², …: `(..., node)` → `(..., degree)`, of the same length.
    """
    _, _, to_legendre, to_powers = _gauss_rule(values.shape[-1])
    # Two steps: the product of the matrices would amplify the rounding of large phases.
    flat = values.reshape(-1, values.shape[-1]) @ to_legendre @ to_powers
    return flat.reshape(values.shape)


def from_moments(moments: Array) -> Array:
    """The transpose of `to_polynomial`: `(..., degree)` → `(..., node)`.

    Given the moments m_k = Σ_t d(t) x(t)ᵏ of some data d, it returns the c_i for which Σ_t d(t)
    g(t) = Σ_i c_i g(x_i), for any polynomial g that the Gauss–Legendre nodes x_i determine.
    """
    _, _, to_legendre, to_powers = _gauss_rule(moments.shape[-1])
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
    """Intervals of detector time in s, each `(panel,)`, sorted by binary, line and time."""

    owner: Array  # index of the binary
    start: Array
    stop: Array
    order: Array | None = None  # the number of the line, where a binary has several

    def take(self, rows: Array | slice) -> "Panels":
        return Panels(*taken(self, rows))

    def times(self, count: int) -> Array:
        """The times in s of `count` Gauss–Legendre nodes in each panel, `(panel, count)`."""
        return self.start[:, None] + np.outer(
            self.stop - self.start, (_gauss_rule(count)[0] + 1) / 2
        )

    def weights(self, count: int) -> Array:
        """Gauss–Legendre weights in s, `(panel, count)`: ∫ g dt ≈ Σ weights · g(`times(count)`)."""
        return np.outer(self.stop - self.start, _gauss_rule(count)[1] / 2)

    def coordinate(self, panel: int, times: Array) -> Array:
        """`times` in s, mapped linearly to x = −1 at one panel's start and x = 1 at its stop."""
        return (times - self.start[panel]) * (2 / (self.stop[panel] - self.start[panel])) - 1

    def slabs(self, times: Array) -> Iterator[tuple[int, slice, Array]]:
        """Go through ascending `times` in slices of at most `SLAB` that each lie in one panel.

        Yields the panel's index, the slice, and those times as x in [−1, 1].
        """
        edges = np.searchsorted(times, [self.start, self.stop])
        for panel, (first, end) in enumerate(edges.T):
            for samples in batches(end, SLAB, first):
                yield panel, samples, self.coordinate(panel, times[samples])

    @staticmethod
    def pieces(counts: Array) -> tuple[Array, Array]:
        """Number the pieces that result if panel i is split into `counts[i]` of them.

        Returns each piece's parent panel, and its index 0, 1, … within that parent.
        """
        parent = np.repeat(np.arange(len(counts)), counts)
        return parent, np.arange(len(parent)) - (np.cumsum(counts) - counts)[parent]

    def split(self, parent: Array, place: Array, starts: Array) -> "Panels":
        """Split the panels into the pieces `parent, place` from `pieces`, which begin at `starts`.

        Starts are clipped to the parent, and empty pieces are dropped. `order` is not kept.
        """
        start = np.clip(starts, self.start[parent], self.stop[parent])
        start = np.where(place == 0, self.start[parent], start)
        stop = np.where(np.roll(place, -1) == 0, self.stop[parent], np.roll(start, -1))
        return Panels(self.owner[parent], start, stop).take(stop > start)

    def cut(self, times: Array) -> "Panels":
        """Split each binary's panels at one time, `(binary,)`, where that lies inside one."""
        parent, place = self.pieces(np.full(len(self.owner), 2))
        return self.split(parent, place, times[self.owner[parent]])

    def of(self, binary: int) -> slice:
        """The slice of the panels that belong to one binary."""
        first, end = np.searchsorted(self.owner, [binary, binary + 1])
        return slice(int(first), int(end))

    def sum_by_binary(self, values: Array, size: int) -> Array:
        """Sum over the panels of each of `size` binaries: `(panel, ...)` → `(binary, ...)`."""
        total = np.zeros((size, *values.shape[1:]), dtype=values.dtype)
        present, first = np.unique(self.owner, return_index=True)
        if len(present):
            total[present] = np.add.reduceat(values, first, axis=0)
        return total
