"""`Chirp.evolve` and `Chirp.tangents`, compiled: one binary at one machine vector of times.

They take the `Chirp`'s tables, and leave their results in the rows of a flat table `chirp`.
"""

from typing import Any

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.numerics.compilation import compiled, inlined
from bbo_dask.numerics.simd import DOUBLES, filled, if_positive, item, load, store
from bbo_dask.numerics.vector_math import eighth_root, exponential, logarithm
from bbo_dask.sources.effects import ECCENTRIC_DECAY
from bbo_dask.sources.phase_basis import SERIES_TERMS
from bbo_dask.sources.waveform import SERIES_REACH

# First places in `chirp`: the `PhaseBasis`, the same less its value at the reference time, and
# up to five parameters or coordinates in each of the others.
_BASIS, _GAINED, _GAINS, _SLOPES, BY_PHASE, BY_RATE, BY_AMPLITUDE, CHIRP_SIZE = DOUBLES * np.array(
    [0, 13, 26, 31, 36, 41, 46, 51]
)
_CIRCULAR = 10  # functions


@inlined
def _sum(table: Array, first: int, count: int, chirp: Array, rows: int) -> Any:
    """`count` numbers of a table on as many rows of `chirp`."""
    total = filled(chirp, 0)
    for row in range(count):
        total += item(table, first + row) * load(chirp, rows + row * DOUBLES)
    return total


@inlined
def _function(chirp: Array, row: int, value: Any, origin: float) -> None:
    store(chirp, _BASIS + row * DOUBLES, value)
    store(chirp, _GAINED + row * DOUBLES, value - origin)


@compiled
def evolve(phases: Array, binary: int, time_left: float, x: Any, chirp: Array) -> Any:
    """The phase gained, dφ/dt and y^(−1/8), at the share `x` of the time left."""
    count, y = phases.shape[2], 1 - x
    eighth, excess = eighth_root(y, -1 * x)
    log, inverse = 8 * logarithm(eighth, excess), 1 / eighth
    power, lower = filled(chirp, 1), filled(chirp, 0)
    # Each power less 1 is a geometric sum, which keeps a phase of 1e9 rad exact.
    for row in range(5, -1, -1):
        store(chirp, _BASIS + row * DOUBLES, power)
        store(chirp, _GAINED + row * DOUBLES, lower * excess)
        power, lower = power * eighth, lower + power
    for row, value in enumerate((inverse, inverse * inverse, log, log * inverse)):
        _function(chirp, 6 + row, value, 1.0 * (row < 2))
    if count > _CIRCULAR:
        power = exponential(log * (ECCENTRIC_DECAY + 2 / 8))
        for row, value in enumerate((power * (eighth * eighth * eighth), power * eighth, power)):
            _function(chirp, _CIRCULAR + row, value, 1.0)
    phase = _sum(phases, 2 * binary * count, count, chirp, _GAINED)
    theta = _sum(phases, (2 * binary + 1) * count, count, chirp, _BASIS)
    return phase, theta / (-time_left * y), inverse


@compiled
def tangents(tables: Any, binary: int, time_left: float, x: Any, chirp: Array) -> None:
    """After `evolve`, with the `tangent_tables`."""
    functions, series, mixing = tables
    size, count, per_y = mixing.shape[1], functions.shape[2], 1 / (1 - x)
    for row in range(size - 1):
        first = (2 * (size - 1) * binary + row) * count
        gain = _sum(functions, first, count, chirp, _GAINED)
        slope = _sum(functions, first + (size - 1) * count, count, chirp, _BASIS)
        if row == 0:
            theta = _sum(functions, first, count, chirp, _BASIS)
            store(chirp, _GAINS, gain + theta * x * per_y)
            store(chirp, _SLOPES, (theta - slope) * per_y)
            gain, slope = -1 * gain, -1 * slope
        store(chirp, _GAINS + (row + 1) * DOUBLES, gain)
        store(chirp, _SLOPES + (row + 1) * DOUBLES, -1 * slope)
    far = x * x - SERIES_REACH**2
    for column in range(size):
        row, at = binary * size + column, column * DOUBLES
        phase = rate = filled(chirp, 0)
        for term in range(SERIES_TERMS - 1, -1, -1):
            rate = rate * x + phase
            phase = phase * x + item(series, row * SERIES_TERMS + term)
        phase = if_positive(far, _sum(mixing, row * size, size, chirp, _GAINS), phase)
        rate = if_positive(far, _sum(mixing, row * size, size, chirp, _SLOPES) * per_y, rate)
        store(chirp, BY_PHASE + at, phase)
        store(chirp, BY_RATE + at, rate * (1 / time_left))
        store(chirp, BY_AMPLITUDE + at, item(mixing, row * size) * -0.25 * x * per_y)
