"""fisher.nc, and the table of errors beside it."""

from pathlib import Path

import pandas as pd
import xarray as xr

from bbo_dask.io.atomic import write_text
from bbo_dask.io.netcdf import Variable, write_netcdf
from bbo_dask.io.result import BINARY_VARIABLES

FISHER_FILE = "fisher.nc"

_OWN_UNITS = "unit of the parameter"
_INVERSE_UNITS = "1/(unit of parameter * unit of parameter_2)"

VARIABLES = {
    **BINARY_VARIABLES,
    "parameter": Variable("1", "name of the parameter"),
    "parameter_2": Variable("1", "name of the parameter"),
    "parameter_unit": Variable("1", "unit of the parameter"),
    "sigma": Variable(_OWN_UNITS, "flat-prior standard error; infinite if unconstrained"),
    "fisher": Variable(_INVERSE_UNITS, "the binary's own block of the network Fisher matrix"),
    "correlation": Variable("1", "correlation of the errors; NaN if unconstrained"),
    "condition_number": Variable("1", "condition number of the scaled Fisher block"),
    "digits": Variable("1", "decimal digits of the inversion; 0 if there was none"),
    "inversion_error": Variable(
        "1", "largest entry of M inverse(M) - 1, M the scaled block (at 16 digits, its factor)"
    ),
    "binary_2": BINARY_VARIABLES["binary"],
    "total_fisher": Variable(_INVERSE_UNITS, "network Fisher matrix of all binaries together"),
    "total_sigma": Variable(_OWN_UNITS, "standard error when all binaries are fitted together"),
    "information_lost": Variable(
        "1", "1 - det(total Fisher matrix)/det(its diagonal blocks); 1 if binaries repeat"
    ),
}


def write_fisher(folder: Path, result: xr.Dataset) -> None:
    """fisher.nc, and fisher.csv with each binary's SNR, status and errors."""
    write_netcdf(folder / FISHER_FILE, result)
    errors = result["sigma"].to_pandas().add_prefix("sigma_")
    table = pd.concat([result[["snr", "status"]].to_pandas(), errors], axis=1)
    write_text(folder / "fisher.csv", table.to_csv(float_format="%.9g"))
