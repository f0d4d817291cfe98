"""Storing a solver's state between passes, so that a kill or a lost worker costs only a few.

dask rebuilds a lost result from its inputs, and a solver's inputs reach back to its first pass. So
a state that has been stored is handed to the cluster again as plain data, with no history. If a
worker is lost after that, dask cancels the solver's tasks, and it goes on from the stored pass.
"""

import logging
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from bbo_dask.errors import LostWorkError
from bbo_dask.graph.runners import Eager
from bbo_dask.numerics.shards import Arrays, Snapshot

T = TypeVar("T")

_SHORTEST_WAIT = 10.0  # s of solving between two stored passes
_WAIT_PER_COST = 20  # times what the last storing took, which so adds a twentieth
_LOSSES = 3  # of workers, with no pass stored between them, at which a solver gives up

logger = logging.getLogger("bbo_dask")


class StageJournal:
    """The `Journal` of the solver of one `stage`. It keeps nothing without a name or a folder."""

    def __init__(self, cluster: Eager, stage: str | None) -> None:
        self._cluster, self._checkpoints = cluster, cluster.checkpoints
        self._stage = stage if cluster.checkpoints.are_kept else None
        self._due, self._losses = 0.0, 0

    @property
    def passes(self) -> int:
        stored = self._stage and self._checkpoints.find_pass(self._stage)
        return stored[0] if stored else 0

    def begin(self, restore: Callable[[Arrays], Any]) -> Snapshot | None:
        started, snapshot = time.monotonic(), None
        if stored := self._stage and self._checkpoints.find_pass(self._stage):
            number, figures, parts = stored
            logger.info("Resuming: stage %s goes on after step %d", self._stage, number)
            snapshot = Snapshot(number, figures, [self._cluster.place(restore(p)) for p in parts])
        self._wait(started)
        return snapshot

    def note(self, snapshot: Snapshot) -> None:
        if self._stage is None or time.monotonic() < self._due:
            return
        (number, figures, state), cluster = snapshot, self._cluster

        def parts() -> Iterator[Arrays]:
            # One shard at a time, so that neither the driver nor the cluster holds two states.
            for shard in range(len(state)):
                (value,) = cluster.fetch([state[shard]])
                yield value.arrays()
                state[shard] = cluster.place(value)

        started = time.monotonic()
        self._checkpoints.put_pass(self._stage, number, figures, parts())
        self._losses = 0
        self._wait(started)

    def _wait(self, started: float) -> None:
        now = time.monotonic()
        self._due = now + max(_SHORTEST_WAIT, _WAIT_PER_COST * (now - started))

    def recovering(self, stage: Callable[[], T]) -> T:
        """Call `stage`, and call it again if the cluster loses the state of its solver."""
        while True:
            try:
                return stage()
            except LostWorkError:
                self._losses += 1
                if self._stage is None or self._losses >= _LOSSES:
                    raise
                logger.warning(
                    "A worker was lost, so stage %s takes up what is stored", self._stage
                )
