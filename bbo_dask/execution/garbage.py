"""Memory that is no longer used: reference cycles, and holes in the heap."""

import ctypes
import gc
import sys


def collect_seldom() -> None:
    """For processes that are ours alone.

    At the default of every 700 objects, the search for cycles takes a fifth of the imports' time.
    """
    gc.set_threshold(50_000)


def trim_heap() -> None:
    """Give freed arrays back to the system. glibc keeps all that lie below one which is in use."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
