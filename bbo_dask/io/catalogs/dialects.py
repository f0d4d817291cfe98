"""The columns that a catalog may have, as data: their names, meanings and units."""

import math
import re
import unicodedata
from typing import NamedTuple

from bbo_dask.constants import YEAR
from bbo_dask.sources.cosmology import FARTHEST_REDSHIFT


class Kind(NamedTuple):
    """The units that a column may declare, and its range in the native one."""

    units: dict[str, float]
    low: float
    high: float
    rule: str
    period: float | None = None


def _units(factors: dict[str, float]) -> dict[str, float]:
    return {name: factor for names, factor in factors.items() for name in names.split()}


def _angle(low: float, high: float, interval: str, period: float | None = None) -> Kind:
    rounding = 2e-3  # lets 1.571 and 6.284 through
    rule = f"should lie in {interval} rad"
    return Kind(ANGLE_UNITS, low - rounding, high + rounding, rule, period)


ANGLE_UNITS = _units({"rad radian radians": 1.0, "deg degree degrees °": math.pi / 180})
_POSITIVE = 1e-30
MASS = Kind(
    _units({"msun msol solarmass solarmasses solmass m☉ m⊙": 1.0}),
    _POSITIVE,
    1e12,
    "should be a positive mass in solar masses",
)
DISTANCE = Kind(
    _units({"mpc megaparsec": 1.0, "gpc gigaparsec": 1e3, "kpc": 1e-3, "pc parsec": 1e-6}),
    _POSITIVE,
    1e18,
    "should be a positive distance in Mpc (dL: in Gpc)",
)
TIME = Kind(
    _units({"s sec second seconds gps gpss": 1.0, "d day days": 86400, "yr year years": YEAR}),
    -1e20,
    1e20,
    "should be a time in s",
)
FREQUENCY = Kind({"hz": 1.0, "mhz": 1e-3}, 1e-6, 1e5, "should be a positive frequency in Hz")
NANOSECONDS = Kind({"ns": 1.0}, -1e9, 1e9, "should be a part of a second, in ns")
REDSHIFT = Kind({"redshift": 1.0}, 0, FARTHEST_REDSHIFT, "should be a redshift of 0 or more")
COSINE = Kind({}, -1, 1, "should be a cosine, in [−1, 1]")
MASS_RATIO = Kind({}, _POSITIVE, 1 + 1e-9, "is mass_2/mass_1 and should lie in (0, 1]")
EITHER_RATIO = Kind({}, _POSITIVE, 1 / _POSITIVE, "should be a positive mass ratio")
ETA = Kind({}, _POSITIVE, 0.25 + 1e-7, "is m1·m2/(m1 + m2)² and should lie in (0, 0.25]")
SPIN = Kind({}, -1, 1, "should be a dimensionless spin, in [−1, 1]")
ECCENTRICITY = Kind({}, 0, 1 - 1e-9, "should be an eccentricity, in [0, 1)")
NUMBER = Kind({}, -1e30, 1e30, "should be a number")
LATITUDE = _angle(-math.pi / 2, math.pi / 2, "[−π/2, π/2]")
COLATITUDE = _angle(0, math.pi, "[0, π]")
LONGITUDE = _angle(-math.tau, math.tau, "[−2π, 2π]", math.tau)
POLARISATION = LONGITUDE._replace(period=math.pi)
PHASE = _angle(-2 * math.tau, 2 * math.tau, "[−4π, 4π]", math.tau)


class Meaning(NamedTuple):
    """What a column holds. `form` tells how it differs from the quantity itself."""

    quantity: str
    kind: Kind
    form: str = ""


NATIVE = (
    "mass_1",
    "mass_2",
    "luminosity_distance",
    "ecliptic_latitude",
    "ecliptic_longitude",
    "psi",
    "iota",
    "phase",
    "coalescence_time",
)

MASS_QUANTITIES = ("mass_1", "mass_2", "chirp_mass", "total_mass", "mass_ratio", "eta")

# One line for each meaning: its names, then what they hold.
_NAMES = {
    "mass_1 mass1 m1": Meaning("mass_1", MASS),
    "mass_2 mass2 m2": Meaning("mass_2", MASS),
    "chirp_mass Mc mchirp": Meaning("chirp_mass", MASS),
    "total_mass mtotal mtot": Meaning("total_mass", MASS),
    "mass_1_detector mass_1_det m1_detector m1_det": Meaning("mass_1", MASS, "detector"),
    "mass_2_detector mass_2_det m2_detector m2_det": Meaning("mass_2", MASS, "detector"),
    "chirp_mass_detector Mc_det": Meaning("chirp_mass", MASS, "detector"),
    "mass_1_source srcmass1 m1_src m1_source": Meaning("mass_1", MASS, "source"),
    "mass_2_source srcmass2 m2_src m2_source": Meaning("mass_2", MASS, "source"),
    "chirp_mass_source srcmchirp Mc_src Mc_source mchirp_source": Meaning(
        "chirp_mass", MASS, "source"
    ),
    "total_mass_source srcmtotal srcmtot mtot_source": Meaning("total_mass", MASS, "source"),
    "mass_ratio": Meaning("mass_ratio", MASS_RATIO),
    "q": Meaning("mass_ratio", EITHER_RATIO),
    "eta symmetric_mass_ratio": Meaning("eta", ETA),
    "redshift z z_merg z_merger": Meaning("redshift", REDSHIFT),
    "luminosity_distance distance d_luminosity": Meaning("distance", DISTANCE),
    "dL": Meaning("distance", DISTANCE, "Gpc"),
    "ecliptic_latitude eclipticlatitude": Meaning("latitude", LATITUDE),
    "ecliptic_longitude eclipticlongitude": Meaning("longitude", LONGITUDE),
    "ra right_ascension": Meaning("ra", LONGITUDE),
    "dec declination": Meaning("dec", LATITUDE),
    "longitude": Meaning("ra", LONGITUDE, "sim_inspiral"),
    "latitude": Meaning("dec", LATITUDE, "sim_inspiral"),
    "phi": Meaning("ra", LONGITUDE),
    "theta": Meaning("dec", COLATITUDE, "colatitude"),
    "psi polarization polarisation": Meaning("psi", POLARISATION),
    "iota inclination": Meaning("iota", LONGITUDE),
    "cos_iota": Meaning("iota", COSINE, "cosine"),
    "theta_jn thetaJN": Meaning("theta_jn", LONGITUDE),
    "cos_theta_jn": Meaning("theta_jn", COSINE, "cosine"),
    "phase": Meaning("phase", PHASE, "by sky"),
    "Phicoal": Meaning("phase", PHASE),
    "coa_phase": Meaning("phase", PHASE, "orbital"),
    "coalescence_time": Meaning("time", TIME),
    "geocent_time tGPS tc gps_time time_geocenter GPS": Meaning("time", TIME, "GPS"),
    "geocent_end_time": Meaning("time", TIME, "GPS seconds"),
    "geocent_end_time_ns": Meaning("nanoseconds", NANOSECONDS),
    "start_frequency f_start f0": Meaning("start_frequency", FREQUENCY),
    "chi_1": Meaning("chi_1", SPIN),
    "chi_2": Meaning("chi_2", SPIN),
    "spin1z chi1z s1z": Meaning("spin_z_1", SPIN),
    "spin2z chi2z s2z": Meaning("spin_z_2", SPIN),
    "a_1 spin1_a spin1_magnitude": Meaning("a_1", SPIN),
    "a_2 spin2_a spin2_magnitude": Meaning("a_2", SPIN),
    "tilt_1 spin1_polar spin1_polar_angle": Meaning("tilt_1", COLATITUDE),
    "tilt_2 spin2_polar spin2_polar_angle": Meaning("tilt_2", COLATITUDE),
    "cos_tilt_1": Meaning("tilt_1", COSINE, "cosine"),
    "cos_tilt_2": Meaning("tilt_2", COSINE, "cosine"),
    "chi_1x spin1x s1x": Meaning("chi_1x", SPIN),
    "chi_1y spin1y s1y": Meaning("chi_1y", SPIN),
    "chi_2x spin2x s2x": Meaning("chi_2x", SPIN),
    "chi_2y spin2y s2y": Meaning("chi_2y", SPIN),
    "phi_1 spin1_azimuthal": Meaning("phi_1", LONGITUDE),
    "phi_2 spin2_azimuthal": Meaning("phi_2", LONGITUDE),
    "phi_12": Meaning("phi_12", LONGITUDE),
    "phi_jl": Meaning("phi_jl", LONGITUDE),
    "chiS": Meaning("chi_s", SPIN),
    "chiA": Meaning("chi_a", SPIN),
    "chi_eff": Meaning("chi_eff", SPIN),
    "eccentricity": Meaning("eccentricity", ECCENTRICITY),
    "ecc": Meaning("eccentricity", ECCENTRICITY, "gwfast"),
    "eccentricity_frequency fRef_ecc": Meaning("eccentricity_frequency", FREQUENCY),
    "phase_term": Meaning("phase_term", NUMBER),
    "phase_term_order": Meaning("phase_term_order", NUMBER),
}
MEANINGS = {name: meaning for names, meaning in _NAMES.items() for name in names.split()}

# The names that tell which tool a catalog comes from.
TOOLS = {
    "bilby/GWFish": "geocent_time theta_jn mass_1_source chirp_mass",
    "gwfast": "dL Mc tGPS Phicoal",
    "PyCBC": "tc coa_phase polarization srcmass1",
    "LIGO": "geocent_end_time gps_time time_geocenter",
}

_UNMODELLED = re.compile(
    r"spin.*|s[12][xyz]|a[12]|chi([12].*|eff|p|s|a)|(cos)?tilt[12]|phi(12|jl|1|2)"
    r"|(delta)?lambda([12]|tilde)|deltalambda|ecc|eccentricity|e0|dquadmon[12]|phaseterm(order)?"
)
# Headings that may hold an effect, under a name that is not listed above.
LOOKALIKES = {
    "spins": re.compile(r"(spin|chi(?!rp|sq|p$)|xeff)(?!.*([xy]|inplane|perp)$).*"),
    "eccentricity": re.compile(r"(log(10)?)?(e(\d+(hz)?|ref|init)?|ecc.*)|.*eccentricity"),
    "precession": re.compile(r"chip|(spin|chi).*([xy]|inplane|perp)|(cos)?tilt[12]"),
    "phase_term": re.compile(r"dipole.*|ppe.*|dchi.*"),
}
_INDEX = re.compile(r"(unnamed\d*|index|binary)?")
_BRACKETED_UNIT = re.compile(r"(.+?)\s*[(\[/]\s*([^()\[\]]*?)\s*[)\]]?")
_TRAILING_UNIT = re.compile(r"(.+)[_ ](\S+)")
_LONGEST_NAME = 80
_NO_UNIT = ("", "1", "none", "dimensionless", "unitless")


def plain(name: str) -> str:
    """A name or unit without case, spaces and punctuation."""
    return re.sub(r"[^\w°☉⊙]|_", "", unicodedata.normalize("NFKC", name).lower())


_BY_PLAIN_NAME = {plain(name): meaning for name, meaning in MEANINGS.items()}


def recognize(heading: str) -> tuple[Meaning, str] | None:
    """The meaning and declared unit of a heading such as "Mass 1", "ra [deg]" or "dec_deg"."""
    if len(heading) > _LONGEST_NAME:
        return None
    heading = unicodedata.normalize("NFKC", heading).strip()
    if meaning := _BY_PLAIN_NAME.get(plain(heading)):
        return meaning, ""
    name, unit = without_unit(heading)
    meaning = _BY_PLAIN_NAME.get(plain(name))
    if meaning and unit_in(heading, meaning.kind) == unit:
        return meaning, unit
    return None


def without_unit(heading: str) -> tuple[str, str]:
    """A heading's name, and the part that may be its unit."""
    heading = heading[:_LONGEST_NAME]
    parts = _BRACKETED_UNIT.fullmatch(heading) or _TRAILING_UNIT.fullmatch(heading)
    return (parts[1], parts[2]) if parts else (heading, "")


def unit_in(heading: str, kind: Kind) -> str:
    """The unit in a heading: anything in brackets, or a last word that is one of `kind`."""
    unit = without_unit(heading)[1]
    is_bracketed = _BRACKETED_UNIT.fullmatch(heading[:_LONGEST_NAME])
    return unit if is_bracketed or plain(unit) in kind.units else ""


def is_no_unit(text: str) -> bool:
    """Whether a declared unit only says that there is none."""
    return text.strip("[]() -–—−_.\"'").lower() in _NO_UNIT


def unit_factor(unit: str, kind: Kind) -> float | None:
    """What turns `unit` into the native one, if it is known."""
    if "MHz" in unit:  # only its case tells it from mHz
        return None
    return kind.units.get(plain(unit))


def is_unit(text: str) -> bool:
    """Whether a cell of a row below the header names a unit, or none."""
    kinds = (meaning.kind for meaning in _NAMES.values())
    return is_no_unit(text) or any(plain(text) in kind.units for kind in kinds)


def is_unmodelled(heading: str) -> bool:
    """Whether a column holds spins, tides or eccentricity."""
    return bool(_UNMODELLED.fullmatch(plain(heading)))


def is_index(heading: str) -> bool:
    """Whether a column only numbers the rows."""
    return bool(_INDEX.fullmatch(plain(heading)))
