"""From free phases at the sites to a binary that has those phases by its direction alone.

The phases fix the direction up to a lattice of fringes, 1/(f · 870 s) apart. The one that fits best
is taken. It need not be the true one, but it fits at least as well, so it leaves only noise.
"""

from itertools import product

import numpy as np

from bbo_dask.analysis.search import shape
from bbo_dask.analysis.search.local_fit import CHIRP, LocalFit, Point, constrained, solve, stepped
from bbo_dask.arrays import Array
from bbo_dask.instrument.response import phasor
from bbo_dask.sources.binaries import FitCoordinates

_FRINGES = 8  # tried on each side, at most
_SIGMAS = 3.0  # of the phases' errors, within which they are tried
_ROUNDS = 3


def tied(fit: LocalFit, point: Point) -> FitCoordinates:
    """The binaries of `point`, moved to where all their sites' phases ψ are zero."""
    rows = np.arange(point.binaries.size)
    for turn in range(_ROUNDS if point.phases.shape[1] > 1 else 0):
        step = _to_fringe(point, *fit.equations(point, rows), _FRINGES if turn == 0 else 0)
        point = fit.at(stepped(point.binaries, step))
    common = phasor(np.angle((point.site_powers * phasor(point.phases)).sum(axis=1)))
    binaries = point.binaries
    return binaries._replace(plus=binaries.plus * common, cross=binaries.cross * common)


def _to_fringe(point: Point, matrix: Array, gradient: Array, most: int) -> Array:
    """The step to the best of the fringes that lie within `most` of the nearest."""
    size, free = point.binaries.dimension + 1, point.phases.shape[1] - 1
    # η and the spin stay, as they may be at their bounds.
    for column in range(CHIRP + shape.ETA, size):
        matrix[:, column, column] *= 1e6
    unit = np.broadcast_to(np.eye(size + free)[:, size:], (len(matrix), size + free, free))
    spread = np.sqrt(np.abs(np.einsum("bii->bi", solve(matrix, unit)[:, size:])).max(axis=1))
    reaches = np.minimum(np.floor(_SIGMAS * spread / (2 * np.pi) + 0.5), most)
    nearest = np.angle(phasor(point.phases[:, :1] - point.phases[:, 1:]))
    best = np.empty((len(matrix), size))
    for reach in np.unique(reaches).astype(int):
        own = reaches == reach
        lattice = np.transpose(list(product(range(-reach, reach + 1), repeat=free)))
        phases = nearest[own, :, None] + 2 * np.pi * lattice
        pulls = gradient[own, :size, None] - matrix[own, :size, size:] @ phases
        steps = np.concatenate([constrained(matrix[own, :size, :size], pulls), phases], axis=1)
        costs = (steps * (matrix[own] @ steps - 2 * gradient[own, :, None])).sum(axis=1)
        best[own] = steps[np.arange(len(steps)), :size, costs.argmin(axis=1)]
    return best
