"""What a report is made of, and how it writes numbers. All text here is plain, never markup."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from bbo_dask.constants import MISSION_DURATION

if TYPE_CHECKING:  # the terminal's tables need no matplotlib
    import xarray as xr
    from matplotlib.figure import Figure

Settings = dict[str, Any]  # the configuration, as a result file stores it


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""


class Plate(NamedTuple):
    """A figure with its words; `name` is the stem of its files."""

    name: str
    title: str
    caption: str
    figure: "Figure"


class Report(NamedTuple):
    title: str
    answer: str
    detail: str
    parts: Sequence[Table | Plate]


def number(value: Any, digits: int = 3) -> str:
    """`digits` significant digits, and all of a whole part below 1e5."""
    value = float(value)
    if math.isnan(value):
        return "n/a"
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if 10**digits <= abs(value) + 0.5 < 1e5:
        return f"{value:.0f}"
    mantissa, _, exponent = f"{value:.{digits}g}".partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa


def measured(value: Any, error: Any) -> str:
    """A value to the second digit of its error, which may be unknown."""
    value, error = float(value), float(error)
    if not (math.isfinite(value) and 0 < error < math.inf):
        return number(value)
    last = math.floor(math.log10(error)) - 1
    exponent = math.floor(math.log10(max(abs(value), error)))
    if -3 < exponent < 5:
        return f"{value:z.{max(0, -last)}f} ± {error:.{max(0, -last)}f}"
    scale, places = 10.0**exponent, exponent - last
    return f"({value / scale:z.{places}f} ± {error / scale:.{places}f})e{exponent}"


def binaries(count: Any) -> str:
    return f"{int(count):,} {'binary' if count == 1 else 'binaries'}"


def mission_text(settings: Settings) -> str:
    """The duration that forecasts refer to, which older results do not store."""
    return f"{number(settings['observation'].get('mission', MISSION_DURATION))} s"


def band_text(settings: Settings) -> str:
    low, high = settings["correlation"]["band"]
    return f"{low:g}–{high:g} Hz"


def meaning_text(result: Any, settings: Settings) -> str:
    """Words on what Ω means if the background is not flat, or else nothing."""
    stored = result.attrs.get("omega_meaning")
    return f" {stored}" if stored else slope_text(settings)


def slope_text(settings: Settings) -> str:
    """`meaning_text` for a file that does not store it."""
    background = settings["background"]
    if not background["spectral_index"]:
        return ""
    return (
        f" Ω is quoted at {background['reference_frequency']:g} Hz, for a spectrum of slope "
        f"{background['spectral_index']:g}."
    )


def warning_table(result: Any) -> list[Table]:
    """The warnings that a result has stored, if any."""
    lines = result.attrs.get("warnings", "").splitlines()
    return [Table("Warnings", ("Warning",), [(line,) for line in lines])] if lines else []


def search_notes(candidates: "xr.Dataset") -> str:
    """Sentences on how many of a search's `candidates` are doubtful, and on what it has missed."""
    notes = []
    if "trusted" in candidates and (doubtful := int((candidates["trusted"] == 0).sum())):
        notes.append(f"The errors of {doubtful:,} may not hold; see the column `trusted`.")
    if (omega := candidates.attrs.get("omega_missed_estimate")) is not None:
        missed = measured(omega, candidates.attrs["omega_missed_sigma"])
        notes.append(f"What the search has missed is estimated to mimic Ω = {missed}.")
    return " ".join(notes)
