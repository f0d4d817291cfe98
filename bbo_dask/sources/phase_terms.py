"""A term of the phase that is proportional to one number for each binary, its *strength*.

In the notation of `waveform`, a term adds to the coefficients p_k of the TaylorT3 phase, and may
bring further powers of τ:

    φ → φ − (2/η) · strength · Σ_j c_j(η) τ^(exponent_j).

That is all that the phase, its derivatives and their compiled forms need to know of it. An effect
subclasses `PhaseTerm` and gives the c_j; `custom_term` is the shortest example.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from bbo_dask.arrays import Array

# Over the Newtonian phase. Up to this size of a term, the frequency surely rises with time.
_MOST = 0.04


@dataclass(frozen=True, eq=False)
class PhaseTerm:
    """One term for some binaries. `values` are `(field, binary)`, and start with the strength."""

    # The fields of `SourceParameters` that the rows of `values` come from.
    FIELDS: ClassVar[tuple[str, ...]]
    FITTED: ClassVar[bool] = True  # whether the strength is a coordinate of the fit
    EXPONENTS: ClassVar[tuple[float, ...]] = ()  # of τ, beyond those of a circular orbit

    values: Array

    def coefficients(self, powers: Array) -> tuple[Array, Array]:
        """The c_j of the circular basis, `(binary, 10)`, and those of the `EXPONENTS`.

        They must be linear in `powers`, `(binary, 4)`, which stand for 1, η, η² and η³.
        """
        raise NotImplementedError

    @property
    def decay(self) -> Array | float:
        """The term's size over the Newtonian phase is about the strength times τ to this power."""
        raise NotImplementedError

    @staticmethod
    def scale(chirp_mass: Array, eta: Array, fields: Array) -> tuple[Array, Array]:
        """The strength over the first field, `(binary,)`, for a chirp mass in s.

        Also returns its logarithm's gradient by (ln M_c, ln η), `(binary, 2)`. `fields` are the
        `values` from the second row on.
        """
        return np.ones(len(eta)), np.zeros((len(eta), 2))

    @property
    def amplitude_factor(self) -> Array | float:
        """A constant factor on the amplitude that comes with the term."""
        return 1.0

    @classmethod
    def of(cls, chirp_mass: Array, eta: Array, fields: Array) -> Self:
        """The term from its `FIELDS`, `(field, binary)`, for a chirp mass in s."""
        return cls(fields).with_strength(fields[0] * cls.scale(chirp_mass, eta, fields[1:])[0])

    def fields(self, chirp_mass: Array, eta: Array) -> dict[str, Array]:
        """The inverse of `of`, as {field: `(binary,)`}."""
        first = self.strength / self.scale(chirp_mass, eta, self.values[1:])[0]
        return dict(zip(self.FIELDS, (first, *self.values[1:]), strict=True))

    @property
    def strength(self) -> Array:
        return self.values[0]

    def with_strength(self, strength: Array) -> Self:
        return replace(self, values=np.vstack([strength, self.values[1:]]))

    def take(self, rows: Array | slice) -> Self:
        return replace(self, values=self.values[:, rows])

    def size(self, tau: Array) -> Array:
        """Roughly the term over the Newtonian phase at the dimensionless time τ, `(binary,)`."""
        return self.strength * tau**self.decay

    def limited(self, tau: Array) -> Self:
        """The term, made smaller where at τ it could stop the frequency from rising."""
        most = _MOST * tau**-self.decay
        return self.with_strength(np.clip(self.strength, -most, most))
