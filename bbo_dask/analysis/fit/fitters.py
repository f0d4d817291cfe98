"""The ways to fit candidates to data, whatever the representation."""

from dataclasses import dataclass
from typing import Protocol

from bbo_dask.analysis.fit.amplitudes import with_measured_amplitudes
from bbo_dask.analysis.fit.joint_fit import FitProblem, Fitted, refined_fit


class Fitter(Protocol):
    @property
    def subtracts(self) -> bool:
        """Whether a pass takes the templates off the data."""

    def __call__(self, problem: FitProblem) -> Fitted: ...


@dataclass(frozen=True)
class RefinedFit:
    """The joint fit. `rough` candidates may have any phase, or no signal behind them."""

    tolerance: float
    max_iterations: int
    rough: bool
    mismatched: bool = False
    subtracts = True

    def __call__(self, problem: FitProblem) -> Fitted:
        # A stored pass has its amplitudes already.
        measures = self.rough and not problem.journal.passes
        return refined_fit(
            with_measured_amplitudes(problem) if measures else problem,
            tolerance=self.tolerance,
            max_iterations=self.max_iterations,
            mismatched=self.mismatched,
        )


@dataclass(frozen=True)
class FirstGuess:
    """The candidates as they are, or with the `amplitudes` and phases that the data show.

    It needs no knowledge of the noise, so its residual can tell how loud the background is.
    """

    amplitudes: bool
    subtracts = True

    def __call__(self, problem: FitProblem) -> Fitted:
        return Fitted((with_measured_amplitudes(problem) if self.amplitudes else problem).start)
