"""The analysis of simulated data whose candidates come from the search.

The data have the form that the run from the truth gives them, as one spectrum or in time chunks.
So the two runs see the same noise, and their difference is the search's doing.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from bbo_dask.analysis.estimate.correlation import Correlator
from bbo_dask.analysis.estimate.outcome import Outcome
from bbo_dask.analysis.representations.tracks import TrackModel
from bbo_dask.analysis.search.candidates import SearchResult
from bbo_dask.execution.budget import Budget
from bbo_dask.graph import pipeline
from bbo_dask.graph.data.simulated_chunks import SimulatedChunks
from bbo_dask.graph.plan import Data, Plan, Precomputed
from bbo_dask.graph.representations.spectra import SpectralContent
from bbo_dask.graph.runners import Eager, Runner
from bbo_dask.graph.search.search import Search
from bbo_dask.graph.search.simulated import BlindChunks, from_chunks, from_spectrum
from bbo_dask.instrument.background_noise import BackgroundNoise
from bbo_dask.signals.chunking import Chunking
from bbo_dask.sources.binaries import SourceParameters


class BlindOutcome(NamedTuple):
    """The search's result and its analysis. Rows in `plan` and `outcome` index its candidates."""

    found: SearchResult
    plan: Plan
    outcome: Outcome


@dataclass(frozen=True, eq=False)
class Blind:
    """A search, and the `planner` that turns its candidates into the plan of their analysis."""

    search: Search
    chunking: Chunking  # of the band searched
    sought: int  # true binaries in that band, which set the cost
    planner: Callable[[SourceParameters], Plan]
    background: BackgroundNoise | None = None

    def budget(self, known: Budget) -> Budget:
        """The blind run's budget, from that of the same run with the truth as candidates.

        The search has ended, and freed its memory, when the joint fit begins.
        """
        own = self.search.budget(self.chunking, self.sought)
        return Budget(
            known.tasks + own.tasks,
            max(known.worker_bytes, own.worker_bytes),
            max(known.held_bytes, own.held_bytes),
            max(known, own, key=lambda each: each.worker_bytes + each.held_bytes).way_out,
            known.spills,
            known.driver_bytes,
        )

    def analysis(self, runner: Runner, precomputed: Precomputed, data: Data) -> Any:
        """Search the `data` and analyse them, and return a handle of the `BlindOutcome`.

        `precomputed` belongs to the true binaries, so only its correlator is used.
        """
        parts = ()
        if isinstance(data.content, SpectralContent):  # of handles, which the runner must see
            data, parts = data._replace(content=None), data.content
        return runner.solve("search", partial(self._analysis, data), precomputed.correlator, *parts)

    def _analysis(self, data: Data, cluster: Eager, filters: Correlator, *parts: Any) -> Any:
        content = SpectralContent(*parts) if parts else data.content
        found = self._found(cluster, content, filters, f"search-{data.label}")
        plan = self.planner(found.parameters).counting(self.background, self.background)
        if isinstance(content, SimulatedChunks):
            content = BlindChunks.of(content, plan.candidates)
        # A stored fit serves only the very candidates that it started from.
        digest = hashlib.sha256(found.binaries.pack().tobytes()).hexdigest()[:12]
        data = data._replace(label=f"{data.label}-{digest}", content=content)
        with cluster:  # which frees what it keeps, for a sweep's next search
            precomputed = pipeline.precompute(cluster, plan, filters, data.label)
            outcome = pipeline.analysis(cluster, plan, precomputed, data)
        return BlindOutcome(found, plan, outcome)

    def _found(self, cluster: Eager, content: Any, filters: Correlator, label: str) -> SearchResult:
        model = TrackModel(self.search.network, self.chunking)
        if isinstance(content, SimulatedChunks):
            data = from_chunks(cluster, model, content, filters)
        else:
            data = from_spectrum(cluster, model, content.for_fit)
        return self.search.run(cluster, data, filters, label)
