"""A catalog's eccentricity, moved from the frequency at which it is quoted to ours, 0.2 Hz."""

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.constants import SOLAR_MASS_SECONDS
from bbo_dask.io.catalogs.dialects import plain
from bbo_dask.io.catalogs.findings import Reading
from bbo_dask.io.catalogs.quantities import Quantities
from bbo_dask.io.catalogs.vocabulary import setting
from bbo_dask.sources.eccentricity import eccentric_strength
from bbo_dask.sources.lines import QUOTED_AT
from bbo_dask.sources.waveform import chirp_mass_and_eta

_LARGEST_CONVERTED = 0.1  # the next order in e² changes the result by 1.4 % there
# The waveform model decides which of these an eccentricity refers to, and no catalog records that.
_POSSIBLE_REFERENCES = ("referencefrequency", "fref", "minimumfrequency", "flower")


def read_eccentricity(quantities: Quantities, masses: tuple[Array, Array]) -> dict[str, Array]:
    """The column `eccentricity` at a GW frequency of 0.2 Hz, for redshifted `masses` in M☉.

    To first order in e², the product e² f^(19/9) (1 + 1PN + 1.5PN) is constant over the inspiral;
    `eccentric_strength` gives the factor of e².
    """
    findings, reading = quantities.findings, quantities.read("eccentricity")
    if not reading:
        return {}
    quoted, heading = reading.values, reading.headings[0]
    quantities.refuse_blanks(quoted, "eccentricity")
    if findings.table.is_native or not (quoted > 0).any():
        return {"eccentricity": quoted}
    reference = _reference(quantities)
    if reference is None:
        mend = "set catalog.eccentricity_frequency to it in Hz"
        for other in [h for h in findings.table.others if plain(h) in _POSSIBLE_REFERENCES][:1]:
            mend += f", or {setting('columns', other, 'eccentricity_frequency')}"
        findings.obstacles.append(
            f"{findings.origin}: column {heading!r} does not say at which GW frequency it holds "
            f"(often 10 or 20 Hz; ours is 0.2 Hz); {mend}"
        )
        return {"eccentricity": quoted}
    frequency = np.where(quoted > 0, reference.values, QUOTED_AT)
    quantities.refuse_blanks(frequency, "eccentricity_frequency")
    if (frequency == QUOTED_AT).all():
        findings.note(f"{heading} taken as at a GW frequency of 0.2 Hz")
        return {"eccentricity": quoted}

    chirp_mass, eta = chirp_mass_and_eta(*masses)
    # The factor depends on the frequency only through its product with the mass.
    there, here = (
        eccentric_strength(SOLAR_MASS_SECONDS * chirp_mass * ratio, eta)[0]
        for ratio in (frequency / QUOTED_AT, 1)
    )
    values = quoted * np.sqrt(there / here)
    findings.note(f"{heading} converted from {reference.headings[0]} to a GW frequency of 0.2 Hz")
    rule = (
        f"exceeds {_LARGEST_CONVERTED} at its own frequency or at 0.2 Hz, beyond a waveform of "
        "first order in e²; remove the row, or set waveform.eccentricity = false"
    )
    too_large = np.maximum(values, quoted) > _LARGEST_CONVERTED
    findings.refuse(too_large, quantities.given["eccentricity"][0].column, rule)
    return {"eccentricity": values}


def _reference(quantities: Quantities) -> Reading | None:
    """The frequency in Hz at which the table quotes its eccentricity, if that is known."""
    given = quantities.given
    if stated := quantities.vocabulary.section.eccentricity_frequency:
        return Reading(np.array(stated), (f"{stated:g} Hz",))
    if column := quantities.read("eccentricity_frequency"):
        return column
    # As for the phase, our own position or time shows that a table follows our conventions.
    has_own_time = given["start_frequency"] or any(not e.meaning.form for e in given["time"])
    is_ours = quantities.is_ecliptic or (has_own_time and not (given["ra"] or given["dec"]))
    if is_ours and not given["eccentricity"][0].meaning.form:
        return Reading(np.array(QUOTED_AT), ())
    return None
