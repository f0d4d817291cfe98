"""Each quantity of a table in native units, from whichever columns give it."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.io.catalogs.dialects import (
    ANGLE_UNITS,
    MASS,
    Meaning,
    is_no_unit,
    plain,
    unit_factor,
)
from bbo_dask.io.catalogs.findings import Findings, Reading
from bbo_dask.io.catalogs.vocabulary import Vocabulary, setting
from bbo_dask.io.table import Column

# Two columns that give one quantity may differ by their rounding, and no more.
ROUNDING = 5e-3  # relative, or in rad
TIME_ROUNDING = 1.0  # s
LARGEST_GPC = 500.0  # a redshift of about 45: beyond it, dL looks like Mpc
_LATEST_GPS = 5e11  # any date since 1996 is past it, if it is given in ms
_RICHEST_METALLICITY = 0.06
_DIRECT_FORMS = ("", "detector")


class Given(NamedTuple):
    """A column, with the unit in its heading."""

    column: Column
    meaning: Meaning
    unit: str


class Quantities:
    """The columns `given` for each quantity, the most direct first.

    Source-frame masses are read with `redshift`, which is set before them.
    """

    # Of a doubled orbital phase. Spins in the plane are given relative to the orbital one.
    phase_period = math.tau

    def __init__(self, findings: Findings, vocabulary: Vocabulary, start_gps: float | None) -> None:
        self.findings, self.vocabulary, self._start_gps = findings, vocabulary, start_gps
        self.given: dict[str, list[Given]] = defaultdict(list)
        self.redshift: Reading | None = None
        self._read: dict[str, Reading | None] = {}
        for column in findings.table.columns:
            if known := vocabulary.recognize(column.heading):
                meaning, unit = known
                if meaning.kind is MASS and not meaning.form:
                    meaning = meaning._replace(form=vocabulary.section.mass_frame or "")
                self.given[meaning.quantity].append(Given(column, meaning, unit))
        for each in self.given.values():
            each.sort(key=lambda given: given.meaning.form not in _DIRECT_FORMS)
        self._settle_capital_z()
        self._settle_plain_sky()

    @property
    def is_ecliptic(self) -> bool:
        return bool(self.given["latitude"] or self.given["longitude"])

    def is_stated(self, given: Given) -> bool:
        """Whether the user has said what the column means."""
        return self.vocabulary.stated_name(given.column.heading) is not None

    def read(self, quantity: str) -> Reading | None:
        """From the most direct column. The others are checked against it, and fill its blanks."""
        if quantity not in self._read:
            self._read[quantity] = self._merged(quantity) if self.given[quantity] else None
        return self._read[quantity]

    def refuse_blanks(self, values: Array, *quantities: str) -> None:
        """Name the blank cells of `quantities` that left `values` unknown."""
        unknown = np.isnan(values)
        for quantity in quantities if unknown.any() else ():
            for given in self.given[quantity][:1]:
                self.findings.refuse_blanks(unknown, given.column)

    def drop(self, given: Given) -> None:
        """List a column as not used."""
        kept = self.given[given.meaning.quantity]
        kept[:] = [each for each in kept if each is not given]
        self.findings.table.others.append(given.column.heading)

    def keep_rows(self, rows: Array) -> None:
        """Leave out all rows but these, which ascend. No quantity may have been read yet."""
        self.findings.table.keep_rows(rows)
        for columns in self.given.values():
            columns[:] = [each._replace(column=each.column.take(rows)) for each in columns]

    def _settle_capital_z(self) -> None:
        """In population synthesis, Z is the metallicity."""
        for given in list(self.given["redshift"]):
            if given.column.heading != "Z" or self.is_stated(given):
                continue
            if len(self.given["redshift"]) > 1:
                self.drop(given)
            elif (
                not self.given["distance"]
                and not (given.column.values > _RICHEST_METALLICITY).any()
            ):
                self.findings.obstacles.append(
                    f"{self.findings.origin}: column 'Z' may be a metallicity; set "
                    "catalog.columns.Z=redshift, or catalog.columns.Z=ignore"
                )

    def _settle_plain_sky(self) -> None:
        """Only in `sim_inspiral` are longitude and latitude known to be equatorial."""
        sky = self.given["ra"] + self.given["dec"]
        vague = [each for each in sky if each.meaning.form == "sim_inspiral"]
        is_sim_inspiral = self.findings.table.container.startswith("LIGO_LW") or any(
            each.meaning.form == "GPS seconds" for each in self.given["time"]
        )
        if len(vague) < len(sky) or self.is_ecliptic:
            for each in vague:
                if self.is_ecliptic or len(self.given[each.meaning.quantity]) > 1:
                    self.drop(each)
        elif vague and not is_sim_inspiral:
            headings = [each.column.heading for each in vague]
            mends = [
                setting("columns", h, e.meaning.quantity)
                for h, e in zip(headings, vague, strict=True)
            ]
            self.findings.obstacles.append(
                f"{self.findings.origin}: {' and '.join(map(repr, headings))} may be equatorial or "
                f"ecliptic; set {' and '.join(mends)}, or the same with ecliptic_longitude and "
                "ecliptic_latitude"
            )

    def _merged(self, quantity: str) -> Reading:
        given, *others = self.given[quantity]
        first, kind, notes = self._convert(given), given.meaning.kind, self.findings.notes
        for each in others:
            noted, other = len(notes), self._convert(each)
            slack = ROUNDING * first.values if kind.low >= 0 else ROUNDING
            slack = TIME_ROUNDING if quantity == "time" else slack
            self.findings.agree(first, other, slack, kind.period)
            blank = np.isnan(first.values)
            if (blank & ~np.isnan(other.values)).any():
                first = first._replace(values=np.where(blank, other.values, first.values))
                self.findings.note(f"blanks in {first.headings[0]} filled from {other.headings[0]}")
            else:
                del notes[noted:]  # a column that was only checked leaves no note
        return first

    def _convert(self, given: Given) -> Reading:
        heading, form, note = given.column.heading, given.meaning.form, self.findings.note
        values = self._in_native_unit(given)
        if form == "source":
            redshift = self.redshift or Reading(np.array(np.nan), ())
            return Reading(values * (1 + redshift.values), (heading, *redshift.headings))
        if form == "colatitude":
            values = math.pi / 2 - values
        elif form == "cosine":
            values = np.arccos(values)
        elif form == "orbital" or (form == "by sky" and not self.is_ecliptic):
            note(f"{heading} taken as orbital and doubled")
            values = 2 * values % self.phase_period
        elif form.startswith("GPS"):
            if (values > _LATEST_GPS).all():
                rule = "is too large for a GPS time in s; if these are ms, divide them by 1000"
                self.findings.refuse(values > 0, given.column, rule)
            values = self._from_start(values, heading)
            if form == "GPS seconds" and (fraction := self.read("nanoseconds")):
                values = values + np.nan_to_num(fraction.values) / 1e9
        elif given.meaning.quantity == "mass_ratio":
            values = np.minimum(values, 1 / values)  # q is either ratio, by the tool
        return Reading(values, (heading,))

    def _from_start(self, times: Array, heading: str) -> Array:
        if self._start_gps is None:
            self.findings.obstacles.append(
                f"{self.findings.origin}: column {heading!r} holds GPS times; set "
                "observation.start_gps to the GPS time at which the observation starts "
                f"(the earliest coalescence is at {np.fmin.reduce(times):.0f})"
            )
            return times * np.nan
        self.findings.note(f"{heading} counted from GPS {self._start_gps:.15g}")
        return times - self._start_gps

    def _in_native_unit(self, given: Given) -> Array:
        """NaN where a cell is blank or refused."""
        column, (_, kind, form), _ = given
        heading, findings, unit = column.heading, self.findings, self._unit(given)
        if not unit and form == "Gpc":
            unit = "Gpc"
            rule = (
                f"looks like Mpc, but dL is in Gpc; set {setting('units', heading, 'Mpc')}, or Gpc"
            )
            findings.refuse(column.values > LARGEST_GPC, column, rule)
        factor = unit_factor(unit, kind) if unit else 1.0
        if factor is None:
            findings.obstacles.append(
                f"{findings.origin}: column {heading!r} is in {unit!r:.40}, an unknown unit for "
                f"it; it {kind.rule}. Convert it, or state its unit with "
                f"{setting('units', heading, 'UNIT')}, or set "
                f"{setting('columns', heading, 'ignore')}"
            )
            return column.values * np.nan
        values, rule = column.values * factor, kind.rule
        if factor != 1:
            findings.note(f"{heading} converted from {unit}")
        elif kind.units is ANGLE_UNITS:
            rule += f"; if these are degrees, set {setting('units', heading, 'deg')}"
        infinite, outside = np.isinf(column.values), (values < kind.low) | (values > kind.high)
        findings.refuse(infinite, column)
        findings.refuse(outside & ~infinite, column, rule)
        values[outside] = np.nan
        return values

    def _unit(self, given: Given) -> str:
        """The user's word, or else the file's; "" if there is neither."""
        heading = given.column.heading
        stated = self.vocabulary.stated_unit(heading)
        units = [given.unit, given.column.unit] if stated is None else [stated]
        units = [unit for unit in units if not is_no_unit(unit)]
        if len({given.meaning.kind.units.get(plain(unit)) for unit in units}) > 1:
            self.findings.obstacles.append(
                f"{self.findings.origin}: column {heading!r} is declared to be in "
                f"{units[1]!r:.40}; choose with {setting('units', heading, 'UNIT')}"
            )
        return units[0] if units else ""
