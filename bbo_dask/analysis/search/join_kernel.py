"""One site's coherent segments, joined in phase along a chirp.

The matched filter of sub-band j gives z_j = A_j exp(−2πi ∫ t df), integrated up to the sub-band's
centre, where t(f) = t_c − τ(f). A peak of the sum of powers knows t only to a segment's resolution.
So about each peak,

    P = Σ_modes |Σ_j z_j exp(2πi ∫ t df)|² / Σ_j variance_j

is maximised over a delay δ and over τ → (1 + ε) τ. That is the fully coherent matched filter, paid
for only where the powers show something. In noise, P is a χ² of four degrees.
"""

import math
from typing import Any

import numpy as np

from bbo_dask.analysis.search.stack_kernel import (
    COLUMNS,
    STRIDE,
    best_sums,
    in_sigmas,
    is_even,
    summits,
)
from bbo_dask.arrays import Array
from bbo_dask.numerics.compilation import compiled, inlined
from bbo_dask.numerics.vector_math import complex_exp

_DELAYS = 32  # between −1 and 1 position
_STEP = 0.6  # rad, as a root mean square, from one ε to the next
_REACH = 1.1  # of ε, in steps between the tracks that are summed
_MOST_STEPS = 12  # of ε, on either side
_APART = 1  # positions; a peak is the highest so far around
_PROMISING = 0.72  # of the threshold, from which P is computed at the exact positions
_FAINT = 0.02  # of the heaviest segment's variance, below which one is left out


@compiled
def peaks(filters: Any, tracks: Any, sigmas: float, least: float) -> Array:
    """The chirps whose sum of powers is so many `sigmas` high, and whose P reaches `least`.

    `filters` are power, variance and outputs of one site's `Row`, and the FFT's order. `tracks` are
    its offsets; τ Δf and ∫ τ df, both `(track, sub-band)`; and the step in ε between tracks.

    Returns `(peak, COLUMNS + 2)`, which end with ε and with t_c in positions.
    """
    power, variance, outputs, order = filters
    offsets, left, cycles, step = tracks
    (bands, samples), bins = power.shape, outputs.shape[1]
    full = np.array([own.max() for own in variance])
    best, where = best_sums(power, variance, full, offsets, sigmas)
    delays = (np.arange(_DELAYS) + 0.5) * (2 / _DELAYS) - 1
    angles = np.pi * np.arange(bands).reshape(-1, 1) * delays
    table = np.cos(angles).astype(np.float32), np.sin(angles).astype(np.float32)
    # A sub-band's bins count from its edge, which turns z by so much from position to position.
    turn = (bins - 1) / (4 * bins)
    taps = np.exp(-2j * np.pi * turn * np.arange(-1, 3))
    segments, values = np.empty(bands, dtype=np.int64), np.empty((bands, 2), dtype=np.complex64)
    weights, powers, bends, phases = np.empty((4, bands))
    work, found = np.empty((4, _DELAYS), dtype=np.float32), [0.0 for _ in range(0)]
    for top in summits(best, _APART):
        track, position, count = where[top, 0], where[top, 1], 0
        tau, integral, linear, square, moment = left[track], cycles[track], 0.0, 0.0, 0.0
        for band in range(bands):
            place = position + offsets[track, band]
            weight = variance[band, place // STRIDE] if 0 <= place < samples else 0.0
            if weight > _FAINT * full[band]:
                phases[count] = band * (position / 2 + tau[0]) - integral[band]
                factor = _phasor(phases[count] - turn * offsets[track, band])
                for mode in range(2):
                    values[count, mode] = _output(outputs, order, band, place, mode) * factor
                segments[count], weights[count], powers[count] = band, weight, power[band, place]
                linear, square, moment = linear + weight, square + weight**2, moment + weight * band
                count += 1
        if not count:
            continue
        middle, mean, scatter = round(moment / linear), 0.0, 0.0
        for own in range(count):
            band = segments[own]
            bends[own] = integral[band] - integral[middle] - tau[middle] * (band - middle)
            mean += weights[own] * bends[own] / linear
            scatter += weights[own] * bends[own] ** 2 / linear
        scatter = 2 * np.pi * math.sqrt(max(scatter - mean**2, 0.0))
        steps = min(int(_REACH * step * scatter / _STEP + 0.5), _MOST_STEPS)
        unit = _REACH * step / (steps + 0.5)
        height, number, delay = _highest(values[:count], segments, bends, unit, steps, table, work)
        if height < _PROMISING * least * linear:
            continue
        # The segments were taken at the peak's whole positions, where noise had its own choice.
        epsilon, one, other = number * unit, 0j, 0j
        for own in range(count):
            band = segments[own]
            exact = delays[delay] + 2 * (tau[0] - tau[band] - epsilon * (tau[band] - tau[middle]))
            below = math.floor(exact)
            factor = _phasor(
                phases[own] - epsilon * bends[own] + band * delays[delay] / 2 - turn * below
            )
            for tap, share in enumerate(_cubic(exact - below)):
                place, scale = (position + below + tap - 1) % samples, factor * taps[tap] * share
                one += _output(outputs, order, band, place, 0) * scale
                other += _output(outputs, order, band, place, 1) * scale
        height = (abs(one) ** 2 + abs(other) ** 2) / linear
        if height > least and is_even(powers[:count], weights[:count]):
            merger = position + delays[delay] + 2 * (tau[0] + epsilon * tau[middle])
            own_sigmas, effective = in_sigmas(height - 4, 1.0, 1.0), linear**2 / square
            found.extend([float(position), float(track), height, own_sigmas, effective, 0.0, 0.0])
            found.extend([epsilon, merger])
    return np.array(found).reshape(-1, len(COLUMNS) + 2)


@inlined
def _phasor(cycles: float) -> complex:
    return complex_exp(0.0, 2 * np.pi * (cycles - math.floor(cycles)))


@inlined
def _output(outputs: Array, order: Array, band: int, place: int, mode: int) -> complex:
    return outputs[band, order[place // 2], place % 2 * 2 + mode]


@inlined
def _cubic(x: float) -> Any:
    """Lagrange's weights of the samples at −1, 0, 1 and 2, for the value at x."""
    outer, inner = x * (x - 1) / 6, (x + 1) * (x - 2) / 2
    return -outer * (x - 2), inner * (x - 1), -inner * x, outer * (x + 1)


@compiled
def _highest(
    values: Array, segments: Array, bends: Array, unit: float, steps: int, table: Any, work: Array
) -> Any:
    """The largest Σ_modes |Σ_j `values` e^{−2πi ε `bends`} e^{iπ j δ}|², with its n and δ's place.

    ε is n times the `unit`, and |n| goes up to `steps`. j are the `segments`, and the `table` has
    cos and sin of π j δ.
    """
    best, number, delay = np.float32(0), 0, 0
    for n in range(-steps, steps + 1):
        work[:] = 0
        a, b, c, d = work[0], work[1], work[2], work[3]
        for own in range(len(values)):
            factor = np.complex64(_phasor(-n * unit * bends[own]))
            one, other = values[own, 0] * factor, values[own, 1] * factor
            cos, sin = table[0][segments[own]], table[1][segments[own]]
            for place in range(len(a)):
                a[place] += one.real * cos[place] - one.imag * sin[place]
                b[place] += one.real * sin[place] + one.imag * cos[place]
            for place in range(len(a)):
                c[place] += other.real * cos[place] - other.imag * sin[place]
                d[place] += other.real * sin[place] + other.imag * cos[place]
        for place in range(len(a)):
            total = (
                a[place] * a[place]
                + b[place] * b[place]
                + c[place] * c[place]
                + d[place] * d[place]
            )
            if total > best:
                best, number, delay = total, n, place
    return best, number, delay
