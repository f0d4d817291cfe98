"""Wall time and peak memory of this process and all that it starts."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count

import psutil


@dataclass
class Usage:
    seconds: float = 0.0
    gigabytes: float = 0.0  # the largest sum of resident sets, sampled five times a second
    own_cpu: float = 0.0  # s that the sampling takes


@contextmanager
def measured(*, own_memory: bool = True) -> Iterator[Usage]:
    """Measure the block. Without `own_memory`, only child processes count."""
    usage, finished, this = Usage(), threading.Event(), psutil.Process()

    def watch() -> None:
        for sample in count():
            if finished.wait(0.2):
                usage.own_cpu = time.thread_time()
                return
            with suppress(psutil.Error):
                # Listing processes is slow enough to take time from those that are measured.
                if sample % 5 == 0:
                    processes = this.children(recursive=True) + [this] * own_memory
                resident = sum(each.memory_info().rss for each in processes)
                usage.gigabytes = max(usage.gigabytes, resident / 1e9)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    start = time.perf_counter()
    try:
        yield usage
    finally:
        usage.seconds = time.perf_counter() - start
        finished.set()
        watcher.join()
