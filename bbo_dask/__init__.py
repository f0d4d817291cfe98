"""How faint a cosmological background can the Big Bang Observer see under its foreground?

Everything that is not exported here is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bbo_dask._version import __version__
from bbo_dask.errors import InputError, RunError

if TYPE_CHECKING:
    from bbo_dask.config import Config

# Loaded on first use, so that `--help` and workers import only what they need.
_HOMES = {
    "Config": "config",
}

__all__ = [
    "Config",
    "InputError",
    "RunError",
    "__version__",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bbo_dask' has no attribute {name!r}")
    return getattr(import_module(f"bbo_dask.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
