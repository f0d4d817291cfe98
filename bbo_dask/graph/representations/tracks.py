"""The wiring of a long observation: each solver makes passes over the time chunks."""

from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from bbo_dask.analysis.data.weights import DataWeights
from bbo_dask.analysis.estimate.inspection import Tally
from bbo_dask.analysis.representations.tracks import TrackModel
from bbo_dask.arrays import Array
from bbo_dask.config.analysis import ProjectionConfig
from bbo_dask.execution.budget import DRIVER_BYTES_PER_BINARY, Budget
from bbo_dask.graph.exchange import Route, shards_of
from bbo_dask.graph.fit import track_fit
from bbo_dask.graph.plan import Data, DataSource, Plan, Precomputed, Stage, T
from bbo_dask.graph.projection.track_projection import TrackProjection, TrackTangents
from bbo_dask.graph.representations.track_layout import TrackLayout
from bbo_dask.graph.runners import Eager, Runner
from bbo_dask.instrument.background_noise import BackgroundNoise
from bbo_dask.instrument.spectrum import band_bins, common_bins
from bbo_dask.signals.chunking import Chunking
from bbo_dask.sources.binaries import SourceParameters

_TYPICAL_PASSES = 16  # over the chunks, for a refined fit and its projection


class TrackRepresentation(TrackLayout):
    """The `Representation` with tracks through time chunks; that protocol explains the hooks."""

    name, chunked = "tracks", True
    dtype = np.float32  # good to 1e-6 of the noise, and halves a long file

    def __init__(
        self,
        model: TrackModel,
        candidates: SourceParameters,
        options: ProjectionConfig,
        seed: int,
        wider: Chunking | None = None,
        *,
        recorded: bool,
        converged: bool,
    ) -> None:
        """`converged` allows damping, which needs a fit whose errors follow its covariance."""
        super().__init__(model, candidates, wider, recorded=recorded)
        self._options, self._seed = options, seed
        self._tolerance = options.tolerance if converged else None

    @property
    def time_chunks(self) -> int:
        return self.chunking.chunks

    def budget(self, plan: Plan) -> Budget:
        chunking = self.for_fit.chunking
        first, last = chunking.window.span(plan.candidates.take(self.rows))
        # Besides one a chunk: the ramps, and the shrinking panels towards the top of the band.
        panels = np.sum((last - first) / chunking.duration + 6)
        passes, directions = _TYPICAL_PASSES if len(first) else 0, self.start.dimension
        return Budget(
            chunking.chunks * (4 + passes) + 5 * (3 + passes) * len(shards_of(len(first))),
            1400 * chunking.samples + 4000 * panels / chunking.chunks + self._input_bytes(),
            (1000 + 100 * directions) * panels + (500 + 40 * directions) * directions * len(first),
            "lower projection.chunk_duration or foreground.count, or narrow "
            + plan.config.fit_band_key,
            spills=True,
            driver_bytes=DRIVER_BYTES_PER_BINARY * len(plan.status),
        )

    def _input_bytes(self) -> float:
        """The most that one task takes in, which cannot wait on disk meanwhile.

        A chunk's vectors need the bases of all shards that it meets, and a shard's sum needs the
        terms of all chunks that it meets. Neither grows once T exceeds a binary's time in the band.
        """
        shards, size = shards_of(self.start.size), self.start.dimension
        meets = np.zeros((len(self.members), len(shards)))
        for row, own in zip(meets, self.members, strict=True):
            row[list(Route(own, shards).places)] = 1
        binaries = meets @ [own.stop - own.start for own in shards]
        terms = [len(own) for own in self.members] @ meets
        # In four channels: `compact` bases in double precision, and four parts in single.
        width = min(size, self.start.own_amplitudes.start + 1)
        return 4 * size * max(8 * width * binaries.max(), 16 * terms.max(initial=0))

    def request(self, source: DataSource[T]) -> T:
        return source.as_chunks(self)

    def weighted(self, background: BackgroundNoise | None) -> "TrackRepresentation":
        return self.with_model(background=background)

    def masked(self, weights: DataWeights) -> "TrackRepresentation":
        """A copy for imperfect data, all of whose stages use their `weights`."""
        return self.with_model(weights=weights)

    def fitted_bins(self, top: float) -> tuple[range, float]:
        duration = self.chunking.duration
        return common_bins(self.for_fit.flat_bins, band_bins((0, top), duration)), duration

    def survey(self, runner: Runner) -> Any:
        return runner.solve("fisher-blocks", partial(track_fit.survey, self))

    def optimal_filter(self, runner: Runner, correlator: Any) -> None:
        """Nothing: `TrackLayout.binned` tabulates it on the cluster, where the passes need it."""

    def fit(
        self, runner: Runner, precomputed: Precomputed, data: Data, guess: Stage | None = None
    ) -> Stage:
        stage = None if data.label is None else f"fit-{data.label}"
        fit = partial(track_fit.fit, self.for_fit, data, stage)
        solve = partial(runner.solve, "fit", fit, precomputed)
        return Stage(solve() if stage is None else runner.stored(stage, solve))

    def residual_levels(
        self, runner: Runner, precomputed: Precomputed, data: Data, fit: Stage, cells: list[range]
    ) -> Any:
        levels = partial(track_fit.residual_levels, self.for_fit, data, cells)
        return runner.solve("background", levels, precomputed, fit.result)

    def residual_scans(
        self, runner: Runner, precomputed: Precomputed, data: Data, fit: Stage
    ) -> Any:
        scans = partial(track_fit.residual_scans, self, data)
        return runner.solve("screen", scans, precomputed, fit.result)

    def tangents(self, runner: Runner, precomputed: Precomputed, fit: Stage) -> Stage:
        return Stage(runner.solve("tangents", self._loss, precomputed, fit.result))

    def project(
        self, runner: Runner, precomputed: Precomputed, data: Data, fit: Stage, tangents: Stage
    ) -> Stage:
        """The solution stays on the cluster, so the same step correlates what it leaves."""
        both = runner.solve("project", partial(self._project, data), precomputed, fit.result)
        return Stage(runner.task("solution", itemgetter(0), both), both)

    def correlate(
        self, runner: Runner, precomputed: Precomputed, data: Data, fit: Stage, projection: Stage
    ) -> Any:
        return runner.task("correlate", itemgetter(1), projection.intermediate)

    def _tangents(self, cluster: Eager, precomputed: Precomputed, fit: dict) -> TrackTangents:
        self.release_fit(cluster)
        return cluster.keep(
            "tangents",
            fit,
            partial(TrackTangents, self, cluster, precomputed, fit["fitted"], self._tolerance),
        )

    def _loss(self, cluster: Eager, precomputed: Precomputed, fit: dict) -> Array:
        return self._tangents(cluster, precomputed, fit).loss

    def _project(
        self, data: Data, cluster: Eager, precomputed: Precomputed, fit: dict
    ) -> tuple[dict[str, Array], Tally]:
        tangents = self._tangents(cluster, precomputed, fit)
        projection = TrackProjection(self, cluster, precomputed, data, tangents, self._seed)
        return projection.result(self._options)
