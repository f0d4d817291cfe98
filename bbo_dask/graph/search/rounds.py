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

from bbo_dask.analysis.estimate.correlation import Correlator
from bbo_dask.analysis.search.agenda import Agenda
from bbo_dask.analysis.search.bank import Bank
from bbo_dask.analysis.search.candidates import SearchResult
from bbo_dask.analysis.search.follow_up import PERSISTENT, FollowUp
from bbo_dask.analysis.search.found import Found
from bbo_dask.analysis.search.scan import TRIGGER
from bbo_dask.arrays import Array
from bbo_dask.execution.budget import Budget
from bbo_dask.graph.representations.budget import PROCESS_BYTES
from bbo_dask.graph.runners import Eager
from bbo_dask.graph.search.injections import estimate_missed
from bbo_dask.graph.search.passes import NEIGHBOURING, SHARD, Maps, Passes, SearchData
from bbo_dask.instrument.network import Network
from bbo_dask.signals.chunking import Chunking
from bbo_dask.sources.binaries import FitCoordinates

__all__ = ["Search", "SearchData"]

logger = logging.getLogger("bbo_dask")

_MOST_ROUNDS = 60
_FEW = 1e-3  # of the candidates that matter: a round that adds no more is the last
# Passes of the joint fit, at most; and the SNR² of a template's change that 99 % must be below.
_SETTLING, _LAST = (40, 10.0), (60, 0.1)
_RESTING, _REST = 1.0, 3  # a binary that has changed by less is fitted every so many rounds
_SPOILT = 0.01  # of a binary's SNR², as misfit: it is put back, and sought again
_RETRIES = 2
_CROWD = 1000  # binaries, from which passes are too dear for a few blends
# CPU seconds on one core of 2025, over all rounds; docs/guides/search.md has the runs.
_PER_TEMPLATE, _PER_BINARY = 3e-8, (0.01, 1e-8)  # the last for each second of the observation


class _State(NamedTuple):
    """What a round leaves for the next."""

    found: Found
    agenda: Agenda
    triggers: Array = np.empty(0, TRIGGER)
    rounds: int = 0
    most: int = 0  # binaries that matter, in any round
    retries: int = 0  # times that all spoilt binaries were put back
    ended: bool = False
    cut_short: bool = False

    def arrays(self) -> dict[str, Array]:
        triggers = self.triggers.view(float) if self.ended else np.empty(0)
        own = {"agenda": np.array(self.agenda), "triggers": triggers, "counts": np.array(self[3:])}
        return self.found.arrays() | own

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "_State":
        *counts, ended, cut_short = arrays["counts"].tolist()
        triggers = np.ascontiguousarray(arrays["triggers"]).view(TRIGGER)
        own = Found.from_arrays(arrays), Agenda(*arrays["agenda"]), triggers
        return cls._make([*own, *counts, bool(ended), bool(cut_short)])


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

    def run(
        self, cluster: Eager, data: SearchData, correlator: Correlator, label: str | None = "search"
    ) -> SearchResult:
        """Search the `data` for the binaries that matter to the `correlator`, and those around them.

        Each round is stored under the `label`, and a new call goes on from it.
        """
        window = data.model.chunking.window
        passes = Passes(
            cluster, data, FollowUp(self.network, window, self.bank, self.false_alarm_rate)
        )
        state, stage = _State(passes.nothing(), Agenda.fresh(self.bank)), f"{label}-binaries"
        if label is not None and (stored := cluster.checkpoints.find(stage)) is not None:
            state = _State.from_arrays(stored)
            logger.info("Resuming: the search has finished %d rounds", state.rounds)
        while not state.ended:
            began, before = time.monotonic(), state
            state = self._round(passes, state, correlator.band)
            if label is not None and state.found.size:
                cluster.checkpoints.put(stage, state.arrays())
            if cluster.progress:
                _report(before, state, time.monotonic() - began)
        return self._result(passes, state, correlator)

    def _round(self, passes: Passes, state: _State, band: tuple[float, float]) -> _State:
        found, agenda = state.found, state.agenda
        crowding = found.crowding(self.bank.window.stop)
        maps = passes.residual(found, crowding.max(initial=0), scanned=True)
        gains = passes.gains(maps)
        tiles = agenda.due(self.bank, gains)
        triggers = passes.triggers(maps, tiles)
        new = passes.follow(triggers, maps)
        turn = (np.arange(found.size) + state.rounds) % _REST == 0
        found = self._refitted(
            passes, found, crowding, maps, turn | (found.figures["change"] > _RESTING)
        )
        del maps
        # What a fit has just mended was still in the residual, and may have passed for a binary.
        mended = found.take(found.figures["change"] > _SETTLING[1])
        new = new.take(~new.repeats(mended, self.network, NEIGHBOURING))

        room = self.max_binaries - found.size
        cut_short = new.size > room or state.rounds + 1 == _MOST_ROUNDS
        # A neighbour that has just been found may mend a binary's misfit.
        found.figures["age"][found.repeats(new, self.network, NEIGHBOURING)] = 0
        found = Found.join([found, new.take(slice(room))])
        matter = int(_reach(found, band).sum())
        quiet = matter - state.most <= _FEW * state.most
        found = self._unblended(passes, self._settled(passes, found, *_SETTLING))
        found.figures["age"] += 1
        spoilt = found.contradicted > _SPOILT
        retried = quiet and state.retries < _RETRIES and spoilt.sum() > _FEW * found.size
        if ended := cut_short or (quiet and bool(tiles.all()) and not retried):
            found = self._settled(passes, found, *_LAST)
            spoilt = np.zeros(found.size, dtype=bool)
        spoilt &= retried | (found.figures["age"] > 2) & (not quiet)
        agenda = agenda.after(self.bank, tiles, gains, Found.join([new, found.take(spoilt)]))
        logger.debug(
            "tiles %d (%.0fM) new %d spoilt %d matter %d crowd %.2f",
            tiles.sum(),
            self.bank.sizes()[tiles].sum() / 1e6,
            new.size,
            spoilt.sum(),
            matter,
            crowding.max(initial=0),
        )
        agenda = Agenda.fresh(self.bank) if quiet else agenda
        found = found.take(~spoilt)
        most = int(_reach(found, band).sum()) if retried else max(state.most, matter)
        counts = state.rounds + 1, most, state.retries + retried, ended, cut_short
        return _State(found, agenda, np.concatenate(triggers), *counts)

    def _refitted(
        self, passes: Passes, found: Found, crowding: Array, maps: Maps, wanted: Array
    ) -> Found:
        """After one pass over the `wanted` binaries, and without those that no longer hold."""
        crowding = (crowding + found.partners(self.network).sum(axis=0))[wanted]

        def work(own: Found, rows: Array) -> partial:
            return partial(passes.follow_up.refitted, own, crowding[rows])

        found = Found.join([found.take(~wanted), *passes.over(found.take(wanted), maps, work)[0]])
        holds = found.figures["false_alarm_rate"] < self.false_alarm_rate
        found = found.take(holds & (found.figures["persistence"] > PERSISTENT))
        return found.without_duplicates(self.network)

    def _settled(self, passes: Passes, found: Found, most: int, tolerance: float) -> Found:
        """After at most so many passes of the joint fit."""
        # A crowd is fitted again in its many rounds to come, and each pass over it is dear.
        before, leeway = found.size, 1 + found.size / 500
        for _ in range(max(round(most / leeway**0.5), 1)):
            moving = np.sum(found.figures["change"] > tolerance * leeway) + before - found.size
            logger.debug(
                "settle %d moving %d change %s misfit %s",
                found.size,
                moving,
                *(
                    np.percentile(np.append(found.figures[n], 0), [50, 90, 99, 100]).round(1)
                    for n in ("change", "misfit")
                ),
            )
            if moving <= 0.01 * found.size:
                break
            before, crowding = found.size, found.crowding(self.bank.window.stop)
            maps = passes.residual(found, crowding.max(initial=0))
            found = self._refitted(passes, found, crowding, maps, np.ones(found.size, dtype=bool))
        return found

    def _unblended(self, passes: Passes, found: Found) -> Found:
        """Try the ecliptic's other side for binaries that share a track and do not fit it.

        Each has adapted to its partner, so neither would go there alone. The fainter is tried, then
        the louder, and then both are where they were.
        """
        for flipped in ([0], [0, 1], [1]) if found.size < _CROWD else ():
            found = found.loudest_first()
            marked = found.partners(self.network)[flipped].any(axis=0) & (found.contradicted > 0)
            if not marked.any():
                break
            found = self._settled(passes, found.mirrored(marked), *_LAST)
            found.figures["side"][np.isinf(found.figures["side"])] = 0
        return found

    def _result(self, passes: Passes, state: _State, correlator: Correlator) -> SearchResult:
        found = state.found.loudest_first()
        crowding, binaries, missed = found.crowding(self.bank.window.stop), found.binaries, None
        covariance = np.empty((0, binaries.dimension, binaries.dimension))
        if found.size:
            maps = passes.residual(found, crowding.max())
            pieces, back = passes.over(
                found, maps, lambda own, _: partial(passes.follow_up.finished, own)
            )
            binaries = FitCoordinates.join(own for own, _ in pieces).take(back)
            covariance = np.concatenate([own for _, own in pieces])[back]
            if not state.cut_short:
                missed = estimate_missed(passes, correlator, found, binaries, covariance, maps)
        own = state.triggers, state.rounds, state.cut_short
        return SearchResult.of(found, binaries, covariance, crowding, *own)._replace(missed=missed)


def _reach(found: Found, band: tuple[float, float]) -> Array:
    """A mask of the binaries that come into a `band` in Hz."""
    elapsed = found.spans.T - found.binaries.reference_time[:, None]
    first, last = found.binaries.chirp.evolve(elapsed)[1].T / (2 * np.pi)
    return (last > band[0]) & (first < band[1])


def _report(before: _State, state: _State, seconds: float) -> None:
    """Say how a round went. Each gains about a quarter less than the one before."""
    gain = max(state.most - before.most, 1) / max(_FEW * state.most, 1)
    left = (1 + np.log(max(gain, 1)) / np.log(4 / 3 if state.most > 5000 else 5)) * seconds
    logger.info(
        "Search, round %d: %d triggers, %d candidates, %d of them in the band%s",
        *(state.rounds, len(state.triggers), state.found.size, state.most),
        "" if state.ended else f"; about {left / 60:.1f} min left",
    )
