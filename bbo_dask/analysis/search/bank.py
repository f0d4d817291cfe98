"""The template bank: tiles in frequency and chirp mass, each with its own coherent segments.

A template is the chirp of an equal-mass binary as the collocated pair sees it. Over one coherent
segment of length T_c a site's orbital motion only shifts it, so there is no grid on the sky. The
values of df/dt that a segment needs grow as T_c², which is what limits T_c.

- A chirp that is slow enough for one segment to hold all the data gets a `CoherentTile`.
- All others get a `StackedTile`. Its segments are sub-bands of equal width Δf, which a chirp
  crosses in T_c = Δf/(df/dt). In each, one inverse FFT gives the matched filter at all crossing
  times, so the power is summed along a chirp by shifting rows in time.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.constants import SOLAR_MASS_SECONDS
from bbo_dask.signals.window import Window
from bbo_dask.sources.waveform import inspiral_limit

LONGEST_SCAN = 2e6  # s; over a longer time, the orbit bends a track out of its segments' bins
EQUAL_MASSES = 0.25  # η
DRIFT_SPACING = 4.0  # over T_c²: loses 7 % of the power on average, and 20 % at most

_LONGEST_SEGMENT = 3e5  # s; in a longer one the sites' accelerations would tell
_FEWEST_CYCLES = 30  # in a tile
_RUNG = 1.3  # the ratio of a tile's chirp masses
_NARROW, _WIDE = 0.12, 0.45  # a tile's width over its lowest frequency
_SUB_BAND = 0.12  # the same for a sub-band, at most
_LIGHT = 6.0  # M☉; heavier chirps get fewer `drift_steps`
_FEWEST_STEPS = 4
_SLACK = 1.1  # in the chirp mass, for what η, spins and the Doppler shift do to df/dt
_PART = 1.5e7  # templates, at which a task ends


def newtonian_drift(chirp_mass: Array | float, frequency: Array | float) -> Array:
    """df/dt = (96/5) π^(8/3) M_c^(5/3) f^(11/3) in Hz/s, for M_c in M☉ and f in Hz."""
    speed = (np.pi * SOLAR_MASS_SECONDS * np.asarray(chirp_mass) * frequency) ** (5 / 3)
    return 96 / 5 * np.pi * np.square(frequency) * speed


class CoherentTile(NamedTuple):
    """Chirps that come between `low` and `high` Hz."""

    low: float
    high: float
    slowest: float  # df/dt in Hz/s
    fastest: float

    def rows(self, duration: float) -> Array:
        """The templates' df/dt in Hz/s, for data of `duration` s."""
        count = math.ceil((self.fastest - self.slowest) * duration**2 / (DRIFT_SPACING / 2))
        return self.slowest + (np.arange(count) + 0.5) / count * (self.fastest - self.slowest)


class StackedTile(NamedTuple):
    """Chirps from `low` to `high` Hz, in sub-bands of about `width` Hz."""

    low: float
    high: float
    lightest: float  # chirp mass in M☉
    heaviest: float
    width: float

    def segments(self, duration: float) -> float:
        """How many sub-bands a typical chirp crosses in `duration` s."""
        drift = newtonian_drift(math.sqrt(self.lightest * self.heaviest), self.low)
        return min(float(drift) * duration, self.high - self.low) / self.width

    def rows(self, duration: float) -> Array:
        """The chirp masses in M☉ at which the sub-bands are filtered."""
        slowest = newtonian_drift(self.lightest, self.low + (self.high - self.low) / 4)
        spread = math.log(self.heaviest / self.lightest)
        count = math.ceil(5 / 3 * spread * self.width**2 / (DRIFT_SPACING * slowest))
        return self.lightest * np.exp((np.arange(count) + 0.5) / count * spread)


class JoinedTile(StackedTile):
    """The same chirps, whose segments are joined in phase, at each site by itself."""


Tile = CoherentTile | StackedTile


@dataclass(frozen=True)
class Bank:
    """For binaries that come between two `frequencies` in Hz, with `chirp_masses` in M☉.

    `drift_steps` is the most values of df/dt for each e-fold, at the lowest frequency.
    """

    window: Window
    frequencies: tuple[float, float]
    chirp_masses: tuple[float, float]
    drift_steps: int
    spins: bool = False  # whether a binary that is followed up may have them

    @property
    def duration(self) -> float:
        """How many seconds of data are scanned at once, at most."""
        return min(self.window.stop, LONGEST_SCAN)

    @cached_property
    def tiles(self) -> list[Tile]:
        lightest, heaviest = self.chirp_masses[0] / _SLACK, self.chirp_masses[1] * _SLACK
        rungs = math.ceil(math.log(heaviest / lightest) / math.log(_RUNG))
        masses = np.geomspace(lightest, heaviest, rungs + 1).tolist()
        stacked = [tile for rung in pairwise(masses) for tile in self._stacked(*rung)]
        return [*self._coherent(lightest, heaviest), *stacked]

    def sizes(self, tiles: list[Tile] | None = None) -> Array:
        """The coherent templates in the `duration`, of each of the `tiles` or else of its own."""
        tiles = self.tiles if tiles is None else tiles
        cells = [2 * (tile.high - tile.low) * self.duration for tile in tiles]
        return np.ceil(cells) * [len(tile.rows(self.duration)) for tile in tiles]

    @cached_property
    def templates(self) -> int:
        """The coherent templates in the whole observation."""
        return round(self.sizes().sum() * self.window.stop / self.duration)

    def parts(self, tiles: list[Tile]) -> list[list[Tile]]:
        """The `tiles`, dealt into tasks. They do not depend on the cluster."""
        sizes = self.sizes(tiles)
        parts: list[list[Tile]] = []
        load, most = math.inf, min(_PART, sizes.sum() / 8)
        for index in np.argsort(-sizes, kind="stable"):
            if load > most:
                parts.append([])
                load = 0
            parts[-1].append(tiles[index])
            load += sizes[index]
        return parts

    def tiles_at(self, frequency: Array, drift: Array) -> Array:
        """A mask `(tile, chirp)` of the tiles that hold chirps of those f and df/dt."""
        mass = (drift / newtonian_drift(1, frequency)) ** 0.6
        low, high, least, most = np.array([tile[:4] for tile in self.tiles]).T[..., None]
        own = np.where([[isinstance(tile, CoherentTile)] for tile in self.tiles], drift, mass)
        return (frequency >= low) & (frequency <= high) & (own >= least) & (own <= most)

    def _coherent_limit(self, frequency: float) -> float:
        """The largest df/dt for which one segment holds all the data."""
        return min(3 * self.drift_steps / self.duration, 0.1 * frequency) / self.duration

    def _coherent(self, lightest: float, heaviest: float) -> list[Tile]:
        low, high = self.frequencies
        edges = np.geomspace(low, high, math.ceil(math.log(high / low) / _NARROW) + 1).tolist()
        tiles: list[Tile] = []
        for low, high in pairwise(edges):
            slowest = float(newtonian_drift(lightest, low))
            fastest = min(float(newtonian_drift(heaviest, high)), self._coherent_limit(high))
            if slowest < fastest and low * self.duration >= _FEWEST_CYCLES:
                tiles.append(CoherentTile(low, high, slowest, fastest))
        return tiles

    def _stacked(self, lightest: float, heaviest: float) -> list[Tile]:
        """One rung's tiles. They overlap, so that one of them holds most of any short track."""
        low, top = self.frequencies
        top = min(top, 0.9 * float(inspiral_limit(np.array(heaviest), np.array(EQUAL_MASSES))))
        tiles: list[Tile] = []
        high = low
        while high < top:
            sweep = float(newtonian_drift(heaviest, low)) * self.duration
            high = min(low + np.clip(2.5 * sweep, _NARROW * low, _WIDE * low).item(), top)
            mass = math.sqrt(lightest * heaviest)
            drift = float(newtonian_drift(mass, math.sqrt(low * high)))
            too_fast = newtonian_drift(heaviest, high) > self._coherent_limit(high)
            if too_fast and low * (high - low) / drift >= _FEWEST_CYCLES:
                width = self._width(low, mass, drift)
                tiles.append(StackedTile(low, high, lightest, heaviest, width))
            low = high - min(0.7 * sweep, (high - low) / 2)
        return tiles

    def _width(self, low: float, mass: float, drift: float) -> float:
        # The faint binaries are light, and most of their SNR lies at the lowest frequencies.
        steps = self.drift_steps * (self.frequencies[0] / low) ** 3 * min(1, _LIGHT / mass) ** 1.5
        steps = max(
            steps, min(self.drift_steps, _FEWEST_STEPS * (LONGEST_SCAN / self.duration) ** 0.5)
        )
        longest = min(_LONGEST_SEGMENT, self.duration / 2)
        return min(drift * longest, math.sqrt(DRIFT_SPACING * steps * drift), _SUB_BAND * low)
