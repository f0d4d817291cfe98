"""Catalogs of binaries."""

import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bbo_dask.config import Config
from bbo_dask.io.netcdf import Variable, describe

CATALOG_VARIABLES = {
    "binary": Variable("1", "row of the catalog, from 0"),
    "mass_1": Variable("solar_mass", "redshifted mass of the first body"),
    "mass_2": Variable("solar_mass", "redshifted mass of the second body"),
    "luminosity_distance": Variable("Mpc", "luminosity distance"),
    "ecliptic_latitude": Variable("rad", "ecliptic latitude"),
    "ecliptic_longitude": Variable("rad", "ecliptic longitude"),
    "psi": Variable("rad", "polarisation angle about the ecliptic pole"),
    "iota": Variable("rad", "inclination"),
    "phase": Variable("rad", "gravitational-wave phase at coalescence"),
    "coalescence_time": Variable("s", "coalescence time from the start of the observation"),
}


def read_catalog(source: Any, config: Config | None = None) -> xr.Dataset:
    """Read a catalog into the native columns over `binary`."""
    if isinstance(source, str | os.PathLike):
        source = pd.read_csv(source, comment="#", float_precision="round_trip")
    columns = {
        name: ("binary", np.array(source[name], dtype=float, ndmin=1))
        for name in CATALOG_VARIABLES
        if name != "binary"
    }
    catalog = xr.Dataset(columns, attrs={"read_as": "native columns"})
    catalog = catalog.assign_coords(binary=np.arange(catalog.sizes["binary"]))
    return describe(catalog, CATALOG_VARIABLES)
