"""What binaries that stay in the data add to the pair's correlation.

A chirp has one frequency at a time, so with whitened envelopes x and the filter q of `correlation`

    C = Σ_binaries Σ_{A, E} ∫ q(f(t)) Re[x₀(t) x₁*(t)] dt,

over the time that each spends in the band. The cross terms between binaries average to nothing.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bbo_dask.arrays import Array, batches
from bbo_dask.instrument.network import Network
from bbo_dask.signals.tracks import Exposure, tracks_by_site
from bbo_dask.signals.window import Window
from bbo_dask.sources.binaries import SourceParameters

_BATCH = 1000
_EDGE = 1e-6  # relative width of the band's ramps


def in_band(window: Window, band: tuple[float, float]) -> Window:
    """The `window` with a passband that ends sharply at the `band` in Hz."""
    low, high = band
    return replace(window, passband=(low * (1 - _EDGE), low, high, high * (1 + _EDGE)))


def binaries_correlation(
    binaries: SourceParameters,
    network: Network,
    window: Window,
    band: tuple[float, float],
    weights: Callable[[Array], Array],
    exposure: Exposure | None = None,
) -> float:
    """C of the `binaries` in the `band` in Hz; `weights(f)` is q, `(pair=2, ...)`."""
    inside = in_band(window, band)
    first, last = inside.span(binaries)
    crossing, total = np.flatnonzero(last > first), 0.0
    for own in batches(len(crossing), _BATCH):
        referred = inside.fit_coordinates(binaries.take(crossing[own]))
        seen = referred, network, inside, network.correlated_channels
        (track,) = tracks_by_site(*seen, nodes=4, exposure=exposure)
        one, other = track.signal.envelope * track.whitening(network, inside)
        total += np.sum(weights(track.signal.frequency) * (one * other.conj()).real)
    return float(total)
