"""The whitened data that one scan reads."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d

from bbo_dask.analysis.search.modes import site_longitudes
from bbo_dask.analysis.search.residual import Whitened
from bbo_dask.arrays import Array
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.orbits import ORBIT_RADIUS


class Epoch(NamedTuple):
    """The consecutive chunks that are scanned together."""

    network: Network
    start: float  # s
    duration: float
    chunks: Sequence[Sequence[Whitened]]  # [chunk][site]

    def series(self, low: float, high: float) -> tuple[Array, float]:
        """A band in Hz as unit noise in time, `(site, mode, sample)`, and its base frequency."""
        length = self.duration / len(self.chunks)
        first = math.floor(low * length)
        count = scipy.fft.next_fast_len(math.ceil(high * length) - first + 2, real=True)
        pieces = np.zeros((len(self.chunks[0]), 2, len(self.chunks), count), dtype=np.complex64)
        for index, chunk in enumerate(self.chunks):
            for site, own in enumerate(chunk):
                skipped = max(own.first_bin - first, 0)
                bins = own.spectrum[:, max(first - own.first_bin, 0) :][:, : count - skipped]
                pieces[site, :, index, skipped : skipped + bins.shape[1]] = bins
        series = scipy.fft.ifft(pieces, norm="ortho", overwrite_x=True)
        return series.reshape(*series.shape[:2], -1), first / length

    def exposure(self, begins: Array, ends: Array) -> Array:
        """Each site's mean variance between times in s since `start`, `(site, ...)`."""
        means = []
        for site in zip(*self.chunks, strict=True):
            # On a ramp, too high a variance is the safe side.
            pieces = maximum_filter1d(np.concatenate([each.exposure for each in site]), 3)
            times = np.linspace(0, self.duration, len(pieces) + 1)
            summed = np.append(0, pieces.cumsum() * times[1])
            means.append(np.interp(ends, times, summed) - np.interp(begins, times, summed))
        return np.array(means) / (ends - begins)

    def at_site(self, site: int) -> "Epoch":
        """The data of that site alone."""
        return self._replace(chunks=[chunk[site : site + 1] for chunk in self.chunks])

    def gains(self, edges: Array) -> Array:
        """The first site's mean weight w between successive `edges` in Hz."""
        frequencies = self.chunks[0][0].gains[0]
        summed = np.mean([chunk[0].gains[1] for chunk in self.chunks], axis=0).cumsum()
        spacing = frequencies[1] - frequencies[0]
        return (
            np.diff(np.interp(edges, frequencies + spacing / 2, summed)) * spacing / np.diff(edges)
        )

    @property
    def baselines(self) -> Array:
        """From the pair to each site at t = 0, as x + iy in light-seconds."""
        places = ORBIT_RADIUS * np.exp(1j * site_longitudes(self.network))
        return places - places[0]
