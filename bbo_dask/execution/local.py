"""A LocalCluster that starts from any script, admits only its owner and prints nothing."""

import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker
from typing import Any, ClassVar

import dask
from distributed import LocalCluster, Nanny, Worker
from distributed.core import Status

from bbo_dask.errors import RunError
from bbo_dask.execution.allocator import allocator_variables
from bbo_dask.execution.credentials import local_credentials
from bbo_dask.execution.garbage import collect_seldom
from bbo_dask.execution.hangup import TERMINAL_SIGNALS
from bbo_dask.execution.local_size import allow_files_for, local_worker_count, local_worker_memory
from bbo_dask.execution.pools import children_allowed
from bbo_dask.execution.spilling import TARGET_KEY, kept_share
from bbo_dask.execution.worker_setup import THREAD_VARIABLES

DASHBOARD_ADDRESS = "127.0.0.1:8787"

_DASK_CONFIG = {
    # Pausing would not free a task's working arrays, and all else goes to disk.
    "distributed.worker.memory.pause": False,
    # A pass has few tasks, of about a second each. At dask's 1 s, a worker waits idle at its end.
    "distributed.scheduler.work-stealing-interval": "50ms",
    # The scheduler shares the workers' cores. These timers would take a tenth of one.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.worker.memory.monitor-interval": "500ms",
    # HTTP asks for no credentials. The scheduler's dashboard shows all that workers would.
    "distributed.worker.http.routes": [],
}
_PROXY_ROUTE = "distributed.http.proxy"  # would relay a visitor to other ports


@contextmanager
def any_dashboard_port() -> Iterator[None]:
    """Let dask move the dashboard to a free port without a warning."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r"Port \d+ is already in use")
        yield


@contextmanager
def _spawn_settings() -> Iterator[None]:
    """Keep new processes from running the user's script again, and set their threads and malloc."""
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    variables = dict.fromkeys(THREAD_VARIABLES, "1") | allocator_variables()
    before = {name: os.environ.get(name) for name in variables}
    # multiprocessing does not import a main module of this name in the child.
    main.__spec__ = ModuleSpec("__main__", None)
    os.environ.update(variables)
    try:
        yield
    finally:
        main.__spec__ = spec
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


class _QuietWorker(Worker):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        # Whatever matters reaches the driver as an exception.
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        collect_seldom()
        super().__init__(*args, **kwargs)


class _Nanny(Nanny):
    """Starts, and after a crash restarts, one worker process."""

    # Nannies start side by side: the first applies the settings, and the last undoes them.
    _starting: ClassVar[set["_Nanny"]] = set()
    _settings: ClassVar[ExitStack] = ExitStack()

    def __init__(self, scheduler: str, **kwargs: Any) -> None:
        super().__init__(scheduler, worker_class=_QuietWorker, **kwargs)
        # dask would leave these in the user's environment; `_spawn_settings` takes their place.
        self.pre_spawn_env = {}
        self.env = {**dict.fromkeys(THREAD_VARIABLES, "1"), "NUMBA_NUM_THREADS": "1"}

    async def instantiate(self) -> Status:
        # Workers inherit this thread's signal mask. So does the tracker, whose first start
        # then clears part of it.
        signal.pthread_sigmask(signal.SIG_BLOCK, TERMINAL_SIGNALS)
        resource_tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_BLOCK, TERMINAL_SIGNALS)
        if not self._starting:
            self._settings.enter_context(_spawn_settings())
            self._settings.enter_context(children_allowed())
        self._starting.add(self)
        try:
            return await super().instantiate()
        finally:
            self._starting.discard(self)
            if not self._starting:
                self._settings.close()

    async def close(self, *args: Any, **kwargs: Any) -> Any:
        # The worker holds nothing of value by now, and a polite stop waits for its task.
        # SIGTERM ends it at once, but lets a tool such as coverage save its data first.
        if self.status == Status.running and self.process and self.process.process:
            self.status = Status.closing_gracefully
            await self.process.process.terminate()
        return await super().close(*args, **kwargs)


@contextmanager
def local_cluster(workers: int | None) -> Iterator[LocalCluster]:
    """Single-threaded worker processes, by default one for each available core."""
    # A last message to a stopped worker may fail after dask has restored its log level.
    logging.getLogger("distributed.batched").setLevel(logging.WARNING)
    count, memory = local_worker_count(workers), local_worker_memory(workers)
    allow_files_for(count)
    key = "distributed.scheduler.http.routes"
    routes = [route for route in dask.config.get(key) if route != _PROXY_ROUTE]
    with ExitStack() as stack:
        stack.enter_context(
            dask.config.set({**_DASK_CONFIG, key: routes, TARGET_KEY: kept_share()})
        )
        try:
            with any_dashboard_port():
                cluster = LocalCluster(
                    n_workers=count,
                    threads_per_worker=1,
                    memory_limit=memory,
                    worker_class=_Nanny,
                    host="127.0.0.1",
                    security=local_credentials(),
                    dashboard_address=DASHBOARD_ADDRESS,
                    silence_logs=logging.CRITICAL,
                )
        except (OSError, RuntimeError) as error:
            raise RunError(
                f"cannot start local workers: {error.__cause__ or error}. "
                "Check your dask configuration, or ask for fewer workers."
            ) from None
        yield stack.enter_context(cluster)
