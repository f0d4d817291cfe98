"""A search and its data, with what it will cost. `rounds` carries it out."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from bbo_dask.analysis.estimate.correlation import Correlator
from bbo_dask.analysis.representations.tracks import TrackModel
from bbo_dask.analysis.search.bank import Bank
from bbo_dask.analysis.search.candidates import SearchResult
from bbo_dask.execution.budget import Budget
from bbo_dask.graph.representations.budget import PROCESS_BYTES
from bbo_dask.graph.runners import Eager
from bbo_dask.instrument.network import Network
from bbo_dask.signals.chunking import Chunking

MOST_ROUNDS = 60
SHARD = 1024  # binaries or triggers in a task, at most

# CPU seconds on one core of 2025; docs/guides/search.md has the runs that they come from.
_PER_TEMPLATE = 4e-8  # in one scan
_PER_BINARY = 0.01, 1e-8  # over all rounds; and for each second of its track
_TYPICAL_TRACK = 6e6  # s


class SearchData(NamedTuple):
    """The data of a search, in chunks that cover its band."""

    model: TrackModel
    samples: list[Any]  # handles of `(detector, 2, sample)`: whitened, tapered and masked
    recorded: bool  # whether they were filtered; if not, binaries follow the passband's ramps


@dataclass(frozen=True, eq=False)
class Search:
    """All that a search knows besides its data."""

    network: Network
    bank: Bank
    false_alarm_rate: float
    max_binaries: int

    def _scans(self, binaries: int) -> float:
        """Of the whole bank, to expect over all rounds."""
        return 3 + math.sqrt(binaries / 100)

    def seconds(self, binaries: int) -> float:
        """The estimated CPU time in s, if the band holds so many binaries."""
        each = _PER_BINARY[0] + _PER_BINARY[1] * min(self.bank.window.stop, _TYPICAL_TRACK)
        at_once = round(binaries / max(self.bank.window.stop / _TYPICAL_TRACK, 1))
        overlap = 2 - self.bank.duration / self.bank.window.stop  # of the epochs that are scanned
        scan = _PER_TEMPLATE * self.bank.templates * overlap
        return self._scans(at_once) * scan + each * binaries

    def budget(self, chunking: Chunking, binaries: int) -> Budget:
        sites, chunks = len(self.network.sites()), chunking.chunks
        tasks = chunks * (len(self.bank.parts(self.bank.tiles)) + 4 * sites) + 4 * binaries // SHARD
        chunk = chunking.samples * (16 * len(self.network.detectors) + 112 * sites)
        return Budget(
            round(self._scans(binaries) * tasks),
            PROCESS_BYTES + 2 * chunk + 600 * chunking.samples,
            chunks * chunk,
            "narrow search.frequencies, or search a shorter span of data",
        )

    def run(
        self, cluster: Eager, data: SearchData, correlator: Correlator, label: str = "search"
    ) -> SearchResult:
        """Find the binaries in the `data` that matter to the `correlator`, and those around them.

        Each round is stored under the `label`, and a new call goes on from it.
        """
        # Imported late: runs without a search need not wait for numba.
        from bbo_dask.graph.search.rounds import Rounds

        return Rounds(self, cluster, data, correlator).run(f"{label}-binaries")
