"""Kernels compiled by numba, and kept on disk where that can be done."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache

from bbo_dask._checksum import physics_checksum

_OPTIONS: Any = {"error_model": "numpy", "fastmath": {"contract"}}


class _OptionalCache(FunctionCache):
    """A full disk or an unreadable entry costs a compilation, and never the run."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return *super()._index_key(sig, codegen), physics_checksum()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(OSError):
            return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, to run without the GIL.

    numba caches in NUMBA_CACHE_DIR, beside the source or in the home folder. If none can be
    written, each process compiles anew: a cache is code, which a shared folder must not hold.
    """
    kernel: Any = njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # "no locator available"
        kernel._cache = _OptionalCache(function)
    return kernel


# For the steps of a kernel, which allocate nothing. They are inlined by LLVM, which compiles far
# faster than numba's own inlining, and count no references.
inlined: Any = njit(forceinline=True, **{"_nrt": False, **_OPTIONS})
