"""The search, which goes in rounds.

    subtract → measure the noise → scan → follow up → merge → fit jointly → prune

Each round lowers the confusion under which the next binaries lie, and every binary is fitted again
under that lower noise. The last round is one that finds next to nothing.
"""

import logging
import time
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bbo_dask.analysis.search.bank import Bank
from bbo_dask.analysis.search.candidates import SearchResult
from bbo_dask.analysis.search.follow_up import PERSISTENT, FollowUp
from bbo_dask.analysis.search.found import Found
from bbo_dask.arrays import Array
from bbo_dask.execution.budget import Budget
from bbo_dask.graph.representations.budget import PROCESS_BYTES
from bbo_dask.graph.runners import Eager
from bbo_dask.graph.search.passes import SHARD, Passes, SearchData
from bbo_dask.instrument.network import Network
from bbo_dask.signals.chunking import Chunking
from bbo_dask.sources.binaries import FitCoordinates

__all__ = ["Search", "SearchData"]

logger = logging.getLogger("bbo_dask")

_MOST_ROUNDS = 30
_FEW = 0.002  # of the candidates: a round that adds no more is the last
_PASSES = 2, 8  # of the joint fit in a round: in a crowd, and at most
_LAST_PASSES = 4, 20
_SETTLED = 9.0, 0.1  # SNR² of a template's change: for the next scan, and at the end
_DENSEST = 0.6  # `crowding`, beyond which that estimate does not hold
_SPOILT = 0.01  # of a binary's SNR², as misfit: it is put back, and sought again
_DUPLICATE = 0.25  # in 1/span Hz, at all sites
# CPU seconds on one core of 2025, over all rounds; docs/guides/search.md has the runs.
_PER_TEMPLATE, _PER_BINARY = 3e-8, (0.01, 1e-8)  # the last for each second of the observation


class _State(NamedTuple):
    found: Found
    rounds: int = 0
    most: int = 0  # binaries that any round has held


@dataclass(frozen=True, eq=False)
class Search:
    """All that a search knows besides its data."""

    network: Network
    bank: Bank
    false_alarm_rate: float
    max_binaries: int

    def _rounds(self, binaries: int) -> float:
        """How many to expect."""
        return 2 + np.log2(1 + binaries / 100).item()

    def seconds(self, binaries: int) -> float:
        """The estimated CPU time in s, if the band holds so many binaries."""
        each = _PER_BINARY[0] + _PER_BINARY[1] * min(self.bank.window.stop, 4e6)
        return self._rounds(binaries) * _PER_TEMPLATE * self.bank.templates + each * binaries

    def budget(self, chunking: Chunking, binaries: int) -> Budget:
        sites, chunks = len(self.network.sites()), chunking.chunks
        each_round = chunks * (len(self.bank.parts()) + 4 * sites) + 12 * (1 + binaries // SHARD)
        chunk = chunking.samples * (16 * len(self.network.detectors) + 112 * sites)
        return Budget(
            round(self._rounds(binaries) * each_round),
            PROCESS_BYTES + 2 * chunk + 600 * chunking.samples,
            chunks * chunk,
            "narrow search.frequencies, or search a shorter span of data",
        )

    def run(self, cluster: Eager, data: SearchData, label: str | None = "search") -> SearchResult:
        """Search the `data`. Each round is stored under the `label`, and a new call goes on from it."""
        follow_up = FollowUp(
            self.network, data.model.chunking.window, self.bank, self.false_alarm_rate
        )
        passes, stage = Passes(cluster, data, follow_up), f"{label}-binaries"
        state = _State(passes.nothing())
        if label is not None and (stored := cluster.checkpoints.find(stage)) is not None:
            state = _State(Found.from_arrays(stored), *stored["counts"].tolist())
            logger.info("Resuming: the search has finished %d rounds", state.rounds)
        while True:
            began, (found, rounds, most) = time.monotonic(), state
            maps = passes.residual(found, self._crowding(found), scanned=True)
            triggers = passes.triggers(maps)
            new = passes.follow(triggers, maps)
            del maps
            room = self.max_binaries - found.size
            cut_short = new.size > room or rounds + 1 == _MOST_ROUNDS
            joined = Found.join([found, new.take(slice(room))])
            last = cut_short or joined.size - most <= _FEW * most
            found = self._fitted(passes, joined, last=last)
            state = _State(found, rounds + 1, max(most, joined.size))
            if cluster.progress:
                _report(state, sum(map(len, triggers)), new.size, time.monotonic() - began, last)
            if last:
                return self._result(passes, state, np.concatenate(triggers), new, cut_short)
            if label is not None and found.size:
                cluster.checkpoints.put(stage, found.arrays() | {"counts": np.array(state[1:])})

    def _crowding(self, found: Found) -> Array:
        return np.minimum(found.crowding(self.bank.window.stop), _DENSEST)

    def _fitted(self, passes: Passes, found: Found, *, last: bool) -> Found:
        """After some passes of the joint fit, and without those that no longer hold."""
        (fewest, most), settled = _LAST_PASSES if last else _PASSES, _SETTLED[last]
        found.figures["change"] = 0
        for number in range(1, most + 1):
            if not found.size:
                break
            crowding = self._crowding(found)

            def work(
                own: Found, rows: Array, crowding: Array = crowding, number: int = number
            ) -> partial:
                return partial(passes.follow_up.refitted, own, crowding[rows], mirror=number == 2)

            found = Found.join(passes.over(found, passes.residual(found, crowding), work))
            before, figures = found.size, found.figures
            holds = figures["false_alarm_rate"] < self.false_alarm_rate
            found = found.take(holds & (figures["persistence"] > PERSISTENT))
            found = found.distinct(self.network, len(self.network.sites()), _DUPLICATE)
            logger.debug(
                "pass %d: %d of %d, change %s misfit %s crowding %.2f",
                number,
                found.size,
                before,
                np.percentile(figures["change"], [50, 90, 99, 100]).round(2),
                np.percentile(figures["misfit"], [50, 90, 99, 100]).round(1),
                np.median(crowding),
            )
            # In a crowd, the fits' errors are small against the confusion of what is not yet found.
            unsettled = np.mean(figures["change"] > settled) > 0.01 or found.size < 0.99 * before
            if number >= 2 and (not unsettled or (number >= fewest and np.median(crowding) > 0.05)):
                break
        if last:
            return found
        figures, spoilt = found.figures, found.contradicted > _SPOILT
        figures["age"] += 1
        logger.debug("spoilt %d, dropped %d", spoilt.sum(), (spoilt & (figures["age"] > 1)).sum())
        return found.take(~spoilt | (figures["age"] == 1))

    def _result(
        self, passes: Passes, state: _State, triggers: Array, new: Found, cut_short: bool
    ) -> SearchResult:
        found = state.found.loudest_first()
        crowding, binaries = self._crowding(found), found.binaries
        covariance = np.empty((0, binaries.dimension, binaries.dimension))
        if found.size:
            shards: list[Array] = []

            def work(own: Found, rows: Array) -> partial:
                shards.append(rows)
                return partial(passes.follow_up.finished, own)

            tied, covariances = zip(
                *passes.over(found, passes.residual(found, crowding), work), strict=True
            )
            back = np.argsort(np.concatenate(shards))
            binaries, covariance = (
                FitCoordinates.join(tied).take(back),
                np.concatenate(covariances)[back],
            )
        return SearchResult.of(
            found, binaries, covariance, crowding, triggers, state.rounds, cut_short
        )


def _report(state: _State, triggers: int, new: int, seconds: float, last: bool) -> None:
    """The gain of a round falls about fourfold, once the loud binaries are gone."""
    left = 1 + np.log(max(new / max(_FEW * state.most, 1), 1)) / np.log(4)
    outlook = "" if last else f"; about {left * seconds / 60:.1f} min left"
    logger.info(
        "Search, round %d: %d triggers, %d new binaries, %d in all%s",
        *(state.rounds, triggers, new, state.found.size, outlook),
    )
