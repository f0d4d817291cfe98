"""A search's candidates as a Dataset, and a blind run's result, scored against the truth."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bbo_dask.analysis.search.candidates import SearchResult
from bbo_dask.arrays import Array
from bbo_dask.graph.data.simulated import Experiment
from bbo_dask.graph.estimate.results import catalog_group, mimicked_omega, over_binaries, run_result
from bbo_dask.graph.runners import Eager, Runner
from bbo_dask.graph.search.blind import BlindOutcome
from bbo_dask.graph.search.search import Search
from bbo_dask.signals.status import POOR_FIT
from bbo_dask.simulation.matching import Matching, match
from bbo_dask.sources.gwtc import POPULATIONS
from bbo_dask.variables import describe
from bbo_dask.variables.catalog import CATALOG_VARIABLES, OPTIONAL_VARIABLES
from bbo_dask.variables.run import GROUP_VARIABLES, ROOT_VARIABLES
from bbo_dask.variables.search import MISSED_ATTRIBUTES

MISSED = "missed by the search"
NOT_SOUGHT = "outside the frequencies searched"


def candidates_dataset(search: Search, found: SearchResult, offset: float = 0.0) -> xr.Dataset:
    """The contents of candidates.nc. `offset` is the time of the first sample, in s."""
    bank = search.bank
    columns = found.columns(search.network, bank.window, offset)
    candidates = over_binaries(columns, np.arange(found.binaries.size))
    candidates.attrs = {
        "frequencies": list(bank.frequencies),
        "templates": bank.templates,
        "rounds": found.rounds,
    }
    if (missed := found.missed) is not None:
        candidates.attrs.update(zip(MISSED_ATTRIBUTES, (missed.omega, missed.sigma), strict=True))
    return describe(candidates, GROUP_VARIABLES["candidates"])


def matched(runner: Runner, experiment: Experiment, blind: Any) -> Any:
    """A handle of the true binaries' `Matching`, from one of the `BlindOutcome`."""
    return runner.solve("match", partial(_matched, experiment), blind)


def _matched(experiment: Experiment, cluster: Eager, blind: BlindOutcome) -> Matching:
    assert experiment.blind is not None
    plan, truth = experiment.plan, experiment.truth
    return match(
        plan.network,
        experiment.blind.chunking.window,
        experiment.blind.search.bank.frequencies,
        plan.config.correlation.band,
        truth.main_line(),
        blind.found.parameters,
        partial(cluster.spread, "match", "Scoring"),
    )


def blind_result(
    experiment: Experiment, blind: BlindOutcome, snr: Array, matching: Matching
) -> xr.DataTree:
    """`run_result`, whose `catalog` stays the truth, and whose `fit` follows the `candidates`.

    `snr` is the true binaries' network SNR.
    """
    assert experiment.blind is not None
    plan, outcome = blind.plan, blind.outcome
    candidates = candidates_dataset(experiment.blind.search, blind.found)
    names = CATALOG_VARIABLES | OPTIONAL_VARIABLES
    columns = {name: candidates[name].to_numpy() for name in names if name in candidates.data_vars}
    # Nothing tells a candidate's population.
    result = run_result(replace(experiment, plan=plan, catalog=columns, populations=None), outcome)

    found = np.flatnonzero(matching.candidate >= 0)
    selected = np.flatnonzero(np.isin(matching.candidate, outcome.selected))
    lost = np.setdiff1d(experiment.plan.seen, found)
    # The fits and their tests follow the candidates, and must mark no true row.
    as_truth = replace(
        outcome, snr=snr, rows=found, selected=selected, test=np.zeros((2, len(found)))
    )
    catalog = catalog_group(experiment.plan, experiment.catalog, as_truth)
    states = catalog["status"].to_numpy().astype(object)
    states[np.isin(matching.candidate, outcome.rows[outcome.misfit > 0])] = POOR_FIT
    states[lost] = np.where(matching.sought[lost], MISSED, NOT_SOUGHT)
    catalog = catalog.assign(
        status=("binary", states.astype(str)),
        candidate=("binary", matching.candidate),
        sought=("binary", matching.sought),
        snr_searched=("binary", matching.snr),
    )
    if experiment.populations is not None:
        catalog["population"] = "binary", np.array(POPULATIONS)[experiment.populations]
    true_binary = np.full(blind.found.binaries.size, -1)
    true_binary[matching.candidate[found]] = found
    candidates["true_binary"] = "binary", true_binary
    for name, group in (("catalog", catalog), ("candidates", candidates)):
        result[name] = xr.DataTree(describe(group, GROUP_VARIABLES[name]))
    add_numbers(
        result,
        n_binaries=len(snr),
        n_candidates=len(true_binary),
        omega_missed=mimicked_omega(experiment.plan, outcome, lost),
        **matching.counts(len(true_binary)),
    )
    add_correction(result, candidates.attrs)
    return result


def add_correction(result: xr.DataTree, of_candidates: Mapping[str, Any]) -> None:
    """Add Ω̂ less what the search has missed, if the candidates' attributes have an estimate.

    Their errors are taken as independent.
    """
    missed = {
        name: float(of_candidates[name]) for name in MISSED_ATTRIBUTES if name in of_candidates
    }
    if missed:
        omega, sigma = missed.values()
        add_numbers(
            result,
            **missed,
            omega_hat_corrected=result["omega_hat"].item() - omega,
            omega_sigma_corrected=math.hypot(result["omega_sigma"].item(), sigma),
        )


def add_numbers(result: xr.DataTree, **numbers: float) -> None:
    """Add scalars to the root of `result`, with their units and descriptions."""
    for name, value in describe(xr.Dataset(numbers), ROOT_VARIABLES).items():
        result[str(name)] = value
