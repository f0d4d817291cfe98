"""The spectra of chirps in their segments, for a batch of segments at once.

Under a Gaussian window g(u) = exp(−u²/2σ²), a linear chirp exp(i(φ + ωu + ω̇u²/2)) has the
transform G = √(2πv) exp(iφ − vδ²/2), with v = 1/(1/σ² − iω̇) and δ = 2πν − ω. From bin to bin G
follows by two multiplications. With a factor uᵏ the transform is Mₖ, where M₀ = G and
Mₖ₊₁ = −iδv Mₖ + kv Mₖ₋₁. These give the envelope's slope and curvature, and the cubic and quartic
phase to first order. Times are in segments, from a segment's middle sample.
"""

import math
from typing import Any

import numpy as np

from bbo_dask.arrays import Array, aligned_zeros
from bbo_dask.numerics.compilation import compiled, inlined
from bbo_dask.numerics.simd import DOUBLES, SINGLES, exp, filled, item, load, store
from bbo_dask.numerics.vector_math import times
from bbo_dask.signals.ladder import DEPTH, SIGMA

BATCH = 2 * SINGLES
_PRECISION = SIGMA**-2
_BEST_LINE = 0.15  # the straight line that fits u³ best over a segment is 0.15 u

# Rows of two scratch tables, with a place for each segment. `taylor` is in double precision, and
# its rows have room for a vector that overshoots.
_ROW = BATCH + DOUBLES
(_X, _DX, _PHASE, _RATE, _HALF_DRIFT, _CUBIC, _QUARTIC, FIRST, COUNT, _RAMP, TAYLOR_SIZE) = range(
    0, 11 * _ROW, _ROW
)
# `state` is in single precision. A complex number takes two rows.
_G, _RATIO, _CURVE, _V, _DETUNING_AND_CUBIC, _X_AND_DX, _C4, STATE_SIZE = range(
    0, 16 * BATCH, 2 * BATCH
)


def scratch() -> tuple[Array, Array]:
    """The tables `taylor` and `state`."""
    taylor = aligned_zeros((TAYLOR_SIZE,), np.float64)
    taylor[_RAMP : _RAMP + DOUBLES] = np.arange(DOUBLES)
    return taylor, aligned_zeros((STATE_SIZE,), np.float32)


@compiled
def expand(
    taylor: Array, place: int, count: int, phases: Array, panel: int, x0: float, dx: float
) -> None:
    """From `place` on, a panel's phase about the `count` points x0, x0 + dx, …"""
    degrees = phases.shape[1]
    for done in range(0, count, DOUBLES):
        x = (load(taylor, _RAMP) + done) * dx + x0
        phase = rate = half_drift = cubic = quartic = filled(taylor, 0)
        for degree in range(degrees - 1, -1, -1):
            quartic = quartic * x + cubic
            cubic = cubic * x + half_drift
            half_drift = half_drift * x + rate
            rate = rate * x + phase
            phase = phase * x + item(phases, panel * degrees + degree)
        at = place + done
        store(taylor, _X + at, x)
        store(taylor, _DX + at, filled(taylor, dx))
        store(taylor, _PHASE + at, phase)
        store(taylor, _RATE + at, rate * dx)
        store(taylor, _HALF_DRIFT + at, half_drift * (dx * dx))
        store(taylor, _CUBIC + at, cubic * (dx * dx * dx))
        store(taylor, _QUARTIC + at, quartic * (dx * dx * dx * dx))


@inlined
def _put(state: Array, place: int, real: float, imaginary: float) -> None:
    state[place], state[place + BATCH] = real, imaginary


@compiled
def start_lines(taylor: Array, state: Array) -> None:
    """Each segment's `FIRST` bin and `COUNT` of bins, and G there."""
    for b in range(BATCH):
        rate = taylor[_RATE + b] + _BEST_LINE * taylor[_CUBIC + b]
        drift = 2 * taylor[_HALF_DRIFT + b]
        spread = math.sqrt(_PRECISION * _PRECISION + drift * drift)
        size = 1 / spread
        v = complex(size * size * _PRECISION, size * size * drift)
        reach = math.sqrt(2 * DEPTH / _PRECISION) * spread
        # The grid's period is two segments, so its bins are π apart in angular frequency.
        first = np.ceil((rate - reach) * (1 / math.pi))
        detuning = math.pi * first - rate
        half = math.sqrt((size + v.real) / 2)
        fall = -detuning * detuning / 2
        g = complex(half, v.imag / (2 * half)) * exp(
            fall * v.real, fall * v.imag + taylor[_PHASE + b]
        )
        fall = -math.pi * (detuning + math.pi / 2)
        ratio = exp(fall * v.real, fall * v.imag)
        curve = exp(-math.pi * math.pi * v.real, -math.pi * math.pi * v.imag)
        taylor[FIRST + b] = first
        # The same from segment to segment, at times a bin too many: the processor then foresees it.
        taylor[COUNT + b] = np.floor(reach * (2 / math.pi)) + 1
        _put(state, _G + b, g.real, g.imag)
        _put(state, _RATIO + b, ratio.real, ratio.imag)
        # Less 1, or its rounding would grow with the square of the bins.
        _put(state, _CURVE + b, curve.real - 1, curve.imag)
        _put(state, _V + b, v.real, v.imag)
        _put(state, _DETUNING_AND_CUBIC + b, detuning, taylor[_CUBIC + b])
        _put(state, _X_AND_DX + b, taylor[_X + b], taylor[_DX + b])
        state[_C4 + b] = taylor[_QUARTIC + b]


@inlined
def _pair(array: Array, place: int) -> Any:
    return load(array, place), load(array, place + BATCH)


@inlined
def _times_plus(a: Any, b: Any, c: Any) -> Any:
    return c[0] + a[0] * b[0] - a[1] * b[1], c[1] + a[0] * b[1] + a[1] * b[0]


@compiled
def fill_lines(lines: Array, state: Array, place: int, bins: int) -> None:
    """The transforms of 1, u and u² times the chirp, `(bin, 3, real and imaginary, BATCH)`.

    Bins depend on one another and segments do not, so a vector holds the segments from `place` on.
    """
    g, ratio = _pair(state, _G + place), _pair(state, _RATIO + place)
    curve, v = _pair(state, _CURVE + place), _pair(state, _V + place)
    detuning, cubic = _pair(state, _DETUNING_AND_CUBIC + place)
    quartic = load(state, _C4 + place)
    v2, v3, minus_v = (2 * v[0], 2 * v[1]), (3 * v[0], 3 * v[1]), -1 * v[0]
    for j in range(bins):
        delta = detuning + math.pi * j
        mu = v[1] * delta, minus_v * delta
        m1 = times(mu, g)
        m2 = _times_plus(mu, m1, times(v, g))
        m3 = _times_plus(mu, m2, times(v2, m1))
        m4 = _times_plus(mu, m3, times(v3, m2))
        at = 6 * BATCH * j + place
        store(lines, at, g[0] - cubic * (m3[1] - _BEST_LINE * m1[1]) - quartic * m4[1])
        store(lines, at + BATCH, g[1] + cubic * (m3[0] - _BEST_LINE * m1[0]) + quartic * m4[0])
        store(lines, at + 2 * BATCH, m1[0] - cubic * (m4[1] - _BEST_LINE * m2[1]))
        store(lines, at + 3 * BATCH, m1[1] + cubic * (m4[0] - _BEST_LINE * m2[0]))
        store(lines, at + 4 * BATCH, m2[0])
        store(lines, at + 5 * BATCH, m2[1])
        g, ratio = times(g, ratio), _times_plus(ratio, curve, ratio)


@compiled
def fill_powers(powers: Array, state: Array, place: int) -> None:
    """The coefficients of 1, u and u² in (x + u dx)ᵏ, `(k, 3, BATCH)`."""
    x, dx = _pair(state, _X_AND_DX + place)
    value, slope, curvature = filled(state, 1), filled(state, 0), filled(state, 0)
    for degree in range(len(powers)):
        at = 3 * BATCH * degree + place
        store(powers, at, value)
        store(powers, at + BATCH, slope)
        store(powers, at + 2 * BATCH, curvature)
        value, slope, curvature = value * x, slope * x + value * dx, curvature * x + slope * dx
