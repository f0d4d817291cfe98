"""A small eccentricity e: its term of the phase, of first order in e², and its two sidebands.

The phase has the ψ_k of LAL's TaylorF2Ecc (Moore et al. 2016, arXiv:1605.00304, eq. 6.26) to
1.5PN, which are carried to TaylorT3 as in `spins`.

With the mean anomaly l, the quadrupole of a Kepler orbit multiplies both polarisations by

    1 + (9/4) e exp(il) − (3/4) e exp(−il),        e ∝ v^(−19/6).

l is the orbital phase less the angle of the periastron, which is 0 at 0.2 Hz. With the orbital
frequency ω and the mean spin χ_s, that angle advances at

    ω [3v² − (4χ_eff − 2ηχ_s) v³ + (9/2 − 7η) v⁴].

A third sideband, (e/2) sin²ι cos l in h₊, has 2e-4 of the others' power and is left out.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.sources.lines import QUOTED_AT, Amplitude, Effect, Family, Line, anchors, slow_phases
from bbo_dask.sources.phase_terms import PhaseTerm

if TYPE_CHECKING:
    from bbo_dask.sources.binaries import SourceParameters

_PI = math.pi
# At this e, the phase of order e⁴ reaches 0.2 rad for neutron stars.
LARGEST_ECCENTRICITY = 0.01
UPPER_SIDEBAND, LOWER_SIDEBAND = 5, 6
_DECAY = 19 / 24  # e² falls as this power of τ
# Further rows of `TAYLOR_T3`, at 0, 1 and 1.5PN.
_ECCENTRIC_T3 = (-3 / 8 * 2355 / 1462 / np.array([[1], [4], [8]])) * np.array(
    [
        [1, 0, 0, 0],
        [299076223 / 81976608 - 0.85 * 3715 / 756, 18766963 / 2927736 - 0.85 * 55 / 9, 0, 0],
        [(17 / 30 * 16 - 2819123 / 282600) * _PI, 0, 0, 0],
    ]
)


def eccentric_strength(chirp_mass: Array, eta: Array) -> tuple[Array, Array]:
    """The factor from e² at `QUOTED_AT` to the strength of the `EccentricTerm`, `(binary,)`.

    That product is about e² τ^(−19/24), with τ = η (t_c − t)/(5M), and is constant over the
    inspiral. Also returns the gradient of the factor's logarithm by (ln M_c, ln η), `(binary, 2)`.
    The chirp mass is in s.
    """
    v = np.cbrt(_PI * QUOTED_AT * chirp_mass / eta**0.6)
    second, third = (2833 / 1008 - 197 / 36 * eta) * v**2, 377 / 72 * _PI * v**3
    factor = 1 + second + third
    by_mass = (19 / 3 + (2 * second + 3 * third) / factor) / 3
    by_eta = -0.6 * by_mass - 197 / 36 * eta * v**2 / factor
    return (2 * v) ** (19 / 3) * factor, np.stack([by_mass, by_eta], axis=1)


class EccentricTerm(PhaseTerm):
    """Its `size` is e²."""

    FIELDS = ("eccentricity_squared",)
    EXPONENTS = tuple(_DECAY + (5 - k) / 8 for k in (0, 2, 3))

    def coefficients(self, powers: Array) -> tuple[Array, Array]:
        return np.zeros((len(powers), 10)), powers @ _ECCENTRIC_T3.T

    @property
    def decay(self) -> float:
        return _DECAY

    @staticmethod
    def scale(chirp_mass: Array, eta: Array, fields: Array) -> tuple[Array, Array]:
        return eccentric_strength(chirp_mass, eta)


class Eccentricity(Effect):
    """Its one amplitude is e exp(il). A fit varies that apart from the e² of the phase."""

    NAME, COLUMNS, TERM, RECORD = "eccentricity", ("eccentricity",), EccentricTerm, "sidebands"
    AMPLITUDES, SLOW = (Amplitude("e", shift=1, growth=-19 / 6),), True
    LINES = (
        Line(UPPER_SIDEBAND, ("e",), lambda c, held: 9 / 4),
        Line(LOWER_SIDEBAND, ("e*",), lambda c, held: -3 / 4),
    )

    def added(self, binaries: "SourceParameters", columns: dict[str, Array]) -> "SourceParameters":
        binaries = binaries._replace(eccentricity_squared=columns["eccentricity"] ** 2)
        v, time_left = anchors(binaries)
        chirp, eta = binaries.chirp(binaries.coalescence_time), binaries.eta
        effective, skew, _ = np.zeros(3) if chirp.spins is None else chirp.spins
        spin_orbit = 4 * effective - 2 * eta * (effective - skew)
        advance = v**5 * (3 - spin_orbit * v + (4.5 - 7 * eta) * v**2) / chirp.total_mass
        earlier = (_PI * QUOTED_AT * chirp.total_mass / v[0] ** 3) ** (19 / 18)
        size = (columns["eccentricity"] * earlier)[None] + 0j
        family = Family(size, size[:0], slow_phases(-advance[None], time_left))
        return self.recorded(binaries, family, time_left[0])
