"""The tasks of an iterative solver's passes over the data, with results in a fixed order."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from distributed import Client, Future

from bbo_dask.execution.submission import fetch, place, show_progress, stream


def _numbered(number: int, function: Callable[..., Any], *arguments: Any) -> tuple[int, Any]:
    return number, function(*arguments)


class Passes:
    """Submits tasks with their inputs, so that the cluster can repeat any that a worker loses."""

    def __init__(self, client: Client, progress: bool) -> None:
        self.client, self.progress = client, progress

    def submit(self, name: str, function: Callable[..., Any], *arguments: Any) -> Future:
        """A task whose result stays on the cluster."""
        return self.client.submit(function, *arguments, key=f"{name}-{uuid.uuid4().hex}")

    def submit_each(self, name: str, function: Callable[..., Any], *lists: list) -> list[Future]:
        """`submit` for each set of arguments, taken from the lists as by `map`.

        The scheduler gets them in one message, which costs far less than one each.
        """
        keys = [f"{name}-{uuid.uuid4().hex}" for _ in lists[0]]
        return self.client.map(function, *lists, key=keys, pure=False) if keys else []

    def place(self, value: Any) -> Future:
        """A future of `value` that has no task behind it, and so cannot be repeated."""
        return place(self.client, value)

    def fetch(self, futures: list[Future]) -> list[Any]:
        """Wait for the `futures`, and return their results in order."""
        return fetch(self.client, futures)

    def show_progress(self, description: str, futures: list[Future]) -> None:
        """Show a progress bar for submitted tasks, if `progress` is set."""
        if self.progress:
            show_progress(self.client, futures, description)

    def over(
        self,
        name: str,
        description: str,
        function: Callable[..., Any],
        items: Sequence[Any],
        arguments: Callable[[Any], tuple[Any, ...]],
    ) -> Iterator[tuple[Any, Any]]:
        """Yield each item with `function(*arguments(item))`, in the items' order.

        Sums taken in that order do not depend on the number of workers, even by rounding. `name`
        labels the tasks, and `description` the progress bar; an empty one shows none.
        """

        def one(number: int) -> Future:
            return self.submit(name, _numbered, number, function, *arguments(items[number]))

        submissions = (partial(one, number) for number in range(len(items)))
        early: dict[int, Any] = {}
        due = 0
        shown = self.progress and bool(description) and len(items) > 1
        for number, result in stream(self.client, submissions, len(items), description, shown):
            early[number] = result
            while due in early:
                yield items[due], early.pop(due)
                due += 1
