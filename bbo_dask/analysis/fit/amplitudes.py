"""The amplitudes and phases of rough candidates, taken from the data.

A catalog's phase is referred to coalescence, so the least error in a mass scrambles it, and the
derivatives by the other coordinates would point the wrong way. But the signal is linear in its four
amplitudes a. With J = ∂h/∂a, the normal equations JᵀJ δa = Jᵀr of all binaries are solved from any
start by conjugate gradients, in which one pass over the data gives JᵀJ p = Jᵀr(a) − Jᵀr(a + p).
"""

from functools import partial
from itertools import islice
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from bbo_dask.analysis.fit.iterate import Refactor
from bbo_dask.analysis.fit.joint_fit import FitProblem
from bbo_dask.analysis.fit.priors import amplitude
from bbo_dask.arrays import Array
from bbo_dask.numerics import conjugate_gradients
from bbo_dask.numerics.shards import Futures
from bbo_dask.signals.fisher_factors import inverse, matvec, merged
from bbo_dask.sources.binaries import AMPLITUDES, FitCoordinates

_AMPLITUDES = AMPLITUDES.stop  # the first coordinates
_MISFIT = 30.0  # χ² in a binary's amplitudes; the noise exceeds it once in 2e5
_PASSES = 10


class _System(NamedTuple):
    """A shard's equations, in whitened amplitudes `(binary, 1, 4)`."""

    start: FitCoordinates
    unwhiten: Array
    wrong: Array  # the binaries whose amplitudes the data contradict; the others stay
    target: Array

    @classmethod
    def of(cls, start: FitCoordinates, factor: Array, measured: Array) -> "_System":
        """The equations at `start`, from its Fisher `factor` and its `residual_products`."""
        loose = np.eye(_AMPLITUDES) / (100 * amplitude(start)[:, None, None])
        unwhiten = inverse(merged(factor[:, :_AMPLITUDES, :_AMPLITUDES], loose))
        gradient = matvec(unwhiten.swapaxes(1, 2), measured[:, :_AMPLITUDES])
        wrong = (gradient**2).sum(axis=1) > _MISFIT
        return cls(start, unwhiten, wrong, (gradient * wrong[:, None])[:, None])

    def is_wrong(self) -> bool:
        return bool(self.wrong.any())

    def moved(self, change: Array) -> FitCoordinates:
        """The binaries at `start`, with their whitened amplitudes changed by `(binary, 1, 4)`."""
        step = np.zeros((self.start.size, self.start.dimension))
        step[:, :_AMPLITUDES] = matvec(self.unwhiten, change[:, 0])
        return self.start.moved(step)

    def image(self, measured: Array) -> Array:
        """JᵀJ p, from a pass over the binaries `moved` by p."""
        gradient = matvec(self.unwhiten.swapaxes(1, 2), measured[:, :_AMPLITUDES])
        return self.target - (gradient * self.wrong[:, None])[:, None]

    def refactored(self, moved: FitCoordinates, factor: Array, refactor: Refactor) -> Array:
        """The Fisher `factor`, recomputed at `moved` for binaries whose amplitudes were wrong."""
        factor = factor.copy()
        if self.is_wrong():
            factor[self.wrong] = refactor(moved.take(self.wrong))
        return factor


def _largest_misfit(residual: Array) -> float:
    return float((residual**2).sum(axis=(1, 2)).max())


def with_measured_amplitudes(problem: FitProblem) -> FitProblem:
    """The same problem, started from the data's amplitudes wherever they contradict the given."""
    shards, first = problem.shards, [problem.measure(problem.start)]
    submit, gather = partial(shards.submit, "amplitudes"), partial(shards.gather, "amplitudes")
    systems = submit(_System.of, problem.start, problem.factor, first[0])
    if not any(gather(_System.is_wrong, systems)):
        return problem._replace(measure=lambda b: first.pop() if first else problem.measure(b))

    def apply(direction: Futures) -> Futures:
        return submit(
            _System.image, systems, problem.measure(submit(_System.moved, systems, direction))
        )

    steps = conjugate_gradients.iterations(apply, submit(attrgetter("target"), systems), shards)
    for step in islice(steps, _PASSES):
        if max(gather(_largest_misfit, step.residual())) < _MISFIT:
            break
    moved = submit(_System.moved, systems, step.solution())
    renew = partial(_System.refactored, refactor=problem.refactor)
    return problem._replace(start=moved, factor=submit(renew, systems, moved, problem.factor))
