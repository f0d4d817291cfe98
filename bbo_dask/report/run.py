"""The report on one run."""

import math
from collections.abc import Iterator

import xarray as xr

from bbo_dask.report import drawing
from bbo_dask.report.catalog import snr_plates, status_table
from bbo_dask.report.checks import check_parts, checks_text
from bbo_dask.report.content import (
    Plate,
    Report,
    Settings,
    Table,
    band_text,
    binaries,
    meaning_text,
    measured,
    mission_text,
    number,
    warning_table,
)
from bbo_dask.report.estimates import STAGES, stage_estimates, stage_plate
from bbo_dask.report.measured import data_checks, spectrum_plate
from bbo_dask.report.search import correction_text, score_text, search_parts
from bbo_dask.report.spectra import spectrum_plates
from bbo_dask.variables.run import ROOT_VARIABLES

_POPULATIONS = {"bns": "Neutron stars", "nsbh": "Mixed pairs", "bbh": "Black holes"}


def run_report(result: xr.DataTree, settings: Settings) -> Report:
    """On `run`, or on `analyze`, which knows no truth."""
    values = {str(name): each.item() for name, each in result.data_vars.items()}
    scored, catalog = "c_cbc" in values, result["catalog"].to_dataset()
    omega = result.attrs.get("omega_injected", settings["background"]["omega"] if scored else None)
    estimate, error = result["omega_hat"].item(), result["omega_sigma"].item()
    answer = (
        f"The {'analysis' if omega is None else 'run'} measures Ω = {measured(estimate, error)} in "
        f"{number(settings['observation']['duration'])} s"
    )
    if omega is not None:
        answer += f", {abs(estimate - omega) / error:.1f}σ from the injected {number(omega)}"
    detail = (
        f"{_foreground_text(values, settings) if scored else _candidates_text(values, settings)}"
        f"{correction_text(values)} With no foreground left, {mission_text(settings)} would detect "
        f"Ω = {number(values['omega_min'])} at SNR 5."
        f"{_forecast_text(values)}{meaning_text(result, settings)}"
    )
    parts: list[Table | Plate] = [*warning_table(result)]
    if values["n_binaries"]:
        root = result.to_dataset()
        parts += [_stage_table(root, omega), stage_plate({omega: root}, "The estimate.")]
    if "populations" in result.children:
        parts.append(_population_table(result["populations"].to_dataset()))
    if "candidates" in result.children:
        parts += search_parts(result, settings)
    if "measured" in result.children:
        parts.append(spectrum_plate(result, settings))
    if "checks" in result.children:
        detail += f" {checks_text(result['checks'].to_dataset())}"
        parts += check_parts(result["checks"].to_dataset())
    if not scored:
        parts += data_checks(result, settings)
    parts += spectrum_plates(result["spectra"].to_dataset(), settings, omega if scored else None)
    parts += _start_frequencies(catalog, settings)
    parts += snr_plates(catalog)
    parts += _convergence(result["solver"].to_dataset(), settings)
    if values["n_binaries"]:
        parts.append(status_table(catalog))
    rows = [
        (
            name,
            str(values[name]) if isinstance(values[name], int) else number(values[name], 4),
            v.long_name,
        )
        for name, v in ROOT_VARIABLES.items()
        if name in values
    ]
    parts.append(Table("All numbers", ("Name", "Value", "Meaning"), rows))
    return Report(
        "an analysis of data" if omega is None else "one run", f"{answer}.", detail, parts
    )


def _forecast_text(values: dict[str, float]) -> str:
    if values.get("snr_mission_full", math.inf) >= 0.99 * values.get("snr_mission", 0):
        return ""
    return (
        f" The injected background would reach SNR {number(values['snr_mission_full'])}, or "
        f"{number(values['snr_mission'])} if its own variance is left out."
    )


def _candidates_text(values: dict[str, float], settings: Settings) -> str:
    noise = f"whose noise power is {number(values['noise_ratio'])} times the model's"
    if math.isnan(values["noise_ratio"]):
        noise = "in which the background hides the noise"
    return (
        f"The candidates are {binaries(values['n_binaries'])}, of which {values['n_selected']:,} "
        f"are projected out of {band_text(settings)}. The error comes from the data, {noise}."
    )


def _foreground_text(values: dict[str, float], settings: Settings) -> str:
    if not values["n_binaries"]:
        return "There is no foreground."
    text = f"The foreground has {binaries(values['n_binaries'])}"
    if values["n_selected"]:
        text += (
            f". Subtraction takes its correlation in {band_text(settings)} from "
            f"{number(values['c_cbc'])} to {number(values['c_sub'])}, and projecting out "
            f"{binaries(values['n_selected'])} to {number(values['c_proj'])}, which mimics "
            f"Ω = {number(values['omega_residual'])}."
        )
    else:
        text += f", and none is projected out of {band_text(settings)}."
    if values["n_unresolved"]:
        text += (
            f" The SNR threshold leaves {binaries(values['n_unresolved'])} in the data, with a "
            f"correlation of {number(values['c_unresolved'])}."
        )
    if "n_found" in values:
        return f"{text} {score_text(values)}"
    return f"{text} There was no search: the fits start from the injected binaries."


def _stage_table(values: xr.Dataset, omega: float | None) -> Table:
    if omega is None or "c_cbc" not in values:
        estimates = map(measured, *stage_estimates(values))
        return Table("Estimates", ("Stage", "Ω"), list(zip(STAGES, estimates, strict=True)))
    foreground = (number(values[name]) for name in ("c_cbc", "c_sub", "c_proj"))
    rows = [
        (stage, measured(estimate, error), f"{(estimate - omega) / error:+.1f}σ", correlation)
        for stage, estimate, error, correlation in zip(
            STAGES, *stage_estimates(values), foreground, strict=True
        )
    ]
    note = (
        f"C of all data after projection is {number(values['c_total'])}; the injected background "
        f"should give {measured(values['c_expected'], values['c_sigma'])}."
    )
    return Table("Estimates", ("Stage", "Ω", "Off by", "C of the foreground"), rows, note)


def _population_table(populations: xr.Dataset) -> Table:
    headings = {
        "n_binaries": "Binaries",
        "n_selected": "Projected",
        "n_unresolved": "Left in the data",
        "omega_raw": "Ω before subtraction",
        "omega_residual": "Ω after projection",
    }
    shown = [name for name in headings if name in populations]
    rows = [
        (_POPULATIONS[name], *(f"{v:,}" if isinstance(v, int) else number(v) for v in values))
        for name, *values in populations[shown].to_pandas().itertuples()
    ]
    return Table("Populations", ("Population", *map(headings.__getitem__, shown)), rows)


def _start_frequencies(catalog: xr.Dataset, settings: Settings) -> Iterator[Plate]:
    start, selected = catalog["start_frequency"].to_numpy(), catalog["selected"].to_numpy()
    seen = start > 0
    if not seen.any():
        return
    figure, axes = drawing.chart("Start frequency (Hz)", "Binaries per bin", "x", 3.4)
    drawing.shade_band(axes, settings["correlation"]["band"])
    sets = {"not projected": start[seen & ~selected], "projected": start[seen & selected]}
    drawing.log_histogram(axes, sets)
    drawing.legend(figure)
    caption = (
        f"The gravitational-wave frequency at t = 0 of {binaries(seen.sum())}, in bins of equal "
        "logarithmic width."
    )
    yield Plate("start_frequencies", "Start frequencies", caption, figure)


def _convergence(solver: xr.Dataset, settings: Settings) -> Iterator[Plate]:
    residual = solver["residual"].to_numpy()
    if not (residual > 0).any():
        return
    figure, axes = drawing.chart("Iteration", "Relative residual", "y", 3.2)
    axes.plot(solver["iteration"], residual, marker="o", label="residual", **drawing.line(0))
    axes.axhline(settings["projection"]["tolerance"], label="tolerance", **drawing.line(1))
    axes.set_xlim(0, len(residual) + 1)
    axes.locator_params(axis="x", integer=True)
    drawing.legend(figure)
    caption = (
        "The largest residual of the matrix-free projection, relative to its right-hand side. "
        f"It ends at {number(residual[-1])}."
    )
    yield Plate("solver", "Convergence of the projection", caption, figure)
