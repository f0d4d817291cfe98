"""Rounds of the search: the loudest triggers are followed, fitted and subtracted."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bbo_dask.analysis.search.bank import LOUD_TRIGGER, Bank, Trigger
from bbo_dask.analysis.search.blends import (
    SETTLED,
    end_bins,
    fits_badly,
    groups,
    rematched,
    standing_fit,
)
from bbo_dask.analysis.search.candidates import Candidate
from bbo_dask.analysis.search.following import SURE, follow_up, relocated, with_needed_spins
from bbo_dask.analysis.search.fringes import lock
from bbo_dask.analysis.search.local_fit import LocalFit
from bbo_dask.analysis.search.reacquisition import UNEVEN, imbalance, reacquired
from bbo_dask.analysis.search.residual import Found, Residual
from bbo_dask.analysis.search.significance import (
    error_factor,
    false_alarm_rate,
    local_floor,
    persists,
)
from bbo_dask.analysis.search.sky import locate, pair_power
from bbo_dask.analysis.search.spins import alike, spinning
from bbo_dask.arrays import Array
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.spectrum import Spectrum
from bbo_dask.sources.binaries import FitCoordinates

_DEPTH = 100  # a round takes triggers down to its loudest over this, in power
_WORTH_FOLLOWING = 56.0  # the network's SNR² over the trigger's stretch
# Power that no template fits gives triggers without end. A round leaves a cell of ln f after so
# many loud ones in a row have come to nothing.
_PATIENCE, _CELL = 4, 0.02
_CROWDED = 1.2  # a local floor under which a trigger gets another turn, as its neighbours may go
_LARGE_MISFIT = 70.0  # χ² that a group loses when the sites' phases are tied to the sky
_SWEEPS = 4
_REMATCHES = 3
_OUTDATED = 1.5  # growth of the number of binaries, after which a fit is repeated
_UPSET = 30.0  # a gain in χ² after which a refit is checked; noise gives less to 11 parameters


@dataclass(eq=False)
class _Entry:
    """A binary that has been subtracted."""

    found: Found
    ends: Array  # its `end_bins`
    settled_among: int = 0  # so many had been found when a refit last changed it little


class Peeling:
    """The state of a search between two scans of the bank."""

    def __init__(
        self, data: Spectrum, network: Network, bank: Bank, rate: float, most: int
    ) -> None:
        """It takes `most` candidates, which need a false-alarm rate below `rate`."""
        self.residual, self.rate, self._most = Residual(data, network, bank), rate, most
        self.rounds = 0
        self.faint = 0  # binaries whose triggers were within reach of noise
        self.cut_short = False  # whether there was one more than `most`
        self._entries: list[_Entry] = []
        self._total = 0  # that were ever entered
        self._tried: dict[tuple[float, ...], float] = {}

    def stored(self) -> dict[str, Array]:
        """All that the rounds have changed, as real arrays."""
        binaries = [entry.found.binary for entry in self._entries]
        turns = [entry.found.turns for entry in self._entries]
        return {
            "counts": np.array([self.rounds, self.faint, self._total]),
            "residual": self.residual.spectrum.values.view(np.float32),
            "binaries": FitCoordinates.join(alike(binaries)).pack(),
            "have_spins": np.array([each.chirp.spins is not None for each in binaries], dtype=int),
            "turns": np.array(turns, dtype=complex).view(float),
            "settled_among": np.array([entry.settled_among for entry in self._entries], dtype=int),
            "tried": np.array([(power, *rest) for rest, power in self._tried.items()]),
        }

    def resume(self, stored: dict[str, Array]) -> None:
        """Go on from what another search of the same data has `stored`."""
        self.rounds, self.faint, self._total = stored["counts"].tolist()
        self.residual.spectrum.values.view(np.float32)[:] = stored["residual"]
        self.residual.measure_floor()
        self._tried = {tuple(rest): power for power, *rest in stored["tried"].tolist()}
        binaries = FitCoordinates.unpack(stored["binaries"])
        for row, among in enumerate(stored["settled_among"].tolist()):
            binary = binaries.take(np.array([row]))
            if not stored["have_spins"][row]:
                binary = binary._replace(chirp=binary.chirp._replace(spins=None))
            found = Found(binary, stored["turns"][row].view(complex))
            self._entries.append(_Entry(found, end_bins(self.residual, found), among))

    @property
    def count(self) -> int:
        return len(self._entries)

    def peel(self, triggers: Iterable[Trigger]) -> bool:
        """One round, and whether another is needed."""
        fresh = sorted((each for each in triggers if not self._was_tried(each)), reverse=True)
        loudest = 0.0  # that has given a binary
        failures = Counter[int]()
        for trigger in fresh:
            if trigger.power < loudest / _DEPTH:
                break
            cell = math.floor(math.log(trigger.frequency) / _CELL)
            # Most triggers are a louder binary's, and have gone with it.
            if (
                failures[cell] == _PATIENCE
                or pair_power(self.residual, trigger) < 0.6 * trigger.power
            ):
                continue
            if self._examine(trigger):
                loudest, failures[cell] = max(loudest, trigger.power), 0
                self.faint += trigger.power < LOUD_TRIGGER
            elif self.cut_short:
                break
            elif trigger.power > LOUD_TRIGGER:
                failures[cell] += 1
        if loudest:
            self.residual.measure_floor()
            self._settle(_OUTDATED)
            self.residual.measure_floor()
        return loudest > 0 and not self.cut_short

    def _was_tried(self, trigger: Trigger) -> bool:
        return 0.8 < self._tried.get(trigger[1:], 0) / trigger.power < 1.25

    def _examine(self, trigger: Trigger) -> bool:
        """Whether it gives a binary, which is then subtracted."""
        residual = self.residual
        self._tried[trigger[1:]] = trigger.power
        power, seed = locate(residual, trigger)
        fit = follow_up(residual, trigger, seed) if power > _WORTH_FOLLOWING else None
        if not fit:
            return False
        if self._rate(fit, 0, fit.gain) >= self.rate:
            if local_floor(fit.left_over, fit.models[0].signal) > _CROWDED:
                del self._tried[trigger[1:]]
            return False
        fit = relocated(residual, trigger, fit)
        if fit.site_gains.min() < SURE or imbalance(fit) > UNEVEN:
            fit = reacquired(residual, fit)
        if not persists(fit.data, fit.models[0].signal):
            return False
        if self.count == self._most:
            self.cut_short = True
            return False
        self._replace([], fit.members)
        self._total += 1
        (group,) = self._groups([self.count - 1])
        if len(group) > 1:
            self._refit(group, rematch=True)
        return True

    def _rate(self, fit: LocalFit, row: int, power: float) -> float:
        model = fit.models[row]
        power /= local_floor(fit.left_over, model.signal)
        return false_alarm_rate(self.residual.bank, fit.blocks, model, power)

    def _groups(self, leaders: Iterable[int]) -> list[list[_Entry]]:
        rows = groups([entry.ends for entry in self._entries], list(leaders))
        return [[self._entries[row] for row in group] for group in rows]

    def _standing(self, group: list[_Entry]) -> LocalFit:
        return standing_fit(self.residual, [entry.found for entry in group])

    def _replace(self, group: list[_Entry], members: list[Found]) -> None:
        """Entries beyond `members` are dropped, and members beyond the `group` are entered."""
        self.residual.subtract(members, instead_of=[entry.found for entry in group])
        for entry, member in zip(group, members, strict=False):
            entry.found, entry.ends = member, end_bins(self.residual, member)
            entry.settled_among = 0
        for entry in group[len(members) :]:
            self._entries.remove(entry)
        self._entries += [_Entry(m, end_bins(self.residual, m)) for m in members[len(group) :]]

    def _refit(self, group: list[_Entry], *, rematch: bool = False) -> None:
        """Fit a group again, and drop what it does not need."""
        fit = self._standing(group)
        before = fit.gain
        # A loud chirp raises the floor that it is first fitted over, which may hide its spin.
        fit = with_needed_spins(self.residual, fit.converge(SETTLED / 3), SETTLED / 3)
        if len(group) == 1 and imbalance(fit) > UNEVEN:
            # Binaries that have gone since may have led it astray.
            self.residual.restore([group[0].found])
            fit = reacquired(self.residual, fit)
            self.residual.subtract([group[0].found])
        for _ in range(_REMATCHES if rematch else 0):
            if not fits_badly(fit):
                break
            self._replace(group, fit.members)
            fit, before = self._standing(group), -np.inf
            gain, fit = fit.gain, rematched(self.residual, fit)
            if fit.gain <= gain:
                break
        while fit.members:
            row, rest = _without_faintest(fit)
            if self._rate(fit, row, fit.gain - rest.gain) < self.rate:
                break
            fit = rest
        gained = fit.gain - before if len(fit.members) == len(group) else np.inf
        if gained > SETTLED:
            self._replace(group, fit.members)
        if gained < _UPSET:
            for entry in group:
                entry.settled_among = self._total

    def _settle(self, growth: float) -> None:
        """Each binary was fitted while fainter ones were still in the data."""
        for _ in range(_SWEEPS):
            among = np.array([entry.settled_among for entry in self._entries])
            for group in self._groups(np.flatnonzero(among * growth < self._total)):
                self._refit(group)

    def candidates(self) -> list[Candidate]:
        """What was found, each on its best fringe, the loudest first."""
        self._settle(1)
        candidates = []
        for group in self._groups(range(self.count)):
            fit = self._standing(group).converge(SETTLED / 10)
            powers, (faintest, rest) = fit.powers, _without_faintest(fit)
            needed = fit.gain - rest.gain
            rates = [
                self._rate(fit, row, needed if row == faintest else max(power, needed))
                for row, power in enumerate(powers)
            ]
            free, uneven = fit.gain, [imbalance(fit, row) > UNEVEN for row in range(len(powers))]
            lock(fit)
            for row, found in enumerate(fit.members):
                if self.residual.bank.spins:  # which widen the errors, also where none was needed
                    found = found._replace(binary=spinning(found.binary))
                errors = error_factor(fit.blocks, found)
                weakest = fit.blocks.by_site(np.abs(fit.models[row].signal) ** 2).min()
                astray = uneven[row] or free - fit.gain > _LARGE_MISFIT
                candidates.append(
                    Candidate(found.binary, powers[row], rates[row], errors, weakest, astray)
                )
        return sorted(candidates, key=lambda each: -each.power)


def _without_faintest(fit: LocalFit) -> tuple[int, LocalFit]:
    """That member's row, and the best that the others can do in its place."""
    row = int(np.argmin(fit.powers))
    rest = fit.of(fit.members[:row] + fit.members[row + 1 :])
    return row, rest.converge(SETTLED) if rest.members else rest
