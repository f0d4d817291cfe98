"""The data that `run` analyses, as time series, and the binaries that are in them."""

import json
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.utils import format_bytes
from distributed import Client
from distributed.system import MEMORY_LIMIT

from bbo_dask.api import planning
from bbo_dask.api.inputs import Inputs
from bbo_dask.api.request import accept_request
from bbo_dask.config import Config, checked_config
from bbo_dask.errors import InputError
from bbo_dask.execution.budget import Budget
from bbo_dask.execution.passes import Passes
from bbo_dask.execution.placement import Placement
from bbo_dask.graph.data.series import Layout, blocks, injected_artefacts, series_budget
from bbo_dask.graph.data.simulated import Experiment
from bbo_dask.graph.runners import Eager, Threaded
from bbo_dask.instrument.network import CHANNELS
from bbo_dask.io.netcdf import provenance, read_netcdf, write_netcdf
from bbo_dask.io.network import noise_curve_dataset
from bbo_dask.io.recording import lazy_dataset
from bbo_dask.io.results.data import DATA_FILE, TRUTH_FILE, check_data, check_space, data_file
from bbo_dask.io.results.folder import claim, holding
from bbo_dask.variables import dataset, describe
from bbo_dask.variables.catalog import CATALOG_VARIABLES, OPTIONAL_VARIABLES
from bbo_dask.variables.data import data_variables

_ANALYSIS_ONLY = ("data", "fit", "search")


class Simulation(NamedTuple):
    """What `simulate` returns: the contents of data.nc and of truth.nc."""

    data: xr.Dataset
    truth: xr.Dataset


def simulate(
    config: Config | None = None,
    client: Client | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Simulation:
    """Simulate what the network records: noise, background and binaries, with the draws of `run`.

    Parameters
    ----------
    config
        The experiment; by default, the paper's.
    client
        Any `distributed.Client`. Without one, dask's default client serves, or else this
        process's threads.
    out
        A folder for data.nc and truth.nc. The data are then written chunk by chunk, and are
        returned backed by dask. A finished simulation is read back.
    overwrite
        Whether to replace the result that `out` holds, once the new one is complete.
    progress
        Whether to show progress on stderr.

    Returns
    -------
    The pair `(data, truth)`. `data` holds `tdi(detector, channel, time)`, untapered, and says
    nothing of what was injected. `truth` is the catalog of the binaries, and lists any artefacts.

    Examples
    --------
    >>> import bbo_dask
    >>> config = bbo_dask.Config(observation={"duration": 1e3}, network={"detectors": [0, 1]})
    >>> data, truth = bbo_dask.simulate(config.updated({"foreground.count": 2}))
    >>> data["tdi"].shape, truth.sizes["binary"]
    ((2, 3, 5243), 2)
    """
    out = accept_request("simulate", config := checked_config(config), out, overwrite)
    placement, inputs = Placement(client), Inputs.read(config)
    if out is not None:
        folder = simulate_at(placement, inputs, out, progress)
        truth = read_netcdf(folder / TRUTH_FILE).to_dataset()
        data = lazy_dataset(folder / DATA_FILE)
        data.encoding["source"] = str(folder.absolute() / DATA_FILE)  # which `overwrite` spares
        return Simulation(data, truth)
    experiment = planning.experiment(inputs)
    layout = Layout.of(experiment)
    if layout.nbytes > MEMORY_LIMIT / 2:
        raise InputError(
            f"the data take {format_bytes(layout.nbytes)}, too much to hold; name a folder as `out`"
        )
    values: Any = np.empty((*layout.channels.shape, layout.samples), layout.dtype)
    _fill(values, placement, experiment, progress)
    times = layout.sampling.step * np.arange(layout.samples)
    series = dataset(data_variables(inputs.network.channel_unit), tdi=values, time=times)
    return Simulation(_metadata(inputs).merge(series), _truth(inputs, experiment))


def preview_simulation(placement: Placement, config: Config) -> str:
    """Describe the cluster, the budget and the data's size, with nothing computed."""
    experiment = planning.experiment(Inputs.read(config))
    size = format_bytes(Layout.of(experiment).nbytes)
    return f"{placement.preview(series_budget(experiment))}\nData: {size}"


@contextmanager
def _cluster(placement: Placement, budget: Budget, progress: bool) -> Iterator[Eager]:
    if placement.unspecified:
        placement.check(budget)
        yield Threaded(progress)
    else:
        with placement.connect(budget) as client:
            yield Eager(Passes(client, progress))


def _fill(target: Any, placement: Placement, experiment: Experiment, progress: bool) -> None:
    with _cluster(placement, series_budget(experiment), progress) as cluster:
        for place, values in blocks(cluster, experiment):
            target[place] = values


def _metadata(inputs: Inputs) -> xr.Dataset:
    """All of data.nc but its times and samples: only what an observer would know."""
    labels = dataset(data_variables(), detector=inputs.network.detectors, channel=CHANNELS)
    settings = inputs.config.to_dict()
    known = json.dumps({name: settings[name] for name in ("observation", "network")})
    attributes = provenance("simulate", inputs.config) | {"config": known}
    return labels.merge(noise_curve_dataset(inputs.network)).assign_attrs(attributes)


def _truth(inputs: Inputs, experiment: Experiment) -> xr.Dataset:
    columns = {name: ("binary", values) for name, values in experiment.catalog.items()}
    truth = xr.Dataset(columns, {"binary": np.arange(len(experiment.plan.status))})
    attributes = provenance("simulate", inputs.config)
    omega = experiment.injection.background.omega
    truth = describe(truth, CATALOG_VARIABLES | OPTIONAL_VARIABLES)
    return truth.merge(injected_artefacts(experiment)).assign_attrs(
        attributes, omega_injected=omega
    )


def simulate_at(
    placement: Placement, inputs: Inputs, out: str | os.PathLike[str], progress: bool
) -> Path:
    """Write whichever of the two files the folder lacks. A damaged one is refused, and kept."""
    identity = {k: v for k, v in inputs.identity().items() if k not in _ANALYSIS_ONLY}
    if inputs.config.fit.band is not None:  # which the sky and the data fill
        identity["fit"] = {"band": list(inputs.config.fit.band)}
    with claim(out, "simulate", identity, holding(DATA_FILE, TRUTH_FILE)) as folder:
        if has_data := (folder / DATA_FILE).exists():
            check_data(folder / DATA_FILE)
        if has_truth := (folder / TRUTH_FILE).exists():
            read_netcdf(folder / TRUTH_FILE)
        if has_data and has_truth:
            logging.getLogger("bbo_dask").info("%s already holds these data", folder)
            return Path(out).expanduser()
        experiment = planning.experiment(inputs)
        if not has_data:
            fill = partial(_fill, placement=placement, experiment=experiment, progress=progress)
            write_series(folder / DATA_FILE, _metadata(inputs), experiment, fill)
        if not has_truth:
            write_netcdf(folder / TRUTH_FILE, _truth(inputs, experiment))
    return Path(out).expanduser()  # `folder` may have been a subfolder, for `overwrite`


def write_series(
    path: Path, metadata: xr.Dataset, experiment: Experiment, fill: Callable[[Any], None]
) -> None:
    """Write a file like data.nc, whose samples `fill` puts into the array that it is given."""
    layout, variables = Layout.of(experiment), data_variables(experiment.plan.network.channel_unit)
    check_space(path.parent, layout.nbytes)
    sampling = layout.samples, layout.sampling.step, layout.dtype
    with data_file(path, metadata, variables, *sampling) as tdi:
        fill(tdi)
