"""What the search assumes of a chirp beyond f and df/dt: priors and bounds on η and the spin.

The priors are wide, and matter only where the data cannot tell. Both bodies have the spin χ_eff.
"""

import numpy as np

from bbo_dask.analysis.search.bank import EQUAL_MASSES
from bbo_dask.arrays import Array
from bbo_dask.sources.waveform import SPIN, Chirp

ETA = 2  # among the chirp's coordinates
LOWEST_ETA = 0.01

_ETA_WIDTH = 0.7  # of the prior on ln η, about equal masses
_SPIN_WIDTH = 0.3  # of that on χ_eff, about 0
_FASTEST_SPIN = 1.0
_LARGEST_STEP = 0.3  # in ln f and ln df/dt
_LOG_ETAS = np.linspace(np.log(EQUAL_MASSES), np.log(LOWEST_ETA), 4000)


def _first_order(eta: Array) -> Array:
    """The 1PN term of df/dt at a given chirp mass, which is how η shows in the phase."""
    return (743 / 336 + 11 / 4 * eta) * eta**-0.4


def _slope(eta: Array) -> Array:
    """The derivative of `_first_order` by ln η."""
    return 11 / 4 * eta**0.6 - 0.4 * _first_order(eta)


def prior_misfits(chirp: Chirp) -> Array:
    """The priors' terms of χ² as their roots, `(binary, 1 or 2)`."""
    spin = [] if chirp.spins is None else [-chirp.spins[0] / _SPIN_WIDTH]
    return np.column_stack([np.log(EQUAL_MASSES / chirp.eta) / _ETA_WIDTH, *spin])


def prior_rows(chirp: Chirp) -> Array:
    """R, `(binary, 1 or 2, coordinate)`: a step x makes the `prior_misfits` smaller by R x."""
    rows = np.zeros((len(chirp.eta), chirp.dimension - ETA, chirp.dimension))
    rows[:, 0, ETA] = 1 / _ETA_WIDTH
    if chirp.spins is not None:
        rows[:, 1] = np.linalg.inv(chirp.jacobian())[:, SPIN] / _SPIN_WIDTH
    return rows


def eta_bounds(chirp: Chirp) -> Array:
    """The least and the largest linear step in ln η, `(2, binary)`."""
    ends = _first_order(np.array([[LOWEST_ETA], [EQUAL_MASSES]]))
    return (ends - _first_order(chirp.eta)) / _slope(chirp.eta)


def along_eta(chirp: Chirp, step: Array) -> Array:
    """The `step` `(binary, coordinate)` that changes the phase as the linear one predicts.

    The phase is linear in the 1PN term, and far from linear in ln η.
    """
    wanted = _first_order(chirp.eta) + _slope(chirp.eta) * step[:, ETA]
    step = np.nan_to_num(step)
    step[:, :ETA] = step[:, :ETA].clip(-_LARGEST_STEP, _LARGEST_STEP)
    reached = np.interp(np.nan_to_num(wanted), _first_order(np.exp(_LOG_ETAS)), _LOG_ETAS)
    start = np.interp(_first_order(chirp.eta), _first_order(np.exp(_LOG_ETAS)), _LOG_ETAS)
    step[:, ETA] = np.minimum(reached - start, np.log(EQUAL_MASSES / chirp.eta))
    return step


def with_equal_masses(chirp: Chirp, wanted: Array | bool = True) -> Chirp:
    """The `wanted` ones at η = 1/4, with the same f and df/dt."""
    step = np.zeros((len(chirp.eta), chirp.dimension))
    step[:, ETA] = wanted * np.log(EQUAL_MASSES / chirp.eta)
    return chirp.moved(step)


def is_sound(chirp: Chirp) -> Array:
    """Whether a step has left a chirp that the waveform can follow."""
    sound = np.isfinite(chirp.time_left * chirp.chirp_mass) & (chirp.tau > 100)
    return sound if chirp.spins is None else sound & (np.abs(chirp.spins[0]) < _FASTEST_SPIN)
