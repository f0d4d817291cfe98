"""The wiring of recorded data into a search, with their gaps, glitches and lines left out.

All binaries are still in these data. `Scanner` takes an excess for a glitch or a line only if it
cannot be a wave, so those that are far louder than the foreground are found, and no others.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from bbo_dask.analysis.data.artefacts import FoundArtefacts
from bbo_dask.arrays import Array
from bbo_dask.graph import pipeline
from bbo_dask.graph.data.recorded import recorded_data
from bbo_dask.graph.fit.screening import screened, with_weights
from bbo_dask.graph.fit.weights import WeightedFit
from bbo_dask.graph.plan import Plan, Stage
from bbo_dask.graph.representations.track_layout import TrackLayout, opened
from bbo_dask.graph.runners import Eager
from bbo_dask.graph.search.search import SearchData
from bbo_dask.io.recording import Recording

_MOST_SCANS = 8  # each gates the glitches within a factor of 1000 of the loudest


def from_recording(
    cluster: Eager, plan: Plan, weighted: Callable[[], Plan], recording: Recording
) -> SearchData:
    """The search's data. Both plans have tracks over the band searched, and no candidates.

    The data are read by `plan`. If glitches or lines turn up, they are read again by `weighted()`,
    with those added to its gaps and notches.
    """
    # In this thread, so that its empty survey is not stored as that of the candidates.
    precomputed, found = pipeline.precompute(Eager(), plan), FoundArtefacts()
    unfitted = Stage({"fitted": plan.representation.start.pack()})
    data = recorded_data(cluster, plan, recording)
    for _ in range(_MOST_SCANS):
        seen = screened(cluster, WeightedFit(plan, precomputed, data, unfitted))
        # The levels are mostly those of the foreground, and the search measures its own.
        found = replace(found.joined(seen), levels=None)
        if len(seen.glitches) or len(seen.lines):
            plan = weighted()
            assert plan.weights is not None
            plan = with_weights(plan, found.added_to(plan.weights))
            data = recorded_data(cluster, plan, recording)
        if not seen.are_loud:
            break
    if found.names():
        logging.getLogger("bbo_dask").info(
            "Left out of the search: %d glitches, %d lines", len(found.glitches), len(found.lines)
        )
    form = plan.representation
    assert isinstance(form, TrackLayout)
    samples = cluster.submit_each("samples", _samples, form.data(cluster, precomputed, data))
    return SearchData(form.model, samples, recorded=True)


def _samples(recipe: list[Any]) -> Array:
    return opened(recipe).samples
