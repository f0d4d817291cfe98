"""The direction on the sky, from a coherent search of the distant sites.

Once one site has given a chirp's phase, a distant site's data on that carrier are left with the
phase g(t) · k, where g = −2π f(t) B(t), B is the baseline and k = (kx, ky). Along g's principal
axes that is p G₁(t) + q G₂(t), with G₂ far smaller. So one FFT over G₁ for each q maps the site's
SNR² over the whole sky, and the best direction is that of the largest sum over the sites.
"""

import math
from typing import Any

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.numerics.compilation import compiled, inlined
from bbo_dask.numerics.multichannel_fft import transform
from bbo_dask.numerics.vector_math import complex_exp

BLOCKS = 512
LENGTH = 2 * BLOCKS  # of the FFT

_Q_STEP = 0.7  # rad, as a root mean square over the track
_MOST_Q = 60  # steps on either side


@compiled
def best_directions(table: Array, slopes: Array, origins: Array, plan: Any) -> Any:
    """k as kx + i ky within the unit disc, and the sites' SNR² there, both `(binary,)`.

    `table` is that of the distant sites' `Blocks`, in which a wave has the phase Re(g (k − k₀)*).
    `slopes` are g as complex numbers, `(binary, site, block)`, and `origins` are k₀. `plan` is that
    of a `multichannel_fft` of `LENGTH`.
    """
    best, power = np.empty(len(table), dtype=np.complex128), np.empty(len(table))
    for row in range(len(table)):
        first = _map(table[row, 0], slopes[row, 0], origins[row], plan)
        last = (
            _map(table[row, 1], slopes[row, 1], origins[row], plan) if table.shape[1] > 1 else first
        )
        best[row], power[row] = _highest(first, last, origins[row])
    return best, power * (table.shape[1] / 2)


@compiled
def _map(table: Array, slopes: Array, origin: complex, plan: Any) -> Any:
    """One site's SNR² `(p, q)`, and the vectors whose products with k − k₀ are p and q, in cells
    from the map's middle.
    """
    norms = table[:, 4] / (table[:, 4].sum() + 1e-300)
    centred = (slopes - (norms * slopes).sum()) * (norms > 0)
    axis = np.exp(0.5j * np.angle((norms * centred * centred).sum()))
    turned = centred * np.conj(axis)
    # The data fill half of the FFT at most, and less if the whole sky would be only a few cells.
    extent = max(turned.real.max() - turned.real.min(), 6 * np.pi)
    cells = np.rint(turned.real * ((BLOCKS - 1) / extent)).astype(np.int64) % LENGTH
    by_p = extent / (BLOCKS - 1) * LENGTH / (2 * np.pi)
    by_q = math.sqrt((norms * turned.imag**2).sum()) / _Q_STEP + 1e-9
    far = 1 + abs(origin)
    most_p, most_q = min(math.ceil(far * by_p), BLOCKS - 1), min(math.ceil(far * by_q), _MOST_Q)

    power = np.empty((2 * most_p + 1, 2 * most_q + 2), dtype=np.float32)
    values, turns = np.empty((2, BLOCKS), dtype=np.complex64), np.empty(BLOCKS, dtype=np.complex64)
    scale = 1 / math.sqrt(table[:, 4].sum() + 1e-300)
    for block in range(BLOCKS):
        angle = turned[block].imag / by_q
        turns[block], start = complex_exp(0.0, angle), complex_exp(0.0, -angle * most_q) * scale
        # Conjugated, since the transform goes backwards.
        values[0, block] = complex(table[block, 0], -table[block, 1]) * start
        values[1, block] = complex(table[block, 2], -table[block, 3]) * start
    work = np.empty((LENGTH, 4), dtype=np.complex64)
    for q in range(0, power.shape[1], 2):
        work[:] = 0
        for half in range(2):
            for mode in range(2):
                own = values[mode]
                for block in range(BLOCKS):
                    work[np.uint64(cells[block]), 2 * half + mode] += own[block]
                for block in range(BLOCKS):
                    own[block] *= turns[block]
        transform(False, work, plan[0], plan[1])
        for p in range(len(power)):
            place = plan[2][(p - most_p) % LENGTH]
            for half in range(2):
                a, b = work[place, 2 * half], work[place, 2 * half + 1]
                power[p, q + half] = a.real**2 + a.imag**2 + b.real**2 + b.imag**2
    return power, axis * by_p, 1j * axis * by_q


@compiled
def _highest(first: Any, last: Any, origin: complex) -> Any:
    """Goes along the lines of constant p of the `first` map, from the most promising one down."""
    power, to_p, _ = first
    tops = np.array([row.max() for row in power])
    bound, along = last[0].max(), 1j * to_p / abs(to_p)
    rates = [abs((each * np.conj(along)).real) for each in (first[2], last[1], last[2])]
    best, where, fineness = -1.0, origin, 1.5 * max(max(rates), 4.0)
    for p in np.argsort(-tops):
        if tops[p] + bound <= best:
            break
        # The middle of the line's chord through the unit disc.
        middle = ((p - len(power) // 2) + (to_p * np.conj(origin)).real) / np.conj(to_p)
        half = math.sqrt(max(1 - abs(middle) ** 2, 0.0))
        if abs(middle) > 1 + 0.6 / abs(to_p):
            continue
        count = math.ceil(half * fineness)
        for place in range(-count, count + 1):
            k = middle + along * (half * place / max(count, 1))
            total = _at(first, k - origin) + _at(last, k - origin)
            if total > best:
                best, where = total, k
    return where, best


@inlined
def _at(own: Any, change: complex) -> float:
    power, to_p, to_q = own
    p = int((to_p * change.conjugate()).real + power.shape[0] / 2)
    q = int((to_q * change.conjugate()).real + (power.shape[1] - 1) / 2)
    return power[p, q] if 0 <= p < power.shape[0] and 0 <= q < power.shape[1] else 0.0
