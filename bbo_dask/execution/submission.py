"""Running tasks to their end, with progress shown and failures explained."""

import asyncio
import concurrent.futures
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

from dask.base import unpack_collections
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key
from dask.utils import key_split
from distributed import Client, Future, KilledWorker, Scheduler, wait

from bbo_dask.errors import LostWorkError, RunError
from bbo_dask.execution.liveness import TICK, Liveness, in_background, supervised
from bbo_dask.execution.progress import progress_bar

_WINDOW_PER_THREAD = 4
# An adaptive cluster grows only while each thread has more than 5 s of work in sight.
_ELASTIC_WINDOW_PER_THREAD = 32
_MORE_MEMORY = "Use fewer workers on each machine, give each more memory, or make the job smaller."


def compute(client: Client | None, collection: Any, description: str, progress: bool) -> Any:
    """The values of a Delayed, or of lists and dicts of them, in the same structure.

    Hand large inputs over as futures or delayed tasks, not as arguments inside the graph.
    With no `client`, as inside a task, they are computed in this thread.
    """
    leaves, repack = unpack_collections(collection)
    if not leaves:
        return collection
    if client is None:
        return repack([leaf.compute(scheduler="synchronous") for leaf in leaves])[0]
    # Unoptimised, so that tasks keep their names.
    graph = HighLevelGraph.merge(*(leaf.__dask_graph__() for leaf in leaves))
    keys = [leaf.key for leaf in leaves]
    total = len(graph.to_dict())  # its layers repeat each other's tasks
    with supervised(client), progress_bar(description, total, progress) as show:
        futures = client.get(graph, keys, sync=False)
        try:
            liveness = Liveness(client)
            counter = _TaskCounter(client, keys, total)
            answer = _fetch(client, futures)
            while not concurrent.futures.wait([answer], TICK).done:
                liveness.check()
                if progress:
                    show(counter.finished())
            values = _outcome(liveness, answer)
            show(total)
        finally:
            _release(futures)
    return repack(values)[0]


def stream(
    client: Client,
    submissions: Iterable[Callable[[], Future]],
    total: int,
    description: str,
    progress: bool,
    window: int | None = None,
) -> Iterator[Any]:
    """Yield the results of many futures in the order in which they finish.

    A submission is called only when fewer than `window` futures are in flight: by default four
    for each task thread that the cluster has at the time, and more if the cluster may grow.
    """
    waiting = iter(submissions)
    flying: dict[concurrent.futures.Future, Future] = {}
    done = 0
    with supervised(client), progress_bar(description, total, progress) as show:
        liveness = Liveness(client)
        liveness.count_threads()
        per_thread = _ELASTIC_WINDOW_PER_THREAD if liveness.elastic else _WINDOW_PER_THREAD
        try:
            while True:
                liveness.check()
                room = (window or per_thread * max(1, liveness.threads)) - len(flying)
                for submit in islice(waiting, max(0, room)):
                    future = submit()
                    flying[_fetch(client, future)] = future
                if not flying:
                    return
                finished, _ = concurrent.futures.wait(flying, TICK, "FIRST_COMPLETED")
                # Successes first, so that a failure beside them loses no finished work.
                for answer in sorted(finished, key=lambda a: a.exception() is not None):
                    result = _outcome(liveness, answer)
                    flying.pop(answer).release()
                    done += 1
                    show(done)
                    yield result
        finally:
            _release(flying.values())


def show_progress(client: Client, futures: list[Future], description: str) -> None:
    """Show progress until the futures have ended. Their results and errors stay with them."""
    with supervised(client), progress_bar(description, len(futures), True) as show:
        liveness = Liveness(client)
        ended = in_background(client, lambda: wait(futures))
        try:
            while not concurrent.futures.wait([ended], TICK).done:
                liveness.check()
                show(sum(future.status == "finished" for future in futures))
        finally:
            ended.cancel()
        show(sum(future.status == "finished" for future in futures))


def fetch(client: Client, futures: list[Future]) -> list[Any]:
    """Their results, all in one request."""
    with supervised(client):
        return list(_outcome(Liveness(client), _fetch(client, futures)))


def place(client: Client, value: Any) -> Future:
    """Hand a `value` to a worker. The scheduler keeps no copy, so it is lost with that worker."""
    with supervised(client):
        liveness = Liveness(client)
        liveness.wait_for_worker()
        answer = in_background(client, lambda: client.scatter([value], hash=False))
        try:
            return _outcome(liveness, answer)[0]
        except OSError as error:
            raise LostWorkError(
                f"a worker was lost while it received data ({error}). Repeat the command."
            ) from None


def _fetch(client: Client, futures: Future | list[Future]) -> concurrent.futures.Future:
    """Gather in the background: a result that is lost with its worker may never come back."""
    return in_background(client, lambda: client.gather(futures))


def _release(futures: Iterable[Future]) -> None:
    """Free results and cancel unfinished tasks, except those that other futures need."""
    for future in futures:
        future.release()


def _outcome(liveness: Liveness, answer: concurrent.futures.Future) -> Any:
    try:
        return liveness.result(answer)
    except KilledWorker as error:
        raise RunError(
            f"task {key_split(error.task)} lost its worker {error.allowed_failures + 1} times, "
            f"most likely for lack of memory or wall time. {_MORE_MEMORY}"
        ) from None
    except MemoryError as error:
        detail = f" ({error})" if str(error) else ""
        raise RunError(f"a task ran out of memory{detail}. {_MORE_MEMORY}") from None
    except (concurrent.futures.CancelledError, asyncio.CancelledError):
        raise LostWorkError(
            "the cluster cancelled the work: it was restarted, or lost data with a worker. "
            "Repeat the command. If workers are lost again, they may lack memory or wall time."
        ) from None


def _count_unfinished(keys: list[Key], dask_scheduler: Scheduler) -> int | None:
    """On the scheduler: how many tasks must still run for `keys`; None before they arrive."""
    if any(key not in dask_scheduler.tasks for key in keys):
        return None
    unfinished = set()
    stack = [dask_scheduler.tasks[key] for key in keys]
    while stack:
        task = stack.pop()
        if task.state != "memory" and task not in unfinished:
            unfinished.add(task)
            stack.extend(task.dependencies)
    return len(unfinished)


class _TaskCounter:
    """Counts a graph's finished tasks on the scheduler; futures would keep them all in memory."""

    def __init__(self, client: Client, keys: list[Key], total: int) -> None:
        self._ask = lambda: in_background(
            client, lambda: client.run_on_scheduler(_count_unfinished, keys)
        )
        self._total = total
        self._finished = 0
        self._answer: concurrent.futures.Future | None = None
        self._next = 0.0

    def finished(self) -> int:
        if self._answer is None:
            if time.monotonic() > self._next:
                self._answer = self._ask()
        elif self._answer.done():
            if self._answer.exception() is None and self._answer.result() is not None:
                self._finished = max(0, self._total - self._answer.result())
            # A count walks the graph, so large graphs are counted less often.
            self._answer, self._next = None, time.monotonic() + TICK + 2e-5 * self._total
        return self._finished
