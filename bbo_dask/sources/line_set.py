"""The set of a waveform's lines: each one's phase, its amplitudes, and their derivatives.

`lines` has the form of a line, and each effect lists its own. Here they become the tables from
which `signals.signal` and its compiled form evaluate any line alike.

The lines' fit coordinates follow those of the chirp. First come two for each slow phase that is
fitted, and then the real and imaginary part of each amplitude.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from bbo_dask.arrays import Array, ratio
from bbo_dask.sources.effects import EFFECTS
from bbo_dask.sources.lines import (
    MAIN,
    SLOW_EXPONENTS,
    SLOW_STEPS,
    Effect,
    Family,
    Line,
    bit,
    faint_bit,
)

_BY_NAME = {effect.NAME: effect for effect in EFFECTS}
# Each amplitude's effect and its index there.
_PLACES = {own.name: (e, i) for e in EFFECTS for i, own in enumerate(e.AMPLITUDES)}
_BY_MAIN = np.array([[1, 0], [1j, 0], [0, 1], [0, 1j]])  # (h₊, h×) by their own coordinates
_FACE_ON = 1 - 1e-9  # the largest |cos ι| that a line's polarisations are computed with


class _Factor(NamedTuple):
    effect: Effect
    place: int  # among the effect's amplitudes
    sign: int  # −1 if it is conjugated


class _Row(NamedTuple):
    """A `Line`, with its factors looked up."""

    line: Line
    effect: Effect  # that lists it
    factors: list[_Factor]


def _row(effect: Effect, line: Line) -> _Row:
    factors = [_Factor(*_PLACES[n.rstrip("*")], -1 if "*" in n else 1) for n in line.factors]
    return _Row(line, effect, factors)


_ROWS = {line.number: _row(effect, line) for effect in EFFECTS for line in effect.LINES}
# By a line's number: its harmonic of the orbit, and the power of v by which it outgrows the main.
HARMONIC, GROWTH = np.full(max(_ROWS) + 1, MAIN), np.zeros(max(_ROWS) + 1)
for _number, _own in _ROWS.items():
    HARMONIC[_number] += sum(f.sign * f.effect.AMPLITUDES[f.place].shift for f in _own.factors)
    GROWTH[_number] = sum(f.effect.AMPLITUDES[f.place].growth for f in _own.factors)


@cache
def further_numbers(names: tuple[str, ...]) -> tuple[int, ...]:
    """The numbers, ascending, of the lines besides the main one that the named effects give."""
    return tuple(
        number
        for number, row in sorted(_ROWS.items())
        if all(factor.effect.NAME in names for factor in row.factors)
    )


def slow_phase(number: int, phases: dict[str, Array]) -> Array | None:
    """A line's slow phase `(3, binary)`, from the `Family.phases` of each effect; or None."""
    factors = _ROWS[number].factors if number != MAIN else []
    parts = [f.sign * phases[f.effect.NAME][f.place] for f in factors if f.effect.SLOW]
    return np.sum(parts, axis=0) if parts else None


def is_slow(numbers: Array) -> Array:
    """Whether each of these lines has a slow phase."""
    slow = [number for number, row in _ROWS.items() if any(f.effect.SLOW for f in row.factors)]
    return np.isin(numbers, slow)


class LineTables(NamedTuple):
    """Some lines at their binaries' reference times. With the time to coalescence y, each is

        polarisations · y^(−(2 + growth)/8) · exp i[multiple · Δφ + Σ_j slow_j (y^(p_j) − 1)],

    for the main line's phase Δφ since that time, and the `SLOW_EXPONENTS` p_j.
    """

    multiple: Array  # (line,)
    growth: Array  # (line,)
    slow: Array  # (line, 1 + slow coordinate, 3): the slow_j, and then their derivatives
    polarisations: Array  # (line, 2), complex: h₊ and h×
    # (line, coordinate, 2): their derivatives by the main line's four amplitudes and by the further
    # ones. Without derivatives it has no coordinates.
    gradient: Array

    @classmethod
    def of_main(cls, main: Array, order: Array, derivatives: bool) -> "LineTables":
        """Of binaries with the amplitudes `main`, `(line, 2)`, that have no other line."""
        shown = (order == MAIN)[:, None]
        slow = np.zeros((len(order), 1, len(SLOW_EXPONENTS)))
        gradient = _BY_MAIN[: None if derivatives else 0] * shown[..., None]
        return cls(HARMONIC[order] / MAIN, GROWTH[order], slow, main * shown, gradient)

    def relative_gradient(self) -> Array:
        """∂ ln h by the coordinates of the further amplitudes, complex, `(coordinate, line)`."""
        own = self.gradient[:, len(_BY_MAIN) :]
        along = np.einsum("lap,lp->al", own, self.polarisations.conj())
        return ratio(along, (np.abs(self.polarisations) ** 2).sum(axis=1))


class FurtherLines(NamedTuple):
    """The lines of binaries besides the main one, at the reference time."""

    families: dict[str, Family]  # by the effect's name, in the order of `EFFECTS`
    mask: Array  # (binary,): each computed line's `bit`, and any `faint_bit`

    @property
    def numbers(self) -> Array:
        """The numbers of all lines that these effects give, the main one too, ascending."""
        return np.sort([MAIN, *further_numbers(tuple(self.families))])

    def _places(self, *, slow: bool) -> list[tuple[str, int]]:
        """Each amplitude's effect and index, in the order of the coordinates."""
        effects = [_BY_NAME[name] for name in self.families]
        kept = [each for each in effects if each.FITS_SLOW or not slow]
        return [(each.NAME, place) for each in kept for place in range(len(each.AMPLITUDES))]

    @property
    def slow_dimension(self) -> int:
        """The number of fit coordinates of the slow phases."""
        return len(SLOW_STEPS) * len(self._places(slow=True))

    @property
    def amplitudes(self) -> Array:
        """All complex amplitudes, `(amplitude, binary)`, in the order of their coordinates."""
        return np.vstack([family.amplitudes for family in self.families.values()])

    @property
    def with_fitted_phase(self) -> Array:
        """The indices of the `amplitudes` whose slow phase a fit varies."""
        places = self._places(slow=False)
        return np.array([places.index(each) for each in self._places(slow=True)], dtype=int)

    @property
    def fitted_phases(self) -> Array:
        """The slow phases of those amplitudes, `(amplitude, 3, binary)`."""
        phases = [self.families[name].phases[place] for name, place in self._places(slow=True)]
        return np.reshape(phases, (len(phases), len(SLOW_EXPONENTS), len(self.mask)))

    @property
    def linear(self) -> Array:
        """The mask of the `amplitudes` that scale lines which the main amplitudes do not."""
        rows = (_ROWS[number] for number in further_numbers(tuple(self.families)))
        leading = [row.factors[0] for row in rows if row.line.own_polarisations]
        own = {(factor.effect.NAME, factor.place) for factor in leading}
        return np.array([each in own for each in self._places(slow=False)])

    def slow_phase(self, number: int) -> Array | None:
        """The c_j of one line's slow phase, `(3, binary)`, or None if it has none."""
        return slow_phase(number, {name: own.phases for name, own in self.families.items()})

    def own_coordinates(self, number: int) -> Array:
        """The indices, among the amplitudes' coordinates, of those on which a line depends."""
        places = self._places(slow=False)
        own = {places.index((f.effect.NAME, f.place)) for f in _ROWS[number].factors}
        return np.array([2 * place + part for place in sorted(own) for part in (0, 1)])

    def take(self, rows: Array | slice) -> "FurtherLines":
        families = {name: family.take(rows) for name, family in self.families.items()}
        return FurtherLines(families, self.mask[rows])

    def without_faint(self) -> "FurtherLines":
        """The same without the lines that are marked as faint."""
        kept = (self.mask[:, None] & faint_bit(self.numbers) == 0) @ bit(self.numbers)
        return self._replace(mask=self.mask & kept)

    def moved(self, step: Array) -> "FurtherLines":
        """A copy with `step`, `(binary, coordinate)`, added to its own coordinates."""
        slow, own = np.split(step.T, [self.slow_dimension])
        families = {}
        for name, (amplitudes, held, phases) in self.families.items():
            parts, own = np.split(own, [2 * len(amplitudes)])
            if _BY_NAME[name].FITS_SLOW:
                changes, slow = np.split(slow, [len(SLOW_STEPS) * len(phases)])
                shape = len(phases), len(SLOW_STEPS), len(step)
                phases = phases + SLOW_STEPS.T @ changes.reshape(shape)
            families[name] = Family(amplitudes + (parts[::2] + 1j * parts[1::2]), held, phases)
        return self._replace(families=families)

    def tables(self, main: Array, owner: Array, order: Array, derivatives: bool) -> LineTables:
        """The tables of line `order[i]` of binary `owner[i]`, whose main (h₊, h×) are `main[i]`.

        A line that these effects do not give is zero. The derivatives leave out that a line's
        `circular` factors change with the inclination, which is of the order of its amplitude.
        """
        tables = LineTables.of_main(main, order, derivatives)
        places, fitted = self._places(slow=False), self._places(slow=True)
        first = tables.gradient.shape[1]
        slow = np.zeros((len(order), 1 + self.slow_dimension * derivatives, len(SLOW_EXPONENTS)))
        gradient = np.zeros((len(order), first + 2 * len(places) * derivatives, 2), dtype=complex)
        gradient[:, :first] = tables.gradient
        for row, at in self._present(order):
            own = self.take(owner[at])
            values = [own.families[f.effect.NAME].amplitudes[f.place] for f in row.factors]
            values = [
                z if f.sign > 0 else z.conj() for z, f in zip(values, row.factors, strict=True)
            ]
            product, (unit, by_main) = np.prod(values, axis=0), own._unit(row, main[at])
            tables.polarisations[at] = product[:, None] * unit
            if (phase := own.slow_phase(row.line.number)) is not None:
                slow[at, 0] = phase.T
            if not derivatives:
                continue
            gradient[at, :first:2] = product[:, None, None] * by_main
            gradient[at, 1:first:2] = 1j * product[:, None, None] * by_main
            for index, factor in enumerate(row.factors):
                place = factor.effect.NAME, factor.place
                change = np.prod(values[:index] + values[index + 1 :], axis=0)[..., None] * unit
                gradient[at, first + 2 * places.index(place)] += change
                gradient[at, first + 2 * places.index(place) + 1] += 1j * factor.sign * change
                if place in fitted:
                    column = 1 + len(SLOW_STEPS) * fitted.index(place)
                    slow[at, column : column + len(SLOW_STEPS)] += factor.sign * SLOW_STEPS
        return tables._replace(slow=slow, gradient=gradient)

    def _present(self, order: Array) -> Iterator[tuple[_Row, Array]]:
        """Each further line among `order` that these effects give, with its places there."""
        for number in np.flatnonzero(np.bincount(order)).tolist():
            if number in further_numbers(tuple(self.families)):
                yield _ROWS[number], np.flatnonzero(order == number)

    def _unit(self, row: _Row, main: Array) -> tuple[Array, Array]:
        """A line's (h₊, h×) for factors of 1, `(binary, 2)`; and its gradient by the `main` ones.

        That is `(binary, main polarisation, 2)`.
        """
        line, matrix = row.line, np.tile(np.eye(2, dtype=complex), (len(main), 1, 1))
        if line.circular is not None:
            # The circular polarisations are in the ratio (1 + cos ι)² : (1 − cos ι)².
            right, left = np.sqrt(np.abs(main[:, 0] + np.array([[1j], [-1j]]) * main[:, 1]))
            cos = ratio(right - left, right + left).clip(-_FACE_ON, _FACE_ON)
            held = self.families[row.effect.NAME].held
            right, left = line.circular(cos, held), line.parity * line.circular(-cos, held)
            matrix[:, 0, 0] = matrix[:, 1, 1] = (right + left) / 2
            matrix[:, 1, 0], matrix[:, 0, 1] = 0.5j * (right - left), -0.5j * (right - left)
        if line.own_polarisations:
            main = self.families[row.factors[0].effect.NAME].held.T
        unit = main[:, :1] * matrix[:, 0] + main[:, 1:] * matrix[:, 1]
        return unit, matrix * (not line.own_polarisations)
