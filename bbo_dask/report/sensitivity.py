"""The report on a sensitivity forecast."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bbo_dask.arrays import Array
from bbo_dask.report import drawing
from bbo_dask.report.content import Plate, Report, Settings, Table, band_text, number, slope_text
from bbo_dask.report.drawing import FREQUENCY, line

_POWER = {"fixed": "received power fixed", "inverse-square": "received power ∝ 1/L²"}
_ERROR = " The shading is the Monte Carlo standard error."


def sensitivity_report(tree: xr.DataTree, settings: Settings) -> Report:
    result, omega = tree.to_dataset(), number(settings["background"]["omega"])
    answer = (
        f"In 1e8 s the collocated pair detects Ω = {number(result['omega_min'])} at SNR 5, "
        f"and Ω = {omega} reaches SNR {number(result['snr_mission'])}."
    )
    overlap = settings["overlap"]
    method = "a quadrature over the sky"
    if overlap["method"] == "impulse":
        method = (
            f"impulse responses from {overlap['directions']} random directions, whose Monte Carlo "
            "error scales the whole forecast"
        )
    detail = (
        f"The forecast is for {band_text(settings)}, with no foreground left. γ comes from "
        f"{method}.{slope_text(settings)}"
    )
    rows = [
        ("1e8", number(result["snr_mission"], 4), number(result["omega_min"])),
        (
            number(result["duration"]),
            number(result["snr"], 4),
            number(result["omega_min_observation"]),
        ),
    ]
    parts: list[Table | Plate] = [
        Table("Forecast", ("Duration (s)", f"SNR of Ω = {omega}", "Ω at SNR 5"), rows),
        _integrated_curve(result),
        *_arm_lengths(result, settings["network"]["arm_length"]),
        _overlaps(result),
        *_normalised_overlaps(result),
        _spectra(result, omega),
        *_weights(result),
    ]
    return Report("sensitivity", answer, detail, parts)


def _chart(result: xr.Dataset, y: str, log: str, height: float = 4.0) -> tuple[Figure, Axes]:
    """Axes over all frequencies, with the band shaded."""
    figure, axes = drawing.chart(FREQUENCY, y, log, height)
    drawing.shade_band(axes, (result["band_low"].item(), result["band_high"].item()))
    axes.set_xlim(*result["frequency"].values[[0, -1]])
    return figure, axes


def _gamma(result: xr.Dataset, first: str, second: str) -> Array:
    return result["gamma"].sel(channel_1=first, channel_2=second).to_numpy()


def _integrated_curve(result: xr.Dataset) -> Plate:
    low, high = result["band_low"].item(), result["band_high"].item()
    near = result.sel(frequency=slice(low / 2, high * 2))
    figure, axes = _chart(near, "Ω at SNR 5", "xy")
    times = {"omega_pi": "1e8", "omega_pi_observation": number(result["duration"])}
    for index, (name, time) in enumerate(times.items()):
        axes.plot(near["frequency"], near[name], label=f"T = {time} s", **line(index))
    drawing.span(axes, *axes.get_xlim())
    drawing.legend(figure)
    caption = "A power-law background that touches a curve has SNR 5 in the band in that time."
    return Plate("power_law_integrated", "Power-law-integrated curve", caption, figure)


def _arm_lengths(result: xr.Dataset, configured: float) -> tuple[Table, Plate]:
    figure, axes = drawing.chart("Arm length (km)", "Ω at SNR 5 in 1e8 s", "xy")
    rows = [("as configured", f"{configured / 1e3:,.0f}", number(result["omega_min"]))]
    for index, (power, text) in enumerate(_POWER.items()):
        scan = result.sel(received_power=power)
        best, omega = scan["best_arm_length"].item() / 1e3, scan["best_omega_min"].item()
        axes.plot(scan["arm_length"] / 1e3, scan["scan_omega_min"], label=text, **line(index))
        axes.plot(best, omega, **drawing.marks(index))
        rows.append((f"best, {text}", f"{float(f'{best:.3g}'):,.0f}", number(omega)))
    axes.axvline(configured / 1e3, label="as configured", **line(3))
    drawing.legend(figure, 2)
    note = "Acceleration noise and band stay fixed. A best length at an end of the scan is a bound."
    caption = "The faintest detectable background against the arm length; marks show the best."
    return (
        Table("Best arm length", ("Case", "Arm length (km)", "Ω at SNR 5"), rows, note),
        Plate("arm_length", "Sensitivity against arm length", caption, figure),
    )


def _overlaps(result: xr.Dataset) -> Plate:
    figure, axes = _chart(result, "|γ| (dimensionless)", "xy", 4.6)
    for index, channel in enumerate("AET"):
        first, second = f"{channel}0", f"{channel}1"
        own, shared = _gamma(result, first, first), np.abs(_gamma(result, first, second))
        axes.plot(
            result["frequency"], own, label=f"{first}–{first}", lw=2.6, alpha=0.45, **line(index)
        )
        axes.plot(result["frequency"], shared, label=f"{first}–{second}", lw=1, **line(index))
    top = result["gamma"].max().item()
    axes.set_ylim(1e-16 * top, 10 * top)
    drawing.legend(figure, 4)
    caption = (
        "Thick: each channel's sky-averaged squared transfer function. Thin: the modulus of its "
        "overlap-reduction function with the other collocated detector. A and E nearly coincide."
    )
    return Plate("overlap_functions", "Overlap and transfer functions", caption, figure)


def _normalised_overlaps(result: xr.Dataset) -> Iterator[Plate]:
    frequency, name = result["frequency"].to_numpy(), "Normalised γ"

    def draw(axes: Axes, data: xr.Dataset, variable: str, text: str, index: int = 0) -> None:
        values = data[variable].to_numpy()
        axes.plot(frequency, values, label=text, linewidth=1.1, **line(index))
        if (error := data.get(f"{variable}_error")) is not None:
            colour = line(index)["color"]
            axes.fill_between(
                frequency, values - error, values + error, color=colour, alpha=0.2, linewidth=0
            )

    figure, axes = _chart(result, name, "x", 3.4)
    norm = np.sqrt(_gamma(result, "A0", "A0") * _gamma(result, "A1", "A1"))
    axes.plot(frequency, _gamma(result, "A0", "A1") / norm, label="A0–A1", **line(0))
    drawing.legend(figure)
    caption = "γ between the A channels of the collocated detectors, over √(γ_A0A0 γ_A1A1)."
    yield Plate("overlap_collocated", "Normalised overlap of A0 and A1", caption, figure)

    figure, axes = _chart(result, name, "x", 3.4)
    draw(axes, result, "overlap_eccentric", "A0–E0, e = 0.04")
    reach = 3 * np.nanquantile(np.abs(result["overlap_eccentric"]), 0.8)
    axes.set_ylim(-reach, reach)
    drawing.legend(figure)
    caption = (
        "A and E of one detector, with the triangle distorted by an eccentricity of 0.04. Spikes "
        "at the nulls of the response may leave the frame."
    ) + _ERROR * ("overlap_eccentric_error" in result)
    yield Plate("overlap_eccentric", "Normalised overlap of A0 and E0", caption, figure)

    if "overlap_distant" in result:
        figure, axes = _chart(result, name, "x", 3.4)
        for index, detector in enumerate(result["distant_detector"].values):
            pair = result.sel(distant_detector=detector, channel="A")
            draw(axes, pair, "overlap_distant", f"A0–A{detector}", index)
        drawing.legend(figure)
        caption = f"Detector 0 against the two distant detectors.{_ERROR}"
        yield Plate("overlap_distant", "Normalised overlap with distant detectors", caption, figure)


def _spectra(result: xr.Dataset, omega: str) -> Plate:
    figure, axes = _chart(result, "Amplitude in A0 (1/√Hz)", "xy")
    curves = {"noise_psd": "noise model", "background_psd": f"background, Ω = {omega}"}
    for index, (name, text) in enumerate(curves.items()):
        if (power := result[name].sel(channel="A")).any():
            axes.plot(result["frequency"], np.sqrt(power), label=text, **line(index))
    drawing.legend(figure)
    caption = "One-sided model spectra. TDI cancels signal and noise alike at multiples of c/2L."
    return Plate("background_noise", "Background against noise", caption, figure)


def _weights(result: xr.Dataset) -> Iterator[Plate]:
    frequency = result["frequency"].to_numpy()
    weight, density = result["optimal_filter"], result["snr_squared_density"].to_numpy()

    figure, axes = _chart(result, "Optimal filter Q (Hz)", "x", 3.6)
    for index, pair in enumerate(weight["pair"].values):
        axes.plot(frequency, weight.sel(pair=pair), label=f"{pair[:2]}–{pair[2:]}", **line(index))
    drawing.legend(figure)
    peak = number(frequency[weight.to_numpy()[0].argmax()], 2)
    caption = f"Q = γ S_b / (S_i S_j) of both pairs, for Ω = 1e-15. It peaks at {peak} Hz."
    yield Plate("optimal_filter", "Optimal filter", caption, figure)

    figure, axes = _chart(result, "SNR² per second and hertz", "x", 3.6)
    axes.plot(frequency, density, label="both pairs", **line(0))
    drawing.legend(figure)
    caption = (
        "What one frequency bin adds to SNR², for Ω = 1e-15; the area in the band, times T, is the "
        f"total. It peaks at {number(frequency[density.argmax()], 2)} Hz."
    )
    yield Plate("snr_density", "SNR²(f)", caption, figure)
