"""The template bank: stretches of chirps, each as long as its drift allows.

A template is a Newtonian chirp of frequency f and drift df/dt in the middle of one stretch of time.
For each drift, one de-chirp and one FFT give all frequencies. The drifts needed grow with the
square of the stretch, so faster chirps get shorter stretches and every rung of that ladder costs
about the same. Over a stretch, a site's orbital Doppler phase only shifts f, so there is no sky.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bbo_dask.constants import ORBITAL_RATE, SOLAR_MASS_SECONDS
from bbo_dask.instrument.orbits import ORBIT_RADIUS
from bbo_dask.signals.window import Window

LOUD_TRIGGER = 70.0  # SNR² in the collocated pair, which noise does not reach in any bank

_LONGEST_STRETCH = 2.6e5  # s; in a longer one the sites' accelerations would tell
_SHORTEST_DEEP = 5e3  # s; well over the light time between the sites
_FEWEST_CYCLES = 30
_DRIFT_SPACING = 3.0  # over the stretch squared: at most 12 % of the power is lost
_SWEEP = 0.1  # share of its frequency that a template sweeps at most, and that a tile spans
_PART = 4e6  # templates, at which a task ends
_NEWTONIAN_SLACK = 1.2  # for what higher orders do to the drift of a chirp mass


def newtonian_drift(chirp_mass: float, frequency: float) -> float:
    """df/dt for a chirp mass in M☉."""
    speed = (math.pi * SOLAR_MASS_SECONDS * chirp_mass * frequency) ** (5 / 3)
    return float(96 / 5 * math.pi * frequency**2 * speed)


class Trigger(NamedTuple):
    """A template that stands out of the collocated pair's data."""

    power: float  # SNR²
    time: float  # s, the middle of the stretch
    length: float  # s
    frequency: float
    drift: float


class Tile(NamedTuple):
    """The templates of one rung between two frequencies."""

    low: float
    high: float
    stretches: int  # in the observation
    slowest: float  # Hz/s
    fastest: float
    drifts: int
    deep: bool  # on the first rung, where all sites are scanned

    @property
    def doppler(self) -> float:
        """How far in Hz another site may see a chirp from where the collocated pair does."""
        return math.sqrt(3) * ORBIT_RADIUS * (ORBITAL_RATE * self.high + self.fastest)

    def templates(self, duration: float) -> int:
        return round(2 * (self.high - self.low) * duration) * self.drifts

    def bins(self, duration: float) -> range:
        """The data that its templates touch."""
        length = duration / self.stretches
        margin = 0.56 * self.fastest * length + 4 / length + self.deep * self.doppler
        first = max(math.floor((self.low - margin) * duration), 1)
        return range(first, math.ceil((self.high + margin) * duration))


@dataclass(frozen=True)
class Bank:
    """For binaries that come between two `frequencies`, with `chirp_masses` in M☉."""

    window: Window
    frequencies: tuple[float, float]
    chirp_masses: tuple[float, float]
    drift_steps: int
    spins: bool = False  # whether a binary that is followed may have them

    @cached_property
    def reach(self) -> tuple[float, float]:
        """`frequencies`, and as far around as the skirts of a loud binary could trigger in them."""
        low, high = self.frequencies
        guard = self.window.leakage / 2
        return max(low - guard, low / 2), min(high + guard, self.window.nyquist)

    @cached_property
    def tiles(self) -> list[Tile]:
        # A stretch may only begin or end inside.
        low, high = self.reach[0] * (1 - _SWEEP / 2), self.reach[1] * (1 + _SWEEP / 2)
        high = min(high, self.window.nyquist)
        edges = np.geomspace(low, high, math.ceil(math.log(high / low) / _SWEEP) + 1)
        return [tile for pair in pairwise(edges.tolist()) for tile in self._ladder(*pair)]

    @property
    def longest_stretches(self) -> int:
        """How many the observation has."""
        return math.ceil(self.window.stop / _LONGEST_STRETCH)

    @property
    def templates(self) -> int:
        return sum(tile.templates(self.window.stop) for tile in self.tiles)

    def parts(self) -> list[list[Tile]]:
        """The tiles, dealt into tasks. They do not depend on the cluster."""
        parts: list[list[Tile]] = []
        load = math.inf
        for tile in self.tiles:
            if load > _PART:
                parts.append([])
                load = 0
            parts[-1].append(tile)
            load += tile.templates(self.window.stop)
        return parts

    def _ladder(self, low: float, high: float) -> list[Tile]:
        duration = self.window.stop
        covered = newtonian_drift(self.chirp_masses[0], low) / _NEWTONIAN_SLACK
        needed = newtonian_drift(self.chirp_masses[1], high) * _NEWTONIAN_SLACK
        stretches = self.longest_stretches
        tiles: list[Tile] = []
        while covered < needed and (length := duration / stretches) * high >= _FEWEST_CYCLES:
            spacing = _DRIFT_SPACING / length**2
            fastest = min(self.drift_steps * spacing, _SWEEP * low / length, needed)
            if fastest > covered:
                drifts = math.ceil((fastest - covered) / spacing)
                deep = not tiles and length >= _SHORTEST_DEEP
                tiles.append(Tile(low, high, stretches, covered, fastest, drifts, deep))
                covered = fastest
            stretches *= 2
        return tiles

    def trigger_at(self, time: float, frequency: float, drift: float) -> Trigger:
        """The longest template for a chirp."""
        length = min(self.window.stop, _LONGEST_STRETCH, _SWEEP * frequency / drift)
        return Trigger(0, time, length, frequency, drift)
