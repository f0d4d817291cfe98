"""The order of the stages, which is the same for short and long, recorded and simulated data.

    precompute:  survey → select
    analysis:    fit → tangents → project → correlate → `Outcome`

The plan's `Representation` supplies each stage, and the `Runner` decides when it is computed.
"""

from functools import partial
from typing import Any

import numpy as np

from bbo_dask.analysis.estimate.correlation import Correlator
from bbo_dask.analysis.estimate.outcome import Outcome
from bbo_dask.analysis.fit.selection import select
from bbo_dask.arrays import Array, batches
from bbo_dask.graph.forecast.overlap import overlap_table
from bbo_dask.graph.plan import Data, Plan, Precomputed, Stage
from bbo_dask.graph.runners import Runner
from bbo_dask.signals.tracks import observed_snr

_SNR_BATCH, _SNR_TASKS = 250, 100  # the fewest binaries in a task, and the most tasks


def correlator(runner: Runner, plan: Plan, highest: float) -> Any:
    """A handle of the plan's `Correlator`, with γ tabulated up to `highest` Hz."""
    options = plan.config.correlation
    notches = tuple(map(tuple, plan.weights.notches.tolist())) if plan.weights else ()
    settings: Any = {"band": options.band, "sub_bands": options.bins, "notches": notches}
    make = partial(Correlator, plan.network, template=plan.template, **settings)
    return runner.task("correlator", make, runner.graph(overlap_table(plan.config, 0, highest)))


def precompute(
    runner: Runner, plan: Plan, filters: Any = None, label: str | None = None
) -> Precomputed:
    """Compute the candidates' SNRs and Fisher blocks, select among them, and make the filter.

    `filters` is a handle from `correlator`, if the caller has one already. A `label` names the
    stored stage, where the candidates belong to one set of data.
    """
    form = plan.representation
    filters = correlator(runner, plan, form.highest) if filters is None else filters
    survey = runner.stored(f"survey-{label or plan.label()}", lambda: _survey(runner, plan))
    rule = partial(select, form.start, form.rows, plan.config.foreground.snr_threshold)
    selection = runner.task("select", rule, survey)
    return Precomputed(filters, selection, form.optimal_filter(runner, filters))


def analysis(
    runner: Runner, plan: Plan, precomputed: Precomputed, data: Data, fit: Stage | None = None
) -> Any:
    """Fit, subtract, project and correlate the `data`, and return a handle of the `Outcome`.

    A `fit` that is given is not repeated.
    """
    form = plan.representation
    fit = fit or form.fit(runner, precomputed, data)
    tangents = form.tangents(runner, precomputed, fit)
    projection = form.project(runner, precomputed, data, fit, tangents)
    tally = form.correlate(runner, precomputed, data, fit, projection)
    stages = fit.result, tangents.result, projection.result, tally
    gather = partial(Outcome.of, form.rows)
    return runner.task("estimate", gather, precomputed.correlator, precomputed.selection, *stages)


def network_snrs(runner: Runner, plan: Plan) -> Any:
    """A handle of every candidate's network SNR over all frequencies, `(candidate,)`."""
    seen = plan.seen
    noise: Any = {"background": plan.background, "exposure": plan.weights}
    snr = partial(observed_snr, network=plan.network, window=plan.window, **noise)
    size = max(_SNR_BATCH, -(-len(seen) // _SNR_TASKS))
    calls = [partial(snr, plan.candidates.take(seen[own])) for own in batches(len(seen), size)]
    snrs = runner.spread("snr", "SNRs", calls)
    return runner.task("snr", partial(_placed, len(plan.status), seen), snrs)


def _placed(size: int, seen: Array, snrs: list[Array]) -> Array:
    snr = np.zeros(size)
    snr[seen] = np.concatenate([np.empty(0), *snrs])
    return snr


def _survey(runner: Runner, plan: Plan) -> Any:
    snr = network_snrs(runner, plan)
    return runner.task("survey", _joined, snr, plan.representation.survey(runner))


def _joined(snr: Array, blocks: dict[str, Array]) -> dict[str, Array]:
    return {"snr": snr, **blocks}
