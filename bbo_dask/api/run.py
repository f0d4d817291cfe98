"""One experiment, from its configuration to its files."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
from dask.delayed import Delayed
from distributed import Client

from bbo_dask.analysis.estimate.outcome import Outcome
from bbo_dask.api import (
    binary_checks,
    cautions,
    planning,
    search_warnings,
    searching,
    with_artefacts,
)
from bbo_dask.api.inputs import Inputs
from bbo_dask.api.request import accept_request
from bbo_dask.api.results import carry_out, completed, stored_result
from bbo_dask.arrays import Array
from bbo_dask.config import Config, checked_config
from bbo_dask.errors import InputError
from bbo_dask.execution.placement import Placement
from bbo_dask.graph import pipeline
from bbo_dask.graph.data import simulated
from bbo_dask.graph.data.series import realization_budget
from bbo_dask.graph.data.simulated import Experiment
from bbo_dask.graph.estimate.results import run_result, unfindable_lines_omega
from bbo_dask.graph.runners import Lazy, Runner
from bbo_dask.graph.search.blind import BlindOutcome
from bbo_dask.graph.search.blind_results import blind_result, matched
from bbo_dask.io.netcdf import provenance
from bbo_dask.io.results.checkpoints import Checkpoints
from bbo_dask.simulation.matching import Matching


def run(
    config: Config | None = None,
    client: Client | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.DataTree:
    """Simulate the network, fit and subtract the binaries, project, and cross-correlate.

    The true binaries serve as the candidates, unless `search.enabled` is set. The data are never
    kept, and the result is scored against what was injected. With `artefacts`, time series are
    made and analysed as by `analyze`, whose result this then is, with the group `artefacts`.

    Parameters
    ----------
    config
        The experiment; by default, the paper's.
    client
        Any `distributed.Client`. Without one, dask's default client serves, or else a
        LocalCluster that lives for this call.
    out
        A folder for result.nc and summary.json. A long run resumes from what it left there, and
        a finished one is read back.
    overwrite
        Whether to replace the result that `out` holds, once the new one is complete.
    progress
        Whether to show progress on stderr.

    Returns
    -------
    The contents of result.nc: `omega_hat`, `c_proj` and the other numbers at the root, and the
    groups `measured`, `spectra`, `catalog`, `fit` and `solver`.

    Examples
    --------
    A background that is loud enough to be seen in 1e4 s, under two binaries:

    >>> import bbo_dask
    >>> config = bbo_dask.Config(
    ...     observation={"duration": 1e4}, foreground={"count": 2}, background={"omega": 1e-13}
    ... )
    >>> result = bbo_dask.run(config)
    >>> print(f"{result['omega_hat'].item():.1e} ± {result['omega_sigma'].item():.0e}")
    9.8e-14 ± 2e-15
    """
    out = accept_request("run", config := checked_config(config), out, overwrite)
    return run_at(Placement(client), config, out, progress)


def run_graph(config: Config | None = None) -> Delayed:
    """The dask graph of `run`, to draw or to compute on any scheduler.

    Building it reads the tables and draws the binaries, and runs no task. In a long run each
    solver is one task, which submits its passes over the time chunks to the same cluster.

    Parameters
    ----------
    config
        The experiment; by default, the paper's.

    Returns
    -------
    A `dask.delayed` object that computes to the result of `run`.

    Examples
    --------
    >>> import bbo_dask
    >>> config = bbo_dask.Config(observation={"duration": 1e4}, foreground={"count": 2})
    >>> graph = bbo_dask.run_graph(config)
    >>> graph.compute(scheduler="synchronous")["n_binaries"].item()
    2
    """
    accept_request("run", config := checked_config(config))
    if config.artefacts.enabled:
        raise InputError(
            "a run with [artefacts] is not one graph, since it looks at its data; use run"
        )
    inputs = Inputs.read(config)
    return _wiring(inputs, _experiment(inputs))(Lazy())


def _experiment(inputs: Inputs, folder: Path | None = None) -> Experiment:
    """The experiment, with a loud background counted as noise unless `folder` began without."""
    plain = searching.experiment(inputs)
    counted = planning.counting_background(plain, plain.injection.background.omega)
    if counted is plain or Checkpoints(folder).find(f"survey-{plain.plan.label()}") is None:
        return counted
    warnings.warn(
        f"{folder} holds stages of format 1, whose SNRs and fit do not count the loud background "
        "as noise. The run goes on as it began; start it in a new folder to count it.",
        stacklevel=2,
    )
    return plain


def _wiring(inputs: Inputs, experiment: Experiment) -> Callable[[Runner], Any]:
    """A function that gives a runner all tasks of the run, and returns a handle of the result."""
    # The task gets no table or function of the user's.
    bare = replace(inputs, config=experiment.plan.config, catalog=None)
    score = _blind_result if experiment.blind else _result
    finish = partial(score, bare, experiment, provenance("run", inputs.config))

    def wire(runner: Runner) -> Any:
        precomputed = experiment.precompute(runner)
        sky, omega = (
            simulated.sky(runner, experiment, precomputed),
            experiment.injection.background.omega,
        )
        (data,) = simulated.realization(runner, experiment, sky, 0, [omega])
        if experiment.blind:
            found = experiment.blind.analysis(runner, precomputed, data)
            snr = pipeline.network_snrs(runner, experiment.plan)
            return runner.task("result", finish, found, snr, matched(runner, experiment, found))
        return runner.task(
            "result", finish, pipeline.analysis(runner, experiment.plan, precomputed, data)
        )

    return wire


def _result(
    inputs: Inputs, experiment: Experiment, attributes: dict, outcome: Outcome
) -> xr.DataTree:
    result = run_result(experiment, outcome)
    faint = binary_checks.unfindable(
        *(result[n].item() for n in ("omega_unfindable", "omega_sigma"))
    )
    lines = binary_checks.unfindable_lines(
        unfindable_lines_omega(experiment.plan, outcome), result["omega_sigma"].item()
    )
    return _finished(result, inputs, experiment, attributes, outcome, faint, lines)


def _blind_result(
    inputs: Inputs,
    experiment: Experiment,
    attributes: dict,
    blind: BlindOutcome,
    snr: Array,
    matching: Matching,
) -> xr.DataTree:
    assert experiment.blind is not None
    result = blind_result(experiment, blind, snr, matching)
    more = search_warnings.of_search(experiment.blind.search, blind.found, inputs.config)
    return _finished(result, inputs, experiment, attributes, blind.outcome, *more)


def _finished(
    result: xr.DataTree,
    inputs: Inputs,
    experiment: Experiment,
    attributes: dict,
    outcome: Outcome,
    *more_cautions: str | None,
) -> xr.DataTree:
    result = completed(result, inputs, attributes)
    result.attrs["omega_injected"] = experiment.injection.background.omega
    dwarfs = cautions.white_dwarfs(inputs, outcome.correlator.overlap, experiment.plan.window.stop)
    residual, fits = (
        cautions.residual(result, inputs.config),
        binary_checks.poor_fits(outcome, inputs.config),
    )
    cautions.attach(result, [dwarfs, residual, *fits, *more_cautions])
    return result


def preview_run(placement: Placement, config: Config) -> str:
    """Describe the run's cluster and budget, with nothing computed."""
    plan = with_artefacts.experiment if config.artefacts.enabled else searching.experiment
    planned = plan(Inputs.read(config))
    return placement.preview(realization_budget(planned)) + searching.cost_of([planned])


def run_at(
    placement: Placement, config: Config, out: str | os.PathLike[str] | None, progress: bool
) -> xr.DataTree:
    """`run`, starting no cluster before the input has proved good."""
    inputs = Inputs.read(config)

    def compute(folder: Any) -> xr.DataTree:
        if config.artefacts.enabled:
            planned = with_artefacts.experiment(inputs)
            with placement.connect(realization_budget(planned)) as client:
                return with_artefacts.run_with_artefacts(inputs, planned, client, folder, progress)
        experiment = _experiment(inputs, folder)
        # The driver steers a search, so that its rounds are shown and stored.
        steered = experiment.plan.chunked or config.search.enabled
        wiring = _wiring(inputs, experiment)
        with placement.connect(experiment.budget()) as client:
            return carry_out(wiring, steered, client, folder, "Run", progress)

    return stored_result(out, "run", inputs.identity, compute)
