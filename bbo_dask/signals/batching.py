"""The division of binaries into dask tasks, for the `spectrum` representation.

Each binary occupies a range of the observation's frequency bins. Binaries are sorted by their first
bin and cut into batches of about equal work, so that a task needs only a narrow part of the data.
Binaries whose ranges overlap, directly or through others, form a *chain*. Their fits are coupled,
so a chain matters to the correlation if any part of it lies in the band.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.instrument.spectrum import band_bins, common_bins, covering_bins
from bbo_dask.signals.heterodyne import line_bins
from bbo_dask.signals.window import Window
from bbo_dask.sources.binaries import SourceParameters

# A task ends at either limit. Neither depends on the cluster, so nor do the results.
_BATCH_BINARIES = 16
_BATCH_BINS = 100_000
_FEWEST_BATCHES = 200  # a catalog that would have more gets larger batches instead


class Batch(NamedTuple):
    """Binaries that are neighbours in frequency."""

    rows: Array  # (binary,): indices in the catalog
    occupied: list[range]  # for each binary, the bins from its lowest to its highest
    bins: range  # the recorded bins that they cover
    near_band: bool  # whether a chain of overlapping binaries leads into the band
    load: int  # the work: the number of bins, summed over binaries and lines


class Batching:
    """The `batches` of a catalog, and the `bins` of data that they and the band need.

    `seen` has the catalog's rows to use, `band` is the correlation's in Hz, and `recorded` are the
    bins that the data have. Without `everything`, chains that do not reach the band are left out,
    and `bins` shrinks to `near_bins`: the band, the chains that reach it, and a margin for the
    taper.
    """

    def __init__(
        self,
        parameters: SourceParameters,
        seen: Array,
        window: Window,
        band: tuple[float, float],
        recorded: range,
        *,
        everything: bool,
    ) -> None:
        self.recorded = recorded
        inside = band_bins(band, window.stop)
        assigned = self._make_batches(seen, line_bins(parameters.take(seen), window), inside)
        self.batches = [each for each in assigned if each.bins and (everything or each.near_band)]
        needed = covering_bins([inside, *(each.bins for each in self.batches if each.near_band)])
        # The taper mixes the bins of simulated noise, so those at the ends need neighbours.
        guard = round(window.leakage * window.stop)
        self.near_bins = common_bins(range(needed.start - guard, needed.stop + guard), recorded)
        self.bins = recorded if everything else self.near_bins

    @property
    def rows(self) -> Array:
        """The catalog rows of all batches, one batch after the other."""
        return np.concatenate([np.empty(0, dtype=int), *(batch.rows for batch in self.batches)])

    def _make_batches(self, seen: Array, of_lines: list[list[range]], band: range) -> list[Batch]:
        occupied, loads = (
            list(map(covering_bins, of_lines)),
            [sum(map(len, own)) for own in of_lines],
        )
        chains: list[list[int]] = []
        end = -np.inf
        for binary in np.argsort([own.start for own in occupied], kind="stable"):
            if occupied[binary].start >= end:
                chains.append([])
            chains[-1].append(binary)
            end = max(end, occupied[binary].stop)

        most = max(_BATCH_BINARIES, len(seen) // _FEWEST_BATCHES)
        assigned: list[tuple[bool, list[int]]] = []
        load = 0
        for chain in chains:
            near = bool(common_bins(covering_bins(occupied[binary] for binary in chain), band))
            for binary in chain:
                if (
                    not assigned
                    or assigned[-1][0] != near
                    or len(assigned[-1][1]) >= most
                    or load > _BATCH_BINS
                ):
                    assigned.append((near, []))
                    load = 0
                assigned[-1][1].append(binary)
                load += loads[binary]
        batches = []
        for near, members in assigned:
            own = [occupied[binary] for binary in members]
            bins = common_bins(covering_bins(own), self.recorded)
            batches.append(
                Batch(seen[members], own, bins, near, sum(loads[each] for each in members))
            )
        return batches

    def groups(self, *, joint: bool) -> list[Batch]:
        """The batches of binaries; with `joint`, those that share bins are merged for one fit."""
        groups: list[list[Batch]] = []
        end = 0
        for batch in self.batches:
            if not joint or batch.bins.start >= end:
                groups.append([])
            groups[-1].append(batch)
            end = max(end, batch.bins.stop)
        return [
            Batch(
                np.concatenate([batch.rows for batch in group]),
                [own for batch in group for own in batch.occupied],
                covering_bins(batch.bins for batch in group),
                any(batch.near_band for batch in group),
                sum(batch.load for batch in group),
            )
            for group in groups
        ]


def consecutive(batches: list[Batch]) -> list[slice]:
    """Each batch's slice of an array that lists the binaries of all `batches` in turn."""
    bounds = np.cumsum([0, *(len(batch.rows) for batch in batches)])
    return [slice(*pair) for pair in pairwise(bounds)]
