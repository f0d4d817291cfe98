"""Preconditioned conjugate gradients for (UᵀU + D) x = b, on vectors that stay in their shards.

UᵀU is never formed: a caller's function applies it, by one pass over the data. The damping D is
block-diagonal, and M = ρ + D preconditions, for a diagonal ρ. Vectors are
`(binary, ..., part, vector)`, with an independent system for each index of the middle axes. All
systems share each pass.

scipy's solver would need whole vectors in one process, and a pass for each system.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from bbo_dask.arrays import Array, ratio
from bbo_dask.errors import RunError
from bbo_dask.numerics.shards import (
    IN_PROCESS,
    NO_JOURNAL,
    Arrays,
    Futures,
    Journal,
    Shards,
    Snapshot,
    total,
)

_ROUNDING = 1e-5  # of a target: the operator works in single precision
_PATIENCE = 15  # iterations without a new smallest residual that count as a stall
_STORED = ("solution", "residual", "stiffened", "mean_solution", "mean_residual")


class _State(NamedTuple):
    """Of one shard. Only a damped system has a `mean`."""

    solution: Array
    residual: Array
    stiffened: Array | None  # M p. It follows from the residuals, so D is never needed.
    mean: tuple[Array, Array] | None  # of the solutions and residuals before these

    def arrays(self) -> Arrays:
        """The state after a step, for a `Journal`."""
        assert self.stiffened is not None
        values = self.solution, self.residual, self.stiffened, *(self.mean or ())
        return dict(zip(_STORED, values, strict=False))

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "_State":
        solution, residual, stiffened, *mean = (arrays[key] for key in _STORED if key in arrays)
        return cls(solution, residual, stiffened, (mean[0], mean[1]) if mean else None)


class _Update(NamedTuple):
    """M p ← r + β M p for each system that is still `moving`, with the residual r."""

    beta: Array
    moving: Array

    def __call__(self, state: _State) -> Array:
        residual, last = state.residual, state.stiffened
        return self.moving * (
            residual if last is None else residual + self.beta.astype(last.dtype) * last
        )


def packed(blocks: Array) -> Array:
    """The lower triangles of symmetric matrices, row by row: `(..., n, n)` → `(..., n(n + 1)/2)`.

    This halves the largest part of the solver's state.
    """
    return blocks[..., *np.tril_indices(blocks.shape[-1])]


def unpacked(blocks: Array) -> Array:
    """The symmetric matrices `(..., n, n)` whose lower triangles were `packed`."""
    index = np.arange(math.isqrt(2 * blocks.shape[-1]))
    row, column = np.maximum.outer(index, index), np.minimum.outer(index, index)
    return blocks.take(row * (row + 1) // 2 + column, axis=-1)


def _preconditioned(residual: Array, blocks: Array | None) -> Array:
    return residual if blocks is None else residual @ unpacked(blocks)


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("b...a,b...a->b...", first, second).sum(axis=0, dtype=float)[..., None]


def _begin(target: Array) -> _State:
    return _State(np.zeros_like(target), target, None, None)


def _powers(state: _State, blocks: Array | None) -> Array:
    """The residual's plain and preconditioned power, and its length. Then its product with the
    mean residual, and the power of that.
    """
    residual = state.residual
    power, mean = _dot(residual, residual), state.mean[1] if state.mean else residual
    length = np.full_like(power, len(residual) * residual.shape[-1])
    weighted = _dot(residual, _preconditioned(residual, blocks))
    return np.stack([power, weighted, length, _dot(residual, mean), _dot(mean, mean)])


def _direction(update: _Update, state: _State, blocks: Array | None) -> Array:
    return _preconditioned(update(state), blocks)


def _damped(
    update: _Update, state: _State, image: Array, direction: Array, diagonal: Array | None
) -> tuple[Array, Array]:
    """(UᵀU + D) p from the `image` UᵀU p, and M p. Without a `diagonal` ρ, D is 0 and M is 1."""
    if diagonal is None:
        return image, direction
    stiffened = update(state)
    return image + (stiffened - diagonal * direction), stiffened


def _curvature(
    update: _Update, state: _State, image: Array, direction: Array, diagonal: Array | None
) -> Array:
    return _dot(direction, _damped(update, state, image, direction, diagonal)[0])


def _mean(share: Array, state: _State) -> tuple[Array, Array]:
    """With the present solution and residual at their `share`."""
    if state.mean is None:
        return state.solution, state.residual
    share, (solution, residual) = share.astype(state.residual.dtype), state.mean
    return (
        solution + share * (state.solution - solution),
        residual + share * (state.residual - residual),
    )


def _step(
    length: Array,
    share: Array,
    update: _Update,
    state: _State,
    image: Array,
    direction: Array,
    diagonal: Array | None,
) -> _State:
    change, stiffened = _damped(update, state, image, direction, diagonal)
    length, mean = length.astype(image.dtype), None if diagonal is None else _mean(share, state)
    solution, residual = state.solution + length * direction, state.residual - length * change
    return _State(solution, residual, stiffened, mean)


def _solution(share: Array, state: _State) -> Array:
    return _mean(share, state)[0]


class Damping(NamedTuple):
    """The damping D, given through the preconditioner M = ρ + D. Both lists follow the shards."""

    blocks: Futures  # M⁻¹, `(binary, ..., vector, vector)` and then `packed`
    diagonal: Futures  # ρ, which must broadcast against the vectors


class Step(NamedTuple):
    """The state after an iteration."""

    relative: Array  # (..., part, 1): each system's residual over its scale
    solution: Callable[[], Futures]
    residual: Callable[[], Futures]
    state: Callable[[], Futures]  # with the `sums`, all that the next iteration needs
    sums: Array


def iterations(
    apply: Callable[[Futures], Futures],
    target: Futures,
    shards: Shards = IN_PROCESS,
    *,
    damping: Damping | None = None,
    tolerance: float = _ROUNDING,
    noise: float = 1.0,
    resumed: tuple[Futures, Array] | None = None,
) -> Iterator[Step]:
    """Solve (UᵀU + D) x = b by preconditioned conjugate gradients; yields a `Step` without end.

    `apply` gives UᵀU x, and `target` is b. Both x and b are lists with a future for each shard of
    binaries, of shape `(binary, ..., part, vector)`. Each index of the middle axes is an
    independent system, and `part` counts right-hand sides.

    Without `damping`, D is 0. With it there are many steps, and the mean of the iterates with the
    least residual saves some.

    A system's scale is the norm of its target, or of `noise` variance in every entry if that is
    less, so that a poor fit leaves no more behind than a good one. A system rests once its residual
    is both within `tolerance` of that scale and down to rounding.

    The iterations are `resumed` from the `state` and `sums` of an earlier `Step`.
    """
    blocks, diagonal = damping or Damping([None] * len(target), [None] * len(target))
    if resumed is None:
        state = shards.submit("solver-start", _begin, target)
        power, weighted, length, *_ = total(shards, "solver-residual", _powers, state, blocks)
        scale, beta = np.minimum(power, noise * length), np.zeros_like(power)
        floor = np.minimum(_ROUNDING**2 * power, tolerance**2 * scale)
        share, least = np.ones_like(power), weighted
    else:
        state, (power, weighted, scale, beta, floor, share, least) = resumed
        del resumed  # or that state would stay on the cluster

    def solution() -> Futures:
        return shards.submit("solver-solution", partial(_solution, share), state)

    def residual() -> Futures:
        return shards.submit("solver-residual", attrgetter("residual"), state)

    def present() -> Futures:
        return state

    while True:
        # A converged system rests, or rounding would lead it astray where binaries repeat.
        update = _Update(beta, power > floor)
        direction = shards.submit("solver-direction", partial(_direction, update), state, blocks)
        moved = state, apply(direction), direction, diagonal
        curvature = total(shards, "solver-curvature", partial(_curvature, update), *moved)
        step = partial(_step, ratio(weighted, curvature), share, update)
        state, previous = shards.submit("solver-step", step, *moved), weighted
        del moved, direction
        power, weighted, _, across, mean = total(shards, "solver-residual", _powers, state, blocks)
        beta = ratio(weighted, previous)
        if damping:
            # The residuals are orthogonal, so the best weights are their inverse powers.
            share = ratio(least, least + weighted)
            least = share * weighted
        left = share**2 * power + 2 * share * (1 - share) * across + (1 - share) ** 2 * mean
        relative = np.where(np.isfinite(power), np.sqrt(ratio(left.clip(0), scale)), np.inf)
        sums = np.stack([power, weighted, scale, beta, floor, share, least])
        yield Step(relative, solution, residual, present, sums)


def solve(
    apply: Callable[[Futures], Futures],
    target: Futures,
    *,
    tolerance: float,
    max_iterations: int,
    shards: Shards = IN_PROCESS,
    damping: Damping | None = None,
    noise: float = 1.0,
    watched: slice = slice(None),
    observe: Callable[[list[float]], None] = lambda history: None,
    journal: Journal = NO_JOURNAL,
) -> tuple[Futures, list[float]]:
    """Solve (UᵀU + D) x = b by conjugate gradients, to a relative residual of `tolerance`.

    `apply` gives UᵀU x, and `target` is b: a future for each shard of binaries, of shape
    `(binary, ..., part, vector)`, where `part` counts right-hand sides. Only those in the slice
    `watched` need converge. `damping` and `noise` are as in `iterations`.

    Returns x, laid out like b, and the history: each iteration's largest watched relative residual.
    `observe` gets that list after every iteration. Raises `RunError` if the residual stalls, is not
    finite, or is still too large after `max_iterations`. The `journal` lets it resume, with the
    same digits.
    """
    history: list[float] = []
    start = partial(iterations, apply, target, shards, damping=damping, tolerance=tolerance)
    if stored := journal.begin(_State.from_arrays):
        history = stored.figures["history"].tolist()
    steps = start(noise=noise, resumed=(stored.state, stored.figures["sums"]) if stored else None)
    del stored
    for step in islice(steps, max(0, max_iterations - len(history))):
        history.append(float(step.relative[..., watched, :].max()))
        observe(history)
        if not np.isfinite(step.relative).all() or len(history) - np.argmin(history) > _PATIENCE:
            break
        if history[-1] <= tolerance:
            return step.solution(), history
        figures = {"history": np.array(history), "sums": step.sums}
        journal.note(Snapshot(len(history), figures, step.state()))
    raise RunError(
        f"the projection stalled at a relative residual of {min(history):.2g} after "
        f"{len(history)} iterations: the binaries crowd the band. Observe for longer, lower "
        "foreground.count, or raise projection.max_iterations or projection.tolerance."
    )
