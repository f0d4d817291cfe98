"""A catalog's optional columns: the spins, the eccentricity and a further term of the phase."""

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.io.catalogs import in_plane
from bbo_dask.io.catalogs.dialects import LOOKALIKES, plain
from bbo_dask.io.catalogs.eccentricity import read_eccentricity
from bbo_dask.io.catalogs.quantities import Given, Quantities
from bbo_dask.io.catalogs.vocabulary import listed, setting
from bbo_dask.sources.custom_term import DIPOLE_ORDER, ORDERS
from bbo_dask.sources.effects import Effects

_COMPONENT_SPINS = [f"{part}_{body}" for part in ("spin_z", "chi", "a") for body in "12"]
# By the key of `[waveform]` that switches them on. Precession is first, since it needs the
# magnitudes and tilts even where aligned spins are off.
_QUANTITIES = {
    "precession": in_plane.QUANTITIES,
    "spins": [*_COMPONENT_SPINS, "tilt_1", "tilt_2", "chi_s", "chi_a", "chi_eff"],
    "eccentricity": ["eccentricity", "eccentricity_frequency"],
    "phase_term": ["phase_term", "phase_term_order"],
}
Columns = dict[str, Array]


def read_effects(
    quantities: Quantities, masses: tuple[Array, Array], phase: Array, modelled: Effects
) -> Columns:
    """The optional columns that the table gives, for redshifted `masses` in M☉.

    bilby's angles of the spins need the `phase`, and also give a new `iota`.

    An effect that is not `modelled` must not stop the reading: if its columns are faulty or
    incomplete, it is left out. Its headings join the table's `others` in either case.
    """
    findings = quantities.findings
    _drop_redundant(quantities)
    columns: Columns = {}
    readers = {
        "precession": lambda: _in_plane(quantities, masses, phase, modelled),
        "spins": lambda: _spins(quantities),
        "eccentricity": lambda: read_eccentricity(quantities, masses),
        "phase_term": lambda: _phase_term(quantities),
    }
    for effect, names in _QUANTITIES.items():
        before, noted = len(findings.obstacles), len(findings.notes)
        found = readers[effect]()
        if getattr(modelled, effect):
            if not found:
                _say_zero(quantities, effect)
            for name in {"chi_1", "chi_2"} - set(found) if found and effect == "spins" else ():
                findings.note(f"{name} taken as 0")
                found[name] = np.zeros(len(masses[0]))
            columns |= dict(sorted(found.items()))
            continue
        is_sound = len(findings.obstacles) == before and np.isfinite([*found.values()]).all()
        if is_sound and len(found) == len(Effects(**{effect: True}).columns):
            columns |= found
        del findings.obstacles[before:], findings.notes[noted:]
        _leave_unused(quantities, [each for name in names for each in quantities.given[name]])
    in_plane.check_sizes(quantities, columns)
    return columns


def _in_plane(
    quantities: Quantities, masses: tuple[Array, Array], phase: Array, modelled: Effects
) -> Columns:
    """Without precession only our own columns are kept; others' depend on ι or the phase."""
    headings = [
        each.column.heading for name in in_plane.QUANTITIES for each in quantities.given[name]
    ]
    is_own = headings == in_plane.CARTESIAN and quantities.is_ecliptic
    return (
        in_plane.read_in_plane(quantities, masses, phase) if modelled.precession or is_own else {}
    )


def _phase_term(quantities: Quantities) -> Columns:
    if not (term := quantities.read("phase_term")):
        return {}
    quantities.refuse_blanks(term.values, "phase_term")
    if not (order := quantities.read("phase_term_order")):
        quantities.findings.note(f"phase_term_order taken as {DIPOLE_ORDER:g}, as for a dipole")
        return {"phase_term": term.values, "phase_term_order": 0 * term.values + DIPOLE_ORDER}
    quantities.refuse_blanks(order.values, "phase_term_order")
    rule = "should be a multiple of 0.5 from −4 to 3.5, but not 0 or 2.5"
    wrong = ~np.isin(order.values, ORDERS) & ~np.isnan(order.values)
    quantities.findings.refuse(wrong, quantities.given["phase_term_order"][0].column, rule)
    return {"phase_term": term.values, "phase_term_order": np.where(wrong, np.nan, order.values)}


def _leave_unused(quantities: Quantities, columns: list[Given]) -> None:
    """List columns as not used, and withdraw the faults of their cells."""
    findings = quantities.findings
    faults = {str(findings.table.faults.get(each.column.heading)) for each in columns}
    findings.obstacles = [each for each in findings.obstacles if each not in faults]
    for each in columns:
        quantities.drop(each)


def _drop_redundant(quantities: Quantities) -> None:
    """Spins come from the components, or else from gwfast's `chiS` and `chiA`, or from `chi_eff`.

    `chi_a` counts only beside `chiS`: beside `chi_eff`, PyCBC weights it by the masses.
    """
    given = quantities.given
    if any(given[name] for name in _COMPONENT_SPINS):
        unused = ["chi_s", "chi_a", "chi_eff"]
    else:
        unused = ["chi_eff" if given["chi_s"] else "chi_a"]
    if quantities.vocabulary.section.eccentricity_frequency or not given["eccentricity"]:
        unused.append("eccentricity_frequency")
    _leave_unused(quantities, [each for name in unused for each in given[name]])


def _say_zero(quantities: Quantities, effect: str) -> None:
    """Note that an effect is 0, and warn if a column that was not understood may hold it."""
    findings = quantities.findings
    findings.note(f"{effect} taken as 0")
    suspects = [
        heading
        for heading in findings.table.others
        if LOOKALIKES[effect].fullmatch(plain(heading))
        and not quantities.vocabulary.is_ignored(heading)
    ]
    if suspects:
        meaning = Effects(**{effect: True}).columns[0]
        findings.cautions.append(
            f"{findings.origin}: {effect} taken as 0, although it has {listed(suspects)}; say what "
            f"that holds, as in {setting('columns', suspects[0], meaning)}, or set it to ignore"
        )


def ignored_effects(headings: list[str], modelled: Effects) -> str:
    """The warning for columns of spins, tides or eccentricity that are not used."""
    if all(plain(heading).startswith("phaseterm") for heading in headings):
        return f"waveform.phase_term is off; ignoring {listed(headings)}"
    if modelled.precession:
        absent = ["aligned spins"] * (not modelled.spins) + ["tides"]
        absent += ["eccentricity"] * (not modelled.eccentricity)
        return f"ignoring {listed(headings)}; not modelled: {', '.join(absent)}"
    if not (modelled.spins or modelled.eccentricity):
        return (
            "spins, tides and eccentricity are not modelled (see waveform.spins and "
            f"waveform.eccentricity); ignoring {listed(headings)}"
        )
    spins = "precession" if modelled.spins else "spins"
    lacking = f"{spins} and tides" if modelled.eccentricity else f"{spins}, tides and eccentricity"
    return f"{lacking} are not modelled; ignoring {listed(headings)}"


def _spins(quantities: Quantities) -> Columns:
    """χ₁,₂ = χ_s ± χ_a. Without χ_a both spins are equal, which keeps a given χ_eff."""
    if mean := quantities.read("chi_s") or quantities.read("chi_eff"):
        half = quantities.read("chi_a")
        difference = half.values if half else 0
        found = {"chi_1": mean.values + difference, "chi_2": mean.values - difference}
        quantities.refuse_blanks(found["chi_1"], "chi_s", "chi_a", "chi_eff")
        if half:
            too_large = np.abs(mean.values) + np.abs(difference) > 1
            rule = f"gives a spin beyond 1 with {mean.headings[0]!r}"
            quantities.findings.refuse(too_large, quantities.given["chi_a"][0].column, rule)
        how = f"from {mean.headings[0]} ± {half.headings[0]}" if half else f"= {mean.headings[0]}"
        quantities.findings.note(f"chi_1 and chi_2 {how}")
        return found
    aligned = {f"chi_{body}": _aligned_spin(quantities, body) for body in "12"}
    return {name: values for name, values in aligned.items() if values is not None}


def _aligned_spin(quantities: Quantities, body: str) -> Array | None:
    """The z component, or else bilby's `chi_1`, or else the size times the cosine of the tilt."""
    given = quantities.given
    along, chi, size, tilt = (f"{part}_{body}" for part in ("spin_z", "chi", "a", "tilt"))
    is_gwfast = [each.column.heading for each in given[chi]] == [f"chi{body}"]
    if is_gwfast and given[tilt] and not given[size]:  # beside a tilt, its chi1 is the size
        parts = [along] if given[along] else [chi, tilt]
    else:
        parts = next(([name] for name in (along, chi) if given[name]), [size, tilt])
    first, *angles = map(quantities.read, parts)
    if not first:
        return None
    values, headings = first.values, first.headings
    for angle in filter(None, angles):
        values, headings = values * np.cos(angle.values), headings + angle.headings
    quantities.refuse_blanks(values, *parts)
    if headings != (chi,):
        quantities.findings.note(f"{chi} from {' and '.join(headings)}")
    return values
