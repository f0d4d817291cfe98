"""The short tables that the commands print."""

from collections.abc import Sequence

import xarray as xr

_LISTED_BINARIES = 12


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

    rows = [
        ("omega_hat", show("omega_hat", "omega_sigma"), "Ω after subtraction and projection"),
        ("omega_sub", show("omega_sub", "omega_sub_sigma"), "Ω after subtraction alone"),
        ("omega_raw", show("omega_raw", "omega_raw_sigma"), "Ω before subtraction"),
        ("c_total", show("c_total"), f"all data; expected {show('c_expected', 'c_sigma')}"),
        ("c_cbc", show("c_cbc"), "foreground alone"),
        ("c_sub", show("c_sub"), "foreground, subtracted"),
        ("c_proj", show("c_proj"), f"foreground, projected; mimics Ω = {show('omega_residual')}"),
        ("n_selected", show("n_selected"), f"binaries projected, of {show('n_binaries')}"),
        ("snr_mission", show("snr_mission"), "forecast for 1e8 s"),
        ("omega_min", show("omega_min"), "Ω that reaches SNR 5 in 1e8 s"),
    ]
    optional = [
        ("n_unresolved", f"binaries left in the data; their C is {show('c_unresolved')}"),
        ("fit_iterations", f"last step {show('fit_rms_step')} σ"),
        ("projection_iterations", f"last residual {show('projection_residual')}"),
    ]
    return aligned(rows + [(key, show(key), note) for key, note in optional if result[key].item()])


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


def sensitivity_table(result: xr.Dataset) -> str:
    observed = f"in {result['duration'].item():g} s"
    rows = [
        (name, f"{result[name].item():.4g}", note)
        for name, note in [
            ("omega_min", "Ω that reaches SNR 5 in 1e8 s"),
            ("snr_mission", "of the configured background in 1e8 s"),
            ("omega_min_observation", f"Ω that reaches SNR 5 {observed}"),
            ("snr", f"of the configured background {observed}"),
        ]
    ]
    for power, length in result["best_arm_length"].to_series().items():
        omega = result["best_omega_min"].sel(received_power=power).item()
        note = f"received power {power}; omega_min {omega:.3g}"
        rows.append(("best_arm_length", f"{length:.3g} m", note))
    return aligned(rows)
