"""The search, which goes in rounds.

    subtract → measure the noise → scan → follow up → merge → fit jointly → prune

Each round lowers the confusion under which the next binaries lie, and every binary is fitted again
under that lower noise. The last round is one that finds next to nothing.
"""

import logging
import time
from functools import partial
from typing import NamedTuple

import numpy as np

from bbo_dask.analysis.estimate.correlation import Correlator
from bbo_dask.analysis.search.agenda import Agenda, varied
from bbo_dask.analysis.search.candidates import SearchResult
from bbo_dask.analysis.search.follow_up import FollowUp
from bbo_dask.analysis.search.found import Found
from bbo_dask.analysis.search.scan import TRIGGER
from bbo_dask.arrays import Array
from bbo_dask.graph.runners import Eager
from bbo_dask.graph.search.injections import estimate_missed
from bbo_dask.graph.search.joint_passes import RESTING, refitted, settled
from bbo_dask.graph.search.passes import Passes
from bbo_dask.graph.search.search import Search, SearchData
from bbo_dask.sources.binaries import FitCoordinates

logger = logging.getLogger("bbo_dask")

_MOST_ROUNDS = 60
_FEW = 3e-4  # of the candidates in the band: a round that adds no more is the last
_SETTLING, _LAST = (20, 10.0), (40, 0.1)  # the arguments of `settled`
_CROWD = 1000  # binaries
_REST = 3  # rounds, after which a resting binary of a crowd is fitted again
_MENDED = 60.0  # SNR² of a template's change that could pass for a binary
_NEAR = 30.0  # in 1/span Hz: tracks so near may spoil each other's fits
_SPOILT = 0.01  # of a binary's SNR², as misfit: it is put back, and sought again
_TRIES = 4, 2  # times that a binary is sought again: among few, and in a crowd
_FEW_SPOILT = 2e-3  # of the binaries, which are not worth a scan of the whole bank


class _State(NamedTuple):
    """What a round leaves for the next."""

    found: Found
    benched: Found  # put back into the data, to be sought again
    agenda: Agenda
    triggers: Array = np.empty(0, TRIGGER)
    rounds: int = 0
    most: int = 0  # candidates in the band, in any round
    ended: bool = False
    cut_short: bool = False

    def arrays(self) -> dict[str, Array]:
        own = {"agenda": np.array(self.agenda), "counts": np.array([self.found.size, *self[4:]])}
        own["triggers"] = self.triggers.view(float) if self.ended else np.empty(0)
        return Found.join(self[:2]).arrays() | own

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "_State":
        size, rounds, most, ended, cut_short = arrays["counts"].tolist()
        both, triggers = Found.from_arrays(arrays), np.ascontiguousarray(arrays["triggers"])
        own = both.take(slice(size)), both.take(slice(size, None)), Agenda(*arrays["agenda"])
        return cls(*own, triggers.view(TRIGGER), rounds, most, bool(ended), bool(cut_short))


class Rounds:
    """One search of one set of data."""

    def __init__(
        self, search: Search, cluster: Eager, data: SearchData, correlator: Correlator
    ) -> None:
        self._search, self._correlator, window = search, correlator, data.model.chunking.window
        follow_up = FollowUp(search.network, window, search.bank, search.false_alarm_rate)
        self._passes = Passes(cluster, data, follow_up)

    def run(self, stage: str) -> SearchResult:
        """Go on from the stored `stage`, if there is one, and store each round there."""
        cluster, nothing = self._passes.cluster, self._passes.nothing()
        state = _State(nothing, nothing, Agenda.fresh(self._search.bank))
        if (stored := cluster.checkpoints.find(stage)) is not None:
            state = _State.from_arrays(stored)
            logger.info("Resuming: the search has finished %d rounds", state.rounds)
        while not state.ended:
            began, before = time.monotonic(), state
            state = self._round(state)
            if state.found.size:
                cluster.checkpoints.put(stage, state.arrays())
            if cluster.progress:
                _report(before, state, time.monotonic() - began)
        return self._result(state)

    def _round(self, state: _State) -> _State:
        passes, found = self._passes, state.found
        network, bank = self._search.network, self._search.bank
        maps = passes.residual(found, scanned=True)
        gains = passes.gains(maps)
        due = state.agenda.due(bank, gains)
        triggers = passes.triggers(maps, varied(bank, due, gains, state.rounds))
        new = passes.follow(triggers, maps)
        triggers.append(passes.loud_patches(maps))
        if found.size > _CROWD:
            # A pass over a crowd is dear, so the scan's residual serves one too.
            turn = (np.arange(found.size) + state.rounds) % _REST == 0
            found = refitted(passes, found, maps, turn | (found.figures["change"] > RESTING))
            # What a fit has just mended was still in the residual, and may have passed for new.
            mended = found.take(found.figures["change"] > _MENDED)
            new = new.take(~new.repeats(mended, network, _NEAR))
        del maps

        new, room = new.in_place_of(state.benched, network), self._search.max_binaries - found.size
        cut_short = new.size > room
        found = settled(passes, Found.join([found, new.take(slice(room))]), *_SETTLING)
        found.figures["age"] += 1
        in_band, benched = self._in_band(found), found.take(slice(0))
        quiet = in_band - state.most <= _FEW * state.most
        if not (ended := cut_short or state.rounds + 1 == _MOST_ROUNDS):
            found, benched = self._benched(found, quiet, state.rounds)
            fresh = np.sum((found.contradicted > _SPOILT) & (found.figures["age"] == 1))
            waiting = benched.size or fresh > _FEW_SPOILT * found.size
            ended = quiet and bool(due.all()) and not waiting
        if ended:
            found = settled(passes, found, *_LAST)
            triggers = self._left(found) if new.size and found.size <= _CROWD else triggers
        anew = quiet or benched.size
        agenda = Agenda.fresh(bank) if anew else state.agenda.after(bank, due, gains, new)
        counts = state.rounds + 1, max(state.most, in_band), ended, cut_short
        return _State(found, benched, agenda, np.concatenate(triggers), *counts)

    def _in_band(self, found: Found) -> int:
        """How many of the binaries come into the correlation's band."""
        elapsed, (low, high) = (
            found.spans.T - found.binaries.reference_time[:, None],
            self._correlator.band,
        )
        first, last = found.binaries.chirp.evolve(elapsed)[1].T / (2 * np.pi)
        return int(np.sum((last > low) & (first < high)))

    def _left(self, found: Found) -> list[Array]:
        """The triggers that the binaries leave."""
        maps = self._passes.residual(found, scanned=True)
        return [
            *self._passes.triggers(maps, self._search.bank.tiles),
            self._passes.loud_patches(maps),
        ]

    def _benched(self, found: Found, quiet: bool, rounds: int) -> tuple[Found, Found]:
        """The binaries that stay, and those that the data contradict and that are sought again.

        One that was found under far more confusion may have a wrong direction. Each is retried only
        a few times, since its track at the pair is worth subtracting even so.
        """
        crowd, figures = found.size > _CROWD, found.figures
        spoilt = found.contradicted > _SPOILT
        # A new one gets a round in which a neighbour that spoils its fit may be found.
        benched = spoilt & (figures["age"] > 1) & (quiet or rounds % _REST == 2)
        # Of two that share a track and do not fit it, the later was found with more knowledge.
        older, younger = found.superseded(self._search.network, spoilt & (not crowd))
        benched = (older | (benched & ~younger)) & (figures["tries"] < _TRIES[crowd])
        if benched.sum() <= _FEW_SPOILT * found.size:
            return found, found.take(slice(0))
        figures["tries"] += benched
        figures["change"][younger] = figures["power"][younger]
        staying = found.take(~benched)
        return settled(self._passes, staying, *_SETTLING) if older.any() else staying, found.take(
            benched
        )

    def _result(self, state: _State) -> SearchResult:
        passes, found, missed = self._passes, state.found.loudest_first(), None
        binaries, size = found.binaries, found.binaries.dimension
        covariance = np.empty((0, size, size))
        if found.size:
            maps, finished = passes.residual(found), passes.follow_up.finished
            pieces, back = passes.over(found, maps, lambda own, _: partial(finished, own))
            binaries = FitCoordinates.join(own for own, _ in pieces).take(back)
            covariance = np.concatenate([own for _, own in pieces])[back]
        if found.size and not state.cut_short:
            missed = estimate_missed(
                passes, self._correlator, found, binaries, covariance, maps, state.rounds
            )
        crowding, own = (
            found.crowding(self._search.bank.window.stop),
            (state.rounds, state.cut_short),
        )
        result = SearchResult.of(found, binaries, covariance, crowding, state.triggers, *own)
        return result._replace(missed=missed)


def _report(before: _State, state: _State, seconds: float) -> None:
    """Say how a round went. Each gains about a quarter less than the one before."""
    gain = max(state.most - before.most, 1) / max(_FEW * state.most, 1)
    left = (1 + np.log(max(gain, 1)) / np.log(4 / 3 if state.most > 5000 else 5)) * seconds
    logger.info(
        "Search, round %d: %d triggers, %d candidates, %d of them in the band%s",
        *(state.rounds, len(state.triggers), state.found.size, state.most),
        "" if state.ended else f"; about {left / 60:.1f} min left",
    )
