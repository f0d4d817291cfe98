"""A sweep with varied keys: one grid Ω × T × realisation for each variant, run as one job."""

import logging
import math
import os
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from distributed import Client

from bbo_dask.api import cautions
from bbo_dask.api.inputs import Inputs
from bbo_dask.api.searching import cost_of
from bbo_dask.api.sweep_grid import MAX_CELLS, MAX_DURATIONS, reduced, with_grid
from bbo_dask.api.sweep_planning import cells_identity, discard_stages, experiments, sweep_inputs
from bbo_dask.api.variant_warnings import grid_warnings, refusals, require_a_result
from bbo_dask.config import KEYS, Config
from bbo_dask.config.variation import CATALOG_KEYS, OK, Variant, Variation, describe, status_of
from bbo_dask.errors import InputError
from bbo_dask.execution.placement import Placement
from bbo_dask.graph.data.series import realization_budget
from bbo_dask.graph.estimate.cells import Job, budget, give_up, simulate_missing
from bbo_dask.graph.forecast.overlap import overlap_table
from bbo_dask.graph.forecast.shared_overlap import for_overlap
from bbo_dask.instrument.overlap_curves import PairOverlap
from bbo_dask.io.netcdf import provenance
from bbo_dask.io.results.checkpoints import Checkpoints
from bbo_dask.io.results.folder import claim, is_writable
from bbo_dask.io.results.sweep import VARIANTS_FOLDER, Cells, write_sweep
from bbo_dask.io.results.variants import (
    common_identity,
    stacked,
    text_variable,
    variant_name,
    with_tables,
)
from bbo_dask.sources.population import Columns
from bbo_dask.variables import describe as describe_variables
from bbo_dask.variables.sweep import DIMENSIONS, VARIABLES
from bbo_dask.variables.variants import STATUS, VARIANT_WARNINGS

_OWN_AXES = {"background.omega": "omega", "observation.duration": "duration"}
_OUTSIDE_IDENTITY = (
    *_OWN_AXES,
    *(key for key in KEYS if key.startswith("sweep.")),
    "correlation.bins",
)

logger = logging.getLogger("bbo_dask")


def sweep_request(
    config: Config, omega: Any, duration: Any, realizations: Any, vary: Any
) -> tuple[Config, Variation]:
    """The arguments of `sweep`, checked: `config` with its grid, and the other varied keys."""
    values, axes = dict(Variation.of(vary).values), {"omega": omega, "duration": duration}
    for key, axis in _OWN_AXES.items():
        if key in values:
            if axes[axis] is not None:
                raise InputError(f"{key} is varied, and {axis} is given too; leave out one of them")
            axes[axis] = values.pop(key)
            logger.info("The values of %s are the sweep's dimension `%s`", key, axis)
    is_omega_set = axes["omega"] is not None or "omega" in config.background.model_fields_set
    if "background.spectrum" in values and not (is_omega_set or config.sweep.omega):
        raise InputError(
            "each background.spectrum has an Ω of its own, and a sweep has one axis of them; give "
            "the values to scale the tables to (--omega), or vary the key in `sensitivity`"
        )
    config, variation = with_grid(config, **axes, realizations=realizations), Variation(values)
    grid, count = config.sweep, math.prod(variation.shape)
    cells = count * len(grid.omega) * len(grid.duration) * grid.realizations
    if cells > MAX_CELLS or count * len(grid.duration) > MAX_DURATIONS:
        raise InputError(
            f"a grid of {cells:,} cells, in {count} variants of {len(grid.duration)} durations, is "
            f"too large; ask for at most {MAX_CELLS:,} cells, and {MAX_DURATIONS} durations "
            "in all variants together"
        )
    variation.check_usage("sweep", config)
    return config, variation


@dataclass(frozen=True, eq=False)
class _Grid:
    """One variant's cells."""

    variant: Variant
    inputs: Inputs
    cells: Cells
    checkpoints: Checkpoints

    @classmethod
    def open(cls, variant: Variant, inputs: Inputs, folder: Path | None) -> "_Grid":
        identity = cells_identity(inputs)
        home = folder and folder / VARIANTS_FOLDER / variant_name(variant, identity)
        return cls(variant, inputs, Cells(inputs.config.sweep, home, identity), Checkpoints(home))

    def durations(self, *, finished: bool) -> list[float]:
        """Those that have all of their cells, or else the others."""
        chosen = self.cells.finished.all(axis=(0, 2)) == finished
        return np.array(self.inputs.config.sweep.duration)[chosen].tolist()

    def jobs(self, placement: Placement | None) -> Iterator[Job]:
        """For the missing cells. Those of a duration that is refused are given up."""
        grid, name = self.inputs.config.sweep, describe(self.variant.labels)
        for duration in self.durations(finished=False):
            try:
                planned = experiments(self.inputs, [duration])
                if placement is not None:
                    placement.check(budget(planned))
            except InputError as error:
                self.cells.fail(grid.omega, duration, range(grid.realizations), status_of(error))
            else:
                yield from (Job(each, self.cells, self.checkpoints, name) for each in planned)


def _read(config: Config, variation: Variation) -> tuple[list[tuple[Variant, Inputs]], dict]:
    """Each variant with its inputs, and the status of those that are refused, by their index."""
    catalogs: dict[tuple, Columns | None] = {}
    accepted, refused = [], {}
    for variant in variation.variants():
        shared = variant.subset(CATALOG_KEYS)
        try:
            inputs = sweep_inputs(config.updated(variant.values), catalogs.get(shared))
            _overlap_graph(inputs.config)  # which refuses a network that has no γ in the band
        except InputError as error:
            refused[variant.place] = status_of(error)
        else:
            catalogs[shared] = inputs.catalog
            accepted.append((variant, inputs))
    require_a_result([OK] if accepted else list(refused.values()))
    if len({inputs.config.sweep.omega for _, inputs in accepted}) > 1:
        raise InputError(
            "the variants read different values of Ω from background.spectrum, and a sweep has "
            "one axis of them; give the values to scale the table to (--omega)"
        )
    return accepted, refused


def _overlap_graph(config: Config) -> Any:
    """γ in the band, for the forecasts beside the simulated figures."""
    config.network.build().require_pair()
    quick = for_overlap(config).updated({"overlap.method": "quadrature"})
    return overlap_table(quick, *config.correlation.band)


def _statuses(variation: Variation, grids: list[_Grid], refused: dict) -> np.ndarray:
    """`(*keys, omega, duration, realization)`."""
    status = np.empty(variation.shape + grids[0].cells.status.shape, object)
    for index, own in (refused | {each.variant.place: each.cells.status for each in grids}).items():
        status[index] = own
    return status


def preview_varied_sweep(placement: Placement, config: Config, variation: Variation) -> str:
    """The text of --dry-run, with the cells that would be refused."""
    accepted, refused = _read(config, variation)
    grids = [_Grid.open(*each, None) for each in accepted]
    planned = [job.experiment for grid in grids for job in grid.jobs(None)]
    status = _statuses(variation, grids, refused)
    require_a_result(status.ravel().tolist())
    counts = f"Variants: {math.prod(variation.shape)}\nCells: {status.size}"
    cost = placement.preview(budget(planned)) + cost_of(planned, swept=True)
    return "\n".join([cost, counts, *refusals(variation, status)])


def varied_sweep_at(
    placement: Placement,
    config: Config,
    variation: Variation,
    out: str | os.PathLike[str] | None,
    progress: bool,
) -> xr.Dataset:
    """`sweep` for what `sweep_request` gives, starting a cluster only for missing cells."""
    accepted, refused = _read(config, variation)
    identity = common_identity(config, variation, _OUTSIDE_IDENTITY)

    def finished(folder: Path) -> bool:
        return not any(any(_Grid.open(*each, folder).jobs(None)) for each in accepted)

    with nullcontext() if out is None else claim(out, "sweep", identity, finished) as folder:
        grids = [_Grid.open(*each, folder) for each in accepted]
        if found := sum(grid.cells.finished.sum() for grid in grids):
            size = math.prod(variation.shape) * grids[0].cells.finished.size
            logger.info("%s holds %d of the %d cells", folder, found, size)
        if jobs := [job for grid in grids for job in grid.jobs(placement)]:
            with placement.connect() as client:
                simulate_missing(client, _fitting(client, jobs), progress, keep_going=True)
        status = _statuses(variation, grids, refused)
        require_a_result(status.ravel().tolist())
        result = _result(config, variation, grids, status)
        if folder is not None and is_writable(folder):
            write_sweep(folder, result)
            for grid in grids:
                discard_stages(grid.checkpoints, grid.durations(finished=True))
    cautions.say(result)
    return result


def _fitting(client: Client, jobs: list[Job]) -> list[Job]:
    """The jobs for which the workers have room; the others are given up."""
    too_large = set()
    for job in sorted(jobs, key=lambda job: -realization_budget(job.experiment).worker_bytes):
        try:
            with Placement(client).connect(realization_budget(job.experiment)):
                break
        except InputError as error:
            give_up(job, status_of(error))
            too_large.add(job)
    return [job for job in jobs if job not in too_large]


def _reduced(grid: _Grid, overlaps: dict[Any, PairOverlap]) -> xr.Dataset:
    """One variant's sweep.nc. Only the durations that have all of their cells are reduced."""
    cells = grid.cells.dataset()
    result, said = cells[[name for name in cells.data_vars if name in VARIABLES]], ""
    if whole := grid.durations(finished=True):
        if (graph := _overlap_graph(grid.inputs.config)).key not in overlaps:
            overlaps[graph.key] = graph.compute(scheduler="synchronous")
        figures = reduced(grid.inputs, cells.sel(duration=whole), overlaps[graph.key])
        said = figures.attrs.get("warnings", "")
        figures = figures[[name for name in VARIABLES if name not in result.variables]]
        result = result.merge(figures.reindex(duration=result["duration"]))
    result = describe_variables(result, VARIABLES)
    return result.assign(variant_warnings=text_variable(VARIANT_WARNINGS, said))


def _result(
    config: Config, variation: Variation, grids: list[_Grid], status: np.ndarray
) -> xr.Dataset:
    overlaps: dict[Any, PairOverlap] = {}
    result = stacked(variation, {grid.variant.place: _reduced(grid, overlaps) for grid in grids})
    result["status"] = text_variable(STATUS, status, (*variation.values, *DIMENSIONS))
    first, *others = (grid.inputs for grid in grids)
    result = with_tables(result, [grid.inputs.tables() for grid in grids])
    result.attrs |= provenance("sweep", with_grid(config, first.config.sweep.omega))
    result.attrs["varied"] = " ".join(variation.values)
    if all(first.meaning() == each.meaning() for each in others):
        result.attrs |= first.meaning()
    else:
        result.attrs["omega_meaning"] = "Ω is each variant's own at its reference frequency."
    cautions.attach(result, grid_warnings(variation, result))
    return result
