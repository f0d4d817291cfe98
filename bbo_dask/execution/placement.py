"""Where a job runs, and whether it fits there."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from dask.utils import format_bytes
from distributed import Client
from distributed.system import MEMORY_LIMIT

from bbo_dask.errors import InputError
from bbo_dask.execution.budget import Budget
from bbo_dask.execution.clients import check_options, connect, worker_memory
from bbo_dask.execution.local_size import local_worker_memory
from bbo_dask.execution.pools import default_client
from bbo_dask.execution.spilling import kept_share, spill_folder, spill_room


@dataclass(frozen=True)
class Placement:
    """The arguments of `connect`, which are checked at once."""

    client: Client | None = None
    workers: int | None = None
    scheduler: str | None = None
    cluster: str | None = None

    def __post_init__(self) -> None:
        check_options(**vars(self))

    @property
    def unspecified(self) -> bool:
        """Whether the user has no cluster and asked for none, so a small job may do without."""
        return default_client() is None and self == Placement()

    @property
    def _is_local(self) -> bool:
        return not self.cluster and bool(self.workers or self.unspecified)

    def check(self, budget: Budget) -> None:
        """Refuse what cannot fit, as far as that is known before a cluster is up."""
        if self.cluster:
            from bbo_dask.execution.jobqueue import job_memory

            _require(budget.worker_bytes, job_memory(self.cluster), "on each worker", budget)
        elif self._is_local:
            _require(
                budget.worker_bytes, local_worker_memory(self.workers), "on each worker", budget
            )
            _require_in_all(budget)

    @contextmanager
    def connect(self, budget: Budget | None = None) -> Iterator[Client]:
        """A client whose workers have room for `budget`."""
        if budget is not None:
            self.check(budget)
        with connect(**vars(self)) as client:
            if budget is not None:
                _require(budget.worker_bytes, worker_memory(client), "on each worker", budget)
            yield client

    def preview(self, budget: Budget) -> str:
        """The text of --dry-run."""
        lines = []
        if self.cluster:
            from bbo_dask.execution.jobqueue import job_script

            lines += [job_script(self.cluster, self.workers).rstrip(), ""]
        lines += [
            f"Tasks: about {budget.tasks}",
            f"Memory: about {_size(budget.worker_bytes)} on each worker, "
            f"and {_size(budget.held_bytes)} spread over all",
        ]
        if budget.driver_bytes:
            lines[-1] += f"; the binaries take {_size(budget.driver_bytes)} in the driver"
        if self._is_local and (spilled := _spilled(budget)):
            lines += [
                f"Disk: about {_size(spilled)} of what is spread waits in {spill_folder()}, "
                f"which has room for {_size(spill_room())}"
            ]
        return "\n".join(lines)


def _size(count: float) -> str:
    return format_bytes(round(count))


def _spilled(budget: Budget) -> float:
    """The bytes that the workers of a local cluster write to disk."""
    share = kept_share()
    return max(0, budget.held_bytes - share * MEMORY_LIMIT) if budget.spills and share else 0


def _require_in_all(budget: Budget) -> None:
    """What finds no room on disk stays in memory."""
    needed = budget.worker_bytes + budget.held_bytes + budget.driver_bytes
    spilled = _spilled(budget)
    if spilled and needed - spilled <= MEMORY_LIMIT < needed - (room := spill_room()):
        raise InputError(
            f"this job needs about {_size(needed - MEMORY_LIMIT)} of disk beside the memory, and "
            f"{spill_folder()} has room for {_size(room)}. Set DASK_TEMPORARY_DIRECTORY to a "
            f"folder on a larger disk, or {budget.way_out}."
        )
    _require(needed - spilled, MEMORY_LIMIT, "in all", budget)


def _require(needed: float, available: int | None, where: str, budget: Budget) -> None:
    if available is not None and needed > available:
        raise InputError(
            f"this job needs about {_size(needed)} of memory {where}, and there are "
            f"{_size(available)}. Use workers with more memory, or {budget.way_out}."
        )
