"""The grid Ω × T × realisation, from its configuration to its files."""

import logging
import os
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from distributed import Client

from bbo_dask.api import cautions
from bbo_dask.api.sweep_grid import reduced
from bbo_dask.api.sweep_planning import cells_identity, discard_stages, experiments, sweep_inputs
from bbo_dask.api.sweep_variants import sweep_request, varied_sweep_at
from bbo_dask.config import Config, checked_config
from bbo_dask.execution.placement import Placement
from bbo_dask.graph.estimate.cells import Job, budget, simulate_missing
from bbo_dask.graph.forecast.overlap import band_overlap
from bbo_dask.io.results.checkpoints import Checkpoints
from bbo_dask.io.results.folder import claim, is_writable
from bbo_dask.io.results.overwrite import output_folder
from bbo_dask.io.results.sweep import Cells, write_sweep

logger = logging.getLogger("bbo_dask")


def sweep(
    config: Config | None = None,
    client: Client | None = None,
    *,
    omega: float | Iterable[float] | None = None,
    duration: float | str | Iterable[float | str] | None = None,
    realizations: int | None = None,
    vary: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Simulate the experiment over a grid, and extrapolate its SNR to the mission.

    Parameters
    ----------
    config
        The experiment; by default, the paper's.
    client
        Any `distributed.Client`. Without one, dask's default client serves, or else a
        LocalCluster that lives for this call.
    omega, duration, realizations
        The values of Ω, those of T (in s, or like "30d"), and the number of realisations. They
        default to `config.sweep`, and then to `background.omega` and `observation.duration`.
    vary
        Further keys, each with its values, such as `{"network.noise_scale": [1, 4]}`. The grid is
        simulated for every combination. A cell that is refused or fails is then NaN, with its
        reason in the variable `status`, and the others go on.
    out
        A folder for sweep.nc, sweep.csv and summary.json. The cells that it holds already, from
        this grid or another, are not simulated again.
    overwrite
        Whether to replace the result that `out` holds, once the new one is complete.
    progress
        Whether to show progress on stderr.

    Returns
    -------
    The contents of sweep.nc: the numbers of `run` over `(omega, duration, realization)`, their
    means, scatters and exponents, `snr_extrapolated` and `omega_min_extrapolated`. Each varied key
    is a further, leading dimension of its own name.

    Examples
    --------
    >>> config = bbo_dask.Config(foreground={"count": 0}, observation={"duration": "1h"})
    >>> result = bbo_dask.sweep(config, realizations=3, vary={"network.noise_scale": [1, 4]})
    >>> result["omega_hat"].dims
    ('network.noise_scale', 'omega', 'duration', 'realization')
    """
    config, variation = sweep_request(checked_config(config), omega, duration, realizations, vary)
    out = output_folder(out, overwrite, config, *variation.paths)
    if variation.values:
        return varied_sweep_at(Placement(client), config, variation, out, progress)
    return sweep_at(Placement(client), config, out, progress)


def preview_sweep(placement: Placement, config: Config) -> str:
    """The text of --dry-run, for a `config` from `with_grid`."""
    inputs = sweep_inputs(config)
    grid = inputs.config.sweep
    cells = len(grid.omega) * len(grid.duration) * grid.realizations
    return f"{placement.preview(budget(experiments(inputs, grid.duration)))}\nCells: {cells}"


def sweep_at(
    placement: Placement, config: Config, out: str | os.PathLike[str] | None, progress: bool
) -> xr.Dataset:
    """`sweep` for a `config` from `with_grid`, starting a cluster only for missing cells."""
    inputs = sweep_inputs(config)
    grid, fixed = inputs.config.sweep, cells_identity(inputs)

    def finished(folder: Path) -> bool:
        return bool(Cells(grid, folder, fixed).finished.all())

    with nullcontext() if out is None else claim(out, "sweep", fixed, finished) as folder:
        cells, checkpoints = Cells(grid, folder, fixed), Checkpoints(folder)
        if found := cells.finished.sum():
            logger.info("%s holds %d of the %d cells", folder, found, cells.finished.size)
        unfinished = np.array(grid.duration)[~cells.finished.all(axis=(0, 2))]
        if planned := experiments(inputs, unfinished.tolist()):
            with placement.connect(budget(planned)) as client:
                jobs = [Job(each, cells, checkpoints) for each in planned]
                simulate_missing(client, jobs, progress)
        result = reduced(inputs, cells.dataset(), band_overlap(inputs.config))
        if folder is not None and is_writable(folder):
            write_sweep(folder, result)
            discard_stages(checkpoints, grid.duration)
    cautions.say(result)
    return result
