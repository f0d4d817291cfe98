"""One forecast with the foreground, as plain functions of a configuration.

`sample_sky` is the costly half. It depends on neither the threshold, the rates, the background nor
the projection, so one result of it serves `foreground_forecast` for any of those.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bbo_dask.analysis.fit.selection import FINDABLE_LINE_SNR
from bbo_dask.arrays import Array
from bbo_dask.config import Config
from bbo_dask.constants import YEAR
from bbo_dask.forecast.binary_power import (
    BinaryPower,
    FrequencyCells,
    frequency_range,
    sky_averaged_snr,
)
from bbo_dask.forecast.binary_sample import catalog_sample, population_sample
from bbo_dask.forecast.confusion import Confusion, subtract_until_stable
from bbo_dask.forecast.curves import Survey
from bbo_dask.forecast.foreground import BandFilter, stage_spectra, stage_totals
from bbo_dask.forecast.side_lines import unfound_side_lines
from bbo_dask.forecast.snr import Overlap
from bbo_dask.signals.chunking import Chunking
from bbo_dask.signals.window import FADE_START, Window
from bbo_dask.simulation.isolated_fits import IsolatedFits
from bbo_dask.sources.background import Background
from bbo_dask.sources.cosmology import mergers_per_year
from bbo_dask.sources.gwtc import POPULATIONS
from bbo_dask.sources.population import Columns


class Shapes(NamedTuple):
    """The background in the sky, and the shape that the filter looks for."""

    background: Background
    template: Background


def sample_sky(
    config: Config, survey: Survey, overlap: Overlap, catalog: Columns | None, duration: float
) -> BinaryPower:
    """The power in each frequency cell of a weighted sample of binaries, over `duration` s.

    The sample is of the `catalog`, or else of the configured population.
    """
    faded = (1 + FADE_START) / 2 * config.observation.sample_rate / 2
    network, band = survey.network, survey.band
    cells = FrequencyCells.of(network, overlap, band, min(faded, survey.frequencies[-1]))
    if catalog is not None:
        rough = partial(sky_averaged_snr, network, cells, duration)
        sample = catalog_sample(config.seed, catalog, rough)
    else:
        names = POPULATIONS if config.foreground.population == "gwtc" else ("bns",)
        sample = population_sample(config.seed, names, duration, band, cells.edges[0])
    return BinaryPower.of(sample, network, cells, duration)


def _in_band(power: BinaryPower) -> Array:
    first, last = frequency_range(power.sample.columns, power.duration, power.cells.band)
    return last > first


def sky_weights(config: Config, power: BinaryPower, *, drawn: bool) -> Array:
    """How many binaries each of the sample stands for, `(binary, orientation)`.

    A `drawn` population has the configured rates, lowered to meet any `foreground.count`.
    """
    foreground, sample = config.foreground, power.sample
    if not drawn:
        return sample.weight
    rates = np.array([foreground.merger_rate])
    if foreground.population == "gwtc":
        rates = mergers_per_year() * np.array([foreground.local_rates[n] for n in POPULATIONS])
    weight = sample.weight * (rates[sample.population, None] / YEAR)
    count = weight[_in_band(power)].sum()
    capped = foreground.count is not None and count > foreground.count
    return weight * (foreground.count / count) if capped else weight


def isolated_fits(config: Config, survey: Survey, duration: float) -> IsolatedFits:
    """The configured fit and projection, for an observation of `duration` s."""
    window = Window(duration, config.observation.sample_rate / 2)
    chunking = Chunking.covering(window, survey.band, config.projection.chunk_duration)
    effects = config.template_effects
    return IsolatedFits(survey.network, chunking, effects, config.projection.tolerance, config.seed)


def _with_side_lines(config: Config, power: BinaryPower, confusion: Confusion) -> Confusion:
    """With the side lines of precession that are not found counted as unresolved."""
    if not config.waveform.precession:
        return confusion
    threshold = FINDABLE_LINE_SNR if config.template_effects.precession else np.inf
    # A catalog's sample has one orientation for each binary.
    drawn = config.foreground.population == "gwtc" and power.sample.iota.shape[1] > 1
    lines = unfound_side_lines(power, confusion, threshold, drawn=drawn)
    return confusion._replace(unresolved=confusion.unresolved + lines)


def foreground_forecast(
    config: Config,
    survey: Survey,
    overlap: Overlap,
    shapes: Shapes,
    power: BinaryPower,
    weight: Array,
) -> dict[str, Any]:
    """The foreground's variables of `sensitivity`, for the duration of `power`.

    Like `omega_min`, the limits are those of a background too faint to be noise itself. The other
    variables count the configured background as noise to the search and the fit.
    """
    foreground, cells, duration = config.foreground, power.cells, power.duration
    fits = isolated_fits(config, survey, duration)
    band = BandFilter.of(survey, overlap, cells, *shapes)
    dwarfs = np.zeros(len(cells.centres))
    if survey.foreground:
        dwarfs = survey.foreground.energy_density(cells.centres)

    confusion = subtract_until_stable(power, weight, foreground.forecast_threshold, dwarfs)
    losses = fits.losses(power, confusion)
    confusion = _with_side_lines(config, power, confusion)
    limit = confusion.unresolved.sum(axis=0), losses, duration, foreground.unresolved_uncertainty
    if (background := shapes.background.energy_density(cells.centres)).any():
        other = dwarfs + background
        confusion = subtract_until_stable(power, weight, foreground.forecast_threshold, other)
        losses = fits.losses(power, confusion)
        confusion = _with_side_lines(config, power, confusion)

    seen, unresolved = _in_band(power), confusion.unresolved.sum(axis=0)
    return {
        **stage_totals(band, power, weight, confusion, losses),
        **stage_spectra(survey.frequencies, power, weight, confusion, losses),
        "omega_min_foreground": band.faintest(*limit),
        "omega_pi_foreground": band.power_law_integrated(*limit),
        "snr_threshold": foreground.forecast_threshold,
        "n_binaries": weight[seen].sum(),
        "n_unresolved": (weight - confusion.resolved)[seen].sum(),
        "confusion_ratio": band.shares(2) @ (cells.sensitivity * unresolved),
    }
