"""The wiring of the search: each round scans the parts of the bank in tasks of their own."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from bbo_dask.analysis.search.bank import Bank, Tile, Trigger
from bbo_dask.analysis.search.candidates import Harvest
from bbo_dask.analysis.search.peeling import Peeling
from bbo_dask.analysis.search.scan import scan
from bbo_dask.execution.budget import Budget
from bbo_dask.graph.budget import PROCESS_BYTES
from bbo_dask.graph.runners import Eager, Runner
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.spectrum import Spectrum, common_bins, covering_bins

_MOST_ROUNDS = 40  # a crowd comes off layer by layer
_TYPICAL_ROUNDS = 3
_BYTES_PER_BIN = 800  # the data, the residual, and the spectrum of one fast chirp


@dataclass(frozen=True, eq=False)
class Search:
    """All that a search knows besides its data."""

    network: Network
    bank: Bank
    false_alarm_rate: float
    max_binaries: int

    @property
    def tasks(self) -> int:
        return _TYPICAL_ROUNDS * len(self.bank.parts())

    def budget(self, bins: range) -> Budget:
        return Budget(
            self.tasks,
            PROCESS_BYTES + _BYTES_PER_BIN * len(bins),
            0,
            "search a shorter stretch of data, or data with a lower sample rate",
        )

    def wire(self, runner: Runner, data: Any) -> Any:
        """From a handle of the whitened `Spectrum` of all channels to one of the `Harvest`."""
        return runner.solve("search", self.run, data)

    def run(self, cluster: Eager, data: Spectrum) -> Harvest:
        """The residual stays here. A task gets only the bins that its part of the bank touches."""
        state = Peeling(data, self.network, self.bank, self.false_alarm_rate, self.max_binaries)
        rounds = 0
        while True:
            weighted = state.residual.for_scan()
            calls = [
                partial(_scan, self.bank, p, self._cut(weighted, p)) for p in self.bank.parts()
            ]
            scans = cluster.spread("scan", "Templates", calls)
            triggers, rounds = [each for own in scans for each in own], rounds + 1
            if rounds == _MOST_ROUNDS or not state.peel(triggers):
                left = sorted(triggers, reverse=True)
                return Harvest(state.candidates(), left, rounds, state.faint, state.cut_short)

    def _cut(self, data: Spectrum, part: list[Tile]) -> Spectrum:
        needed = covering_bins(tile.bins(self.bank.window.stop) for tile in part)
        bins, sites = common_bins(needed, data.bins), None if any(t.deep for t in part) else 1
        return Spectrum(bins.start, data.view(bins)[:sites].copy())


def _scan(bank: Bank, part: list[Tile], data: Spectrum) -> list[Trigger]:
    return [trigger for tile in part for trigger in scan(bank, tile, data)]
