"""The minimum of a quadratic form on the unit sphere (Moré and Sorensen 1983, SISC 4, 553)."""

import math

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.numerics.compilation import compiled

_ITERATIONS = 50


def step_on_sphere(matrix: Array, gradients: Array) -> Array:
    """δ that minimises δᵀAδ − 2gᵀδ, such that (0, 0, 1) + δ is a unit vector.

    A is `(binary, 3, 3)`, and g and δ are `(binary, 3, case)`. With a multiplier μ, the solution is
    (A + μ) δ = g − μ (0, 0, 1), and it is the global one if A + μ has no negative eigenvalue.
    """
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
    turned = np.ascontiguousarray(vectors.swapaxes(1, 2) @ gradients)
    return vectors @ _in_eigenbasis(values, np.ascontiguousarray(vectors[:, 2]), turned)


@compiled
def _in_eigenbasis(values: Array, poles: Array, gradients: Array) -> Array:
    steps, target = np.empty_like(gradients), np.empty(3)
    for row in range(len(values)):
        own, pole = values[row], poles[row]
        for case in range(gradients.shape[2]):
            for axis in range(3):
                target[axis] = gradients[row, axis, case] + own[axis] * pole[axis]
            # Newton's method on 1/|k| − 1 in λ_min + μ, which rises to the root from below.
            shift = max(abs(target[0]), 1e-30 * own[2], 1e-200)
            for _ in range(_ITERATIONS):
                square = slope = 0.0
                for axis in range(3):
                    stiffness = own[axis] - own[0] + shift
                    square += (target[axis] / stiffness) ** 2
                    slope += (target[axis] / stiffness) ** 2 / stiffness
                change = square / slope * (math.sqrt(square) - 1)
                if not change > 1e-15 * shift:
                    break
                shift += change
            rest = 1.0
            for axis in range(2, -1, -1):
                k = target[axis] / (own[axis] - own[0] + shift)
                if (
                    axis == 0 and abs(rest - k * k) > 1e-12
                ):  # the weakest direction makes up the rest
                    k = math.copysign(math.sqrt(max(rest, 0.0)), k)
                steps[row, axis, case], rest = k - pole[axis], rest - k * k
    return steps
