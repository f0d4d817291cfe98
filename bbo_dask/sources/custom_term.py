"""A term of the user's own in the phase, such as that of dipole radiation.

For a catalog's `phase_term` ψ and `phase_term_order` n, the stationary phase gains

    Ψ(f) → Ψ(f) + 3/(128η) ψ v^(2n − 5),        v = (πMf)^⅓.

At leading order in v the phase in time loses as much, which adds (3/8) ψ/4ⁿ to the coefficient
p_2n of TaylorT3.
"""

from typing import TYPE_CHECKING

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.sources.lines import Effect
from bbo_dask.sources.phase_terms import PhaseTerm

if TYPE_CHECKING:
    from bbo_dask.sources.binaries import SourceParameters

DIPOLE_ORDER = -1.0
# At 0 the term is a change of the chirp mass, and at 2.5 one of the phase at coalescence.
ORDERS = tuple(k / 2 for k in range(-8, 8) if k not in (0, 5))
LARGEST_TERM = 0.01  # of the Newtonian phase
_NEGATIVE = np.arange(-8, 0)  # 2n


class CustomTerm(PhaseTerm):
    """Its `size` is ψ v^2n."""

    FIELDS = ("phase_term", "phase_term_order")
    EXPONENTS = tuple((5 - _NEGATIVE) / 8)

    def coefficients(self, powers: Array) -> tuple[Array, Array]:
        k, unit = 2 * self.values[1, :, None], 3 / 8 * powers[:, :1]
        return unit * (k == np.arange(10)), unit * (k == _NEGATIVE)

    @property
    def decay(self) -> Array:
        return -self.values[1] / 4

    @staticmethod
    def scale(chirp_mass: Array, eta: Array, fields: Array) -> tuple[Array, Array]:
        return 4.0 ** -fields[0], np.zeros((len(eta), 2))


class CustomPhase(Effect):
    """Where no order is given, it is that of dipole radiation."""

    NAME, COLUMNS, TERM = "phase_term", CustomTerm.FIELDS, CustomTerm

    def added(self, binaries: "SourceParameters", columns: dict[str, Array]) -> "SourceParameters":
        order = columns["phase_term_order"]
        return binaries._replace(
            phase_term=columns["phase_term"],
            phase_term_order=np.where(order == 0, DIPOLE_ORDER, order),
        )
