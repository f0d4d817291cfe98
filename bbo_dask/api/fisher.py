"""SNRs, Fisher matrices and errors of a catalog."""

import os
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import xarray as xr
from distributed import Client

from bbo_dask.api.inputs import catalog_columns, catalog_digest, observation_window
from bbo_dask.api.limits import check_waveform
from bbo_dask.api.request import accept_request
from bbo_dask.config import Config, checked_config
from bbo_dask.errors import InputError
from bbo_dask.execution.passes import Passes
from bbo_dask.execution.placement import Placement
from bbo_dask.graph.forecast.fisher import BATCH, budget, catalog_errors
from bbo_dask.io.catalogs.reading import read_catalog
from bbo_dask.io.catalogs.timing import warn_of_unseen_binaries
from bbo_dask.io.netcdf import provenance, read_netcdf
from bbo_dask.io.network import load_network, noise_curve_dataset, warn_beyond_curve
from bbo_dask.io.results.fisher import FISHER_FILE, fisher_result, write_fisher
from bbo_dask.io.results.folder import claim, holding, is_writable
from bbo_dask.io.results.identity import identity
from bbo_dask.sources.binaries import SourceParameters

_LARGEST_TOTAL = 500  # binaries; the matrix grows with their square


def fisher(
    catalog: Any,
    config: Config | None = None,
    client: Client | None = None,
    *,
    total: bool = False,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """The SNR, Fisher matrix and errors of each binary, with no taper and flat priors.

    Parameters
    ----------
    catalog
        Anything that `read_catalog` takes.
    config
        Its `network`, `observation` and `waveform` apply; by default, the paper's.
    client
        Any `distributed.Client`. Without one, up to 200 binaries are computed in this process,
        and more on a LocalCluster.
    total
        Whether to add the matrix of all binaries together (for at most 500), the errors that
        it gives and the information that it loses against the separate blocks.
    out
        A folder for fisher.nc and fisher.csv.
    overwrite
        Whether to replace the result that `out` holds, once the new one is complete.
    progress
        Whether to show progress on stderr.

    Returns
    -------
    The contents of fisher.nc: the catalog, `snr`, `status`, `sigma`, `fisher`, `correlation`.

    Examples
    --------
    >>> import bbo_dask
    >>> config = bbo_dask.Config(observation={"duration": 1e3}, foreground={"count": 2})
    >>> catalog = bbo_dask.simulate(config).truth
    >>> one_triangle = config.updated({"network.detectors": [0]})
    >>> bbo_dask.fisher(catalog, one_triangle)["sigma"].shape
    (2, 9)
    """
    out = accept_request("fisher", config := checked_config(config), out, overwrite, catalog)
    return fisher_at(Placement(client), catalog, config, total, out, progress)


def preview_fisher(placement: Placement, catalog: Any, config: Config) -> str:
    """Describe the cluster and the budget, with nothing computed."""
    size = read_catalog(catalog, config).sizes["binary"]
    return placement.preview(budget(size, config.observation.duration))


def fisher_at(
    placement: Placement,
    catalog: Any,
    config: Config,
    total: bool,
    out: str | os.PathLike[str] | None,
    progress: bool,
) -> xr.Dataset:
    """`fisher`, starting no cluster before the input has proved good."""
    table = read_catalog(catalog, config)
    warn_of_unseen_binaries(table, config)
    size = table.sizes["binary"]
    if total and size > _LARGEST_TOTAL:
        raise InputError(
            f"the total Fisher matrix is limited to {_LARGEST_TOTAL} binaries, and the catalog "
            f"has {size}; use a part of it, or leave the total matrix out"
        )
    columns = catalog_columns(table, config.signal_effects)
    parameters = SourceParameters.from_masses(**columns, effects=config.signal_effects)
    check_waveform(parameters, 0.0)
    network, window = load_network(config.network), replace(observation_window(config), taper=0.0)
    if network.noise_curve and (ends := window.frequencies(parameters)).size:
        warn_beyond_curve(network, ends.min(), ends.max())
    settings = identity(config, "network", "observation", "waveform")
    settings |= {"catalog": catalog_digest(columns), "total": total}
    in_process = placement.unspecified and size <= BATCH and not total
    finished = holding(FISHER_FILE)
    with nullcontext() if out is None else claim(out, "fisher", settings, finished) as folder:
        if folder is not None and not is_writable(folder):
            return read_netcdf(folder / FISHER_FILE).to_dataset()
        with (
            nullcontext() if in_process else placement.connect(budget(size, window.stop)) as client
        ):
            passes = Passes(client, progress) if client else None
            errors = catalog_errors(parameters, network, window, passes, total=total)
        result = fisher_result(table, errors, parameters.free()).merge(noise_curve_dataset(network))
        result.attrs |= provenance("fisher", config)
        if folder is not None:
            write_fisher(folder, result)
    return result
