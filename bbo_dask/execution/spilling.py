"""How much of its results a local worker keeps in memory, and the disk that takes the rest.

dask writes the least recently used results to its `temporary-directory`, and reads them back when a
task needs them.
"""

import shutil
import tempfile
from pathlib import Path

import dask
import psutil

TARGET_KEY = "distributed.worker.memory.target"
_DASKS_TARGET = 0.6  # leaves too little for a task's own arrays and the driver
_TARGET = 1 / 3
_IN_MEMORY = ("tmpfs", "ramfs")


def kept_share() -> float:
    """The share of its memory that a local worker fills with results; or the user's own value.

    It is False if the user has switched that limit off.
    """
    given = dask.config.get(TARGET_KEY)
    return _TARGET if given == _DASKS_TARGET else given


def spill_folder() -> Path:
    """Where local workers write, or the nearest folder above it that exists already."""
    folder = Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir()).resolve()
    return next(each for each in (folder, *folder.parents) if each.exists())


def spill_room() -> int:
    """The free bytes in the `spill_folder`. A file system that is itself in memory has none."""
    folder = spill_folder()
    mounts = [m for m in psutil.disk_partitions(all=True) if folder.is_relative_to(m.mountpoint)]
    nearest = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return 0 if nearest and nearest.fstype in _IN_MEMORY else shutil.disk_usage(folder).free
