"""Which tiles of the bank a round scans.

In a crowd the confusion clears from high frequencies downwards, behind a front that takes tens of
rounds to pass. Only the tiles near it have anything new to show.
"""

from typing import NamedTuple

import numpy as np

from bbo_dask.analysis.search.bank import Bank
from bbo_dask.analysis.search.found import Found
from bbo_dask.arrays import Array

_CLEARER = 1.15  # the factor on a tile's weights that calls for a new scan
_YIELD = 0.3  # of the whole bank's binaries for each template, that does


class Agenda(NamedTuple):
    """Arrays are `(tile,)`."""

    gains: Array  # the mean weight w when it was last scanned
    changes: Array  # binaries that have come or gone in it since then

    @classmethod
    def fresh(cls, bank: Bank) -> "Agenda":
        """All tiles are due."""
        return cls(np.full(len(bank.tiles), -1.0), np.zeros(len(bank.tiles)))

    def due(self, bank: Bank, gains: Array) -> Array:
        """A mask of the tiles to scan, now that their mean weights are `gains`."""
        sizes = bank.sizes()
        rich = self.changes * sizes.sum() > _YIELD * sizes * self.changes.sum()
        return rich | (gains > _CLEARER * self.gains)

    def after(self, bank: Bank, scanned: Array, gains: Array, changed: Found) -> "Agenda":
        """Once the tiles `scanned` have been, and the binaries `changed` have come or gone."""
        inside = bank.tiles_at(*changed.binaries.chirp.frequency_and_drift())
        changes = self.changes * ~scanned + inside.sum(axis=1)
        return Agenda(np.where(scanned, gains, self.gains), changes)
