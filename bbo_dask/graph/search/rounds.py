"""The search, which goes in rounds.

    subtract → measure the noise → scan → follow up → merge → fit jointly → prune

Each round lowers the confusion under which the next binaries lie, and those already found are
fitted again under that lower noise. Once a scan of the whole bank adds next to nothing, a few
closing rounds scan where the fit has given up a track, or a loud trigger may be left.
"""

import logging
import time
from functools import partial
from typing import NamedTuple

import numpy as np

from bbo_dask.analysis.estimate.correlation import Correlator
from bbo_dask.analysis.search.agenda import Agenda, varied
from bbo_dask.analysis.search.candidates import BARELY, SearchResult
from bbo_dask.analysis.search.follow_up import FollowUp
from bbo_dask.analysis.search.found import Found
from bbo_dask.analysis.search.scan import TRIGGER
from bbo_dask.arrays import Array
from bbo_dask.graph.runners import Eager
from bbo_dask.graph.search.injections import estimate_missed
from bbo_dask.graph.search.joint_passes import settled, weeded, with_changes
from bbo_dask.graph.search.passes import Passes
from bbo_dask.graph.search.search import MOST_ROUNDS, Search, SearchData
from bbo_dask.sources.binaries import FitCoordinates

logger = logging.getLogger("bbo_dask")

_FEW = 1e-3  # of the candidates in the band: a round that adds no more calls for the whole bank
_FEW_FAINT = 0.04  # the same of those barely found, since each new grid lets a few more through
_CLOSING, _MANY = 3, 5  # rounds after that, at most; and times `_FEW`, which opens the search again
_LOUD, _SAME_TRACK = 150.0, 2.0  # SNR², and in 1/span Hz
_SETTLING, _LAST = (20, 1.0), (40, 0.1)  # the arguments of `settled`
_LOUD_TRIGGER = 12.0  # σ
_CROWD = 1000  # binaries
_IMPURITY = 3e-3  # of the binaries held: the false-alarm rate at which one is held for the time


class _State(NamedTuple):
    """What a round leaves for the next."""

    found: Found
    agenda: Agenda
    triggers: Array = np.empty(0, TRIGGER)
    rounds: int = 0
    most: int = 0  # candidates in the band, in any round, with the sound ones counted twice
    ended: bool = False
    cut_short: bool = False
    closing: int = 0  # rounds from the scan of the whole bank that added next to nothing on

    def arrays(self) -> dict[str, Array]:
        own = {"agenda": np.array(self.agenda), "counts": np.array([self.found.size, *self[3:]])}
        own["left"] = self.triggers.view(float) if self.ended else np.empty(0)
        return self.found.arrays() | own

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "_State":
        _, rounds, most, ended, cut_short, *closing = arrays["counts"].tolist()
        # An earlier release stored other triggers, so its search gets one more round.
        triggers = np.ascontiguousarray(arrays.get("left", np.empty(0))).view(TRIGGER)
        ends = bool(ended) and "left" in arrays, bool(cut_short), *closing
        return cls(
            Found.from_arrays(arrays), Agenda(*arrays["agenda"]), triggers, rounds, most, *ends
        )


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
        cluster = self._passes.cluster
        state = _State(self._passes.follow_up.nothing(), Agenda.fresh(self._search.bank))
        if (stored := cluster.checkpoints.find(stage)) is not None:
            state = _State.from_arrays(stored)
            logger.info("Resuming: the search has finished %d rounds", state.rounds)
        while not state.ended:
            began, before = time.monotonic(), state
            state = self._round(state)
            if state.found.size:
                cluster.checkpoints.put(stage, state.arrays())
            if cluster.progress:
                _report(before, state, self._in_band(state.found).size, time.monotonic() - began)
        return self._result(state)

    def _round(self, state: _State) -> _State:
        search, found = self._search, state.found
        # A doubtful binary is subtracted too. If it is real it grows as the confusion falls.
        lenient = _IMPURITY * found.size * (found.size > _CROWD)
        passes = self._passes.accepting(max(search.false_alarm_rate, lenient))
        new, triggers, agenda, whole = self._scanned(passes, state)
        room = max(search.max_binaries - found.size, 0)
        cut_short, new = new.size > room, new.take(slice(room))
        found = weeded(passes, found) if state.closing < _CLOSING - 1 else found
        found = settled(passes, with_changes(passes, found, new, new.figures["power"]), *_SETTLING)

        # Mending a contradicted binary is progress too.
        counted = self._in_band(self._significant(found))
        count = counted.size + int(np.sum(counted.contradicted == 0))
        faint = np.sum(counted.figures["power"] < BARELY)
        few = max(_FEW * state.most, 2 * _FEW_FAINT * faint) * (_MANY if state.closing else 1)
        quiet = bool(count - state.most <= few)
        closing = (state.closing + 1) * (quiet and (whole or state.closing > 0))
        open_tiles = passes.tiles_of(self._released(Found.join([state.found, new]), found))
        open_tiles |= self._loud_tiles(np.concatenate(triggers)) & (closing > 0)
        cut_short |= state.rounds + 1 >= MOST_ROUNDS and not closing
        if ended := cut_short or closing > _CLOSING or (closing > 0 and not open_tiles.any()):
            found = settled(self._passes, self._significant(found), *_LAST)
            if new.size or state.closing:
                triggers = self._left(found)
        agenda = agenda.with_due(open_tiles | (quiet and not closing))
        counts = state.rounds + 1, max(state.most, count), ended, cut_short, closing
        return _State(found, agenda, np.concatenate(triggers), *counts)

    def _scanned(self, passes: Passes, state: _State) -> tuple[Found, list[Array], Agenda, bool]:
        """The new binaries, the triggers, the next agenda, and whether all tiles were scanned."""
        bank, maps = self._search.bank, passes.residual(state.found, scanned=True)
        gains = passes.gains(maps)
        due = state.agenda.marked if state.closing else state.agenda.due(bank, gains)
        # The closing rounds look for loud binaries only, as if there were no confusion.
        tiles = varied(bank, due, np.ones_like(gains) if state.closing else gains, state.rounds)
        new = passes.follow(triggers := passes.triggers(maps, tiles), maps)
        agenda = state.agenda.after(bank, due, gains, new)
        return new, [*triggers, passes.loud_patches(maps)], agenda, bool(due.all())

    def _significant(self, found: Found) -> Found:
        return found.take(found.figures["false_alarm_rate"] < self._search.false_alarm_rate)

    def _in_band(self, found: Found) -> Found:
        """Those that come into the correlation's band."""
        binaries, (low, high) = found.binaries, self._correlator.band
        rates = binaries.chirp.evolve(found.spans.T - binaries.reference_time[:, None])[1]
        return found.take((rates[:, 1] > 2 * np.pi * low) & (rates[:, 0] < 2 * np.pi * high))

    def _released(self, before: Found, after: Found) -> Found:
        """The loud ones in the band whose track at the pair is no longer subtracted."""
        before = self._in_band(before.take(before.figures["power"] > _LOUD))
        return before.take(~before.repeats(after, self._search.network, _SAME_TRACK))

    def _loud_tiles(self, triggers: Array) -> Array:
        """A mask of the tiles with a loud trigger in the band, whose binary may be waiting."""
        low, high = self._correlator.band
        loud = triggers[(triggers["significance"] > _LOUD_TRIGGER) & (triggers["drift"] > 0)]
        loud = loud[(loud["frequency"] > low) & (loud["frequency"] < high)]
        return np.asarray(self._search.bank.tiles_at(loud["frequency"], loud["drift"]).any(axis=1))

    def _left(self, found: Found) -> list[Array]:
        """The triggers that the binaries leave."""
        maps = self._passes.residual(found, scanned=True)
        return [
            *self._passes.triggers(maps, self._search.bank.tiles),
            self._passes.loud_patches(maps),
        ]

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
        crowding = found.crowding(self._search.bank.window.stop)
        own = state.rounds, state.cut_short
        result = SearchResult.of(found, binaries, covariance, crowding, state.triggers, *own)
        return result._replace(missed=missed)


def _report(before: _State, state: _State, in_band: int, seconds: float) -> None:
    """Say how a round went. In a crowd, each gains about 0.6 times what the one before did."""
    gain = max(state.most - before.most, 1) / max(_FEW * state.most, 1)
    left = (2 + np.log(max(gain, 1)) / np.log(1 / 0.6 if state.most > 5000 else 5)) * seconds
    logger.info(
        "Search, round %d: %d triggers, %d candidates, %d of them in the band%s",
        *(state.rounds, len(state.triggers), state.found.size, in_band),
        "" if state.ended else f"; about {left / 60:.1f} min left",
    )
