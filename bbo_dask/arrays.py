"""Array type aliases."""

from typing import Any

from numpy.typing import NDArray

# Shapes and dtypes are given in docstrings: numpy's stubs cannot follow them through broadcasting.
Array = NDArray[Any]
