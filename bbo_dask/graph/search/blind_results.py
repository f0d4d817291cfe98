"""A search's candidates as a Dataset, and a blind run's result, scored against the truth."""

from dataclasses import replace

import numpy as np
import xarray as xr

from bbo_dask.analysis.fit.selection import Selection
from bbo_dask.analysis.representations.spectra import SpectralModel
from bbo_dask.analysis.search.candidates import Harvest
from bbo_dask.graph.data.simulated import Experiment
from bbo_dask.graph.estimate.results import catalog_group, over_binaries, run_result
from bbo_dask.graph.search.blind import BlindOutcome
from bbo_dask.graph.search.rounds import Search
from bbo_dask.instrument.spectrum import band_bins
from bbo_dask.simulation.matching import match
from bbo_dask.sources.gwtc import POPULATIONS
from bbo_dask.variables import describe
from bbo_dask.variables.catalog import CATALOG_VARIABLES, OPTIONAL_VARIABLES
from bbo_dask.variables.run import GROUP_VARIABLES, ROOT_VARIABLES

MISSED = "missed by the search"
NOT_SOUGHT = "outside the frequencies searched"


def candidates_dataset(search: Search, searched: Harvest, offset: float = 0.0) -> xr.Dataset:
    """The contents of candidates.nc. `offset` is the time of the first sample, in s."""
    bank = search.bank
    columns = searched.columns(search.network, bank.window, offset)
    candidates = over_binaries(columns, np.arange(len(searched.candidates)))
    candidates.attrs = {
        "frequencies": list(bank.frequencies),
        "templates": bank.templates,
        "rounds": searched.rounds,
    }
    return describe(candidates, GROUP_VARIABLES["candidates"])


def blind_result(experiment: Experiment, blind: BlindOutcome, truth: Selection) -> xr.DataTree:
    """`run_result`, whose `catalog` stays the truth, and whose `fit` follows the `candidates`."""
    assert experiment.blind is not None
    search, (searched, plan, outcome) = experiment.blind.search, blind
    candidates = candidates_dataset(search, searched)
    names = CATALOG_VARIABLES | OPTIONAL_VARIABLES
    columns = {name: candidates[name].to_numpy() for name in names if name in candidates.data_vars}
    # Nothing tells a candidate's population.
    result = run_result(replace(experiment, plan=plan, catalog=columns, populations=None), outcome)

    window, band = plan.window, plan.config.correlation.band
    matching = match(
        SpectralModel(plan.network, window, band),
        outcome.correlator.on(band_bins(band, window.stop), window.stop),
        search.bank.frequencies,
        experiment.truth.main_line(),
        searched.parameters,
    )
    found = np.flatnonzero(matching.candidate >= 0)
    selected = np.flatnonzero(np.isin(matching.candidate, outcome.selected))
    as_truth = replace(outcome, snr=truth.snr, rows=found, selected=selected)
    catalog = catalog_group(experiment.plan, experiment.catalog, as_truth)
    states, lost = (
        catalog["status"].to_numpy().astype(object),
        np.setdiff1d(experiment.plan.seen, found),
    )
    states[lost] = np.where(matching.sought[lost], MISSED, NOT_SOUGHT)
    catalog = catalog.assign(
        status=("binary", states.astype(str)),
        candidate=("binary", matching.candidate),
        sought=("binary", matching.sought),
        snr_searched=("binary", matching.snr),
    )
    if experiment.populations is not None:
        catalog["population"] = "binary", np.array(POPULATIONS)[experiment.populations]
    true_binary = np.full(len(searched.candidates), -1)
    true_binary[matching.candidate[found]] = found
    candidates["true_binary"] = "binary", true_binary
    for name, group in (("catalog", catalog), ("candidates", candidates)):
        result[name] = xr.DataTree(describe(group, GROUP_VARIABLES[name]))
    counts = matching.counts(len(true_binary))
    add_numbers(result, n_binaries=len(truth.snr), n_candidates=len(true_binary), **counts)
    return result


def add_numbers(result: xr.DataTree, **numbers: float) -> None:
    """Add scalars to the root of `result`, with their units and descriptions."""
    for name, value in describe(xr.Dataset(numbers), ROOT_VARIABLES).items():
        result[str(name)] = value
