"""The memory that an object's arrays take. From it, dask decides what a worker writes to disk."""

from dataclasses import is_dataclass
from typing import Any

import numpy as np


def array_bytes(value: Any) -> int:
    """The bytes of all arrays within tuples, lists, dicts and dataclasses, cached ones included."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        value = list(value.values())
    return sum(map(array_bytes, value)) if isinstance(value, tuple | list) else 0
