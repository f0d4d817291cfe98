"""Time series of the summed signal."""

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.instrument.network import Network
from bbo_dask.sources.binaries import Parameters
from bbo_dask.sources.panels import NODES, powers, to_polynomial
from bbo_dask.sources.tracks import Track, follow
from bbo_dask.sources.window import Window

_SLAB = 4096  # samples at once, to stay in the cache
_BATCH = 256  # binaries at once, to bound the memory


def sample(parameters: Parameters, network: Network, nyquist: float, times: Array) -> Array:
    """The untapered signal at ascending `times`, `(detector=4, channel=3, time)`."""
    series = np.zeros((4, 3, len(times)))
    if not len(times):
        return series
    window = Window(start=times[0] - 1, stop=times[-1] + 1, nyquist=nyquist)
    first, last = window.span(parameters)
    seen = np.flatnonzero(last > first)
    for begin in range(0, len(seen), _BATCH):
        binaries = window.refer(parameters.take(seen[begin : begin + _BATCH]))
        for track in follow(binaries, network, window):
            detectors = track.site.detectors
            lanes = series[detectors[0] : detectors[-1] + 1].reshape(-1, len(times))
            _add_track(lanes, track, times)
    return series


def _add_track(lanes: Array, track: Track, times: Array) -> None:
    panels, signal = track.panels, track.signal
    envelope = signal.envelope.reshape(len(lanes), *signal.phase.shape)
    polynomials = to_polynomial(
        np.concatenate([envelope.real, envelope.imag, signal.phase[None] / (2 * np.pi)])
    )
    for panel, (first, end) in enumerate(np.searchsorted(times, [panels.start, panels.stop]).T):
        for begin in range(first, end, _SLAB):
            slab = slice(begin, min(begin + _SLAB, end))
            values = polynomials[:, panel] @ powers(panels.coordinate(panel, times[slab]), NODES)
            real, imaginary, cycles = values[: len(lanes)], values[len(lanes) : -1], values[-1]
            angle = 2 * np.pi * (cycles - np.rint(cycles))
            real *= np.cos(angle)
            imaginary *= np.sin(angle)
            real -= imaginary
            lanes[:, slab] += real
