"""The report on a search, and on how it fared against the truth."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from bbo_dask.report import drawing
from bbo_dask.report.content import (
    Plate,
    Report,
    Settings,
    Table,
    binaries,
    measured,
    number,
    search_notes,
    warning_table,
)
from bbo_dask.sources.waveform import chirp_mass_and_eta

_LISTED = 30


def search_report(result: xr.DataTree, settings: Settings) -> Report:
    candidates = result.to_dataset()
    count, (low, high) = candidates.sizes["binary"], candidates.attrs["frequencies"]
    answer = (
        f"The search finds {binaries(count)} between {low:.4g} and {high:.4g} Hz in "
        f"{number(settings['observation']['duration'])} s."
    )
    parts = [*warning_table(result), *_candidates(candidates, None, settings)]
    detail = f"{_method_text(candidates, settings)} {search_notes(candidates)}"
    return Report("a search", answer, detail.strip(), parts)


def _method_text(candidates: xr.Dataset, settings: Settings) -> str:
    rounds = int(candidates.attrs["rounds"])
    return (
        f"It scanned {number(candidates.attrs['templates'])} templates "
        f"{'once' if rounds == 1 else f'{rounds} times'}. At its threshold, noise gives at most "
        f"{number(settings['search']['false_alarm_rate'])} false candidates in one observation."
    )


def score_text(values: dict[str, float]) -> str:
    """For a blind run."""
    left, share = values["omega_missed"], math.floor(1e4 * values["power_found"]) / 100
    return (
        f"The search finds {binaries(values['n_found'])}, with {share:g} % "
        f"of the foreground's power in the band. It misses {values['n_missed']:,}, and "
        f"{values['n_false']:,} of its candidates are false. What it leaves mimics "
        f"Ω = {number(left)}, or {left / values['omega_sigma']:z.2f}σ."
    )


def correction_text(values: dict[str, float]) -> str:
    """For a run or an analysis; empty unless its search has estimated what it missed."""
    if "omega_hat_corrected" not in values:
        return ""
    missed = measured(values["omega_missed_estimate"], values["omega_missed_sigma"])
    corrected = measured(values["omega_hat_corrected"], values["omega_sigma_corrected"])
    return (
        f" From the data alone, what the search has missed is estimated to mimic Ω = {missed}. "
        f"Less that, Ω = {corrected}."
    )


def search_parts(result: xr.DataTree, settings: Settings) -> Iterator[Table | Plate]:
    """For a run or an analysis that has searched."""
    catalog, candidates = result["catalog"].to_dataset(), result["candidates"].to_dataset()
    if "candidate" not in catalog:
        yield from _candidates(catalog[["mass_1", "mass_2"]].merge(candidates), None, settings)
        return
    names = "n_found", "n_missed", "n_false", "omega_missed"
    header = "Found", "Missed", "False", "Ω of what was missed"
    row = [number(result[name]) for name in names]
    yield Table("The search", header, [row], _method_text(candidates, settings))
    sought = catalog.isel(
        binary=catalog["sought"].to_numpy() & (catalog["snr_searched"] > 0).values
    )
    missed = sought.isel(binary=(sought["candidate"] < 0).to_numpy())
    yield from _completeness(sought)
    yield from _candidates(candidates, missed, settings)
    if missed.sizes["binary"]:
        yield _missed_table(missed.sortby("snr_searched", ascending=False))


def _chirp_masses(table: xr.Dataset) -> np.ndarray:
    return chirp_mass_and_eta(table["mass_1"].to_numpy(), table["mass_2"].to_numpy())[0]


def _completeness(sought: xr.Dataset) -> Iterator[Plate]:
    snr, found = sought["snr_searched"].to_numpy(), sought["candidate"].to_numpy() >= 0
    if not len(snr):
        return
    octaves = np.floor(2 * np.log2(snr.clip(1))).astype(int)
    places, which, totals = np.unique(octaves, return_inverse=True, return_counts=True)
    shares = np.bincount(which, found) / totals
    # Wilson's interval of one standard deviation, which stays within 0 and 1.
    centre = (shares + 0.5 / totals) / (1 + 1 / totals)
    half = np.sqrt(shares * (1 - shares) / totals + 0.25 / totals**2) / (1 + 1 / totals)
    errors = np.abs([shares - centre + half, centre + half - shares])
    figure, axes = drawing.chart("SNR in the frequencies searched", "Share found", "x", 3.2)
    middles = 2 ** ((places + 0.5) / 2)
    axes.errorbar(middles, shares, errors, **drawing.marks(0))
    drawing.span(axes, middles[0] / 1.5, middles[-1] * 1.5)
    axes.set_ylim(-0.05, 1.05)
    caption = (
        f"The share of the {binaries(len(snr))} in the frequencies searched that have a candidate, "
        "in bins of half an octave, with 68 % intervals."
    )
    yield Plate("completeness", "Completeness", caption, figure)


def _candidates(
    candidates: xr.Dataset, missed: xr.Dataset | None, settings: Settings
) -> Iterator[Table | Plate]:
    count = candidates.sizes["binary"]
    frequency, snr = candidates["middle_frequency"].to_numpy(), candidates["snr"].to_numpy()
    sets = {"candidates": (frequency, snr)}
    if missed is not None:
        true = candidates["true_binary"].to_numpy() >= 0
        sets = {
            "found": (frequency[true], snr[true]),
            "missed": (missed["start_frequency"].to_numpy(), missed["snr"].to_numpy()),
            "false": (frequency[~true], snr[~true]),
        }
    if len(every := np.concatenate([x for x, _ in sets.values()])):
        band = settings["correlation"]["band"]
        figure, axes = drawing.chart(drawing.FREQUENCY, "Network SNR", "xy", 3.6)
        drawing.shade_band(axes, band)
        for index, (name, points) in enumerate(sets.items()):
            size = len(points[0])
            axes.plot(*points, label=f"{name} ({size:,})", **drawing.marks(index, len(every)))
        drawing.span(axes, min(every.min(), band[0]) / 1.1, max(every.max(), band[1]) * 1.1)
        drawing.legend(figure, 4)
        caption = "Each candidate, at its frequency in the middle of its track."
        caption += "" if missed is None else " Missed binaries stand at their frequency at t = 0."
        yield Plate("candidates", "Candidates", caption, figure)
    if count:
        yield _candidate_table(candidates.isel(binary=slice(_LISTED)), count)


def _candidate_table(shown: xr.Dataset, count: int) -> Table:
    def column(name: str) -> np.ndarray:
        return shown[name].to_numpy()

    cells = {
        "Row": map(str, column("binary")),
        "Frequency (Hz)": map(
            measured, column("middle_frequency"), column("sigma_middle_frequency")
        ),
        "Chirp mass (M☉)": map(measured, _chirp_masses(shown), column("sigma_chirp_mass")),
        "SNR": map(number, column("snr")),
        "False-alarm rate": (
            number(r, 2) if r > 1e-99 else "< 1e-99" for r in column("false_alarm_rate")
        ),
    }
    if "trusted" in shown:
        cells["Errors hold"] = ("yes" if each else "no" for each in column("trusted"))
    if "true_binary" in shown:
        cells["True binary"] = (str(row) if row >= 0 else "none" for row in column("true_binary"))
    note = f"The loudest {_LISTED} of {count:,}." if count > _LISTED else ""
    return Table("List of candidates", tuple(cells), list(zip(*cells.values(), strict=True)), note)


def _missed_table(missed: xr.Dataset) -> Table:
    shown, count = missed.isel(binary=slice(_LISTED)), missed.sizes["binary"]
    columns = shown["binary"], shown["start_frequency"], _chirp_masses(shown), shown["snr_searched"]
    rows = [
        (str(int(row)), number(frequency, 6), number(mass, 4), number(snr))
        for row, frequency, mass, snr in zip(*columns, strict=True)
    ]
    header = "Row", "Start frequency (Hz)", "Chirp mass (M☉)", "SNR in the frequencies searched"
    note = f"The loudest {_LISTED} of {count:,}." if count > _LISTED else ""
    return Table("Missed binaries", header, rows, note)
