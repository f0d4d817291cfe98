"""Which tiles of the bank a round scans.

In a crowd the confusion clears from high frequencies downwards, behind a front that takes some ten
rounds to pass. Only the tiles near it have anything new to show.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np

from bbo_dask.analysis.search.bank import Bank, JoinedTile, StackedTile, Tile
from bbo_dask.analysis.search.found import Found
from bbo_dask.arrays import Array

_CLEARER = 1.15  # the factor on a tile's weights that calls for a new scan
_YIELD = 0.3  # of the whole bank's binaries for each template, that does
_CONFUSED = 0.8  # a tile's mean weight, below which its segments are joined
_FIRST_JOINED = 3  # the round from which they are; until then there are loud binaries enough
_JOINABLE = 1.5, 14.0  # segments; with more, η spoils the phase
_VARIATION = 0.1  # of the segments' length
_GOLDEN = (5**0.5 - 1) / 2


def varied(bank: Bank, wanted: Array, gains: Array, rounds: int) -> list[Tile]:
    """The tiles that a mask marks, with segments that differ from round to round.

    A binary just under the threshold then meets new grids, on one of which it loses little power.
    Where confusion is left, the segments are joined, which goes deeper at four times the cost.
    """
    tiles, factor = [], 1 + _VARIATION * (2 * ((0.5 + rounds * _GOLDEN) % 1) - 1)
    for tile, gain in compress(zip(bank.tiles, gains, strict=True), wanted):
        if isinstance(tile, StackedTile):
            joined = gain < _CONFUSED and rounds >= _FIRST_JOINED
            joined &= _JOINABLE[0] < tile.segments(bank.duration) < _JOINABLE[1]
            tile = (JoinedTile if joined else StackedTile)(*tile[:-1], tile.width * factor)
        tiles.append(tile)
    return tiles


class Agenda(NamedTuple):
    """Arrays are `(tile,)`."""

    gains: Array  # the mean weight w when it was last scanned
    changes: Array  # binaries that have been found in it since then

    @classmethod
    def fresh(cls, bank: Bank) -> "Agenda":
        """All tiles are due."""
        return cls(np.full(len(bank.tiles), -1.0), np.zeros(len(bank.tiles)))

    @property
    def marked(self) -> Array:
        """A mask of the tiles that are due whatever their weights."""
        return self.gains < 0

    def due(self, bank: Bank, gains: Array) -> Array:
        """A mask of the tiles to scan, now that their mean weights are `gains`."""
        sizes = bank.sizes()
        rich = self.changes * sizes.sum() > _YIELD * sizes * self.changes.sum()
        return rich | (gains > _CLEARER * self.gains)

    def with_due(self, tiles: Array) -> "Agenda":
        """With the tiles of that mask `marked`."""
        return self._replace(gains=np.where(tiles, -1.0, self.gains))

    def after(self, bank: Bank, scanned: Array, gains: Array, new: Found) -> "Agenda":
        """Once the tiles `scanned` have been, and the `new` binaries have been found."""
        inside = bank.tiles_at(*new.binaries.chirp.frequency_and_drift())
        changes = self.changes * ~scanned + inside.sum(axis=1)
        return Agenda(np.where(scanned, gains, self.gains), changes)
