"""The interface through which a solver works on arrays that are split among workers.

The state of 1e5 binaries is too large to move in each iteration. So it is cut into *shards* of
consecutive binaries, which stay where they are computed. The solver holds `Futures`, a list with
one future for each shard, and only small sums come back to its loop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from bbo_dask.arrays import Array

Futures = list[Any]
Arrays = dict[str, Array]


class Shards(Protocol):
    """Maps a function over the shards, as `map` does over lists. It must not change its inputs.

    `name` labels the tasks, and each of `futures` supplies one argument.
    """

    def submit(self, name: str, function: Callable[..., Any], *futures: Futures) -> Futures:
        """Call `function` on each shard's entries of `futures`; returns a future for each shard."""

    def gather(self, name: str, function: Callable[..., Any], *futures: Futures) -> list[Any]:
        """Call `function` on each shard's entries of `futures`; returns the values, in order."""


class InProcess:
    """`Shards` with no cluster: each "future" is the value itself."""

    def submit(self, name: str, function: Callable[..., Any], *futures: Futures) -> Futures:
        return [function(*entries) for entries in zip(*futures, strict=True)]

    gather = submit


IN_PROCESS: Shards = InProcess()


def total(shards: Shards, name: str, function: Callable[..., Array], *futures: Futures) -> Array:
    """Call `function` on each shard's entries of `futures`, and sum the results in their order."""
    return np.asarray(sum(shards.gather(name, function, *futures)))


class Snapshot(NamedTuple):
    """All that a solver needs to go on after the iteration `number`."""

    number: int
    figures: Arrays  # of its loop
    state: Futures  # each shard's has a method `arrays`, which gives it as `Arrays`


class Journal(Protocol):
    """Where a solver leaves its state, so that after an interruption it need not start anew."""

    @property
    def passes(self) -> int:
        """The number of the stored iteration, or 0."""

    def begin(self, restore: Callable[[Arrays], Any]) -> Snapshot | None:
        """The stored iteration, if there is one. `restore` is the reverse of a shard's `arrays`."""

    def note(self, snapshot: Snapshot) -> None:
        """Store an iteration, if one is due. Equal futures then replace those in its list."""


class NoJournal:
    """A `Journal` that keeps nothing."""

    passes = 0

    def begin(self, restore: Callable[[Arrays], Any]) -> None:
        return None

    def note(self, snapshot: Snapshot) -> None:
        pass


NO_JOURNAL: Journal = NoJournal()
