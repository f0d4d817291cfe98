"""The compiled steps of `acquisition`: Newton's method on P(x).

For one binary, `table` is that of its `Blocks`, and `slopes` are G, `(site, parameter, block)`.
"""

from typing import Any

import numpy as np

from bbo_dask.analysis.search.shape import ETA
from bbo_dask.arrays import Array
from bbo_dask.numerics.compilation import compiled
from bbo_dask.numerics.vector_math import complex_exp

ECLIPTIC = 1 - 1e-6  # the largest |(kx, ky)|

_STEPS = 3  # at each number of segments
_LONGEST_STEP = 0.8  # rad, as the root mean square within the segments
_SMALL_GAIN = 0.005  # of P, at which the segments are joined


@compiled
def climb(table: Array, slopes: Array, prior: Any, segments: Array) -> Any:
    """The steps x `(binary, parameter)`, P there, and its curvature `(binary, x, x)`.

    `prior` has the precision and pull of the priors, and the `limits` of `_bounded`. A binary
    begins with so many `segments`.
    """
    precision, pull, limits = prior
    steps, powers, curvatures = np.zeros(pull.shape), np.zeros(len(pull)), precision.copy()
    for row in range(len(pull)):
        count, position = segments[row], steps[row]
        while count >= 1:
            centred = _centred(table[row], slopes[row], count)
            for turn in range(_STEPS):
                powers[row], gradient, signal = _beats(table[row], centred, position, count)
                if turn == 0:
                    curvature = _curvature(centred, signal)
                for i in range(len(position)):
                    gradient[i] += pull[row, i] - (precision[row, i] * position).sum()
                step = _bounded(curvature + precision[row], gradient, position, limits[row])
                gain = (curvature * step * step.reshape(-1, 1)).sum()
                position += step * min(1.0, _LONGEST_STEP * np.sqrt(powers[row] / (gain + 1e-30)))
                if gain < _SMALL_GAIN * powers[row]:
                    break
            count //= 2
        curvatures[row] += curvature
    return steps, powers, curvatures


@compiled
def _centred(table: Array, slopes: Array, count: int) -> Array:
    """G less its mean in each of `count` segments, whose own phases are free."""
    centred, size = np.empty_like(slopes), slopes.shape[2] // count
    for site in range(len(slopes)):
        norms = table[site, :, 4]
        for i in range(slopes.shape[1]):
            own, out = slopes[site, i], centred[site, i]
            for first in range(0, len(own), size):
                moment = norm = 1e-300
                for block in range(first, first + size):
                    moment, norm = moment + norms[block] * own[block], norm + norms[block]
                for block in range(first, first + size):
                    out[block] = own[block] - moment / norm
    return centred


@compiled
def _beats(table: Array, slopes: Array, position: Array, count: int) -> Any:
    """P at `position`, the gradient of P/2, and the signal's SNR² in each block `(site, block)`."""
    sites, size, blocks = slopes.shape
    gradient, signal, total = np.zeros(size), np.zeros((sites, blocks)), 0.0
    angles, beats = np.empty(blocks), np.empty(blocks)
    ones, others = np.empty(blocks, dtype=np.complex128), np.empty(blocks, dtype=np.complex128)
    for site in range(sites):
        data = table[site]
        angles[:] = 0
        for i in range(size):
            for block in range(blocks):
                angles[block] -= slopes[site, i, block] * position[i]
        for block in range(blocks):
            ones[block] = complex_exp(0.0, angles[block])
        for first in range(0, blocks, blocks // count):
            one, other, norm = 0j, 0j, 1e-300
            for block in range(first, first + blocks // count):
                others[block] = ones[block] * complex(data[block, 2], data[block, 3])
                ones[block] *= complex(data[block, 0], data[block, 1])
                one, other, norm = one + ones[block], other + others[block], norm + data[block, 4]
            power = (one.real**2 + one.imag**2 + other.real**2 + other.imag**2) / norm
            total += power
            one, other = one.conjugate() / norm, other.conjugate() / norm
            density = (
                max(power - 2, power / 2) / norm
            )  # noise adds 4 to the power, but no curvature
            for block in range(first, first + blocks // count):
                beats[block] = (one * ones[block] + other * others[block]).imag
                signal[site, block] = density * data[block, 4]
        gradient += slopes[site] @ beats
    return total, gradient, signal


@compiled
def _curvature(slopes: Array, signal: Array) -> Array:
    """The expected curvature of P/2: Σ `signal` G Gᵀ."""
    curvature = np.zeros((slopes.shape[1], slopes.shape[1]))
    for site in range(len(slopes)):
        curvature += (slopes[site] * signal[site]) @ slopes[site].T
    return curvature


@compiled
def _solved(matrix: Array, target: Array) -> Array:
    scale = 1 / np.sqrt(np.diag(matrix))
    scaled = matrix * scale * scale.reshape(-1, 1) + 1e-13 * np.eye(len(scale))
    return np.linalg.solve(scaled, target * scale) * scale


@compiled
def _bounded(matrix: Array, gradient: Array, position: Array, limits: Array) -> Array:
    """Newton's step, held at η's bounds and at the edge of the unit disc if it would pass them."""
    step, eta = _solved(matrix, gradient), 2 + ETA
    reached = position[eta] + step[eta]
    if not limits[2] <= reached <= limits[3]:
        stiffness = 1e6 * matrix[eta, eta]
        matrix[eta, eta] += stiffness
        gradient[eta] += stiffness * (min(max(reached, limits[2]), limits[3]) - position[eta])
        step = _solved(matrix, gradient)
    here = limits[:2] + position[:2]
    radius = np.sqrt(((here + step[:2]) ** 2).sum())
    if radius > ECLIPTIC:
        outward, stiffness = (here + step[:2]) / radius, 1e3 * (matrix[0, 0] + matrix[1, 1])
        matrix[:2, :2] += stiffness * outward * outward.reshape(2, 1)
        gradient[:2] += stiffness * outward * (ECLIPTIC - (here * outward).sum())
        step = _solved(matrix, gradient)
    return step
