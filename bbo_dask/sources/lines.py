"""The form that every line of a waveform has, and what an effect must say about its own.

A binary's signal is a sum of *lines*. The main one has the complex amplitudes H = (h₊, h×), the GW
phase φ, and grows as y^(−1/4), where y is the time to coalescence over that at the reference time.
An effect brings further complex `Amplitude`s z, which a fit varies freely. Each evolves as

    z(t) = z · y^(−growth/8) · exp i[shift · (φ(t) − φ(reference time))/2 + ψ(t)],

with a whole number `shift` of orbital frequencies, and perhaps a *slow phase* such as the angle of
precession,

    ψ(t) = Σ_j c_j (y^(p_j) − 1),        p = (3/8, 2/8, 1/8).

A further `Line` is the main one times a product of such z(t) and their conjugates. Its circular
polarisations h₊ ± i h× may each have a further real factor, which depends on the inclination.
"""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from bbo_dask.arrays import Array, taken
from bbo_dask.sources.phase_terms import PhaseTerm

if TYPE_CHECKING:
    from bbo_dask.sources.binaries import SourceParameters
    from bbo_dask.sources.waveform import Chirp

MAIN = 2  # the main line's number, and its harmonic of the orbit
MAIN_FITTED = 1 << 52  # a further flag in a mask of lines: the main one crosses `fit.band`
SLOW_EXPONENTS = np.array([3, 2, 1]) / 8
# The c_j that a fit adds for a step of 1 in each of a slow phase's coordinates. The first changes
# its frequency, and the second its evolution at the same frequency at the reference time.
SLOW_STEPS = np.array([[1.0, 0, 0], [-1, 1.5, 0]])
QUOTED_AT = 0.2  # Hz of the GW, at which an eccentricity and the spins in the plane are given
# A slow phase has the right frequency at these multiples of that one.
_ANCHORS = np.array([1.0, 1.6, 2.5])


def bit(number: Array | int) -> Array:
    """The flag in a mask of lines that the line of this `number` is computed."""
    index = np.subtract(number, 1, dtype=np.int64)
    return np.left_shift(1, index + index // 4 * 4)


def faint_bit(number: Array | int) -> Array:
    """The flag in a mask of lines that this one is too faint to steer a fit."""
    return bit(number) << 4


class Amplitude(NamedTuple):
    """How one complex amplitude z evolves; see the module's head."""

    name: str
    shift: int
    growth: float  # the power of the orbital velocity


class Line(NamedTuple):
    """One further line.

    `circular(c, held)` gives the factor on h₊ + i h× for the cosine c of the inclination. The one
    on h₊ − i h× is `parity` times its value at −c. `held` are those of the `Family` of the effect
    that lists the line.
    """

    number: int  # fixed for good, since stored masks use it; at most 24
    factors: tuple[str, ...]  # names of `Amplitude`s; one that ends in "*" is conjugated
    circular: Callable[[Array, Array], Array | float] | None = None
    parity: int = 1
    # Whether it multiplies the polarisations `held` by its first factor's family, in place of H.
    own_polarisations: bool = False


class Family(NamedTuple):
    """What one effect's lines need at a reference time. All end in `(binary,)`."""

    amplitudes: Array  # (amplitude, binary), complex
    held: Array  # (number, binary), complex: further numbers, which a fit does not vary
    phases: Array  # (slow phase, 3, binary): the c_j in rad of each amplitude, or of none

    def take(self, rows: Array | slice) -> "Family":
        return Family(*taken(self, rows))

    def pack(self) -> Array:
        """All fields as one real table, `(row, binary)`, which `Effect.unpack` reads."""
        values = np.vstack([self.amplitudes, self.held])
        return np.vstack([values.real, values.imag, *self.phases])


class Effect:
    """What the waveform needs to know of an optional effect. `effects.EFFECTS` lists them all.

    An effect may have a `TERM` of the phase, or lines, or both. Lines with slow phases are kept in
    the field `RECORD` of `SourceParameters`, as a packed `Family` that is referred to 1 s before
    coalescence and has no orbital phase.
    """

    NAME: ClassVar[str]  # its field of `Effects`, and its key in `waveform` and `fit`
    COLUMNS: ClassVar[tuple[str, ...]] = ()  # that it reads from a catalog; 0 where absent
    TERM: ClassVar[type[PhaseTerm] | None] = None
    RECORD: ClassVar[str | None] = None  # the field that is set if its lines are computed
    AMPLITUDES: ClassVar[tuple[Amplitude, ...]] = ()
    LINES: ClassVar[tuple[Line, ...]] = ()
    HELD: ClassVar[int] = 0  # the number of `Family.held`
    SLOW: ClassVar[bool] = False  # whether each amplitude has a slow phase
    FITS_SLOW: ClassVar[bool] = False  # whether a fit varies it, by the two `SLOW_STEPS`

    def added(self, binaries: "SourceParameters", columns: dict[str, Array]) -> "SourceParameters":
        """The `binaries` with this effect, from a catalog's `columns`, each `(binary,)`."""
        raise NotImplementedError

    def family(self, binaries: "SourceParameters", chirp: "Chirp") -> Family:
        """Its amplitudes and slow phases at the reference time of the binaries' `chirp`."""
        assert self.RECORD is not None
        family = self.advanced(self.unpack(getattr(binaries, self.RECORD)), chirp.time_left)
        return family._replace(amplitudes=family.amplitudes * self._turn(binaries, chirp))

    def recovered(
        self, binaries: "SourceParameters", family: Family, chirp: "Chirp"
    ) -> "SourceParameters":
        """The inverse of `family`: the `binaries` with the fields that a fitted `family` gives."""
        family = family._replace(amplitudes=family.amplitudes / self._turn(binaries, chirp))
        return self.recorded(binaries, family, chirp.time_left)

    def recorded(
        self, binaries: "SourceParameters", family: Family, time_left: Array
    ) -> "SourceParameters":
        """The `binaries` with the lines that are `family` at `time_left` s before coalescence."""
        assert self.RECORD is not None
        return binaries.with_fields({self.RECORD: self.advanced(family, 1 / time_left).pack()})

    def _turn(self, binaries: "SourceParameters", chirp: "Chirp") -> Array | float:
        shifts = np.array([[each.shift] for each in self.AMPLITUDES])
        return binaries.orbital_phasor(chirp) ** shifts if shifts.any() else 1.0

    def advanced(self, family: Family, share: Array) -> Family:
        """The `family` at `share` times its time to coalescence, without the orbital phase."""
        phases = family.phases * share ** SLOW_EXPONENTS[:, None]
        growth = np.array([[each.growth] for each in self.AMPLITUDES])
        factor = share ** (-growth / 8) * np.exp(1j * (phases - family.phases).sum(axis=1))
        return Family(family.amplitudes * factor, family.held, phases)

    @property
    def rows(self) -> int:
        """The number of rows of its packed `Family`."""
        count = len(self.AMPLITUDES)
        return 2 * (count + self.HELD) + len(SLOW_EXPONENTS) * count * self.SLOW

    def unpack(self, table: Array) -> Family:
        """The `Family` in a table `(rows, binary)` from `Family.pack`."""
        count = len(self.AMPLITUDES)
        real, imaginary, _ = np.split(table, np.array([1, 2]) * (count + self.HELD))
        amplitudes, held = np.split(real + 1j * imaginary, [count])
        return Family(amplitudes, held, self.phases(table))

    def phases(self, table: Array) -> Array:
        """The `Family.phases` alone in such a table."""
        count = len(self.AMPLITUDES)
        shape = count * self.SLOW, len(SLOW_EXPONENTS), table.shape[1]
        return table[2 * (count + self.HELD) :].reshape(shape)


def mask_of(numbers: Iterable[int]) -> int:
    """The mask in which exactly these lines are computed."""
    return sum(int(bit(number)) for number in set(numbers))


def anchors(binaries: "SourceParameters") -> tuple[Array, Array]:
    """The velocity v = (πMf)^⅓ and the seconds to coalescence at three GW frequencies.

    Both are `(3, binary)`. The frequencies are `QUOTED_AT` and up to 2.5 times that; for a binary
    whose inspiral ends sooner, they are as much lower as it takes.
    """
    chirp = binaries.chirp(binaries.coalescence_time)
    frequency = _ANCHORS[:, None] * np.minimum(QUOTED_AT, chirp.limit() / _ANCHORS[-1])
    return np.cbrt(np.pi * chirp.total_mass * frequency), chirp.time_left_at(frequency)


def slow_phases(rates: Array, time_left: Array) -> Array:
    """The c_j, `(phase, 3, binary)`, of slow phases that have the `rates` dψ/dt at the `anchors`.

    `rates` are `(phase, 3, binary)` in rad/s, and `time_left` is from `anchors`. The reference time
    is the first anchor.
    """
    shares = (time_left / time_left[0]).T[..., None]
    slopes = np.nan_to_num(SLOW_EXPONENTS * shares**SLOW_EXPONENTS)
    slopes[~slopes.any(axis=(1, 2))] = np.eye(3)  # a catalog's blank row, which is reported later
    return np.linalg.solve(slopes, -(rates * time_left).T).T


def slow_frequency(phases: Array, share: Array | float, time_left: Array | float) -> Array:
    """dψ/dt/2π in Hz at `share` times the `time_left` of the `phases`, `(..., 3, binary)`."""
    powers = np.expand_dims(np.atleast_1d(share), -2) ** (SLOW_EXPONENTS[:, None] - 1)
    return (phases * SLOW_EXPONENTS[:, None] * powers).sum(axis=-2) / (-2 * np.pi * time_left)
