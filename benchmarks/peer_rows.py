"""What the comparisons with peers share: the observation, the clock and the table's rows."""

import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.instrument.network import Network

DURATION = 1e5
SAMPLE_RATE = 5.24288
TIMES = np.arange(round(DURATION * SAMPLE_RATE)) / SAMPLE_RATE
NETWORK = Network()
REFERENCE_TABLES = Path(__file__).resolve().parents[1] / "tests" / "data"

HEADER = "| Work | Peer | Peer's time | Ours | Ratio | Goal | Accuracy |\n" + "|---" * 7 + "|"

Result = TypeVar("Result")


def timed(work: Callable[..., Result], *arguments: object) -> tuple[float, Result]:
    """The CPU seconds of one call, and its result."""
    start = time.process_time()
    result = work(*arguments)
    return time.process_time() - start, result


def best(work: Callable[[], Result], repeats: int) -> tuple[float, Result]:
    """The CPU seconds of the fastest of some calls after one that warms up, and its result."""
    result = work()
    return min(timed(work)[0] for _ in range(repeats)), result


def largest_difference(values: Array, reference: Array) -> float:
    """Of `(..., channel, time)`, relative to the reference's largest sample in each detector."""
    axes = (-2, -1)
    return float(np.max(np.abs(values - reference).max(axes) / np.abs(reference).max(axes)))


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


class Check(NamedTuple):
    """A relative difference, and the most that it may be."""

    name: str
    difference: float
    limit: float

    @property
    def passed(self) -> bool:
        return bool(self.difference <= self.limit)  # NaN fails

    def __str__(self) -> str:
        verdict = "≤" if self.passed else "FAILS"
        return f"{self.name} {self.difference:.1e} ({verdict} {self.limit:.1e})"


class Row(NamedTuple):
    work: str
    package: str
    setting: str
    peer_seconds: float
    our_seconds: float
    goal: int
    checks: list[Check]
    note: str

    def markdown(self) -> str:
        ratio = self.peer_seconds / self.our_seconds
        cells = [
            self.work,
            f"{self.package} {version(self.package)}, {self.setting}",
            duration(self.peer_seconds),
            duration(self.our_seconds),
            f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.1f}×",
            f"{self.goal:,}×, {'met' if ratio >= self.goal else 'missed'}",
            "; ".join(map(str, self.checks)),
        ]
        return f"| {' | '.join(cells)} |"
