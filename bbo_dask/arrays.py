"""The array type, and slices that go through an array in batches."""

from typing import Any

from numpy.typing import NDArray

# Shapes and dtypes are given in docstrings: numpy's stubs cannot follow them through broadcasting.
Array = NDArray[Any]


def batches(stop: int, size: int, start: int = 0) -> list[slice]:
    """Consecutive slices of at most `size` that cover `start` to `stop`."""
    return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]
