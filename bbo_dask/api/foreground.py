"""The foreground's part of `sensitivity`: its variables, what they mean, and its warnings."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bbo_dask.analysis.fit.selection import FINDABLE_LINE_SNR
from bbo_dask.api.inputs import catalog_digest, user_catalog
from bbo_dask.config import Config
from bbo_dask.constants import DETECTION_SNR
from bbo_dask.forecast.binary_power import BinaryPower, frequency_range
from bbo_dask.forecast.binary_sample import chirp_seconds, time_to_merger
from bbo_dask.forecast.curves import Survey
from bbo_dask.forecast.snr import Overlap
from bbo_dask.forecast.white_dwarfs import seconds
from bbo_dask.graph.forecast.foreground import Shapes, foreground_forecast, sample_sky, sky_weights
from bbo_dask.io.results.identity import identity
from bbo_dask.io.spectra.loading import Backgrounds
from bbo_dask.io.spectra.scans import Scan
from bbo_dask.sources.population import Columns
from bbo_dask.variables import dataset
from bbo_dask.variables.sensitivity import FOREGROUND_TOTALS, VARIABLES

NO_FOREGROUND = (
    "There is no foreground of binaries in this forecast. To add one, set foreground.population "
    "to gwtc or cosmological, or give a foreground.catalog."
)
_SEEN = 0.1  # share of a catalog's binaries in the band, below which its times are suspect
_ROUGH = 0.1  # relative sampling error that is warned of
_FILLED = 0.8  # share of the mission for which a catalog should keep the band filled


@dataclass(frozen=True, eq=False)
class Foreground:
    """The binaries of a forecast, read and checked but not yet computed. It can be pickled."""

    config: Config  # without its tables
    # For the mission, and any other duration in s that is forecast; None for a drawn population.
    catalogs: dict[float, Columns | None]

    @classmethod
    def read(
        cls, config: Config, survey: Survey, catalogs: dict[float, Columns | None] | None = None
    ) -> "Foreground | None":
        """None if the configuration has no foreground that can be forecast.

        `catalogs` are those of another configuration that reads the same binaries.
        """
        if not config.foreground.is_astrophysical:
            return None
        durations = [survey.mission, *([survey.duration] if _sets_duration(config) else [])]
        # A catalog without times has them drawn over the duration, so each needs its own reading.
        # `_of_the_inputs` warns of unfit times, since the reader would blame observation.duration.
        catalogs = catalogs or {
            duration: user_catalog(
                config.updated({"observation.duration": duration}), for_sweep=True
            )
            for duration in dict.fromkeys(durations)
        }
        return cls(config.without_tables(), catalogs)

    def identity(self, survey: Survey) -> dict[str, Any]:
        """The sections that the binaries add to a folder's identity."""
        config, catalog = self.config, self.catalogs[survey.mission]
        used = {
            "catalog": catalog and catalog_digest(catalog),
            "snr_threshold": config.foreground.forecast_threshold,
        }
        sections = identity(config, "observation", "foreground", "projection", foreground=used)
        # Folders from before the later effects list exactly the first three.
        effects = enumerate(config.template_effects._asdict().items())
        return sections | {"fit": {name: on for place, (name, on) in effects if on or place < 3}}

    def samples(self, survey: Survey, overlap: Overlap) -> dict[float, BinaryPower]:
        """The result of `sample_sky` for each duration in s."""
        with threadpool_limits(1):
            return {
                duration: sample_sky(self.config, survey, overlap, catalog, duration)
                for duration, catalog in self.catalogs.items()
            }

    def forecast(
        self,
        survey: Survey,
        overlap: Overlap,
        sky: Backgrounds | Scan,
        samples: dict[float, BinaryPower] | None = None,
    ) -> xr.Dataset:
        """The variables, with the attributes `foreground_meaning` and `warnings`.

        `samples` may come from a configuration with other rates, threshold or background.
        """
        samples = samples or self.samples(survey, overlap)
        config, is_scan = self.config, isinstance(sky, Scan)
        backgrounds = sky.flat if isinstance(sky, Scan) else sky
        background = replace(backgrounds.injected, omega=0.0) if is_scan else backgrounds.injected
        shapes, found = Shapes(background, backgrounds.template), {}
        with threadpool_limits(1):  # on matrices this small, further BLAS threads only spin
            for duration, catalog in self.catalogs.items():
                power = samples[duration]
                weight = sky_weights(config, power, drawn=catalog is None)
                found[duration] = foreground_forecast(
                    config, survey, overlap, shapes, power, weight
                )

        values = found[survey.mission]
        meaning = [_meaning(config, survey)]
        if _sets_duration(config):
            observed = found[survey.duration]
            values = values | {f"{name}_observation": observed[name] for name in FOREGROUND_TOTALS}
        if len(found) > 1:
            meaning.append(_of_the_observation(values, survey))
        if is_scan:
            meaning.append("It is for a flat spectrum, and the scan's SNRs have no binaries.")
        lines = [*_of_the_subtraction(values), *self._of_the_inputs(survey)]
        attributes = {"foreground_meaning": " ".join(meaning), "warnings": "\n".join(lines)}
        return dataset(VARIABLES, **values).assign_attrs(attributes)

    def _of_the_inputs(self, survey: Survey) -> Iterator[str]:
        """What the forecast cannot follow in the configuration or the catalog."""
        config, catalog = self.config, self.catalogs[survey.mission]
        if config.catalog_effects.harmonics:
            yield (
                "the forecast follows each binary's main harmonic alone. With waveform.harmonics, "
                "`run` projects more binaries, so it keeps less power and leaves a larger residual."
            )
        if config.waveform.precession and config.template_effects.precession:
            yield (
                f"the forecast takes precession's side lines above SNR {FINDABLE_LINE_SNR:g} to be "
                "found and removed at no cost, and counts the others in omega_unresolved. `run` "
                "keeps less power, and `analyze` needs the candidates' spins in the plane."
            )
        if config.template_effects._replace(precession=True).dephased_from(config.signal_effects):
            yield (
                "the templates of [fit] lack an effect that [waveform] gives the signals. The "
                "forecast takes them to match, so its residuals are far too low; use `run`."
            )
        if catalog is None:
            return
        merger = catalog["coalescence_time"]
        seen = np.less(*frequency_range(catalog, survey.mission, survey.band))
        if seen.mean() < _SEEN:
            yield (
                f"only {seen.sum():,} of the catalog's {len(seen):,} binaries are in the band "
                f"during the mission's {seconds(survey.mission)}; check their times against "
                "observation.mission and observation.start_gps."
            )
        last = (merger - time_to_merger(chirp_seconds(catalog), survey.band[1])).max()
        if seen.any() and last < _FILLED * survey.mission:
            yield (
                f"the catalog's last binary leaves the band {seconds(last)} into a mission "
                f"of {seconds(survey.mission)}, so the empty rest dilutes its Ω; set "
                "observation.mission to the time that the catalog was made for."
            )


def _sets_duration(config: Config) -> bool:
    return "duration" in config.observation.model_fields_set


def _meaning(config: Config, survey: Survey) -> str:
    foreground = config.foreground
    others = " and the white dwarfs" if foreground.white_dwarfs else ""
    return (
        f"omega_min_foreground is the faintest Ω whose estimate stands {DETECTION_SNR:g}σ above "
        f"zero after {seconds(survey.mission)} (observation.mission), once every binary above "
        f"SNR {foreground.forecast_threshold:g} is subtracted and projected out. σ holds the "
        "noise, the power that the projection takes, its residual, and "
        f"{100 * foreground.unresolved_uncertainty:g} % of the unresolved binaries{others}, whose "
        "level is taken to be known that well (foreground.unresolved_uncertainty)."
    )


def _of_the_observation(values: dict[str, Any], survey: Survey) -> str:
    return (
        f"In the {seconds(survey.duration)} of observation.duration it is "
        f"{values['omega_min_foreground_observation']:.3g}, with "
        f"{values['omega_unresolved_observation']:.2g} unresolved: see the variables that end in "
        "_observation."
    )


def _of_the_subtraction(values: dict[str, Any]) -> Iterator[str]:
    """Where the subtraction fails, or the forecast's own assumptions do."""
    whole, left = values["omega_foreground"], values["omega_unresolved"]
    below = f"below SNR {values['snr_threshold']:g}"
    fix = "Lower foreground.snr_threshold, the noise or the merger rates."
    if left > whole / 2:
        yield (
            f"subtraction never gets going: against the noise, the background and one another, "
            f"binaries with {left / whole:.0%} of the foreground's power stay {below}. {fix}"
        )
    elif values["confusion_ratio"] > 1:
        yield (
            f"subtraction stalls: the binaries that stay {below} have "
            f"{values['confusion_ratio']:.3g} times the noise's power, and hide one another. {fix}"
        )
    if (error := values["omega_foreground_error"]) > _ROUGH * whole:
        yield (
            f"the forecast's sample of binaries gives the foreground to {error / whole:.0%} only; "
            "narrow correlation.band, or compare several values of seed."
        )
    if (kept := values["power_kept"]) < 0.5:
        limit = (
            "so nothing can be detected"
            if math.isinf(values["omega_min_foreground"])
            else ("which is past the densities that the forecast was checked at")
        )
        yield (
            f"the binaries crowd the band: projecting them keeps {kept:.0%} of a background's "
            f"power, {limit}. Raise the lower edge of correlation.band."
        )
