"""Two descriptions of a binary, its physical parameters and the coordinates of a fit.

`SourceParameters` are those of Harms et al. (2008, arXiv:0803.0226, eq. 8). With the distance r,
the chirp mass M_c in s and the phase φ of `waveform`,

    h₊ = A (1 + cos²ι) cos(φ + φ_c),   h× = 2A cos ι sin(φ + φ_c),   A = (c/2r)(5M_c⁵/(t_c − t))^¼,

in axes that are rotated by ψ from the sky frame's (u, v). These parameters are strongly correlated,
and singular for face-on binaries and at the poles.

`FitCoordinates` are regular there, and the signal is nearly linear in them. All refer to a
reference time in the middle of what is observed. In order, they are

    0 to 3   the real and imaginary parts of the amplitudes of h₊ and h×, which replace r, ι, ψ and
             φ_c as in the F-statistic
    4, 5     tilts of the direction of propagation k towards u and v, in rad
    6 on     the coordinates of a `Chirp`; then those of any `FurtherLines`
"""

from collections.abc import Iterable
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from bbo_dask.arrays import Array, taken
from bbo_dask.constants import MEGAPARSEC, SOLAR_MASS_SECONDS, SPEED_OF_LIGHT
from bbo_dask.instrument.response import SkyFrame, phasor
from bbo_dask.sources.effects import EFFECTS, NO_EFFECTS, SPIN_COLUMNS, Effects
from bbo_dask.sources.line_set import FurtherLines, LineTables, further_numbers, slow_phase
from bbo_dask.sources.lines import MAIN, SLOW_STEPS, Effect, faint_bit, mask_of
from bbo_dask.sources.waveform import SPIN, Chirp

# The fit coordinates that every binary begins with.
AMPLITUDES, SKY, FIRST_CHIRP = slice(0, 4), slice(4, 6), 6

_PLAIN_ROWS = 17  # of `FitCoordinates.pack`
_SPIN_FIELDS = ("chi_eff", "spin_skew", "spin_contrast")
_WITH_TERM = [(effect, effect.TERM) for effect in EFFECTS if effect.TERM]
_WITH_LINES = [(effect, effect.RECORD) for effect in EFFECTS if effect.RECORD]
_UNREPORTED = ("lines", "sidebands", "side_lines", "in_plane_phase")


class SourceParameters(NamedTuple):
    """The physical parameters, each `(binary,)`, in Mpc, rad, s and redshifted M☉.

    The first nine are the paper's, with `phase` for φ_c. The masses are M and μ, because a fit may
    find η > 1/4, which no two masses have. Those of an effect follow, and are None where it is off.
    With precession, ι, ψ and the phase refer to the total angular momentum.
    """

    luminosity_distance: Array
    ecliptic_latitude: Array
    ecliptic_longitude: Array
    psi: Array
    iota: Array
    phase: Array
    coalescence_time: Array
    total_mass: Array
    reduced_mass: Array
    chi_eff: Array | None = None
    eccentricity_squared: Array | None = None  # a fit may find it negative
    spin_skew: Array | None = None  # δ (χ₁ − χ₂)/2
    spin_contrast: Array | None = None  # (χ₁ − χ₂)²/4
    mass_asymmetry: Array | None = None  # δ = (m₁ − m₂)/M, for the harmonics
    lines: Array | None = None  # which lines are computed, as the `FurtherLines.mask`
    sidebands: Array | None = None  # (row, binary): the `Effect.RECORD` of eccentricity
    phase_term: Array | None = None
    phase_term_order: Array | None = None
    in_plane_phase: Array | None = None  # what the spins in the plane add to p₄
    opening_angle: Array | None = None  # at 0.2 Hz
    side_lines: Array | None = None  # (row, binary): the `Effect.RECORD` of precession

    @classmethod
    def from_masses(
        cls, mass_1: Array, mass_2: Array, effects: Effects = NO_EFFECTS, **others: Array
    ) -> "SourceParameters":
        """From a catalog's columns: two redshifted masses in M☉, and the `others` by field name.

        The `Effects.columns` are used only if `effects` has theirs, and default to 0.
        """
        total = mass_1 + mass_2
        given = {name: others.pop(name) for name in _ALL.columns if name in others}
        plain = cls(total_mass=total, reduced_mass=mass_1 * mass_2 / total, **others)
        used = {name: values for name, values in given.items() if name in effects.columns}
        return plain._with(effects, used | {"mass_1": mass_1, "mass_2": mass_2})

    def _with(self, effects: Effects, columns: dict[str, Array]) -> "SourceParameters":
        """With these further `effects`, from the masses and any optional `columns`."""
        columns = dict.fromkeys(_ALL.columns, 0 * self.total_mass) | columns
        binaries, before = self, self.line_numbers
        if effects.spins:
            mass_1, mass_2, chi_1, chi_2 = map(
                columns.__getitem__, ("mass_1", "mass_2", *SPIN_COLUMNS)
            )
            binaries = binaries._replace(
                chi_eff=(mass_1 * chi_1 + mass_2 * chi_2) / self.total_mass,
                spin_skew=(mass_1 - mass_2) / self.total_mass * (chi_1 - chi_2) / 2,
                spin_contrast=(chi_1 - chi_2) ** 2 / 4,
            )
        for effect in effects.rows:
            binaries = effect.added(binaries, columns)
        if not (new := set(binaries.line_numbers) - set(before)):
            return binaries
        mask = np.full(len(self.phase), mask_of([MAIN])) if self.lines is None else self.lines
        return binaries._replace(lines=mask | mask_of(new))

    @property
    def effects(self) -> Effects:
        """Which effects these binaries have parameters for."""
        on = {each.NAME: getattr(self, _fields_of(each)[0]) is not None for each in EFFECTS}
        return Effects(spins=self.chi_eff is not None, **on)

    @property
    def _with_lines(self) -> list[Effect]:
        return [effect for effect, record in _WITH_LINES if getattr(self, record) is not None]

    @property
    def line_numbers(self) -> tuple[int, ...]:
        """The numbers of the lines besides the main one that `lines` may switch on."""
        return further_numbers(tuple(effect.NAME for effect in self._with_lines))

    def with_fields(self, fields: dict[str, Any]) -> "SourceParameters":
        """A copy with these fields replaced."""
        return self._replace(**fields)

    def with_effects(self, effects: Effects) -> "SourceParameters":
        """The same binaries with exactly these `effects`. The columns of an added one are 0."""
        dropped = [
            name for each in EFFECTS if each not in effects.rows for name in _fields_of(each)
        ]
        binaries = self._without([*dropped, *_SPIN_FIELDS * (not effects.spins)])
        added = Effects(*(wanted > own for wanted, own in zip(effects, self.effects, strict=True)))
        if not any(added):
            return binaries
        heavier = self.total_mass * (1 + np.sqrt(np.maximum(1 - 4 * self.eta, 0))) / 2
        return binaries._with(added, {"mass_1": heavier, "mass_2": self.total_mass - heavier})

    def main_line(self) -> "SourceParameters":
        """The same binaries with the same phase, but no other line than the main one."""
        return self._without([record for _, record in _WITH_LINES])

    def without_lines_of(self, name: str) -> "SourceParameters":
        """The same binaries with the same phase, but without the lines of the effect `name`."""
        return self._without([record for effect, record in _WITH_LINES if name == effect.NAME])

    def _without(self, fields: list[str]) -> "SourceParameters":
        binaries = self.with_fields(dict.fromkeys(fields))
        gone = np.array(sorted(set(self.line_numbers) - set(binaries.line_numbers)), dtype=int)
        if self.lines is None or not binaries.line_numbers:
            return binaries._replace(lines=None)
        return binaries._replace(lines=self.lines & ~(mask_of(gone) | faint_bit(gone).sum()))

    def slow_phase(self, number: int) -> Array | None:
        """A line's slow phase from 1 s before coalescence, as `FurtherLines.slow_phase`."""
        records = [(e, getattr(self, e.RECORD or "")) for e in self._with_lines if e.SLOW]
        return slow_phase(number, {effect.NAME: effect.phases(own) for effect, own in records})

    def columns(self) -> dict[str, Array]:
        """{field name: `(binary,)`} of the physical parameters, without those that are None."""
        pairs = self._asdict().items()
        return {name: own for name, own in pairs if own is not None and name not in _UNREPORTED}

    def free(self) -> dict[str, Array]:
        """The parameters that Fisher matrices and fits vary, as {field name: `(binary,)`}.

        In order: `luminosity_distance`, `ecliptic_latitude`, `ecliptic_longitude`, `psi`, `iota`,
        `phase`, `coalescence_time`, `total_mass` and `reduced_mass`; then `chi_eff`,
        `eccentricity_squared` and `phase_term`, each if its effect is on.
        """
        optional = ["chi_eff", *(term.FIELDS[0] for _, term in _WITH_TERM if term.FITTED)]
        names = [name for name in self._fields if name not in self._field_defaults] + optional
        return {name: own for name in names if (own := getattr(self, name)) is not None}

    def shifted(self, change: Array) -> "SourceParameters":
        """A copy with `change`, `(parameter, binary)`, added in the order and units of `free`."""
        pairs = zip(self.free().items(), change, strict=True)
        return self._replace(**{name: values + step for (name, values), step in pairs})

    @property
    def eta(self) -> Array:
        """The symmetric mass ratio η = μ/M."""
        return self.reduced_mass / self.total_mass

    @property
    def chirp_mass(self) -> Array:
        """The redshifted chirp mass M η^(3/5), in M☉."""
        return self.total_mass * self.eta**0.6

    def take(self, rows: Array | slice) -> "SourceParameters":
        return SourceParameters(*taken(self, rows))

    @classmethod
    def join(cls, parts: Iterable["SourceParameters"]) -> "SourceParameters":
        """Concatenate one or more sets of binaries that have the same effects."""
        columns: list[Any] = [
            None if c[0] is None else np.concatenate(c, axis=-1) for c in zip(*parts, strict=True)
        ]
        return cls(*columns)

    def chirp(self, reference_time: Array) -> Chirp:
        """What fixes the phase from a barycentric `reference_time` in s on, as a `Chirp`.

        That is the time left to coalescence, the chirp mass in s, η, and any spins or further
        terms.
        """
        left = self.coalescence_time - reference_time
        chirp = Chirp(left, self.chirp_mass * SOLAR_MASS_SECONDS, self.eta)
        if self.chi_eff is not None:
            chirp = chirp._replace(
                spins=np.array([self.chi_eff, self.spin_skew, self.spin_contrast])
            )
        terms = [
            term.of(chirp.chirp_mass, chirp.eta, np.array([getattr(self, n) for n in term.FIELDS]))
            for _, term in _WITH_TERM
            if getattr(self, term.FIELDS[0]) is not None
        ]
        return chirp._replace(terms=tuple(terms))

    def time_left_at(self, frequency: Array | float) -> Array:
        """Seconds to coalescence at GW frequencies in Hz, `(..., binary)`; NaN past inspiral."""
        return self.chirp(self.coalescence_time).time_left_at(frequency)

    def referred_to(self, reference_time: Array) -> "FitCoordinates":
        """The same binaries as `FitCoordinates`: complex amplitudes, sky frame and `Chirp`.

        These hold at the barycentric `reference_time` in s, `(binary,)`, which must precede each
        coalescence.
        """
        chirp = self.chirp(reference_time)
        plus, cross = self.polarisations(chirp, *self._inclination_factors())
        sky, further = SkyFrame.at(self.ecliptic_latitude, self.ecliptic_longitude), None
        if self.lines is not None:
            families = {effect.NAME: effect.family(self, chirp) for effect in self._with_lines}
            further = FurtherLines(families, self.lines)
        return FitCoordinates(reference_time, plus, cross, sky, chirp, further)

    def orbital_phasor(self, chirp: Chirp) -> Array:
        """e^{iΨ} for the orbital phase Ψ = (φ + φ_c)/2 at the reference time of `chirp`."""
        phase, _ = chirp.absolute_phase(self.coalescence_time)
        return phasor(phase / 2) * phasor(self.phase / 2)

    def polarisations(self, chirp: Chirp, plus: Array, cross: Array) -> tuple[Array, Array]:
        """A e^{i(φ + φ_c)} at `chirp`'s reference time, times factors on h₊ and h×.

        The two are rotated by ψ into the sky frame.
        """
        return self._polarise(self._carrier(chirp), plus, cross)

    def _carrier(self, chirp: Chirp) -> Array:
        """A e^{i(φ + φ_c)} at the reference time of `chirp`."""
        phase, _ = chirp.absolute_phase(self.coalescence_time)
        return _strain(chirp) / self.luminosity_distance * phasor(phase) * phasor(self.phase)

    def _inclination_factors(self) -> tuple[Array, Array]:
        return 1 + np.cos(self.iota) ** 2, -2j * np.cos(self.iota)

    def _polarise(self, carrier: Array, plus: Array, cross: Array) -> tuple[Array, Array]:
        """`carrier` times the factors `plus` and `cross`, rotated by ψ into the sky frame."""
        cos, sin = np.cos(2 * self.psi), np.sin(2 * self.psi)
        return carrier * (plus * cos - cross * sin), carrier * (plus * sin + cross * cos)

    def jacobian(self, reference_time: Array) -> tuple[Array, Array]:
        """∂(fit coordinates)/∂(`free` parameters) as `outer @ inner`, each `(binary, n, n)`.

        The further lines' coordinates are left out. The variables between the two factors are ln A,
        β, λ, ψ, ι and the phase at the reference time, and the parameters of the `Chirp`. `inner`
        has the huge, nearly cancelling phase derivatives; multiplied out in doubles, the product
        would lose its weak directions.
        """
        chirp = self.chirp(reference_time)
        carrier = self._carrier(chirp)
        amplitudes = np.stack(self._polarise(carrier, *self._inclination_factors()), axis=1)
        rotated = 2 * amplitudes[:, ::-1] * [-1, 1]
        sin_iota = np.sin(self.iota)
        inclined = self._polarise(carrier, -2 * np.cos(self.iota) * sin_iota, 2j * sin_iota)
        size = len(self.free())
        outer = np.zeros((len(carrier), size, size))
        for column, change in (
            (0, amplitudes),
            (2, -np.sin(self.ecliptic_latitude)[:, None] * rotated),
            (3, rotated),
            (4, np.stack(inclined, axis=1)),
            (5, 1j * amplitudes),
        ):
            outer[:, AMPLITUDES, column] = np.ascontiguousarray(change).view(float)
        outer[:, SKY.start, 2], outer[:, SKY.start + 1, 1] = np.cos(self.ecliptic_latitude), -1
        outer[:, FIRST_CHIRP:, FIRST_CHIRP:] = chirp.jacobian()

        inner = np.tile(np.eye(size), (len(carrier), 1, 1))
        distance, phase, time, chirp_mass = 0, FIRST_CHIRP - 1, FIRST_CHIRP, FIRST_CHIRP + 1
        masses = slice(chirp_mass, chirp_mass + 2)  # ln M_c and ln η, by M and μ
        inner[:, time, time] = 1 / chirp.time_left
        inner[:, masses, masses.start] = [0.4, -1] / self.total_mass[:, None]
        inner[:, masses, masses.start + 1] = [0.6, 1] / self.reduced_mass[:, None]
        for row, term in enumerate(chirp.fitted_terms, FIRST_CHIRP + chirp.first_term):
            scale, by_masses = term.scale(chirp.chirp_mass, chirp.eta, term.values[1:])
            inner[:, row] = np.einsum("b,bi,bij->bj", term.strength, by_masses, inner[:, masses])
            inner[:, row, row] = scale
        inner[:, distance] = 1.25 * inner[:, chirp_mass] - 0.25 * inner[:, time]
        inner[:, distance, distance] = -1 / self.luminosity_distance
        _, gradient = chirp.absolute_phase(self.coalescence_time)
        inner[:, phase, time] = gradient[:, 0]
        inner[:, phase] += (gradient[:, 1:, None] * inner[:, chirp_mass:]).sum(axis=1)
        return outer, inner

    @staticmethod
    def inverse_inner(inner: Array) -> Array:
        """The inverse of `jacobian`'s factor `inner`, `(binary, n, n)`.

        It is block-triangular, and inverting it by blocks keeps every entry's precision.
        """
        inverse, first, last = np.zeros_like(inner), slice(FIRST_CHIRP), slice(FIRST_CHIRP, None)
        inverse[:, last, last] = of_chirp = np.linalg.inv(inner[:, last, last])
        inverse[:, first, first] = of_others = np.linalg.inv(inner[:, first, first])
        inverse[:, first, last] = -of_others @ inner[:, first, last] @ of_chirp
        return inverse


_ALL = Effects(*[True] * len(Effects._fields))


def _fields_of(effect: Effect) -> list[str]:
    """An effect's fields of `SourceParameters`; the first is set whenever it is on."""
    return [*(effect.TERM.FIELDS if effect.TERM else ()), *filter(None, [effect.RECORD])]


def dimension(effects: Effects) -> int:
    """How many fit coordinates a binary with these `effects` has; 9 without any."""
    terms = sum(bool(each.TERM and each.TERM.FITTED) for each in effects.rows)
    lines = sum(len(e.AMPLITUDES) * (2 + len(SLOW_STEPS) * e.FITS_SLOW) for e in effects.rows)
    return FIRST_CHIRP + SPIN + effects.spins + terms + lines


class _Layout(NamedTuple):
    """What a table of `FitCoordinates.pack` holds: spins, and which effects' terms and lines."""

    spins: bool
    terms: tuple[str, ...]
    lines: tuple[str, ...]

    def sizes(self) -> list[int]:
        """The rows of each part after the `_PLAIN_ROWS`; the last is the mask of the lines."""
        terms = [len(term.FIELDS) for effect, term in _WITH_TERM if effect.NAME in self.terms]
        lines = [effect.rows for effect, _ in _WITH_LINES if effect.NAME in self.lines]
        return [len(_SPIN_FIELDS) * self.spins, *terms, *lines, bool(lines)]


@cache
def _layouts() -> dict[int, _Layout]:
    """The layout of a packed table by its number of rows, which padding makes unique.

    Stored tables depend on these numbers. Layouts with the later `EFFECTS` come later, so a new
    effect leaves them as they are.
    """
    choices = []
    for effect in reversed(EFFECTS):
        term, lines = (effect.NAME,) * bool(effect.TERM), (effect.NAME,) * bool(effect.RECORD)
        choices.append(list(dict.fromkeys([((), ()), (term, ()), (term, lines)])))
    layouts: dict[int, _Layout] = {}
    for parts, spins in product(product(*choices), (False, True)):
        terms, lines = (sum(each, ()) for each in zip(*parts[::-1], strict=True))
        rows = _PLAIN_ROWS + sum(_Layout(spins, terms, lines).sizes())
        while rows in layouts:
            rows += 1
        layouts[rows] = _Layout(spins, terms, lines)
    return layouts


def _strain(chirp: Chirp) -> Array:
    """The amplitude A = (c/2r)(5 M_c⁵/(t_c − t))^¼ at the reference time, for r = 1 Mpc."""
    strain = SPEED_OF_LIGHT / (2 * MEGAPARSEC) * (5 * chirp.chirp_mass**5 / chirp.time_left) ** 0.25
    for term in chirp.terms:
        strain = strain * term.amplitude_factor
    return strain


class FitCoordinates(NamedTuple):
    """Binaries in the coordinates of a fit. Arrays end in `(binary,)`.

    With the polarisation tensors e₊ = uu − vv and e× = uv + vu of `sky`, the main line is

        h(t) = Re[(plus e₊ + cross e×) ((t_c − t)/time_left)^(−¼) e^{i(φ(t) − φ(reference_time))}].
    """

    reference_time: Array  # s, barycentric
    plus: Array  # complex strain at the reference time, as is `cross`
    cross: Array
    sky: SkyFrame
    chirp: Chirp
    further: FurtherLines | None = None

    @property
    def size(self) -> int:
        """The number of binaries."""
        return len(self.reference_time)

    @property
    def dimension(self) -> int:
        """The number of fit coordinates."""
        return self.own_amplitudes.stop

    @property
    def chirp_coordinates(self) -> slice:
        """The slice of the fit coordinates that sets the main line's phase.

        It holds ln f, ln df/dt and ln η; then ln(f f̈/ḟ²) with spins, and the strength of each of
        the `Chirp.fitted_terms`. It starts after the `AMPLITUDES` and the two tilts of the `SKY`.
        """
        return slice(FIRST_CHIRP, FIRST_CHIRP + self.chirp.dimension)

    @property
    def slow_coordinates(self) -> slice:
        """The next slice, which sets the further lines' slow phases; often empty."""
        start = self.chirp_coordinates.stop
        return slice(start, start + (self.further.slow_dimension if self.further else 0))

    @property
    def own_amplitudes(self) -> slice:
        """The last slice: the real and imaginary parts of the further lines' amplitudes."""
        start, families = self.slow_coordinates.stop, self.further.families if self.further else {}
        return slice(start, start + 2 * sum(len(each.amplitudes) for each in families.values()))

    def lines(self, owner: Array, order: Array | None, *, derivatives: bool) -> LineTables:
        """The tables of line `order[i]` of binary `owner[i]`; by default of the main lines."""
        main = np.column_stack([self.plus[owner], self.cross[owner]])
        order = np.full(len(owner), MAIN) if order is None else order
        if self.further is None:
            return LineTables.of_main(main, order, derivatives)
        return self.further.tables(main, owner, order, derivatives)

    def is_faint(self, owner: Array, order: Array | None) -> Array:
        """Whether line `order[i]` of binary `owner[i]` is marked too faint to steer a fit.

        Of such a line only the amplitudes are projected out. Without further lines, all are False.
        """
        if self.further is None or order is None:
            return np.zeros(len(owner), dtype=bool)
        return self.further.mask[owner] & faint_bit(order) > 0

    def without_faint(self) -> "FitCoordinates":
        """The same binaries without the lines that are marked as faint."""
        return self._replace(further=self.further and self.further.without_faint())

    def linear_part(self) -> Array:
        """The vector a, `(binary, dimension)`, for which the signal is h = Σ a_i ∂h/∂coordinate_i.

        It has the amplitudes in which h is linear, and zeros elsewhere.
        """
        step = np.zeros((self.size, self.dimension))
        step[:, AMPLITUDES] = np.stack([self.plus, self.cross], axis=1).view(float)
        if self.further is not None:
            own = self.further.amplitudes.T * self.further.linear
            step[:, self.own_amplitudes] = np.ascontiguousarray(own).view(float)
        return step

    def take(self, rows: Array | slice) -> "FitCoordinates":
        return FitCoordinates(
            self.reference_time[rows],
            self.plus[rows],
            self.cross[rows],
            SkyFrame(*(axis[:, rows] for axis in self.sky)),
            self.chirp.take(rows),
            self.further and self.further.take(rows),
        )

    def pack(self) -> Array:
        """All fields as one real table, `(row, binary)`, which `unpack` reads.

        The rows are the reference time, the real and imaginary parts of `plus` and `cross` (4), the
        sky frame (9), and the chirp's time left, chirp mass and η. Those of the effects follow, and
        the number of rows tells which are on.
        """
        amplitudes = self.plus.real, self.plus.imag, self.cross.real, self.cross.imag
        *chirp, spins, terms = self.chirp
        rows = [self.reference_time, *amplitudes, *self.sky, *chirp]
        rows += [*([] if spins is None else [spins]), *(term.values for term in terms)]
        families = self.further.families if self.further else {}
        if self.further:
            rows += [*(family.pack() for family in families.values()), self.further.mask]
        names = tuple(effect.NAME for effect, kind in _WITH_TERM if kind in map(type, terms))
        layout = _Layout(spins is not None, names, tuple(families))
        count = next(count for count, each in _layouts().items() if each == layout)
        return np.vstack([*rows, np.zeros((count - _PLAIN_ROWS - sum(layout.sizes()), self.size))])

    @classmethod
    def unpack(cls, table: Array) -> "FitCoordinates":
        """The binaries in a table `(row, binary)` from `pack`."""
        layout = _layouts()[len(table)]
        plain, spins, *others, mask, _ = np.split(table, np.cumsum([_PLAIN_ROWS, *layout.sizes()]))
        (time,), amplitudes, sky, (left, mass, eta) = np.split(plain, [1, 5, 14])
        plus, cross = amplitudes[::2] + 1j * amplitudes[1::2]
        parts = iter(others)
        terms = [term(next(parts)) for effect, term in _WITH_TERM if effect.NAME in layout.terms]
        families = {e.NAME: e.unpack(next(parts)) for e in EFFECTS if e.NAME in layout.lines}
        chirp = Chirp(left, mass, eta, spins if layout.spins else None, tuple(terms))
        further = FurtherLines(families, mask[0].astype(np.int64)) if families else None
        return cls(time, plus, cross, SkyFrame(*np.split(sky, 3)), chirp, further)

    @classmethod
    def join(cls, parts: Iterable["FitCoordinates"]) -> "FitCoordinates":
        """Concatenate sets of binaries; those that are not empty must have the same effects."""
        tables = [part.pack() for part in parts] or [np.empty((_PLAIN_ROWS, 0))]
        return cls.unpack(np.hstack([each for each in tables if each.size] or tables[-1:]))

    def with_rows(self, rows: Array, others: "FitCoordinates") -> "FitCoordinates":
        """A copy in which `others` replace the binaries at the indices `rows`."""
        table = self.pack()
        table[:, rows] = others.pack()
        return self.unpack(table)

    def moved(self, step: Array) -> "FitCoordinates":
        """The binaries displaced by `step`, `(binary, dimension)`, in the fit coordinates.

        Its columns are the real and imaginary parts of `plus` and of `cross`; tilts in rad of the
        direction of propagation k towards u and v; the `chirp_coordinates`; and those of any
        further lines. k moves along a great circle, and u and v are parallel-transported with it.
        """
        k, u, v = self.sky
        along_u, along_v = step[:, SKY].T
        angle = np.hypot(along_u, along_v)
        heading = along_u * u + along_v * v
        sinc = np.sinc(angle / np.pi)
        transport = sinc * k + np.sinc(angle / (2 * np.pi)) ** 2 / 2 * heading
        return FitCoordinates(
            self.reference_time,
            self.plus + step[:, 0] + 1j * step[:, 1],
            self.cross + step[:, 2] + 1j * step[:, 3],
            SkyFrame(
                np.cos(angle) * k + sinc * heading, u - along_u * transport, v - along_v * transport
            ),
            self.chirp.moved(step[:, self.chirp_coordinates]),
            self.further and self.further.moved(step[:, self.chirp_coordinates.stop :]),
        )

    def parameters(self) -> SourceParameters:
        """Convert to physical parameters: the inverse of `SourceParameters.referred_to`.

        They have 0 ≤ ψ < π/2, since ψ + π/2 is the same as φ_c + π. Harmonics tell the two apart,
        and then 0 ≤ ψ < π and 0 ≤ φ_c < 4π, with δ ≥ 0.
        """
        k, u, _ = self.sky
        latitude = np.arctan2(-k[2], np.hypot(k[0], k[1]))
        longitude = np.arctan2(-k[1], -k[0]) % (2 * np.pi)
        standard = SkyFrame.at(latitude, longitude)
        twist = np.arctan2((u * standard.v).sum(axis=0), (u * standard.u).sum(axis=0))
        # The two circular polarisations are A (1 ± cos ι)² e^{i(phase ± 2ψ)}.
        right, left = self.plus + 1j * self.cross, self.plus - 1j * self.cross
        root_right, root_left = np.sqrt(np.abs(right)), np.sqrt(np.abs(left))
        psi = ((np.angle(right) - np.angle(left)) / 4 + twist) % (np.pi / 2)
        coalescence_time = self.reference_time + self.chirp.time_left
        reached, _ = self.chirp.absolute_phase(coalescence_time)
        total = self.chirp.chirp_mass / SOLAR_MASS_SECONDS / self.chirp.eta**0.6
        found = SourceParameters(
            4 * _strain(self.chirp) / (root_right + root_left) ** 2,
            latitude,
            longitude,
            psi,
            2 * np.arctan2(np.sqrt(root_left), np.sqrt(root_right)),
            (np.angle(right) - 2 * (psi - twist) - reached) % (2 * np.pi),
            coalescence_time,
            total,
            total * self.chirp.eta,
        )
        if (spins := self.chirp.spins) is not None:
            found = found._replace(chi_eff=spins[0], spin_skew=spins[1], spin_contrast=spins[2])
        for term in self.chirp.terms:
            found = found.with_fields(term.fields(self.chirp.chirp_mass, self.chirp.eta))
        if self.further is None:
            return found
        for effect in EFFECTS:
            if effect.NAME in self.further.families:
                found = effect.recovered(found, self.further.families[effect.NAME], self.chirp)
        return found._replace(lines=self.further.mask)
