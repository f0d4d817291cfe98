"""The tables that a configuration names, read once for a whole command."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bbo_dask.config import SECTIONS, Config
from bbo_dask.forecast.snr import Forecast, forecast
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.overlap_curves import PairOverlap
from bbo_dask.io.catalogs.reading import read_catalog
from bbo_dask.io.catalogs.timing import warn_of_unseen_binaries
from bbo_dask.io.network import load_network, noise_curve_dataset, require_curve
from bbo_dask.io.results.identity import identity
from bbo_dask.io.spectra.loading import Backgrounds, load_backgrounds
from bbo_dask.signals.window import Window
from bbo_dask.sources.effects import NO_EFFECTS, Effects
from bbo_dask.sources.population import Columns
from bbo_dask.sources.white_dwarfs import WHITE_DWARFS
from bbo_dask.variables.catalog import CATALOG_VARIABLES, OPTIONAL_VARIABLES

COLUMNS = [name for name in CATALOG_VARIABLES if name != "binary"]


def catalog_columns(catalog: xr.Dataset, effects: Effects = NO_EFFECTS) -> Columns:
    """The catalog's required columns as arrays, with the optional ones that the `effects` use."""
    names = [name for name in COLUMNS + effects.columns if name in catalog]
    return {name: catalog[name].to_numpy() for name in names}


def catalog_digest(columns: Columns) -> str:
    """Identifies a catalog by its numbers, wherever and however it is stored."""
    names = [name for name in (*COLUMNS, *OPTIONAL_VARIABLES) if name in columns]
    table = np.array([columns[name] for name in names], dtype="<f8")
    return hashlib.sha256(table.tobytes()).hexdigest()[:16]


def observation_window(config: Config) -> Window:
    """The configured duration, Nyquist frequency and taper."""
    observation = config.observation
    return Window(observation.duration, observation.sample_rate / 2, observation.taper)


def user_catalog(config: Config, *, for_sweep: bool = False) -> Columns | None:
    """The catalog that the configuration names, if the foreground is on."""
    if config.foreground.catalog is None or config.foreground.count == 0:
        return None
    catalog = read_catalog(config.foreground.catalog, config)
    if not for_sweep:  # whose durations are short on purpose
        warn_of_unseen_binaries(catalog, config)
    return catalog_columns(catalog, config.catalog_effects)


@dataclass(frozen=True, eq=False)
class Inputs:
    """A configuration, with its noise curve, spectra and catalog read and checked."""

    config: Config
    network: Network
    backgrounds: Backgrounds
    catalog: Columns | None  # None where a population is to be drawn

    @classmethod
    def read(
        cls, config: Config, catalog: Columns | None = None, *, for_sweep: bool = False
    ) -> "Inputs":
        """Read the tables that `config` names. A `catalog` replaces the configured one."""
        band = config.correlation.band
        catalog = user_catalog(config, for_sweep=for_sweep) if catalog is None else catalog
        network = load_network(config.network, band)
        if config.fit_band != band:
            require_curve(network, config.fit_band, "fit.band")
        return cls(config, network, load_backgrounds(config.background, band), catalog)

    def identity(self) -> dict[str, Any]:
        """The settings and table digests that decide a run's numbers, to match with a folder's."""
        unused = ("sweep", "catalog", *(() if self.config.search.enabled else ("search",)))
        sections = [name for name in SECTIONS if name not in unused]
        foreground = {"catalog": self.catalog and catalog_digest(self.catalog)}
        digests = self.backgrounds.digests
        # By what the templates have, however that was set.
        effects = zip(Effects._fields, self.config.template_effects, strict=True)
        fit = {name: is_on or None for name, is_on in effects}
        tables = {"foreground": foreground, "background": digests, "fit": fit}
        return identity(self.config, "seed", *sections, **tables)

    def forecast(self, overlap: PairOverlap, omega: float) -> Forecast:
        """The forecast for `observation.mission`, with the injected shape at `omega`."""
        config, injected = self.config, replace(self.backgrounds.injected, omega=omega)
        dwarfs = WHITE_DWARFS if config.foreground.white_dwarfs else None
        extras: dict[str, Any] = {"template": self.backgrounds.template, "foreground": dwarfs}
        band, mission = config.correlation.band, config.observation.mission
        return forecast(self.network, overlap, injected, band, mission, **extras)

    def meaning(self) -> dict[str, str]:
        """The attribute that says what Ω means, unless the spectrum is flat."""
        return {"omega_meaning": text} if (text := self.backgrounds.meaning()) else {}

    def tables(self) -> xr.Dataset:
        """The user's spectra and noise curve, for a result to store; often empty."""
        return noise_curve_dataset(self.network).merge(self.backgrounds.table() or xr.Dataset())
