"""Aligned spins in the search. A binary gets that coordinate only once the data ask for it.

Where df/dt is hardly measured, a step at a fixed braking index would need any spin at all.
"""

from collections.abc import Iterable

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.sources.binaries import FitCoordinates
from bbo_dask.sources.waveform import SPIN

_WIDTH = 0.3  # of the prior on χ_eff, about 0
_FASTEST = 0.99


def spinning(binary: FitCoordinates) -> FitCoordinates:
    """The same signal, with the coordinate of χ_eff. Both bodies have that spin."""
    if binary.chirp.spins is not None:
        return binary
    return binary._replace(chirp=binary.chirp._replace(spins=np.zeros((3, binary.size))))


def alike(binaries: Iterable[FitCoordinates]) -> list[FitCoordinates]:
    """All are `spinning` if one is, so that they can be joined."""
    binaries = list(binaries)
    if all(each.chirp.spins is None for each in binaries):
        return binaries
    return [spinning(each) for each in binaries]


def spin_cost(binary: FitCoordinates) -> float:
    """The prior's χ²."""
    spin = 0 if binary.chirp.spins is None else float(binary.chirp.spins[0, 0])
    return (spin / _WIDTH) ** 2 if abs(spin) <= _FASTEST else np.inf


def spin_prior(binary: FitCoordinates, width: int) -> tuple[Array, Array]:
    """That prior as rows `(0|1, width)` on a step in the fit coordinates, and their misfits."""
    if (spins := binary.chirp.spins) is None:
        return np.empty((0, width)), np.empty(0)
    row = np.zeros((1, width))
    row[0, binary.chirp_coordinates] = np.linalg.inv(binary.chirp.jacobian()[0])[SPIN]
    return row / _WIDTH, -spins[0] / _WIDTH
