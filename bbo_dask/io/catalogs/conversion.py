"""From a table in any dialect to the native columns. Nothing ambiguous is guessed."""

import math
from functools import cached_property

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.config import Config
from bbo_dask.io.catalogs.dialects import NATIVE, plain
from bbo_dask.io.catalogs.effects import read_effects
from bbo_dask.io.catalogs.event_lists import reduce_event_list
from bbo_dask.io.catalogs.findings import Findings, Reading, names_of
from bbo_dask.io.catalogs.in_plane import needs_iota
from bbo_dask.io.catalogs.masses import read_distance, read_masses
from bbo_dask.io.catalogs.quantities import ROUNDING, Quantities
from bbo_dask.io.catalogs.timing import check_for_gps, default_span, time_from_frequency
from bbo_dask.io.catalogs.vocabulary import Vocabulary, setting
from bbo_dask.io.table import Table
from bbo_dask.seeding import generator
from bbo_dask.sources.ecliptic import equatorial_to_ecliptic
from bbo_dask.sources.population import isotropic_angles

# A start frequency may come from the leading-order chirp, and be taken at the detector.
CHIRP_MISMATCH, LIGHT_TIME = 0.05, 500.0
# An isotropic sky is the same in any frame.
_DRAWN_AS = {
    **dict.fromkeys(("latitude", "dec"), "ecliptic_latitude"),
    **dict.fromkeys(("longitude", "ra"), "ecliptic_longitude"),
}


class Conversion:
    """The native `columns` of a table, and `findings` on what was done to get them.

    What is wrong with a column makes its values NaN, so that the work goes on to the next
    obstacle, and one InputError names them all.
    """

    def __init__(self, table: Table, vocabulary: Vocabulary, config: Config) -> None:
        self.findings = findings = Findings(table)
        self._table, self._config, self._section = table, config, vocabulary.section
        self._missing: list[str] = []
        self.is_timed_by_frequency = False
        headings = [column.heading for column in table.columns] + table.others
        findings.obstacles += vocabulary.misfits(headings, table.origin)
        self._quantities = Quantities(findings, vocabulary, config.observation.start_gps)
        self._quantities.phase_period *= 1 + config.catalog_effects.precession
        reduce_event_list(self._quantities)
        self._rows = len(table.columns[0].values) if table.columns else 1
        with np.errstate(all="ignore"):
            masses = read_masses(self._quantities, self._rows)
            distance = read_distance(self._quantities, self._rows)
            angles = (*self._sky(), self._inclination(), self._require("phase").values)
            effects = read_effects(self._quantities, masses, angles[-1], config.catalog_effects)
            values = (*masses, distance, *angles, self._time(*masses, effects))
        self.columns = dict(zip(NATIVE, values, strict=True)) | effects
        self._say_what_is_missing()
        for name, column in self.columns.items() if not findings.obstacles else ():
            if not (known := np.isfinite(column)).all():
                place = table.place(int(known.argmin()), name)
                findings.obstacles.append(f"{place}: the row does not give it; fill in its cells")
        findings.raise_obstacles()

    def _require(self, quantity: str) -> Reading:
        """An angle, which is drawn if it has no column."""
        if reading := self._quantities.read(quantity):
            self._quantities.refuse_blanks(reading.values, quantity)
            return reading
        self._missing.append(quantity)
        return Reading(self._drawn[_DRAWN_AS.get(quantity, quantity)], (names_of(quantity)[0],))

    @cached_property
    def _drawn(self) -> dict[str, Array]:
        return isotropic_angles(generator(self._config.seed, "catalog", "angles"), self._rows)

    def _say_what_is_missing(self) -> None:
        findings, missing = self.findings, self._missing
        if missing and self._section.draw_missing:
            names = ", ".join(names_of(quantity)[0] for quantity in missing)
            findings.note(f"{names} drawn from seed {self._config.seed}")
            for quantity in missing:
                if advice := findings.misspelt(quantity):
                    drawn = names_of(quantity)[0]
                    findings.cautions.append(f"{findings.origin}: {drawn} was drawn; {advice}")
        elif missing:
            mend = "set catalog.draw_missing=true to draw what is missing from the seed"
            if "time" in missing and "tcoal" in map(plain, self._table.others):
                mend += " (gwfast's tcoal is a sidereal time of day, and fixes no date)"
            elif missing == ["time"]:
                mend += ", or give start_frequency in Hz"
            findings.lacks(missing, mend)

    def _sky(self) -> tuple[Array, Array, Array]:
        given, findings = self._quantities.given, self.findings
        is_ecliptic = self._quantities.is_ecliptic
        is_equatorial = bool(given["ra"] or given["dec"])
        if not is_equatorial or (is_ecliptic and not (given["ra"] and given["dec"])):
            latitude, longitude, psi = map(self._require, ("latitude", "longitude", "psi"))
            return latitude.values, longitude.values, psi.values
        ra, dec, psi = map(self._require, ("ra", "dec", "psi"))
        rotated = equatorial_to_ecliptic(ra.values, dec.values, psi.values)
        basis = ra.headings + dec.headings
        if not is_ecliptic:
            findings.note(f"{', '.join(basis)} and {psi.headings[0]} rotated to the ecliptic")
            return rotated
        if latitude_too := self._quantities.read("latitude"):
            findings.agree(Reading(rotated[0], basis), latitude_too, ROUNDING)
        if longitude_too := self._quantities.read("longitude"):
            slack = ROUNDING / np.cos(rotated[0])
            findings.agree(Reading(rotated[1], basis), longitude_too, slack, math.tau)
        if given["psi"]:
            mend = " and ".join(setting("columns", heading, "ignore") for heading in basis)
            findings.obstacles.append(
                f"{findings.origin} gives both equatorial and ecliptic positions, so column "
                f"{psi.headings[0]!r} could refer to either pole; keep the pair that it refers "
                f"to, as with {mend}"
            )
        return rotated

    def _inclination(self) -> Array:
        """A precessing orbit's own inclination changes; that of its total spin does not."""
        quantities = self._quantities
        if self._config.catalog_effects.precession and needs_iota(quantities):
            return self._require("iota").values
        total = quantities.read("theta_jn")
        if not total:
            return self._require("iota").values
        values = total.values
        if quantities.given["iota"]:
            other = quantities.given["iota"][0].column.heading
            self.findings.note(f"inclination from {total.headings[0]}, not {other}")
            if np.isnan(values).any() and (orbital := quantities.read("iota")):
                values = np.where(np.isnan(values), orbital.values, values)
                self.findings.note(f"blanks in {total.headings[0]} filled from {other}")
        quantities.refuse_blanks(values, "theta_jn")
        return values

    def _time(self, mass_1: Array, mass_2: Array, effects: dict[str, Array]) -> Array:
        quantities, findings = self._quantities, self.findings
        time, starts = quantities.read("time"), quantities.given["start_frequency"]
        if time:
            check_for_gps(quantities, time.values, self._config.observation.start_gps)
        if not (time or starts):
            return self._drawn_times(mass_1, mass_2)
        values = time.values if time else np.full(self._rows, np.nan)
        for at, each in enumerate(starts):  # a binary that has merged has no start frequency
            cells = np.where(values <= 0, np.nan, each.column.values)
            starts[at] = each._replace(column=each.column._replace(values=cells))
        if frequency := quantities.read("start_frequency"):
            signals = self._config.signal_effects
            chirp = time_from_frequency(frequency.values, mass_1, mass_2, effects, signals)
            if time:
                slack = CHIRP_MISMATCH * values + LIGHT_TIME
                findings.agree(time, Reading(chirp, frequency.headings), slack)
            if (unknown := np.isnan(values)).any():
                is_given = ~np.isnan(frequency.values + mass_1 + mass_2 + sum(effects.values()))
                rule = "is past the end of this binary's inspiral; give it in Hz"
                findings.refuse(unknown & is_given & ~(chirp > 0), starts[0].column, rule)
                findings.note(f"coalescence time from {frequency.headings[0]}")
                values, self.is_timed_by_frequency = np.where(unknown, chirp, values), True
        quantities.refuse_blanks(values, "time" if time else "start_frequency")
        return values

    def _drawn_times(self, mass_1: Array, mass_2: Array) -> Array:
        self._missing.append("time")
        span = self._section.time_span or default_span(mass_1, mass_2, self._config)
        self.findings.note(f"coalescences spread over {span:.3g} s (catalog.time_span)")
        return span * (1 - generator(self._config.seed, "catalog", "times").random(self._rows))
