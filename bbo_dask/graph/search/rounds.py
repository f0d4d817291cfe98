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
from bbo_dask.analysis.search.follow_up import FollowUp
from bbo_dask.analysis.search.found import Found
from bbo_dask.analysis.search.scan import TRIGGER
from bbo_dask.arrays import Array
from bbo_dask.execution.budget import Budget
from bbo_dask.graph.representations.budget import PROCESS_BYTES
from bbo_dask.graph.runners import Eager
from bbo_dask.graph.search.injections import estimate_missed
from bbo_dask.graph.search.joint_passes import RESTING, refitted, settled
from bbo_dask.graph.search.passes import SHARD, Passes, SearchData
from bbo_dask.instrument.network import Network
from bbo_dask.signals.chunking import Chunking
from bbo_dask.sources.binaries import FitCoordinates

__all__ = ["Search", "SearchData"]

logger = logging.getLogger("bbo_dask")

_MOST_ROUNDS = 60
_FEW = 1e-3  # of the candidates in the band: a round that adds no more is the last
_SETTLING, _LAST = (20, 10.0), (40, 0.1)  # the arguments of `settled`
_CROWD = 1000  # binaries
_REST = 3  # rounds, after which a resting binary of a crowd is fitted again
_MENDED = 60.0  # SNR² of a template's change that could pass for a binary
_NEAR = 30.0  # in 1/span Hz: tracks so near may spoil each other's fits
_SPOILT = 0.01  # of a binary's SNR², as misfit: it is put back, and sought again
_PATIENCE, _RETRIES = 2, 3  # rounds until then; and how often all are put back before the end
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
        found, network = state.found, self.network
        maps = passes.residual(found, scanned=True)
        gains = passes.gains(maps)
        tiles = state.agenda.due(self.bank, gains)
        triggers = passes.triggers(maps, tiles)
        new = passes.follow(triggers, maps)
        if found.size > _CROWD:
            # A pass over a crowd is dear, so the scan's residual serves one too.
            turn = (np.arange(found.size) + state.rounds) % _REST == 0
            found = refitted(passes, found, maps, turn | (found.figures["change"] > RESTING))
            # What a fit has just mended was still in the residual, and may have passed for new.
            new = new.take(
                ~new.repeats(found.take(found.figures["change"] > _MENDED), network, _NEAR)
            )
        del maps

        room = self.max_binaries - found.size
        cut_short = new.size > room or state.rounds + 1 == _MOST_ROUNDS
        # A neighbour that has just been found may mend a misfit, given another round.
        found.figures["age"][found.repeats(new, network, _NEAR)] = 1
        found = Found.join([found, new.take(slice(room))])
        found.figures["age"] += 1
        matter = _matter(found, band)
        quiet = matter - state.most <= _FEW * state.most
        found = settled(passes, found, *_SETTLING)

        spoilt = found.contradicted > _SPOILT
        retried = quiet and state.retries < _RETRIES and spoilt.sum() > _FEW * found.size
        ended = cut_short or (quiet and bool(tiles.all()) and not retried)
        # Of two that share a track and do not fit it, the later was found with more knowledge.
        older, younger = found.superseded(network, spoilt)
        overdue = retried | ((found.figures["age"] > _PATIENCE) & (not quiet))
        dropped = (older | (spoilt & overdue & ~younger)) & (not ended)
        found.figures["change"][younger] = found.figures["power"][younger]
        agenda = state.agenda.after(self.bank, tiles, gains, Found.join([new, found.take(dropped)]))
        found = found.take(~dropped)
        if ended or (older.any() and found.size <= _CROWD):
            found = settled(passes, found, *(_LAST if ended else _SETTLING))
        logger.debug(
            "tiles %d new %d dropped %d matter %d", tiles.sum(), new.size, dropped.sum(), matter
        )
        most = _matter(found, band) if retried else max(state.most, matter)
        counts = state.rounds + 1, most, state.retries + retried, ended, cut_short
        agenda = Agenda.fresh(self.bank) if quiet else agenda
        return _State(found, agenda, np.concatenate(triggers), *counts)

    def _result(self, passes: Passes, state: _State, correlator: Correlator) -> SearchResult:
        found = state.found.loudest_first()
        crowding, binaries, missed = found.crowding(self.bank.window.stop), found.binaries, None
        covariance = np.empty((0, binaries.dimension, binaries.dimension))
        if found.size:
            maps = passes.residual(found)
            pieces, back = passes.over(
                found, maps, lambda own, _: partial(passes.follow_up.finished, own)
            )
            binaries = FitCoordinates.join(own for own, _ in pieces).take(back)
            covariance = np.concatenate([own for _, own in pieces])[back]
            if not state.cut_short:
                missed = estimate_missed(passes, correlator, found, binaries, covariance, maps)
        own = state.triggers, state.rounds, state.cut_short
        return SearchResult.of(found, binaries, covariance, crowding, *own)._replace(missed=missed)


def _matter(found: Found, band: tuple[float, float]) -> int:
    """How many of the binaries come into a `band` in Hz."""
    elapsed = found.spans.T - found.binaries.reference_time[:, None]
    first, last = found.binaries.chirp.evolve(elapsed)[1].T / (2 * np.pi)
    return int(np.sum((last > band[0]) & (first < band[1])))


def _report(before: _State, state: _State, seconds: float) -> None:
    """Say how a round went. Each gains about a quarter less than the one before."""
    gain = max(state.most - before.most, 1) / max(_FEW * state.most, 1)
    left = (1 + np.log(max(gain, 1)) / np.log(4 / 3 if state.most > 5000 else 5)) * seconds
    logger.info(
        "Search, round %d: %d triggers, %d candidates, %d of them in the band%s",
        *(state.rounds, len(state.triggers), state.found.size, state.most),
        "" if state.ended else f"; about {left / 60:.1f} min left",
    )
