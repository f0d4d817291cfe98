"""Telling apart the tracks that repeat another one, in a time that grows as their number.

In u = f^(−8/3) a Newtonian chirp is a straight line in time. Tracks are sorted by their u at one
common time, so that each is compared only with the few beside it.
"""

from typing import NamedTuple

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.numerics.compilation import compiled

_WIDEST = 4.0  # times the width: the reach of a far louder track's side lobes


class Tracks(NamedTuple):
    """Chirps that have a `frequency` in Hz and a `drift` in Hz/s at a `time` in s.

    All are `(track,)`. Frequency and drift may be `(site, track)`.
    """

    time: Array
    frequency: Array
    drift: Array
    start: Array  # s, of the part that is compared
    stop: Array


def close_pairs(tracks: Tracks, width: Array, strength: Array | None = None) -> Array:
    """The rows `(2, pair)` of each track and of any earlier one that it repeats, in order.

    A track repeats another if, at all sites, their frequencies agree to its `width` in Hz at both
    of its ends. With `strength`, the width grows by the other's strength over its own.
    """
    if not len(width):
        return np.zeros((2, 0), dtype=int)
    frequency, drift = np.atleast_2d(tracks.frequency), np.atleast_2d(tracks.drift)
    origin = np.median(tracks.time)
    level = frequency ** (-8 / 3)
    slope = -8 / 3 * level * drift / frequency
    tolerance = 8 / 3 * level[0] / frequency[0] * width
    level += slope * (origin - tracks.time)
    ends = np.array([tracks.start, tracks.stop]) - origin
    widest = 1.0 if strength is None else _WIDEST
    strength = np.ones(len(width)) if strength is None else np.ascontiguousarray(strength)
    order = np.argsort(level[0], kind="stable")
    return _pairs(level, slope, ends, tolerance, strength, widest, order).reshape(-1, 2).T.copy()


@compiled
def _pairs(
    level: Array,
    slope: Array,
    ends: Array,
    tolerance: Array,
    strength: Array,
    widest: float,
    order: Array,
) -> Array:
    ordered, pairs = level[0][order], []
    for own in range(len(order)):
        start, stop = ends[0, own], ends[1, own]
        reach = widest * tolerance[own] * (abs(start) + abs(stop)) / max(stop - start, 1e-9)
        first = np.searchsorted(ordered, level[0, own] - reach)
        for other in order[first : np.searchsorted(ordered, level[0, own] + reach)]:
            if other >= own:
                continue
            most = tolerance[own] * min(max(strength[other] / strength[own], 1.0), widest)
            repeats = True
            for site in range(len(level)):
                gap = level[site, other] - level[site, own]
                parting = slope[site, other] - slope[site, own]
                repeats &= max(abs(gap + parting * start), abs(gap + parting * stop)) < most
            if repeats:
                pairs.append(own)
                pairs.append(other)
    return np.array(pairs, dtype=np.int64)


@compiled
def distinct(count: int, pairs: Array) -> Array:
    """A mask of so many tracks: those that repeat no earlier one that is kept, by `close_pairs`."""
    kept = np.ones(count, dtype=np.bool_)
    for pair in range(pairs.shape[1]):
        if kept[pairs[1, pair]]:
            kept[pairs[0, pair]] = False
    return kept
