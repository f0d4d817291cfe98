"""Rounds of the search: the loudest triggers are followed, fitted and subtracted."""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from bbo_dask.analysis.search.bank import LOUD_TRIGGER, Bank, Trigger
from bbo_dask.analysis.search.blends import SETTLED, fits_badly, groups, rematched, standing_fit
from bbo_dask.analysis.search.candidates import Candidate
from bbo_dask.analysis.search.following import SURE, follow_up, relocated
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
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.spectrum import Spectrum

_DEPTH = 100  # a round takes triggers down to its loudest over this, in power
_WORTH_FOLLOWING = 56.0  # the network's SNR² over the trigger's stretch
# Power that no template fits gives triggers without end. A round leaves a cell of ln f after so
# many loud ones in a row have come to nothing.
_PATIENCE, _CELL = 4, 0.02
_CROWDED = 1.2  # a local floor under which a trigger gets another turn, as its neighbours may go
_LARGE_MISFIT = 70.0  # χ² that a group loses when the sites' phases are tied to the sky
_SWEEPS = 4
_REMATCHES = 3


class Peeling:
    """The state of a search between two scans of the bank."""

    def __init__(
        self, data: Spectrum, network: Network, bank: Bank, rate: float, most: int
    ) -> None:
        """It takes `most` candidates, which need a false-alarm rate below `rate`."""
        self.residual, self.rate, self._most = Residual(data, network, bank), rate, most
        self.faint = 0  # binaries whose triggers were within reach of noise
        self.cut_short = False  # whether there was one more than `most`
        self.found: list[Found] = []
        self._tried: dict[tuple[float, ...], float] = {}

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
            self._settle()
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
        if len(self.found) == self._most:
            self.cut_short = True
            return False
        residual.add(fit.members[0], -1)
        self.found.append(fit.members[0])
        (group,) = groups(residual, self.found, [len(self.found) - 1])
        if len(group) > 1:
            self._refit(group, rematch=True)
        return True

    def _rate(self, fit: LocalFit, row: int, power: float) -> float:
        model = fit.models[row]
        power /= local_floor(fit.left_over, model.signal)
        return false_alarm_rate(self.residual.bank, fit.blocks, model, power)

    def _standing(self, group: list[int]) -> LocalFit:
        return standing_fit(self.residual, [self.found[row] for row in group])

    def _replace(self, group: list[int], members: list[Found]) -> None:
        """Rows beyond `members` are dropped."""
        for row in group:
            self.residual.add(self.found[row], 1)
        for row, member in zip(group, members, strict=False):
            self.residual.add(member, -1)
            self.found[row] = member
        for row in reversed(group[len(members) :]):
            del self.found[row]

    def _refit(self, group: list[int], *, rematch: bool = False) -> bool:
        """Fit a group again and drop what it does not need; whether anything changed."""
        fit = self._standing(group)
        before = fit.gain
        fit.converge(SETTLED / 3)
        if len(group) == 1 and imbalance(fit) > UNEVEN:
            # Binaries that have gone since may have led it astray.
            self.residual.add(self.found[group[0]], 1)
            fit = reacquired(self.residual, fit)
            self.residual.add(self.found[group[0]], -1)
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
        if changed := len(fit.members) < len(group) or fit.gain > before + SETTLED:
            self._replace(group, fit.members)
        return changed

    def _settle(self) -> None:
        """Each binary was fitted while fainter ones were still in the data."""
        settled: list[Found] = []
        for _ in range(_SWEEPS):
            # A refit replaces or drops its rows, so binaries are told apart as objects.
            done = set(map(id, settled))
            rows = [row for row, each in enumerate(self.found) if id(each) not in done]
            pending = [[self.found[r] for r in g] for g in groups(self.residual, self.found, rows)]
            for members in pending:
                places = {id(each): row for row, each in enumerate(self.found)}
                if not self._refit([places[id(each)] for each in members]):
                    settled += members

    def candidates(self) -> list[Candidate]:
        """What was found, each on its best fringe, the loudest first."""
        candidates = []
        for group in groups(self.residual, self.found, range(len(self.found))):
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
                errors = error_factor(fit.blocks, found, fit.models[row])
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
