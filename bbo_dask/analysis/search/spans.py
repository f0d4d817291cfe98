"""The part of a track that the search uses, as barycentric times `(2, binary)` in s."""

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.instrument.orbits import ORBIT_RADIUS
from bbo_dask.signals.window import FADE_START, Window
from bbo_dask.sources.binaries import FitCoordinates

_GROWTH = 0.4  # of a span, at each end: a faint binary's phase is then still known to a radian


def within_band(window: Window, binaries: FitCoordinates, limits: Array | None = None) -> Array:
    """Where each binary is in the flat part of the passband, and between the `limits` in s.

    A span that is empty ends before it begins.
    """
    assert window.passband is not None
    chirp = binaries.chirp
    highest = FADE_START * np.minimum(window.nyquist, chirp.limit())
    edges = np.minimum(np.array(window.passband[1:3])[:, None], highest)
    first, last = binaries.reference_time + chirp.time_left - chirp.time_left_at(edges)
    if limits is None:
        limits = np.array([-ORBIT_RADIUS, window.stop + ORBIT_RADIUS])
    return np.array([np.maximum(first, limits[0]), np.minimum(last, limits[1])])


def grown(binaries: FitCoordinates, spans: Array) -> Array:
    """Longer by a share of their width at each end, both in time and in ln(t_c − t)."""
    merger = binaries.reference_time + binaries.chirp.time_left
    before, after = merger - spans
    factor = (before / after) ** _GROWTH
    earlier = np.minimum(before * factor, before + 1.25 * _GROWTH * (before - after))
    return merger - np.array([earlier, after / factor])


def centred(binaries: FitCoordinates, spans: Array) -> FitCoordinates:
    """The same signals, referred to the middle of their `spans`."""
    # A phase at coalescence is defined only if that comes after t = 0.
    origin = binaries.reference_time
    moved = binaries._replace(reference_time=0 * origin).parameters()
    middle = spans.mean(axis=0)
    return moved.referred_to(middle - origin)._replace(reference_time=middle)
