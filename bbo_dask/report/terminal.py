"""The short tables that the commands print."""

import json
import math
from collections.abc import Sequence

import xarray as xr

from bbo_dask.report.content import mission_text, search_notes

_LISTED_BINARIES = 12
ERRORS = {
    "omega_raw": "omega_raw_sigma",
    "omega_sub": "omega_sub_sigma",
    "omega_hat": "omega_sigma",
}


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Rows of equally many cells, in columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join(lines)


def run_table(result: xr.DataTree) -> str:
    def show(name: str, error: str = "") -> str:
        spread = f" ± {result[error].item():.3g}" if error else ""
        value = result[name].item()
        return f"{value:.4g}{spread}" if isinstance(value, float) else str(value)

    def scored(text: str, name: str, error: str = "") -> str:
        """Words on a number that needs the truth."""
        return text.format(show(name, error)) if name in result else ""

    mission = mission_text(json.loads(result.attrs["config"]))
    notes = {
        "omega_hat": "Ω after subtraction and projection",
        "omega_hat_corrected": "the same, less what the search has missed"
        + scored(", estimated as {}", "omega_missed_estimate", "omega_missed_sigma"),
        "omega_sub": "Ω after subtraction alone",
        "omega_raw": "Ω before subtraction",
        "c_total": "all data" + scored("; expected {}", "c_expected", "c_sigma"),
        "c_cbc": "foreground alone",
        "c_sub": "foreground, subtracted",
        "c_proj": "foreground, projected" + scored("; mimics Ω = {}", "omega_residual"),
        "n_selected": f"binaries projected, of {show('n_binaries')}",
        "n_candidates": "from the search"
        + scored("; {} true", "n_found")
        + scored(", {} false", "n_false"),
        "n_missed": "binaries missed" + scored("; they mimic Ω = {}", "omega_missed"),
        "noise_ratio": "measured noise power over the model's",
        "snr_mission": f"forecast for {mission}",
        "omega_min": f"Ω that reaches SNR 5 in {mission}",
    }
    if "noise_ratio" in result and math.isnan(result["noise_ratio"]):
        notes["noise_ratio"] = "not measured, since the background hides the noise"
    # A strong background's own variance counts.
    if "snr_mission_full" in result and result["snr_mission_full"] < 0.99 * result["snr_mission"]:
        notes["snr_mission"] += ", against the instrument's noise alone"
        notes["snr_mission_full"] = f"forecast for {mission}, with the background's own variance"
        notes["omega_min"] = notes.pop("omega_min")
    optional = {
        "n_unresolved": "binaries left in the data" + scored("; their C is {}", "c_unresolved"),
        "omega_unresolved": "their Ω, which omega_hat includes; σ is " + show("omega_sigma"),
        "excess_snr": "loudest excess power in the cleaned data",
        "fit_iterations": f"last step {show('fit_rms_step')} σ",
        "projection_iterations": f"last residual {show('projection_residual')}",
    }
    notes |= {key: note for key, note in optional.items() if key in result and result[key].item()}
    errors = ERRORS | {"omega_hat_corrected": "omega_sigma_corrected"}
    rows = [(key, show(key, errors.get(key, "")), notes[key]) for key in notes if key in result]
    law = result.children.get("measured")
    if law is not None and abs(law["amplitude"]) > 3 * law["amplitude_sigma"]:
        slope = f"{law['slope'].item():.3g} ± {law['slope_sigma'].item():.2g}"
        rows.append(("slope", slope, "of the power law that fits the measured spectrum best"))
    parts = [aligned(rows), result.attrs.get("omega_meaning"), _population_table(result)]
    return "\n".join(filter(None, parts))


def _population_table(result: xr.DataTree) -> str:
    if "populations" not in result.children:
        return ""
    table = result["populations"].to_dataset().to_pandas()
    return "\n" + table.reset_index().to_string(index=False, float_format="{:.3g}".format)


def search_table(candidates: xr.Dataset) -> str:
    count, (low, high) = candidates.sizes["binary"], candidates.attrs["frequencies"]
    lines = [f"{count} candidate{'s' * (count != 1)} between {low:.4g} and {high:.4g} Hz"]
    digits = {"binary": 9, "middle_frequency": 7, "mass_1": 4, "mass_2": 4, "snr": 4}
    digits["false_alarm_rate"] = 2
    first = candidates.isel(binary=slice(_LISTED_BINARIES))
    columns = [[f"{each:.{n}g}" for each in first[name].to_numpy()] for name, n in digits.items()]
    if count:
        lines.append(aligned([list(digits), *zip(*columns, strict=True)]))
    if count > _LISTED_BINARIES:
        lines.append(f"and {count - _LISTED_BINARIES} more in candidates.csv")
    return "\n".join(filter(None, [*lines, search_notes(candidates)]))


def fisher_table(result: xr.Dataset) -> str:
    shown = ["luminosity_distance", "ecliptic_latitude", "ecliptic_longitude", "iota"]
    first = result.isel(binary=slice(_LISTED_BINARIES)).sel(parameter=shown)
    rows = [["binary", "snr", "σ distance/Mpc", "σ latitude", "σ longitude", "σ iota", "status"]]
    for binary, (snr, sigma, status) in enumerate(
        zip(*(first[name].to_numpy() for name in ("snr", "sigma", "status")), strict=True)
    ):
        errors = (f"{each:.3g}" for each in sigma)
        rows.append([str(binary), f"{snr:.5g}", *errors, str(status)])
    lines = [aligned(rows)]
    if more := result.sizes["binary"] - first.sizes["binary"]:
        lines.append(f"and {more} more in fisher.csv")
    if "information_lost" in result:
        lines.append(f"information lost to overlaps: {result['information_lost'].item():.3g}")
    return "\n".join(lines)
