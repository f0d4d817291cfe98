"""The last task of a run or an analysis: its `Outcome` as the contents of result.nc."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bbo_dask.analysis.estimate import measured_noise
from bbo_dask.analysis.estimate.correlation import Correlator
from bbo_dask.analysis.estimate.omega import (
    PROJECTED,
    RAW,
    SUBTRACTED,
    Estimate,
    SubBands,
    fit_power_law,
)
from bbo_dask.analysis.estimate.outcome import Outcome
from bbo_dask.analysis.fit.selection import FINDABLE_LINE_SNR, FINDABLE_SNR, loud_enough
from bbo_dask.arrays import Array, ratio
from bbo_dask.constants import REFERENCE_OMEGA
from bbo_dask.forecast.snr import Forecast, forecast
from bbo_dask.graph.data.simulated import Experiment
from bbo_dask.graph.plan import Plan
from bbo_dask.instrument.network import Channels
from bbo_dask.signals import status
from bbo_dask.signals.mimicry import binaries_correlation, in_band
from bbo_dask.signals.templates import line_powers
from bbo_dask.simulation import scoring
from bbo_dask.simulation.injection import Injection
from bbo_dask.simulation.linear_fit import shortened
from bbo_dask.sources.binaries import FitCoordinates, SourceParameters
from bbo_dask.sources.gwtc import POPULATIONS
from bbo_dask.sources.lines import bit, mask_of
from bbo_dask.sources.population import Columns
from bbo_dask.sources.precession import FIRST_SIDE_LINES
from bbo_dask.variables import dataset, describe
from bbo_dask.variables.run import GROUP_VARIABLES, ROOT_VARIABLES

_LINE_SAMPLE = 20_000  # binaries

NOT_FOUND = "no such signal in the data"


def mission(
    injection: Injection, duration: float, omega: float, correlator: Correlator
) -> Forecast:
    """The forecast for the injected shape at `omega`, in `duration` s, under the template."""
    background, network = replace(injection.background, omega=omega), injection.network
    extras: dict[str, Any] = {"template": correlator.template, "foreground": injection.white_dwarfs}
    return forecast(network, correlator.overlap, background, correlator.band, duration, **extras)


def cell(experiment: Experiment, outcome: Outcome, omega: float, unit: Forecast) -> dict[str, Any]:
    """One cell of a sweep: the values of `SUMMARY_VARIABLES` for an injected `omega`.

    `unit` is the forecast of `mission` at Ω_ref.
    """
    estimate = scoring.expected_estimate(experiment.injection, outcome.tally, outcome.kept, omega)
    return {
        **estimate.summary(),
        **scoring.score(estimate, outcome.tally),
        "snr_mission": omega / REFERENCE_OMEGA * unit.snr,
        "omega_min": unit.omega_min,
        **outcome.counts(experiment.plan.config.foreground.snr_threshold),
    }


def measured_spectrum(experiment: Experiment, outcome: Outcome) -> xr.Dataset:
    """The group `measured` of a simulation."""
    injection, tally = experiment.injection, outcome.tally
    omega = injection.background.omega
    estimate = scoring.expected_estimate(injection, tally, outcome.kept, omega)
    injected = omega * ratio(tally.findings.totals["mean"], tally.sums.mean)
    return _measured(estimate, outcome.correlator, omega_injected=injected[1:][_usable(estimate)])


def run_result(experiment: Experiment, outcome: Outcome) -> xr.DataTree:
    """The result of `run`, scored against what was injected."""
    injection, plan, correlator = experiment.injection, experiment.plan, outcome.correlator
    omega = injection.background.omega
    forecast_for = partial(mission, injection, experiment.plan.config.observation.mission)
    numbers = cell(experiment, outcome, omega, forecast_for(REFERENCE_OMEGA, correlator))
    numbers["snr_mission_full"] = forecast_for(omega, correlator).snr_full
    groups = {
        "catalog": catalog_group(plan, experiment.catalog, outcome),
        "measured": measured_spectrum(experiment, outcome),
    }
    aside = scoring.omegas_aside(outcome.tally, outcome.kept)
    numbers["omega_unresolved"] = aside.pop("omega_unresolved")
    numbers["omega_unfindable"] = unfindable_omega(plan, outcome)
    if (labels := experiment.populations) is not None:
        groups["catalog"]["population"] = "binary", np.array(POPULATIONS)[labels]
        groups["populations"] = _populations(labels, groups["catalog"], plan, aside)
    return _tree(plan, numbers, outcome, outcome.fitted, groups)


def unfindable_omega(plan: Plan, outcome: Outcome) -> float:
    """The Ω of the binaries that are subtracted though they are too faint for any search."""
    return mimicked_omega(plan, outcome, outcome.rows[outcome.snr[outcome.rows] < FINDABLE_SNR])


def unfindable_lines_omega(plan: Plan, outcome: Outcome) -> float:
    """The Ω of the subtracted side lines of precession that the data alone would not show.

    A large sky is thinned, since these lines are many and each is faint.
    """
    step = 1 + len(outcome.rows) // _LINE_SAMPLE
    binaries = plan.candidates.take(outcome.rows[::step])
    if binaries.lines is None or binaries.side_lines is None:
        return 0.0
    window = in_band(plan.representation.window, outcome.correlator.band)
    sides = binaries._replace(lines=binaries.lines & mask_of(FIRST_SIDE_LINES))
    # The network's SNR² is about that of one detector, times their number.
    squares = len(plan.network.detectors) * line_powers(sides, plan.network, window)
    faint = bit(np.array(sides.line_numbers)) @ (squares < FINDABLE_LINE_SNR**2)
    return step * _mimicked(plan, outcome, sides._replace(lines=faint & sides.lines))


def mimicked_omega(plan: Plan, outcome: Outcome, rows: Array) -> float:
    """What the candidates in `rows` would add to Ω̂ if they stayed in the data."""
    return _mimicked(plan, outcome, plan.candidates.take(rows))


def _mimicked(plan: Plan, outcome: Outcome, left: SourceParameters) -> float:
    correlator, window = outcome.correlator, plan.representation.window
    binaries = left, plan.network, replace(window, segment=None)
    exposure = plan.weights and plan.weights.of_pair
    total = binaries_correlation(*binaries, correlator.band, correlator.weights, exposure)
    return REFERENCE_OMEGA * total / outcome.tally.sums.mean[0]


def _populations(
    labels: Array, catalog: xr.Dataset, plan: Plan, omegas: dict[str, Array]
) -> xr.Dataset:
    snr, threshold = catalog["snr"].to_numpy(), plan.config.foreground.snr_threshold
    marked = {
        "n_binaries": np.ones(len(snr), dtype=bool),
        "n_selected": catalog["selected"].to_numpy(),
        "n_unresolved": (snr > 0) & ~loud_enough(snr, threshold),
    }
    counts = {
        name: np.bincount(labels[rows], minlength=len(POPULATIONS)) for name, rows in marked.items()
    }
    followed = {name: values for name, values in omegas.items() if values.size}
    columns = {name: ("population", values) for name, values in (counts | followed).items()}
    return xr.Dataset(columns, {"population": list(POPULATIONS)})


def analysis_result(plan: Plan, catalog: Columns, offset: float, outcome: Outcome) -> xr.DataTree:
    """The result of `analyze`.

    The plan's times count from the first sample, which the `catalog`'s clock puts at `offset` s.
    """
    window, correlator, tally = plan.representation.window, outcome.correlator, outcome.tally
    estimate = measured_noise.measured_estimate(tally, outcome.kept, window)
    noise = measured_noise.measured_noise(tally, window)
    order = np.argsort(-tally.findings.events["snr"])
    events = {name: values[order] for name, values in tally.findings.events.items()}
    numbers = {
        **estimate.summary(),
        **outcome.counts(plan.config.foreground.snr_threshold),
        "omega_min": correlator.mission(plan.config.observation.mission).omega_min,
        **noise.summary(),
        "omega_unresolved": mimicked_omega(plan, outcome, np.setdiff1d(plan.seen, outcome.rows)),
        "excess_snr": events["snr"].max(initial=0),
    }
    channels = list(plan.network.correlated_channels.names)
    ratios = {"channel": channels, **noise.spectrum(_usable(estimate))}
    groups = {
        "catalog": catalog_group(plan, catalog, outcome, outcome.not_found()),
        "measured": _measured(estimate, correlator, **ratios),
        "excess": dataset(GROUP_VARIABLES["excess"], **events | {"time": events["time"] + offset}),
    }
    fitted = outcome.fitted._replace(reference_time=outcome.fitted.reference_time + offset)
    return _tree(plan, numbers, outcome, fitted, groups)


def _tree(
    plan: Plan,
    numbers: dict[str, Any],
    outcome: Outcome,
    fitted: FitCoordinates,
    groups: dict[str, xr.Dataset],
) -> xr.DataTree:
    if plan.background is not None:
        numbers["background_noise"] = plan.background.in_band(outcome.correlator.band)
    root = xr.Dataset({name: numbers[name] for name in ROOT_VARIABLES if name in numbers})
    root.attrs["representation"] = plan.representation.name
    history, parameters = outcome.solver_history, fitted.parameters().columns()
    if outcome.test.any():
        test = dict(zip(("chi_squared", "degrees_of_freedom"), outcome.test, strict=True))
        groups = groups | {"goodness": over_binaries(test, outcome.rows)}
    groups = groups | {
        "spectra": _spectra(outcome.tally.findings.spectra, plan.network.correlated_channels),
        "fit": over_binaries(parameters, outcome.rows),
        "solver": xr.Dataset(
            {"residual": ("iteration", history)}, {"iteration": 1 + np.arange(len(history))}
        ),
    }
    described = {name: describe(group, GROUP_VARIABLES[name]) for name, group in groups.items()}
    return xr.DataTree.from_dict({"/": describe(root, ROOT_VARIABLES), **described})


def over_binaries(columns: dict[str, Array], rows: Array) -> xr.Dataset:
    """A Dataset of `columns` along the dimension `binary`, whose coordinate is `rows`."""
    return xr.Dataset({name: ("binary", each) for name, each in columns.items()}, {"binary": rows})


def _usable(estimate: Estimate) -> Array:
    """The mask of sub-bands that hold any data outside a TDI null."""
    return (estimate.sums.mean * estimate.kept.share * estimate.variance > 0)[1:]


def _measured(estimate: Estimate, correlator: Correlator, **more: Any) -> xr.Dataset:
    usable, pivot = _usable(estimate), correlator.template.reference_frequency
    slots = {
        "omega_raw": estimate.omega(RAW),
        "omega_sub": estimate.omega(SUBTRACTED),
        "omega_sub_sigma": REFERENCE_OMEGA * ratio(np.sqrt(estimate.variance), estimate.sums.mean),
        "omega_hat": estimate.omega(PROJECTED),
        "omega_sigma": estimate.sigma(),
        "power_kept": estimate.kept.share,
    }
    bins = {name: values[1:][usable] for name, values in slots.items()}
    sub_bands = SubBands.of(correlator).take(usable)
    law = fit_power_law(sub_bands, bins["omega_hat"], bins["omega_sigma"], pivot)
    return dataset(
        GROUP_VARIABLES["measured"],
        frequency=sub_bands.mean(sub_bands.frequencies),
        frequency_low=correlator.edges[:-1][usable],
        frequency_high=correlator.edges[1:][usable],
        **bins,
        **more,
        amplitude=law.amplitude,
        amplitude_sigma=np.sqrt(law.covariance[0, 0]),
        slope=law.slope,
        slope_sigma=np.sqrt(law.covariance[1, 1]),
        amplitude_slope_covariance=law.covariance[0, 1],
        pivot=pivot,
    )


def _spectra(powers: dict[str, Array], channels: Channels) -> xr.Dataset:
    # Amplitudes, because single precision cannot hold a power of 1e-50.
    amplitudes = {
        name: (("channel", "frequency"), np.sqrt(np.maximum(power, 0)).astype(np.float32))
        for name, power in powers.items()
        if name != "frequency"
    }
    return xr.Dataset(
        amplitudes, {"channel": list(channels.names), "frequency": powers["frequency"]}
    )


def catalog_group(
    plan: Plan, catalog: Columns, outcome: Outcome, empty: Array | None = None
) -> xr.Dataset:
    """The group `catalog`: each candidate's parameters, start frequency, SNR and status.

    `empty` are the rows of candidates with no signal behind them; it is None in a simulation.
    """
    rows, seen, states = np.arange(len(outcome.snr)), plan.seen, plan.status.copy()
    unfitted = np.setdiff1d(seen, outcome.rows)
    faint = ~loud_enough(outcome.snr[unfitted], plan.config.foreground.snr_threshold)
    states[unfitted] = np.where(faint, status.UNRESOLVED, status.OUTSIDE_BAND)
    fitted = plan.candidates.take(outcome.rows)
    states[outcome.rows[status.on_null(fitted, plan.network, plan.window)]] = status.ON_NULL
    if empty is None and plan.config.fit.method == "linear":
        states[outcome.rows[shortened(fitted, outcome.fitted)]] = status.SHORTENED
    states[outcome.rows[outcome.misfit > 0]] = status.POOR_FIT
    if empty is not None:
        states[empty] = NOT_FOUND
    parameters = plan.candidates.take(seen)
    start = np.full(len(rows), np.nan)
    first = np.minimum(0, plan.window.span(parameters)[1])
    start[seen] = parameters.chirp(first).frequency_and_drift()[0]
    columns = {
        **catalog,
        "start_frequency": start,
        "snr": outcome.snr,
        "selected": np.isin(rows, outcome.selected),
        "status": states.astype(str),
    }
    return over_binaries(columns, rows)
