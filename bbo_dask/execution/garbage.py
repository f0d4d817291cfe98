"""Memory that is no longer used: reference cycles, and holes in the heap."""

import ctypes
import gc
import sys
import time

import psutil

_TRIM_INTERVAL = 4.0  # s; short tasks would spend their time on taking the pages back
_TRIM_ABOVE = 1.5e9  # bytes resident; a smaller process has too little to give
_last_trim = [0.0]


def collect_seldom() -> None:
    """For processes that are ours alone.

    At the default of every 700 objects, the search for cycles takes a fifth of the imports' time.
    """
    gc.set_threshold(50_000)


def trim_heap() -> None:
    """Give freed arrays back to the system. glibc keeps all that lie below one which is in use."""
    if sys.platform != "linux" or time.monotonic() < _last_trim[0] + _TRIM_INTERVAL:
        return
    _last_trim[0] = time.monotonic()
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim and psutil.Process().memory_info().rss > _TRIM_ABOVE:
        trim(0)
