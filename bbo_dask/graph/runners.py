"""Two ways to carry out the same tasks: build a dask graph of them, or compute them step by step.

The *wiring*, which is the code in this package, says which task takes which result, by calling a
`Runner`. What it gets back is a *handle*: a `Delayed` under `Lazy`, and the plain value under
`Eager`. Wiring that only passes handles on therefore works with both.
"""

import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

from dask.base import unpack_collections
from dask.delayed import Delayed, delayed
from distributed import Client, get_worker, worker_client

from bbo_dask.execution.liveness import supervised
from bbo_dask.execution.passes import Passes
from bbo_dask.execution.submission import compute
from bbo_dask.execution.threads import in_threads
from bbo_dask.io.results.checkpoints import Checkpoints

Function = Callable[..., Any]


class Runner(Protocol):
    """What wiring may ask for. `name` labels the tasks, and `description` a progress bar."""

    def task(self, name: str, function: Function, *arguments: Any) -> Any:
        """A handle of `function(*arguments)`, where the arguments may be handles.

        `Eager` calls it in place, so it must be light, or have its inputs in that process.
        """

    def spread(self, name: str, description: str, calls: Sequence[Callable[[], Any]]) -> list[Any]:
        """A handle for each of the independent `calls`, which run in parallel."""

    def solve(self, name: str, function: Function, *arguments: Any) -> Any:
        """A handle of `function(cluster, *arguments)`, a step that submits tasks of its own.

        `cluster` is an `Eager`, through which an iterative solver makes its passes over the chunks.
        """

    def graph(self, graph: Delayed) -> Any:
        """A handle of the result of a graph that was built elsewhere."""

    def stored(self, name: str, make: Callable[[], Any]) -> Any:
        """A handle of the dict of arrays that `make()` gives.

        A runner with checkpoints stores it under `name`, and reads it back when a run resumes.
        """


class Steered(Runner, Protocol):
    """A runner whose wiring may look at results before it goes on."""

    def persist(self, *handles: Any) -> tuple[Any, ...]:
        """The same handles, or tuples and lists of them, computed only once from now on."""

    def value(self, handle: Any) -> Any:
        """Compute the value of a handle, and wait for it."""


class Lazy:
    """Builds the graph, and computes nothing."""

    def __init__(self) -> None:
        self._token, self._made = uuid.uuid4().hex, Counter[str]()

    def task(self, name: str, function: Function, *arguments: Any) -> Delayed:
        self._made[name] += 1
        key = (f"{name}-{self._token}", self._made[name])
        return delayed(function, name=f"{name}-{self._token}")(*arguments, dask_key_name=key)

    def spread(self, name: str, description: str, calls: Sequence[Callable[[], Any]]) -> list[Any]:
        return [self.task(name, call) for call in calls]

    def solve(self, name: str, function: Function, *arguments: Any) -> Delayed:
        return self.task(name, _solve_in_task, function, *arguments)

    def graph(self, graph: Delayed) -> Delayed:
        return graph

    def stored(self, name: str, make: Callable[[], Any]) -> Any:
        return make()


class Graphs(Lazy):
    """A `Steered` runner, which computes a graph whenever a value is asked for.

    What it has persisted stays on the cluster for as long as the runner lives.
    """

    def __init__(self, client: Client) -> None:
        super().__init__()
        self._client, self._persisted = client, list[Delayed]()

    def persist(self, *handles: Any) -> tuple[Any, ...]:
        leaves, repack = unpack_collections(*handles)
        persisted = self._client.persist(leaves, optimize_graph=False)
        # dask drops the future of a handle in a list, and would then compute its value again.
        self._persisted += persisted
        return tuple(repack(persisted))

    def value(self, handle: Any) -> Any:
        return compute(self._client, handle, "", False)


def _solve_in_task(function: Function, *arguments: Any) -> Any:
    """How many passes a solver needs is not known beforehand, so its task submits them."""
    try:
        get_worker()
    except ValueError:
        with Eager() as cluster:
            return function(cluster, *arguments)
    with worker_client() as client, supervised(client), Eager(Passes(client, False)) as cluster:
        return function(cluster, *arguments)


def _call(call: Callable[[], Any]) -> Any:
    return call()


class Eager:
    """A `Steered` runner that computes each step at once.

    Tasks go to the cluster of `passes`, or else run in this thread. The methods from `submit` on
    serve solvers, and deal in futures, which without a cluster are the values themselves.
    """

    def __init__(
        self, passes: Passes | None = None, checkpoints: Checkpoints | None = None
    ) -> None:
        self._passes, self.checkpoints = passes, checkpoints or Checkpoints(None)
        self._kept: dict[str, tuple[Any, Any]] = {}
        self.progress = passes is not None and passes.progress
        self.client = None if passes is None else passes.client

    def __enter__(self) -> "Eager":
        return self

    def __exit__(self, *error: object) -> None:
        """Free what is kept. It refers back to the runner, and would outlive it on the cluster."""
        self._kept.clear()

    def task(self, name: str, function: Function, *arguments: Any) -> Any:
        return function(*arguments)

    def spread(self, name: str, description: str, calls: Sequence[Callable[[], Any]]) -> list[Any]:
        return [value for _, value in self.over(name, description, _call, calls, lambda c: (c,))]

    def solve(self, name: str, function: Function, *arguments: Any) -> Any:
        return function(self, *arguments)

    def graph(self, graph: Delayed) -> Any:
        if self._passes is None:
            return graph.compute(scheduler="synchronous")
        return compute(self._passes.client, graph, "", False)

    def stored(self, name: str, make: Callable[[], Any]) -> Any:
        return self.checkpoints.get(name, make)

    def persist(self, *handles: Any) -> tuple[Any, ...]:
        return handles

    def value(self, handle: Any) -> Any:
        return handle

    def submit(self, name: str, function: Function, *arguments: Any) -> Any:
        """A task whose result stays where it was computed, for other tasks to take."""
        if self._passes is None:
            return function(*arguments)
        return self._passes.submit(name, function, *arguments)

    def submit_each(self, name: str, function: Function, *lists: list[Any]) -> list[Any]:
        """`submit` the function for each set of arguments, taken from the lists as by `map`."""
        if self._passes is None:
            return [function(*row) for row in zip(*lists, strict=True)]
        return self._passes.submit_each(name, function, *lists)

    def place(self, value: Any) -> Any:
        """A future of `value`. If its worker is lost, what needs it ends in `LostWorkError`."""
        return value if self._passes is None else self._passes.place(value)

    def fetch(self, handles: list[Any]) -> list[Any]:
        """Wait for submitted tasks, and return their results."""
        return handles if self._passes is None else self._passes.fetch(handles)

    def show_progress(self, description: str, handles: list[Any]) -> None:
        """Show a progress bar for submitted tasks."""
        if self._passes is not None:
            self._passes.show_progress(description, handles)

    def submit_graph(self, graph: Delayed) -> Any:
        """`submit`, for a graph that was built elsewhere."""
        if self._passes is None:
            return graph.compute(scheduler="synchronous")
        return self._passes.client.compute(graph, optimize_graph=False)

    def keep(self, name: str, owner: Any, make: Callable[[], Any]) -> Any:
        """Cache `make()` under `name`, for as long as it is asked for with this very `owner`.

        That keeps futures alive from one stage to the next. Another owner replaces the entry.
        """
        if name not in self._kept or self._kept[name][0] is not owner:
            self.forget(name)  # first, so that the cluster never holds both
            self._kept[name] = owner, make()
        return self._kept[name][1]

    def forget(self, name: str) -> None:
        """Drop an entry of `keep`, so that the cluster can free it."""
        self._kept.pop(name, None)

    def over(
        self,
        name: str,
        description: str,
        function: Function,
        items: Sequence[Any],
        arguments: Callable[[Any], tuple[Any, ...]],
    ) -> Iterator[tuple[Any, Any]]:
        """Yield each item with `function(*arguments(item))`, in order; see `Passes.over`."""
        if self._passes is None:
            return ((item, function(*arguments(item))) for item in items)
        return self._passes.over(name, description, function, items, arguments)


class Threaded(Eager):
    """An `Eager` with no cluster, whose passes use this process's threads."""

    def __init__(self, progress: bool) -> None:
        super().__init__()
        self.progress = progress

    def over(
        self,
        name: str,
        description: str,
        function: Function,
        items: Sequence[Any],
        arguments: Callable[[Any], tuple[Any, ...]],
    ) -> Iterator[tuple[Any, Any]]:
        return in_threads(description, function, items, arguments, self.progress)
