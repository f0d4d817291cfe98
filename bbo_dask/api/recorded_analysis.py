"""The course of an analysis of recorded data: as they are if they are clean, or else with weights.

Gaps and trends show in the raw samples. Glitches, lines and drifts show only once the binaries are
subtracted, so data without gaps are first fitted as if they were clean.
"""

import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import xarray as xr

from bbo_dask.analysis.data.artefacts import FoundArtefacts
from bbo_dask.analysis.data.weights import DataWeights
from bbo_dask.analysis.estimate.outcome import Outcome
from bbo_dask.api import binary_checks, cautions, planning
from bbo_dask.api.conditioning_notes import add_conditioning, conditioning_warnings
from bbo_dask.api.data_checks import data_warnings
from bbo_dask.api.inputs import Inputs
from bbo_dask.api.null_checks import check_labels, with_null_tests
from bbo_dask.api.observed import Observed
from bbo_dask.api.results import completed
from bbo_dask.errors import InputError, RunError
from bbo_dask.graph import pipeline
from bbo_dask.graph.data.recorded import recorded_data
from bbo_dask.graph.data.survey import Survey, survey_graph
from bbo_dask.graph.estimate.results import analysis_result
from bbo_dask.graph.exchange import unchanged
from bbo_dask.graph.fit.screening import (
    Reader,
    fit_imperfect,
    screened,
    screened_unfitted,
    with_shape,
)
from bbo_dask.graph.fit.weights import WeightedFit, fit_recorded
from bbo_dask.graph.plan import Plan, Stage
from bbo_dask.graph.runners import Steered
from bbo_dask.io.netcdf import provenance


@dataclass(frozen=True, eq=False)
class RecordedAnalysis:
    """`carry(wiring, chunked)` computes what a wiring returns, as `carry_out` does."""

    observed: Observed
    inputs: Inputs
    carry: Callable[[Callable[[Steered], Any], bool], Any]

    def result(self, plan: Plan) -> tuple[xr.DataTree, Plan]:
        """From the `plan` for clean data: the result, and the plan that was carried out."""
        survey = self._survey(plan)
        self.carry(partial(check_labels, plan=plan, observed=self.observed), True)
        flaws = survey.names() + ["data.notches"] * bool(plan.config.data.notches)
        if not flaws:
            result = self._as_clean(plan)
            if isinstance(result, xr.DataTree):
                return result, plan
            flaws = result.names()
        return self.carry(partial(self._weighted, self._tracks(survey, " and ".join(flaws))), True)

    def _reader(self, runner: Steered) -> Reader:
        return partial(recorded_data, runner, recording=self.observed.recording)

    def _survey(self, plan: Plan) -> Survey:
        recording, listed = self.observed.recording, plan.config.data.gaps
        first, last = recording.first, recording.first + recording.duration
        if listed and not any(start < last and stop > first for start, stop in listed):
            warnings.warn(
                f"data.gaps has no effect: the data's times run from {first:.10g} to {last:.10g} s",
                stacklevel=2,
            )
        width = 2 if plan.chunked else plan.network.all_channels.width
        graph = survey_graph(recording, plan.network, plan.config, width)
        return self.carry(lambda runner: runner.graph(graph), True)

    def _as_clean(self, plan: Plan) -> xr.DataTree | FoundArtefacts:
        """The result, or else what shows that the data are not clean."""

        def wiring(runner: Steered) -> Any:
            read = self._reader(runner)
            try:
                fitted = fit_recorded(runner, plan, read)
                fitted = fitted._replace(fit=Stage(*runner.persist(*fitted.fit)))
                found = runner.value(screened(runner, fitted))
            except RunError:  # a loud glitch or line can stall the fit
                if not (found := screened_unfitted(runner, plan, read)).names():
                    raise
            if found.names():
                return runner.task("artefacts", unchanged, found)
            return self._finished(runner, fitted, None, found)

        return self.carry(wiring, plan.chunked)

    def _tracks(self, survey: Survey, flaws: str) -> Plan:
        config, recording = self.inputs.config, self.observed.recording
        cause = f"data with {flaws} are analysed as tracks"
        if config.projection.representation == "spectrum":
            raise InputError(
                f"{cause}, and projection.representation is 'spectrum'; leave it at 'auto'"
            )
        tracks = config.updated({"projection.representation": "tracks"})
        try:
            plan = self.observed.plan(replace(self.inputs, config=tracks))
        except InputError as error:
            raise InputError(f"{cause}, but {error}") from None
        logging.getLogger("bbo_dask").info("Weighting the data, which have %s", flaws)
        return planning.with_gaps(plan, survey.gaps, 1 / (2 * recording.step))

    def _weighted(self, plan: Plan, runner: Steered) -> tuple[xr.DataTree, Plan]:
        fitted, found = fit_imperfect(runner, plan, self._reader(runner))
        return self._finished(runner, fitted, plan.weights, found), fitted.plan

    def _finished(
        self, runner: Steered, fitted: WeightedFit, known: DataWeights | None, found: FoundArtefacts
    ) -> Any:
        """A handle of the result. The weights were `known` before the artefacts were `found`."""
        observed, plan = self.observed, fitted.plan
        bare, times = (
            replace(self.inputs, config=plan.config),
            (observed.offset, observed.recording.first),
        )
        finish = partial(
            _result, bare, plan, known, times, provenance("analyze", observed.config), found
        )
        outcome = pipeline.analysis(runner, *with_shape(runner, fitted, found))
        result = runner.task("result", finish, outcome)
        return with_null_tests(runner, plan, observed, outcome, result)


def _result(
    inputs: Inputs,
    plan: Plan,
    known: DataWeights | None,
    times: tuple[float, float],
    attributes: dict,
    found: FoundArtefacts,
    outcome: Outcome,
) -> xr.DataTree:
    """`times` are the first sample's, from the start of the orbit and on the data's own axis."""
    assert inputs.catalog is not None
    result = completed(analysis_result(plan, inputs.catalog, times[0], outcome), inputs, attributes)
    add_conditioning(result, plan, known, found, times[1])
    said = [
        cautions.white_dwarfs(inputs, outcome.correlator.overlap, plan.window.stop, recorded=True),
        *conditioning_warnings(result, plan, outcome.tally.findings),
        binary_checks.unsubtracted(result, plan.config),
        binary_checks.without_side_lines(inputs.catalog, plan.config),
        *binary_checks.poor_fits(outcome, plan.config),
        *data_warnings(outcome, plan),
    ]
    cautions.attach(result, said)
    return result
