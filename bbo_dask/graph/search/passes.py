"""The search's passes over the data, each of which is many independent tasks.

Data are sharded by time chunk and site, the scan by epoch and tile of the bank, and
binaries in order of coalescence, so that a shard meets few chunks. No shard depends on the cluster,
and all sums are taken in a fixed order, so the number of workers changes no candidate.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from bbo_dask.analysis.data.recorded_chunks import subtracted_spans
from bbo_dask.analysis.representations.tracks import TrackModel
from bbo_dask.analysis.search.bank import LONGEST_SCAN, Tile
from bbo_dask.analysis.search.blocks import Blocks, heterodyned
from bbo_dask.analysis.search.epoch import Epoch
from bbo_dask.analysis.search.follow_up import FollowUp
from bbo_dask.analysis.search.found import Found
from bbo_dask.analysis.search.local_fit import BLOCKS
from bbo_dask.analysis.search.modes import sites_of
from bbo_dask.analysis.search.relocation import relocated
from bbo_dask.analysis.search.residual import Measured, Residual, Whitened, rendered
from bbo_dask.analysis.search.scan import TRIGGER, merged_triggers, scan
from bbo_dask.arrays import Array, batches
from bbo_dask.graph.representations.track_layout import members
from bbo_dask.graph.runners import Eager
from bbo_dask.graph.search.search import SHARD, SearchData
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.orbits import ORBIT_RADIUS
from bbo_dask.sources.binaries import FitCoordinates

_SMALLEST_SHARD, _FEWEST_SHARDS = 128, 8
_SAME_TRACK = 3.0  # in 1/span Hz: of new binaries that the pair sees so, the fainter waits a round
_GHOST = 0.08  # of `Found.contradicted`
_GHOST_TRACK = 100.0  # in 1/span Hz

_LIGHT_TIME = ORBIT_RADIUS * np.array([-1, 1])  # s, from an epoch to its barycentric times

Maps = list[list[Any]]  # [chunk][site]: handles of a `Residual` and, if asked for, a `Whitened`


def _measured(
    model: TrackModel,
    recorded: bool,
    index: int,
    site: int,
    lowest: float,
    scanned: bool,
    binaries: FitCoordinates,
    samples: Array,
) -> tuple[Residual, Whitened | None]:
    own = sites_of(model.network)[site]
    data = samples[model.network.rows(own.channels.detectors)]
    residual = data - rendered(model, recorded, index, own, binaries)
    measured = Measured(model, index, site, residual, lowest)
    return measured.residual(), measured.whitened() if scanned else None


def _whitened(maps: tuple[Residual, Whitened]) -> Whitened:
    return maps[1]


def _residuals(maps: Maps) -> list[list[Residual]]:
    return [[own[0] for own in chunk] for chunk in maps]


def _scan(tiles: list[Tile], epoch: Epoch, chunks: list[list[Whitened]]) -> Array:
    return scan(tiles, epoch._replace(chunks=chunks))


def _summary(maps: tuple[Residual, Whitened]) -> tuple[Array, Array]:
    return maps[1].gains, maps[1].patch


def _follow(follow_up: FollowUp, limits: Array, triggers: Array, maps: Maps) -> Found:
    return follow_up.follow(limits, triggers, _residuals(maps))


def _relocated(follow_up: FollowUp, limits: Array, found: Found, maps: Maps) -> tuple[Found, Array]:
    return relocated(follow_up, limits, found, _residuals(maps))


def _blocks(network: Network, count: int, found: Found, maps: Maps) -> Array:
    return heterodyned(_residuals(maps), network, found.binaries, found.spans, count).table


def _with_blocks(work: Callable[[Blocks], Any], first: Array, *others: Array) -> Any:
    return work(Blocks(sum(others, first)))


def shards(count: int, smallest: int = _SMALLEST_SHARD) -> list[slice]:
    return batches(count, min(max(-(-count // _FEWEST_SHARDS), smallest), SHARD))


class Passes:
    """The passes over one set of data."""

    def __init__(self, cluster: Eager, data: SearchData, follow_up: FollowUp) -> None:
        self.cluster, self.data, self.follow_up = cluster, data, follow_up
        self._network, self._chunking = data.model.network, data.model.chunking
        self._sites = len(sites_of(self._network))
        chunks = self._chunking.chunks
        size = min(max(int(LONGEST_SCAN / self._chunking.duration + 1e-9), 1), chunks)
        firsts = sorted({*range(0, chunks - size, -(-size // 2)), chunks - size})
        self.epochs = [range(first, first + size) for first in firsts]

    def accepting(self, false_alarm_rate: float) -> "Passes":
        """The same, for binaries of up to that false-alarm rate."""
        return Passes(
            self.cluster, self.data, replace(self.follow_up, false_alarm_rate=false_alarm_rate)
        )

    def residual(self, found: Found, *, scanned: bool = False) -> Maps:
        """Subtract the binaries, and measure the noise that is left."""
        crowding = float(found.crowding(self._chunking.window.stop).max(initial=0))
        model, samples, recorded = self.data
        parameters, lowest = found.binaries.parameters(), 1 - crowding
        spans = (
            subtracted_spans(self._chunking, parameters)
            if recorded
            else self._chunking.window.span(parameters)
        )
        return [
            [
                self.cluster.submit(
                    "search-residual",
                    partial(_measured, model, recorded, index, site, lowest, scanned),
                    found.take(rows).at_site(site),
                    samples[index],
                )
                for site in range(self._sites)
            ]
            for index, rows in enumerate(members(self._chunking, *spans))
        ]

    def _limits(self, epoch: range) -> Array:
        return np.array([epoch.start, epoch.stop]) * self._chunking.duration

    def _summaries(self, maps: Maps) -> list[tuple[Array, Array]]:
        return self.cluster.fetch(
            [self.cluster.submit("search-noise", _summary, own[0]) for own in maps]
        )

    def loud_patches(self, maps: Maps) -> Array:
        """As triggers, the pair's loudest patch in each chunk, which no template need match."""
        patches = np.zeros(len(maps), TRIGGER)
        columns = np.transpose([patch for _, patch in self._summaries(maps)])
        for name, values in zip(
            ("power", "significance", "time", "frequency"), columns, strict=True
        ):
            patches[name] = values
        return patches

    def gains(self, maps: Maps) -> Array:
        """The geometric mean of the pair's weight w in each tile of the bank, where it has any."""
        frequencies, gains = np.mean([gains for gains, _ in self._summaries(maps)], axis=0)
        inside = [np.linspace(tile.low, tile.high, 50) for tile in self.follow_up.bank.tiles]
        usable = gains > 0
        return np.exp(np.interp(inside, frequencies[usable], np.log(gains[usable])).mean(axis=1))

    def tiles_of(self, found: Found) -> Array:
        """A mask of the tiles through which those binaries pass."""
        binaries, (start, stop) = found.binaries, found.spans
        times = np.linspace(start, stop, 7)[1:-1].ravel()
        chirps = binaries.parameters().take(np.tile(np.arange(found.size), 5)).chirp(times)
        return np.asarray(self.follow_up.bank.tiles_at(*chirps.frequency_and_drift()).any(axis=1))

    def triggers(self, maps: Maps, tiles: list[Tile]) -> list[Array]:
        """Scan each epoch with those `tiles`."""
        bank, submit = self.follow_up.bank, self.cluster.submit
        whitened = [[submit("search-whitened", _whitened, own) for own in chunk] for chunk in maps]

        def arguments(item: tuple[range, list[Tile]]) -> tuple[Any, ...]:
            own, tiles = item
            start, stop = self._limits(own).tolist()
            epoch = Epoch(self._network, start, stop - start, ())
            return tiles, epoch, whitened[own.start : own.stop]

        parts = bank.parts(tiles)
        items = [(epoch, part) for epoch in self.epochs for part in parts]
        found = (own for _, own in self.cluster.over("scan", "Scan", _scan, items, arguments))
        return [merged_triggers(list(islice(found, len(parts)))) for _ in self.epochs]

    def follow(self, triggers: list[Array], maps: Maps) -> Found:
        """The new binaries from the `triggers` of each epoch, fitted over all the data."""

        def arguments(item: tuple[range, Array]) -> tuple[Any, ...]:
            epoch, own = item
            return self._limits(epoch) + _LIGHT_TIME, own, maps[epoch.start : epoch.stop]

        items = []
        for epoch, own in zip(self.epochs, triggers, strict=True):
            own = own[np.argsort(own["frequency"], kind="stable")]  # neighbours share the cache
            items += [(epoch, own[rows]) for rows in shards(len(own))]
        kernel = partial(_follow, self.follow_up)
        parts = self.cluster.over("follow-up", "Follow-up", kernel, items, arguments)
        found = self._distinct(Found.join([self.follow_up.nothing(), *(own for _, own in parts)]))
        done = [self.follow_up.nothing()]
        while found.size and len(self.epochs) > 1:
            pieces, _ = self.over(
                found, maps, lambda own, _: partial(self.follow_up.extended, None, own)
            )
            done += [own.take(whole) for own, whole in pieces]
            found = self._distinct(Found.join(own.take(~whole) for own, whole in pieces))
        return self._distinct(Found.join([*done, found]))

    def relocated(self, found: Found, maps: Maps) -> tuple[Found, Array]:
        """`relocation.relocated`, for each binary in the epoch nearest the middle of its span."""
        middles = np.array([self._limits(epoch).mean() for epoch in self.epochs])
        nearest, items = np.abs(found.spans.mean(axis=0)[:, None] - middles).argmin(axis=1), []
        for number, epoch in enumerate(self.epochs):
            rows = np.flatnonzero(nearest == number)
            items += [(epoch, rows[own]) for own in batches(len(rows), _SMALLEST_SHARD)]

        def arguments(item: tuple[range, Array]) -> tuple[Any, ...]:
            epoch, rows = item
            return (
                self._limits(epoch) + _LIGHT_TIME,
                found.take(rows),
                maps[epoch.start : epoch.stop],
            )

        kernel = partial(_relocated, self.follow_up)
        parts = list(self.cluster.over("relocation", "Relocation", kernel, items, arguments))
        rows = np.concatenate([rows[own] for (_, rows), (_, own) in parts])
        return Found.join(own for _, (own, _) in parts), rows

    def _distinct(self, found: Found) -> Found:
        """Without repeats, and without the ghosts of louder binaries.

        A ghost matches another binary at one site only, and so leaves much of its own power. So
        does one of two binaries on the same track, which is let in once nothing far louder comes.
        """
        found = found.distinct(self._network, _SAME_TRACK)
        doubtful, power = found.contradicted > _GHOST, found.figures["power"]
        clear = found.take(~doubtful)
        waiting = found.take(doubtful & (power > 0.5 * power[~doubtful].max(initial=0)))
        return Found.join([clear, waiting.distinct(self._network, _GHOST_TRACK)]).loudest_first()

    def over(
        self,
        found: Found,
        maps: Maps,
        work: Callable[[Found, Array], Callable[[Blocks], Any]],
        count: int = BLOCKS,
        smallest: int = _SMALLEST_SHARD,
    ) -> tuple[list[Any], Array]:
        """For each shard, `work(shard, its rows)` applied to `count` `Blocks` from all chunks.

        With those results comes each binary's place in the shards, laid end to end. Dear work may
        have a lower `smallest` shard.
        """
        binaries, handles, submit = found.binaries, [], self.cluster.submit
        order = np.argsort(binaries.reference_time + binaries.chirp.time_left, kind="stable")
        for own in shards(found.size, smallest):
            shard = found.take(order[own])
            crossed = members(self._chunking, *shard.spans)
            tables = [
                submit("search-blocks", partial(_blocks, self._network, count, shard), [chunk])
                for chunk, rows in zip(maps, crossed, strict=True)
                if len(rows)
            ]
            handles.append(
                submit("search-fit", partial(_with_blocks, work(shard, order[own])), *tables)
            )
        return self.cluster.fetch(handles), np.argsort(order)
