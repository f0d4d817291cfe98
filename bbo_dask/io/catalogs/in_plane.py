"""A catalog's spins in the orbit's plane: Cartesian, or as magnitudes and angles.

All are taken to hold at a GW frequency of 0.2 Hz, in LAL's frame: z is along the orbit's axis, and
the line of sight has the inclination ι and the azimuth π/2 less the orbital phase.
"""

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.constants import SOLAR_MASS_SECONDS
from bbo_dask.io.catalogs.quantities import Quantities
from bbo_dask.sources.lines import QUOTED_AT
from bbo_dask.sources.precession import Precession, Spins

CARTESIAN = list(Precession.COLUMNS)
QUANTITIES = [*CARTESIAN, "phi_1", "phi_2", "phi_12", "phi_jl"]
_BILBY = ("a_1", "a_2", "tilt_1", "tilt_2", "phi_12", "phi_jl", "theta_jn")
Columns = dict[str, Array]


def needs_iota(quantities: Quantities) -> bool:
    """Whether the table has spins in the plane about the orbit's axis, and that axis's `iota`."""
    given = quantities.given
    return bool(given["iota"]) and any(given[name] for name in (*CARTESIAN, "phi_1", "phi_2"))


def read_in_plane(quantities: Quantities, masses: tuple[Array, Array], phase: Array) -> Columns:
    """The `CARTESIAN` columns, or none; and with bilby's angles, the `iota` that they imply.

    `masses` are redshifted, in M☉, and `phase` is twice the orbital one.
    """
    given, findings = quantities.given, quantities.findings
    if (given["phi_jl"] or given["phi_12"]) and not needs_iota(quantities):
        return _from_bilby(quantities, np.array(masses), phase)
    if not any(given[name] for name in QUANTITIES):
        return {}
    if given["theta_jn"] and not given["iota"]:
        findings.cautions.append(
            f"{findings.origin} has spins about the orbit's axis but no iota, so theta_jn stands "
            "in for it; the two differ by up to the opening angle"
        )
    columns: Columns = {}
    for body in "12":
        names = [f"chi_{body}x", f"chi_{body}y"]
        if given[f"phi_{body}"] and not any(given[name] for name in names):
            size, tilt, azimuth = _needed(quantities, [f"{q}_{body}" for q in ("a", "tilt", "phi")])
            across = size * np.sin(tilt) * np.exp(1j * azimuth)
            columns |= dict(zip(names, (across.real, across.imag), strict=True))
            findings.note(f"{' and '.join(names)} from a magnitude and two angles")
            continue
        for name in names:
            if not given[name]:
                findings.note(f"{name} taken as 0")
            columns[name] = _needed(quantities, [name])[0] if given[name] else 0 * masses[0]
    return columns


def _needed(quantities: Quantities, names: list[str] | tuple[str, ...]) -> list[Array]:
    """The values of quantities that must all be given; NaN for one that is not."""
    findings, found = quantities.findings, []
    if missing := [name for name in names if not quantities.given[name]]:
        findings.obstacles.append(
            f"{findings.origin}: its spins in the plane also need {' and '.join(missing)}; add "
            "what is missing, or give chi_1x, chi_1y, chi_2x and chi_2y"
        )
    for name in names:
        if reading := quantities.read(name):
            quantities.refuse_blanks(reading.values, name)
        found.append(reading.values if reading else np.array([np.nan]))
    return found


def _from_bilby(quantities: Quantities, masses: Array, phase: Array) -> Columns:
    """As LAL's `SimInspiralTransformPrecessingNewInitialConditions` at 0.2 Hz."""
    *values, between, of_orbit, of_sight, _ = np.broadcast_arrays(
        *_needed(quantities, _BILBY), phase
    )
    sizes, tilts = np.array(values[:2]), np.array(values[2:])
    across = sizes * np.sin(tilts) * np.exp(1j * np.outer([0, 1], between))
    shares = masses / masses.sum(axis=0)
    spins = Spins(shares, shares**2 * sizes * np.cos(tilts), shares**2 * across)
    v = np.cbrt(np.pi * QUOTED_AT * SOLAR_MASS_SECONDS * masses.sum(axis=0))
    total = spins.across.sum(axis=0)
    opening = np.arctan2(np.abs(total), spins.axial_momentum(v))
    # The line of sight about J, with the orbit's axis at the azimuth π; and then about that axis.
    x, y = -np.sin(of_sight) * np.sin(of_orbit), -np.sin(of_sight) * np.cos(of_orbit)
    z = np.cos(of_sight)
    x, z = x * np.cos(opening) + z * np.sin(opening), z * np.cos(opening) - x * np.sin(opening)
    azimuth = np.angle(total) + np.arctan2(y, x)
    first, second = across * np.exp(1j * ((np.pi - phase) / 2 - azimuth))
    quantities.findings.note(
        f"iota and the spins in the plane from bilby's angles at {QUOTED_AT} Hz"
    )
    columns = dict(zip(CARTESIAN, (first.real, first.imag, second.real, second.imag), strict=True))
    return columns | {"iota": np.arctan2(np.hypot(x, y), z)}


def check_sizes(quantities: Quantities, columns: Columns) -> None:
    """Refuse spins whose three components are together beyond 1."""
    for body in "12":
        parts = [columns.get(f"chi_{body}{axis}", 0) for axis in ("x", "y", "")]
        too_large = np.asarray(sum(np.square(part) for part in parts)) > 1 + 1e-6
        for given in (quantities.given[f"chi_{body}x"] + quantities.given[f"chi_{body}y"])[:1]:
            rule = "gives a spin beyond 1 with its other components"
            quantities.findings.refuse(too_large, given.column, rule)
