"""The joint fit: the minimum of χ² = ⟨d − Σh|d − Σh⟩ + priors over all binaries' coordinates.

After each pass over the residual, every binary takes a Gauss–Newton step with its own Fisher
block. That is a block-Jacobi iteration, and Anderson mixing (Walker and Ni 2011) supplies the
coupling between binaries, which lets duplicates converge as well.

The fit does not know how the data are represented: it sees only their `residual_products`. The
binaries come in shards, which stay where they are computed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bbo_dask.analysis.fit.iterate import Iterate, Refactor
from bbo_dask.analysis.fit.stall import stall_advice
from bbo_dask.arrays import Array
from bbo_dask.errors import RunError
from bbo_dask.numerics.shards import IN_PROCESS, NO_JOURNAL, Futures, Journal, Shards, Snapshot
from bbo_dask.sources.binaries import FitCoordinates

LONGEST_STEP = 10  # times the tolerance: what no single binary's last step may exceed
_PATIENCE = 40  # iterations without a new smallest step that count as a stall
_STRAGGLER_PASSES = 15

Measure = Callable[[FitCoordinates], Array]


class Convergence(NamedTuple):
    """A step's length is the root of the χ² that it gains, so it is in units of σ."""

    iterations: float = 0
    rms_step: float = 0.0
    largest_step: float = 0.0


class Fitted(NamedTuple):
    """What a fit returns."""

    binaries: Futures  # of `FitCoordinates`
    convergence: Convergence = Convergence()
    test: Futures | None = None  # of χ² and its degrees of freedom, `(binary, 2)`, if it was made


class FitProblem(NamedTuple):
    """Some candidates, and the data as far as a fit sees them."""

    rows: list[Array]  # of each shard, among all candidates
    start: Futures  # of `FitCoordinates`
    factor: Futures  # of the `sky_curvature` Fisher factors at `start`
    measure: Callable[[Futures], Futures]  # a pass: the `residual_products` of the binaries given
    refactor: Refactor
    shards: Shards = IN_PROCESS
    observe: Callable[[Convergence, int], None] = lambda state, stragglers: None
    # From all binaries and a mask for each shard: a pass over the marked ones, with the rest held.
    freeze: Callable[[Futures, list[Array]], Measure] | None = None
    journal: Journal = NO_JOURNAL

    @classmethod
    def whole(
        cls, rows: Array, start: FitCoordinates, factor: Array, measure: Measure, refactor: Refactor
    ) -> "FitProblem":
        """The problem of fitting all the candidates `rows` as one shard, in this process."""
        return cls([rows], [start], [factor], lambda column: [measure(*column)], refactor)


class _Pass(NamedTuple):
    """The state after a pass. Lengths are in σ."""

    iterates: Futures
    rms: float  # of the steps
    bulk: float  # the same, with each cut to the limit
    longest: float  # of all that is `unsettled`
    mixing: tuple[float, Array, Array]  # the total of `Iterate.mixing_sums`


def refined_fit(
    problem: FitProblem, *, tolerance: float, max_iterations: int, mismatched: bool = False
) -> Fitted:
    """Fit all binaries jointly, by Gauss–Newton steps on χ² with Anderson mixing.

    It ends when the steps' root mean square is below `tolerance`, in σ, and none is long. It raises
    `RunError` if it stalls or passes `max_iterations`.

    Once only stragglers are left, they are fitted by themselves while the others are held.
    Templates that are known to be `mismatched` keep the `held_shape` of their chirps. The
    problem's `journal` lets it resume, with the same digits.
    """
    shards, limit = problem.shards, LONGEST_STEP * tolerance
    iteration, figures, iterates = _beginning(problem, mismatched)
    (best, size), (best_iteration, waited) = (figures[key].tolist() for key in ("steps", "counts"))
    while iteration < max_iterations:
        iteration += 1
        iterates, rms, bulk, longest, mixing = _pass(problem, iterates, limit)
        problem.observe(Convergence(iteration, rms, longest), 0)
        waited += rms <= tolerance
        settles = bulk <= tolerance and longest > limit and problem.freeze is not None
        if settles:
            iterates, longest = _settle_stragglers(problem, iterates, limit)
            # What they have moved is all that their neighbours can feel.
            if rms <= tolerance:
                return _fitted(shards, iterates, Convergence(iteration, rms, longest))
        elif rms <= tolerance and (
            longest <= limit or waited > _STRAGGLER_PASSES or iteration == max_iterations
        ):
            iterates = shards.submit("fit-end", Iterate.arrived, iterates)
            return _fitted(shards, iterates, Convergence(iteration, rms, longest))
        if rms < best:
            best, best_iteration = rms, iteration
        elif not np.isfinite(rms) or iteration - best_iteration >= _PATIENCE:
            break
        iterates, size = (iterates, np.inf) if settles else _mixed(shards, iterates, mixing, size)
        problem.journal.note(_snapshot(iteration, iterates, best, size, best_iteration, waited))
    frequency, snr, lengths = np.hstack(shards.gather("fit-stall", Iterate.symptoms, iterates))
    raise RunError(stall_advice(frequency, snr, lengths, best, iteration, best_iteration))


def _snapshot(
    iteration: int, iterates: Futures, best: float, size: float, best_iteration: int, waited: int
) -> Snapshot:
    """With the `best` step so far, the last one's `size` from `_mixed`, and the loop's counts."""
    figures = {"steps": np.array([best, size]), "counts": np.array([best_iteration, waited])}
    return Snapshot(iteration, figures, iterates)


def _beginning(problem: FitProblem, mismatched: bool) -> Snapshot:
    if stored := problem.journal.begin(Iterate.from_arrays):
        return stored
    begin = partial(Iterate.begin, mismatched)
    iterates = problem.shards.submit("fit-start", begin, problem.start, problem.factor)
    return _snapshot(0, iterates, np.inf, np.inf, 0, 0)


def _pass(problem: FitProblem, iterates: Futures, limit: float) -> _Pass:
    shards = problem.shards
    measured = problem.measure(shards.submit("fit-position", Iterate.current, iterates))
    iterates = shards.submit("fit-step", partial(_stepped, problem.refactor), iterates, measured)
    del measured
    longest, *added = zip(*shards.gather("fit-sums", partial(_sums, limit), iterates), strict=True)
    totals: list[Any] = [sum(each) for each in added]
    count, gain, cut, size, gram, overlaps = totals
    rms, bulk = np.sqrt([gain / count, cut / count]).tolist()
    return _Pass(iterates, rms, bulk, float(np.max(longest)), (size, gram, overlaps))


def _mixed(
    shards: Shards, iterates: Futures, mixing: tuple[float, Array, Array], last_size: float
) -> tuple[Futures, float]:
    """The iterates after Anderson's step, and the size |s|² of their own, to follow `last_size`."""
    size, gram, overlaps = mixing
    # A step that grows shows that the older ones describe another neighbourhood.
    amounts = np.empty(0)
    if size <= 3**2 * last_size:
        amounts = np.linalg.lstsq(gram, overlaps, rcond=1e-12)[0]
    return shards.submit("fit-mix", partial(Iterate.mixed, amounts=amounts), iterates), size


def _stepped(refactor: Refactor, iterate: Iterate, measured: Array) -> Iterate:
    return iterate.stepped(refactor, measured)


def _sums(limit: float, iterate: Iterate) -> tuple:
    lengths = iterate.lengths
    squares = np.sum(lengths**2), np.sum(np.minimum(lengths, limit) ** 2)
    return iterate.unsettled().max(), len(lengths), *squares, *iterate.mixing_sums()


def _settle_stragglers(
    problem: FitProblem, iterates: Futures, limit: float
) -> tuple[Futures, float]:
    """All binaries at the end of their steps, and the longest that is then still `unsettled`."""
    assert problem.freeze is not None
    shards = problem.shards
    unsettled = shards.gather("fit-unsettled", Iterate.unsettled, iterates)
    marked = [each > limit for each in unsettled]
    iterates = shards.submit("fit-end", Iterate.arrived, iterates)
    few = Iterate.join(shards.gather("fit-stragglers", Iterate.take, iterates, marked))
    measure = problem.freeze(shards.submit("fit-position", Iterate.current, iterates), marked)
    alone = FitProblem.whole(np.empty(0), few.start, few.factor, measure, problem.refactor)
    moving, size = [few], np.inf
    for number in range(1, _STRAGGLER_PASSES + 1):
        last = _pass(alone, moving, limit)
        problem.observe(Convergence(number, last.rms, last.longest), few.start.size)
        if last.longest <= limit or number == _STRAGGLER_PASSES:
            break
        moving, size = _mixed(alone.shards, last.iterates, last.mixing, size)
    few, ends = last.iterates[0].arrived(), np.cumsum([each.sum() for each in marked])
    pieces = [few.take(rows) for rows in np.split(np.arange(ends[-1]), ends[:-1])]
    others = np.concatenate(unsettled)[~np.concatenate(marked)].max(initial=0)
    settled = shards.submit("fit-settled", Iterate.with_rows, iterates, marked, pieces)
    return settled, max(last.longest, float(others))


def _test(iterate: Iterate) -> Array:
    return iterate.test


def _fitted(shards: Shards, iterates: Futures, convergence: Convergence) -> Fitted:
    binaries = shards.submit("fit-position", Iterate.current, iterates)
    return Fitted(binaries, convergence, shards.submit("fit-test", _test, iterates))
