"""The columns of a catalog."""

from bbo_dask.variables import Variable

CATALOG_VARIABLES = {
    "binary": Variable("1", "row of the catalog, from 0"),
    "mass_1": Variable("solar_mass", "redshifted mass of the first body"),
    "mass_2": Variable("solar_mass", "redshifted mass of the second body"),
    "luminosity_distance": Variable("Mpc", "luminosity distance"),
    "ecliptic_latitude": Variable("rad", "ecliptic latitude"),
    "ecliptic_longitude": Variable("rad", "ecliptic longitude"),
    "psi": Variable("rad", "polarisation angle about the ecliptic pole"),
    "iota": Variable("rad", "inclination"),
    "phase": Variable("rad", "gravitational-wave phase at coalescence"),
    "coalescence_time": Variable("s", "coalescence time from the start of the observation"),
}
OPTIONAL_VARIABLES = {
    "chi_1": Variable("1", "spin of the first body along the orbital angular momentum"),
    "chi_2": Variable("1", "spin of the second body along the orbital angular momentum"),
    "eccentricity": Variable("1", "eccentricity at a GW frequency of 0.2 Hz"),
    **{
        f"chi_{body}{axis}": Variable("1", f"spin of the {name} body along LAL's {axis} at 0.2 Hz")
        for body, name in ((1, "first"), (2, "second"))
        for axis in "xy"
    },
    "phase_term": Variable("1", "coefficient of a further term of the phase"),
    "phase_term_order": Variable("1", "its post-Newtonian order; -1 for dipole radiation"),
}
