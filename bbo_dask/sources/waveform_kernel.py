"""The TaylorT3 phase and its derivatives, compiled: one binary at one SIMD vector of times.

The formulas are those of `Chirp.evolve` and `Chirp.tangents` in `waveform`, with the time as
x = (t − reference time)/time_left and y = 1 − x. `chirp` is a flat scratch table of `CHIRP_SIZE`
doubles, with one vector in each row.
"""

from typing import Any

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.numerics.compilation import compiled, inlined
from bbo_dask.numerics.simd import DOUBLES, filled, if_positive, item, load, store
from bbo_dask.numerics.vector_math import eighth_root, exponential, logarithm
from bbo_dask.sources.phase_basis import SERIES_TERMS
from bbo_dask.sources.waveform import SERIES_REACH

MOST_FUNCTIONS, MOST_VARIABLES = 32, 16  # of a line's phase, for which `chirp` has room
# Offsets in `chirp` of: the `PhaseBasis`; its change since the reference time; two gradients by the
# parameters; and the results of `tangents`, by the coordinates.
(
    _BASIS,
    _BASIS_CHANGE,
    _PHASE_GRADIENT,
    _RATE_GRADIENT,
    BY_PHASE,
    BY_RATE,
    BY_AMPLITUDE,
    CHIRP_SIZE,
) = DOUBLES * np.cumsum([0, *[MOST_FUNCTIONS] * 2, *[MOST_VARIABLES] * 5])
_CIRCULAR = 10  # basis functions without `phase_terms`
_FIRST_SLOW, _LOGARITHM = 2, 8  # the rows of y^(3/8), which the other slow powers follow, and ln y


@inlined
def _weighted_sum(table: Array, first: int, count: int, chirp: Array, rows: int) -> Any:
    """Σ_j table.flat[first + j] × (row j of `chirp` after the offset `rows`), for j < `count`."""
    total = filled(chirp, 0)
    for row in range(count):
        total += item(table, first + row) * load(chirp, rows + row * DOUBLES)
    return total


@inlined
def _store_function(chirp: Array, row: int, value: Any, origin: float) -> None:
    store(chirp, _BASIS + row * DOUBLES, value)
    store(chirp, _BASIS_CHANGE + row * DOUBLES, value - origin)


@compiled
def evolve(
    phases: Array, exponents: Array, binary: int, time_left: float, x: Any, chirp: Array
) -> Any:
    """One binary's GW phase at a SIMD vector of times x = (t − reference time)/time_left.

    Returns φ − φ(reference time) in rad, dφ/dt in rad/s and (1 − x)^(−1/8). `phases` is the
    `Chirp.phase_table` with its `exponents`, and `time_left` the seconds from the reference time to
    coalescence. The basis functions stay in the scratch table `chirp`, for `tangents`.
    """
    count, y = phases.shape[2], 1 - x
    eighth, excess = eighth_root(y, -1 * x)
    log, inverse = 8 * logarithm(eighth, excess), 1 / eighth
    power, lower = filled(chirp, 1), filled(chirp, 0)
    # Each power less 1 is a geometric sum, which keeps a phase of 1e9 rad exact.
    for row in range(5, -1, -1):
        store(chirp, _BASIS + row * DOUBLES, power)
        store(chirp, _BASIS_CHANGE + row * DOUBLES, lower * excess)
        power, lower = power * eighth, lower + power
    for row, value in enumerate((inverse, inverse * inverse, log, log * inverse)):
        _store_function(chirp, 6 + row, value, 1.0 * (row < 2))
    for row in range(_CIRCULAR, count):
        _store_function(chirp, row, exponential(log * item(exponents, row)), 1.0)
    phase = _weighted_sum(phases, 2 * binary * count, count, chirp, _BASIS_CHANGE)
    theta = _weighted_sum(phases, (2 * binary + 1) * count, count, chirp, _BASIS)
    return phase, theta / (-time_left * y), inverse


@inlined
def power(exponent: float, chirp: Array) -> Any:
    """y to any `exponent`, at the times of the last `evolve`."""
    return exponential(load(chirp, _BASIS + _LOGARITHM * DOUBLES) * exponent)


@inlined
def slow_phase(table: Array, row: int, chirp: Array) -> Any:
    """The slow phase ψ of `lines`, and −y dψ/dy, at the times of the last `evolve`.

    Its three c_j are row `row` of the flat `table`.
    """
    phase = rate = filled(chirp, 0)
    for term in range(3):
        value, at = item(table, 3 * row + term), (_FIRST_SLOW + term) * DOUBLES
        phase += value * load(chirp, _BASIS_CHANGE + at)
        rate += value * ((term - 3) / 8) * load(chirp, _BASIS + at)
    return phase, rate


@compiled
def tangents(tables: Any, binary: int, time_left: float, x: Any, chirp: Array) -> None:
    """Differentiate one binary's phase, dφ/dt and ln amplitude, as `Chirp.tangents` does.

    The results go to the scratch table `chirp` from the offsets `BY_PHASE`, `BY_RATE` and
    `BY_AMPLITUDE` on, as a SIMD vector for each coordinate. `tables` are the
    `Chirp.derivative_tables`. Call `evolve` first, with the same times `x` and the same `chirp`.
    """
    functions, series, inverse_jacobian = tables
    size, count, per_y = inverse_jacobian.shape[1], functions.shape[2], 1 / (1 - x)
    for row in range(size - 1):
        first = (2 * (size - 1) * binary + row) * count
        by_phase = _weighted_sum(functions, first, count, chirp, _BASIS_CHANGE)
        by_rate = _weighted_sum(functions, first + (size - 1) * count, count, chirp, _BASIS)
        if row == 0:
            theta = _weighted_sum(functions, first, count, chirp, _BASIS)
            store(chirp, _PHASE_GRADIENT, by_phase + theta * x * per_y)
            store(chirp, _RATE_GRADIENT, (theta - by_rate) * per_y)
            by_phase, by_rate = -1 * by_phase, -1 * by_rate
        store(chirp, _PHASE_GRADIENT + (row + 1) * DOUBLES, by_phase)
        store(chirp, _RATE_GRADIENT + (row + 1) * DOUBLES, -1 * by_rate)
    far = x * x - SERIES_REACH**2
    for column in range(size):
        row, at = binary * size + column, column * DOUBLES
        phase = rate = filled(chirp, 0)
        for term in range(SERIES_TERMS - 1, -1, -1):
            rate = rate * x + phase
            phase = phase * x + item(series, row * SERIES_TERMS + term)
        phase = if_positive(
            far, _weighted_sum(inverse_jacobian, row * size, size, chirp, _PHASE_GRADIENT), phase
        )
        rate = if_positive(
            far,
            _weighted_sum(inverse_jacobian, row * size, size, chirp, _RATE_GRADIENT) * per_y,
            rate,
        )
        store(chirp, BY_PHASE + at, phase)
        store(chirp, BY_RATE + at, rate * (1 / time_left))
        store(chirp, BY_AMPLITUDE + at, item(inverse_jacobian, row * size) * -0.25 * x * per_y)
