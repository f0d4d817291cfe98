"""The joint projection without its matrix: solve (UᵀU + D) x = Uᵀd by conjugate gradients.

Vectors are `(binary, ..., part, vector)`, with one system for each index of the middle axes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bbo_dask.arrays import Array, ratio
from bbo_dask.errors import RunError
from bbo_dask.numerics.shards import IN_PROCESS, Column, Shards, total

_ROUNDING = 1e-5  # of a target: the operator works in single precision
_PATIENCE = 15  # iterations without a new smallest residual that count as a stall


class _Iterate(NamedTuple):
    solution: Array
    residual: Array


class _Direction(NamedTuple):
    """p, and (1 + D) p. The second follows from the residuals, so D itself is never needed."""

    plain: Array
    stiffened: Array


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("b...a,b...a->b...", first, second).sum(axis=0, dtype=float)[..., None]


def _preconditioned(iterate: _Iterate, blocks: Array | None) -> Array:
    return iterate.residual if blocks is None else iterate.residual @ blocks


def _damped(image: Array, direction: _Direction) -> Array:
    return image + (direction.stiffened - direction.plain)


def _begin(target: Array) -> _Iterate:
    return _Iterate(np.zeros_like(target), target)


def _powers(iterate: _Iterate, blocks: Array | None) -> Array:
    """The residual's plain and preconditioned power, and its length."""
    residual = iterate.residual
    power = _dot(residual, residual)
    length = np.full_like(power, len(residual) * residual.shape[-1])
    return np.stack([power, _dot(residual, _preconditioned(iterate, blocks)), length])


def _turn(
    carry: Array, moving: Array, iterate: _Iterate, last: Any, blocks: Array | None
) -> _Direction:
    carry = carry.astype(iterate.residual.dtype)
    stiffened = moving * (iterate.residual + carry * last[1])
    if blocks is None:
        return _Direction(stiffened, stiffened)
    return _Direction(moving * (_preconditioned(iterate, blocks) + carry * last[0]), stiffened)


def _curvature(image: Array, direction: _Direction) -> Array:
    return _dot(direction.plain, _damped(image, direction))


def _step(length: Array, iterate: _Iterate, image: Array, direction: _Direction) -> _Iterate:
    length = length.astype(image.dtype)
    change = length * _damped(image, direction)
    return _Iterate(iterate.solution + length * direction.plain, iterate.residual - change)


def _smooth(share: Array, best: _Iterate, iterate: _Iterate) -> _Iterate:
    share = share.astype(best.residual.dtype)
    return _Iterate(*(old + share * (new - old) for old, new in zip(best, iterate, strict=True)))


def _power(iterate: _Iterate) -> Array:
    return _dot(iterate.residual, iterate.residual)


def _solution(iterate: _Iterate) -> Array:
    return iterate.solution


def solve(
    apply: Callable[[Column], Column],
    target: Column,
    *,
    tolerance: float,
    max_iterations: int,
    shards: Shards = IN_PROCESS,
    blocks: Column | None = None,
    watched: slice = slice(None),
    observe: Callable[[list[float]], None] = lambda history: None,
) -> tuple[Column, list[float]]:
    """Solve independent systems that share each call of `apply`, which gives UᵀU x.

    `apply` takes pairs whose first entry is x. The `watched` parts decide when to stop, and the
    others ride along. `blocks` are (1 + D)⁻¹, `(binary, ..., vector, vector)`; without them D is 0.
    With them it takes many steps, and the mean of the iterates with the least residual saves some.

    Returns the solution and, for each iteration, the largest residual relative to its target. A
    target louder than unit noise counts as that noise, so that a poor fit leaves no more behind
    than a good one.
    """
    smoothed, blocks = blocks is not None, blocks or [None] * len(target)
    iterate = direction = shards.hold("solver-start", _begin, target)
    power, weighted, noise = total(shards, "solver-residual", _powers, iterate, blocks)
    scale, carry = np.minimum(power, noise), np.zeros_like(power)
    floor = np.minimum(_ROUNDING**2 * power, tolerance**2 * scale)
    best, least = iterate, weighted
    history: list[float] = []
    while len(history) < max_iterations:
        # A converged system rests, or rounding would lead it astray where binaries repeat.
        turn = partial(_turn, carry, power > floor)
        direction = shards.hold("solver-direction", turn, iterate, direction, blocks)
        moved = apply(direction), direction
        length = ratio(weighted, (total(shards, "solver-curvature", _curvature, *moved)))
        iterate, previous = (
            shards.hold("solver-step", partial(_step, length), iterate, *moved),
            weighted,
        )
        del moved
        power, weighted, _ = total(shards, "solver-residual", _powers, iterate, blocks)
        carry = ratio(weighted, previous)
        if smoothed:
            # The residuals are orthogonal, so the best weights are their inverse powers.
            share = ratio(least, least + weighted)
            best = shards.hold("solver-mean", partial(_smooth, share), best, iterate)
            least, left = share * weighted, total(shards, "solver-residual", _power, best)
        else:
            best, left = iterate, power
        history.append(float(np.sqrt(ratio(left, scale)[..., watched, :].max())))
        observe(history)
        if not np.isfinite(power).all() or len(history) - np.argmin(history) > _PATIENCE:
            break
        if history[-1] <= tolerance:
            return shards.hold("solver-solution", _solution, best), history
    raise RunError(
        f"the projection stalled at a relative residual of {min(history):.2g} after "
        f"{len(history)} iterations: the binaries crowd the band. Observe for longer, lower "
        "foreground.count, or raise projection.max_iterations or projection.tolerance."
    )
