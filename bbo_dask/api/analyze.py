"""Ω̂ from recorded data and a list of candidates."""

import os
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from distributed import Client

from bbo_dask.api import cautions
from bbo_dask.api.inputs import COLUMNS, Inputs, catalog_columns
from bbo_dask.api.null_checks import with_causes
from bbo_dask.api.observed import Observed
from bbo_dask.api.recorded_analysis import RecordedAnalysis
from bbo_dask.api.request import accept_request
from bbo_dask.api.results import carry_out, stored_result
from bbo_dask.api.search import DataSearch, search_identity
from bbo_dask.config import Config, checked_config
from bbo_dask.errors import InputError, RunError
from bbo_dask.execution.placement import Placement
from bbo_dask.graph.plan import Plan
from bbo_dask.graph.runners import Eager, Steered
from bbo_dask.graph.search.blind_results import add_correction, add_numbers
from bbo_dask.io.catalogs.reading import EmptyCatalog, read_catalog
from bbo_dask.io.results.candidates import CANDIDATES_FILE
from bbo_dask.io.results.checkpoints import Checkpoints

_SIMULATION_ONLY = ("noise", "waveform")


def analyze(
    data: Any,
    candidates: Any = None,
    config: Config | None = None,
    client: Client | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.DataTree:
    """Fit and subtract the candidates, project, and cross-correlate, from the data alone.

    The fit is always the refined one. σ comes from the data's own spectra. Noise that differs from
    the model, and power that the candidates leave behind, each give a warning. Gaps, glitches and
    lines are left out, trends are removed, and noise that drifts is weighted.

    Parameters
    ----------
    data
        A netCDF, zarr or HDF5 file, a folder, a pattern, a Dataset that may be backed by dask, or a
        list of those. They hold `tdi(detector, channel, time)` as `tdi_signal` gives it, or one of
        the manual's other layouts, untapered and at any rate that covers the band. NaN is a gap.
    candidates
        Anything that `read_catalog` takes. They may be rough, and have any phase. Without them,
        the data are searched, as by `search`.
    config
        The band, the filter's shape and the solvers' settings; by default, the paper's. The
        network is the one that `simulate` has stored with the data, or else the configured one.
    client
        Any `distributed.Client`. Without one, dask's default client serves, or else a
        LocalCluster that lives for this call.
    out
        A folder for result.nc and summary.json. A long analysis resumes from what it left there,
        and a finished one is read back.
    overwrite
        Whether to replace the result that `out` holds, once the new one is complete.
    progress
        Whether to show progress on stderr.

    Returns
    -------
    What `run` returns, less what needs the truth, and with `noise_ratio`, `excess_snr` and the
    group `excess`. After a search, the group `candidates` has their errors and false-alarm rates.
    Imperfect data add `gaps`, `glitches`, `lines` and, if their noise drifts, `noise_levels`.
    The group `checks` has the null tests with their p-values.

    Examples
    --------
    >>> import bbo_dask
    >>> config = bbo_dask.Config(observation={"duration": 2e3}, foreground={"count": 6})
    >>> data, truth = bbo_dask.simulate(config)
    >>> result = bbo_dask.analyze(data, truth)
    >>> bool(abs(result["omega_hat"] - 1e-15) < 4 * result["omega_sigma"])
    True
    """
    if isinstance(candidates, Config):
        raise InputError("the second argument is the candidates; pass the configuration as config=")
    config = checked_config(config)
    out = accept_request("analyze", config, out, overwrite, data, candidates)
    return analyze_at(Placement(client), data, candidates, config, out, progress)


def _prepared(
    data: Any, candidates: Any, config: Config
) -> tuple[Observed, Inputs, DataSearch | None, dict]:
    """With a search, the inputs have no candidates yet. Last come the catalog's attributes."""
    observed = Observed.open(data, config.updated({"fit.method": "refined"}))
    if candidates is None:
        job = DataSearch.of(observed)
        return observed, job.inputs, job, {}
    # A start frequency is converted with the effects that the candidates are read with.
    effects = {f"waveform.{name}": on for name, on in config.catalog_effects._asdict().items()}
    try:
        catalog = read_catalog(candidates, observed.config.updated(effects))
    except EmptyCatalog:
        columns = {name: np.empty(0) for name in COLUMNS}
        return observed, observed.inputs(columns), None, {}
    columns = catalog_columns(catalog, config.catalog_effects)
    return observed, observed.inputs(columns), None, catalog.attrs


def preview_analysis(placement: Placement, data: Any, candidates: Any, config: Config) -> str:
    observed, inputs, job, _ = _prepared(data, candidates, config)
    return (
        job.preview(placement) if job else placement.preview(observed.budget(observed.plan(inputs)))
    )


def _identity(observed: Observed, inputs: Inputs, searched: bool) -> dict[str, Any]:
    values = {k: v for k, v in inputs.identity().items() if k not in _SIMULATION_ONLY}
    foreground = values.pop("foreground")
    del values["background"]["omega"], values["fit"]["include_background"]
    values["foreground"] = {"snr_threshold": foreground["snr_threshold"]}
    values.pop("search", None)
    if searched:
        values |= search_identity(observed.config)
        foreground["catalog"] = "from a search"
    # "data" is the fingerprint's place; the other keys of that section are part of it.
    if left_out := {k: v for k, v in values.get("data", {}).items() if k in ("gaps", "notches")}:
        values["left_out"] = left_out
    return values | {"candidates": foreground["catalog"], "data": observed.recording.fingerprint}


def analysis_wiring(observed: Observed, inputs: Inputs, plan: Plan, runner: Eager) -> xr.DataTree:
    """The result, but for the causes of its excess power, with every step on one `runner`."""
    return RecordedAnalysis(observed, inputs, lambda wiring, _: wiring(runner)).result(plan)[0]


def _plan_of_found(observed: Observed, inputs: Inputs) -> Plan:
    """The plan for a search's candidates: tracks, unless the user or the data rule them out."""
    if inputs.config.projection.representation == "auto":
        tracks = inputs.config.updated({"projection.representation": "tracks"})
        with suppress(InputError):
            return observed.plan(replace(inputs, config=tracks))
    return observed.plan(inputs)


def analyze_at(
    placement: Placement,
    data: Any,
    candidates: Any,
    config: Config,
    out: str | os.PathLike[str] | None,
    progress: bool,
) -> xr.DataTree:
    """`analyze`, starting no cluster before the input has proved good."""
    observed, given, job, of_catalog = _prepared(data, candidates, config)

    def analysed(inputs: Inputs, plan: Plan, client: Client, folder: Path | None) -> xr.DataTree:
        def carry(wiring: Callable[[Steered], Any], chunked: bool) -> Any:
            return carry_out(wiring, chunked, client, folder, "Analysis", progress)

        try:
            result, plan = RecordedAnalysis(observed, inputs, carry).result(plan)
        except InputError:  # no stage of refused data is worth resuming
            Checkpoints(folder).discard()
            raise
        return with_causes(result, client, plan, observed)

    def compute(folder: Path | None) -> xr.DataTree:
        plan = observed.plan(given) if job is None else _plan_of_found(observed, given)
        with placement.connect(job.budget if job else observed.budget(plan)) as client:
            if job is None:
                return _with_warnings(analysed(given, plan, client, folder), of_catalog)
            found = job.stored_candidates(
                lambda: nullcontext(client), folder, progress, companions=False
            )
            inputs = replace(given, catalog=catalog_columns(found, config.catalog_effects))
            try:
                plan = _plan_of_found(observed, inputs)
                return _with_search(analysed(inputs, plan, client, folder), found)
            except (InputError, RunError) as error:
                cautions.say(found)  # which may name the cause
                if folder is None:
                    raise
                kept = f"With other settings, give {folder / CANDIDATES_FILE} as the candidates."
                raise type(error)(f"{str(error).rstrip('.')}. {kept}") from None

    identity = partial(_identity, observed, given, job is not None)
    return stored_result(out, "analyze", identity, compute)


def _with_warnings(result: xr.DataTree, of_catalog: dict) -> xr.DataTree:
    """Binaries that a search has probably missed bias Ω̂, and the data alone do not show it."""
    if of_catalog.get("kind") == "search":
        cautions.attach(result, [of_catalog.get("warnings"), result.attrs.get("warnings")])
    return result


def _with_search(result: xr.DataTree, found: xr.Dataset) -> xr.DataTree:
    result = _with_warnings(result, found.attrs)
    add_numbers(result, n_candidates=found.sizes["binary"])
    add_correction(result, found.attrs)
    found.attrs = {name: each for name, each in found.attrs.items() if name not in result.attrs}
    result["candidates"] = xr.DataTree(found.drop_vars(COLUMNS))  # which `catalog` has
    return result
