"""Which binaries each time chunk of a long observation holds, and their handles on the cluster."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Protocol, Self

import numpy as np

from bbo_dask.analysis.data.recorded_chunks import subtracted_spans
from bbo_dask.analysis.estimate.correlation import Correlator
from bbo_dask.analysis.representations.tracks import Chunk, TrackModel
from bbo_dask.arrays import Array
from bbo_dask.graph.exchange import Exchange, Route
from bbo_dask.graph.plan import Data, Precomputed
from bbo_dask.graph.runners import Eager
from bbo_dask.instrument.orbits import ORBIT_RADIUS
from bbo_dask.instrument.spectrum import band_bins
from bbo_dask.numerics.shards import Futures
from bbo_dask.signals.chunking import Chunking
from bbo_dask.sources.binaries import FitCoordinates, SourceParameters


class ChunkContent(Protocol):
    """The data that a `TrackRepresentation` takes: made or read on the cluster, chunk by chunk."""

    @property
    def blend(self) -> Array | None:
        """The combinations of the data's parts that the result needs, `(sum, part)`, or None.

        A damped projection solves for these alone, which saves work. The first coefficient in each
        row that is not zero must be 1. With None, every part is projected by itself.
        """

    def chunks(self, cluster: Eager, form: "TrackLayout", precomputed: Precomputed) -> list[Any]:
        """For each chunk, a recipe that a task turns into its `ChunkData` with `opened`."""

    def inspector(self, cluster: Eager, form: "TrackLayout", precomputed: Precomputed) -> Any:
        """The `Inspector` of these data, or a future of it."""


def opened(recipe: list[Any]) -> Any:
    """Build an object from its recipe `[function, *arguments]`, inside the task that uses it.

    As a task of its own, the object would stay in the cluster's memory between passes.
    """
    make, *arguments = recipe
    return make(*arguments)


def members(chunking: Chunking, first: Array, last: Array) -> list[Array]:
    """For each chunk, the indices of the binaries that it may hold.

    Each binary is observed from the time `first` to `last`, in s.
    """
    # A track's ends move by the light time across the orbit, and to the nearest segment.
    slack = 2 * ORBIT_RADIUS + chunking.duration / chunking.segments
    return [
        np.flatnonzero((first - slack < stop) & (last + slack > start)).astype(np.int32)
        for start, stop in map(chunking.limits, range(chunking.chunks))
    ]


def _lay_out(
    model: TrackModel,
    index: int,
    resolved: Array,
    for_fit: bool,
    route: Route,
    met: list[FitCoordinates],
) -> Chunk:
    start = route.binaries(met)
    if for_fit:
        return model.lay_out(start.without_faint(), resolved, index)
    return model.lay_out(start, resolved, index, model.network.correlated_channels)


class TrackLayout:
    """The assignment of binaries to time chunks and to shards.

    `rows` are the candidates that cross the passband, in order of coalescence, so that a shard
    meets few chunks. `members` are each chunk's indices into them. In `recorded` data a binary is
    also subtracted beyond the passband, and so belongs to more chunks.

    The fit may take `wider` chunks, of the same durations. They have a layout of their own,
    `for_fit`. Both then have the `rows` that cross the wider passband, and so the same shards.
    """

    def __init__(
        self,
        model: TrackModel,
        candidates: SourceParameters,
        wider: Chunking | None = None,
        *,
        recorded: bool,
    ) -> None:
        widest = wider or model.chunking
        self.highest = widest.bins.stop / widest.duration
        crossing = np.flatnonzero(np.less(*widest.window.span(candidates)))
        self.rows = crossing[np.argsort(candidates.coalescence_time[crossing])]
        binaries = candidates.take(self.rows)
        self.start = widest.window.fit_coordinates(binaries)
        self._wider: TrackLayout | None = None
        if wider is not None:
            self._wider = copy(self)
            self._wider._assign("wider ", replace(model, chunking=wider), binaries, recorded)
        self._assign("", model, binaries, recorded)

    def _assign(
        self, prefix: str, model: TrackModel, binaries: SourceParameters, recorded: bool
    ) -> None:
        self._prefix, self.model, self.chunking = prefix, model, model.chunking
        self.window = self.chunking.window
        first, last = self.window.span(binaries)
        self.crossing = last > first  # of the rows: whether they cross this layout's passband
        if recorded:
            first, last = subtracted_spans(self.chunking, binaries)
        self.members = members(self.chunking, first, last)

    @property
    def for_fit(self) -> "TrackLayout":
        """The layout on which the binaries are fitted: that of `fit.band`, or else this one."""
        return self._wider or self

    @property
    def flat_bins(self) -> range:
        """A chunk's Fourier bins between the two ramps of the passband."""
        assert self.window.passband is not None
        return band_bins(self.window.passband[1:3], self.chunking.duration)

    def with_model(self, **changes: Any) -> Self:
        """A copy whose `TrackModel`, and that of its fit, have these fields changed."""
        form = copy(self)
        form.model = replace(self.model, **changes)
        form._wider = self._wider and self._wider.with_model(**changes)
        return form

    def keep(self, cluster: Eager, name: str, owner: Any, make: Callable[[], Any]) -> Any:
        """`Eager.keep`, for what depends on the layout's band."""
        return cluster.keep(self._prefix + name, owner, make)

    def release_fit(self, cluster: Eager) -> None:
        """Free the data that only a fit over a wider band needs."""
        if self._wider is not None:
            cluster.forget(self._wider._prefix + "data")

    def exchange(self, cluster: Eager) -> Exchange:
        """The routes between shards and chunks, which are sent to the cluster once."""
        make = partial(Exchange, cluster, self.start.size, self.members)
        return self.keep(cluster, "exchange", self, make)

    def starts(self, cluster: Eager) -> Futures:
        """Each shard's `FitCoordinates` at the start of the fit."""
        scatter = partial(self.exchange(cluster).scatter, "start", self.start.take)
        return self.keep(cluster, "start", self, scatter)

    def binned(self, cluster: Eager, precomputed: Precomputed) -> Any:
        """A future of the `BinnedFilter`, which is the same for all chunks."""
        arguments = (
            Correlator.on,
            precomputed.correlator,
            self.chunking.bins,
            self.chunking.duration,
        )
        return self.keep(
            cluster, "filter", precomputed, lambda: cluster.submit("optimal-filter", *arguments)
        )

    def chunks(
        self, cluster: Eager, precomputed: Precomputed, *, for_fit: bool = False
    ) -> list[Any]:
        """For each chunk, a recipe that a task turns into its `Chunk` with `opened`.

        With `for_fit` it has all sites and no faint lines; otherwise, only the correlated pair.
        """
        exchange, start = self.exchange(cluster), self.starts(cluster)
        return [
            [
                partial(_lay_out, self.model, index, precomputed.selection.resolved[own], for_fit),
                exchange.routes[index],
                exchange.met(index, start),
            ]
            for index, own in enumerate(self.members)
        ]

    def data(self, cluster: Eager, precomputed: Precomputed, data: Data) -> list[Any]:
        """For each chunk, the recipe of its `ChunkData`, which all stages on this layout share."""
        return self.keep(
            cluster, "data", data.content, lambda: data.content.chunks(cluster, self, precomputed)
        )
