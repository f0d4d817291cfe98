"""The data less the binaries found so far, and the floor that the next ones stand on."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy
import scipy.fft

from bbo_dask.analysis.search.bank import Bank
from bbo_dask.arrays import Array
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.orbits import constellation
from bbo_dask.instrument.response import Response, SkyFrame
from bbo_dask.instrument.spectrum import Spectrum, common_bins, covering_bins
from bbo_dask.instrument.weighting import whitening
from bbo_dask.signals.heterodyne import Templates, occupied_bins
from bbo_dask.signals.signal import SENSITIVE_CHANNELS, Channels
from bbo_dask.signals.tracks import follow
from bbo_dask.sources.binaries import FitCoordinates

_MEDIAN_POWER = 3.3566939800333224  # of a χ² of four degrees: two channels in one bin
_FLOOR_SPAN = 0.1  # share of the frequency over which the floor is a median
_FLOOR_BINS = 256  # at least
_LINE_BINS = 32


def spiral_sky(count: int) -> tuple[Array, Array]:
    """Latitudes and longitudes, evenly spread."""
    place = np.arange(count) + 0.5
    return np.arcsin(2 * place / count - 1), place * np.pi * (3 - math.sqrt(5)) % (2 * np.pi)


class Found(NamedTuple):
    """One binary, whose phase at each site is free: `turns`, `(site,)`, multiply its signal."""

    binary: FitCoordinates
    turns: Array


class Site(NamedTuple):
    """Detectors that share a centre, with their A and E mixed into `modes`.

    The first two modes hold a long wave, and with it the background; the others hold little but
    noise. So a background, however strong, leaves the modes independent.
    """

    channels: Channels
    mixing: Array  # (mode, detector · channel)
    modes: slice  # among those of all sites

    def mixed(self, values: Array) -> Array:
        """`(detector, channel, ...)` → `(mode, ...)`."""
        flat = np.ascontiguousarray(values, dtype=complex).reshape(len(self.mixing), -1)
        return (self.mixing @ flat.view(float)).view(complex).reshape(-1, *values.shape[2:])


def _sites(network: Network) -> list[Site]:
    sky, sites = SkyFrame.at(*spiral_sky(100)), []
    omega = np.array([0.01 / network.light_time])
    for detectors in network.sites():
        geometries = [constellation(network, each, np.zeros(1)) for each in detectors]
        responses = [Response(each, sky, omega).polarizations()[:, :2] for each in geometries]
        rows = np.concatenate(responses, axis=1).swapaxes(0, 1).reshape(2 * len(detectors), -1)
        _, vectors = np.linalg.eigh((rows @ rows.conj().T).real)
        modes = slice(2 * detectors[0], 2 * detectors[-1] + 2)
        sites.append(Site(Channels(detectors, 2), vectors.T[::-1].copy(), modes))
    return sites


class Residual:
    """Whitened spectra `(mode=8, bin)`, with `weights` that are 1 over their measured floor."""

    def __init__(self, data: Spectrum, network: Network, bank: Bank) -> None:
        """`data` is `(detector=4, channel, bin)`: tapered, and whitened by the noise model."""
        self.network, self.bank, self.window = network, bank, bank.window
        self.sites = _sites(network)
        self.spectrum = Spectrum(data.start, self._mixed(data.values, np.ones(len(self.sites))))
        self.measure_floor()

    def _mixed(self, values: Array, turns: Array) -> Array:
        return np.concatenate(
            [
                turn * site.mixed(values[site.modes.start // 2 : site.modes.stop // 2, :2])
                for site, turn in zip(self.sites, turns, strict=True)
            ]
        )

    def measure_floor(self) -> None:
        """A running median, and never below the noise model.

        Outside the bank's frequencies it follows lines too. Those binaries stay in the data, and a
        fast chirp that crosses them must not collect their power.
        """
        bins, values = self.spectrum.bins, self.spectrum.values
        edges = [bins.start]
        while edges[-1] < bins.stop:
            step = max(round(_FLOOR_SPAN * edges[-1]), _FLOOR_BINS)
            edges.append(edges[-1] + step if edges[-1] + 1.5 * step < bins.stop else bins.stop)
        numbers = np.arange(bins.start, bins.stop)
        low, high = (edge * self.window.stop for edge in self.bank.frequencies)
        outside = (numbers < low) | (numbers > high)
        centres = np.convolve(edges, [0.5, 0.5], "valid")
        weights = np.empty((len(values) // 2, len(bins)), dtype=np.float32)
        for row, pair in enumerate(values.reshape(-1, 2, len(bins))):
            power = Spectrum(bins.start, (pair.real**2 + pair.imag**2).sum(axis=0))
            medians = np.array([np.median(power.view(range(*each))) for each in pairwise(edges)])
            floor = np.interp(numbers, centres, np.maximum(medians / _MEDIAN_POWER, 1))
            lines = 2 * (scipy.ndimage.uniform_filter1d(power.values, _LINE_BINS) / 4 - floor)
            floor = np.where(outside, np.maximum(floor, lines), floor)
            weights[row] = 1 / (floor * self.window.variance_factor)
        self.weights = Spectrum(bins.start, weights)

    def for_scan(self) -> Spectrum:
        """What `scan` takes: each site's first two modes."""
        needed = covering_bins(tile.bins(self.window.stop) for tile in self.bank.tiles)
        bins = common_bins(needed, self.spectrum.bins)
        rows = [site.modes.start // 2 for site in self.sites]
        values = self.spectrum.view(bins).reshape(-1, 2, len(bins))[rows]
        values *= np.sqrt(self.weights.view(bins)[rows, None])
        return Spectrum(bins.start, values.astype(np.complex64))

    def series(self, site: Site, low: float, high: float, samples: float, power: float) -> "Series":
        """A site's data between two frequencies, times that `power` of the weights.

        The series has at least that many `samples`.
        """
        duration = self.window.stop
        first = math.floor(low * duration)
        size = scipy.fft.next_fast_len(math.ceil(max(high * duration + 1 - first, samples)))
        bins = common_bins(range(first, math.ceil(high * duration)), self.spectrum.bins)
        pairs = slice(site.modes.start // 2, site.modes.stop // 2)
        weights = np.zeros((len(site.mixing), size), dtype=np.float32)
        values = np.zeros(weights.shape, dtype=np.complex64)
        if bins:
            own = slice(bins.start - first, bins.stop - first)
            weights[:, own] = np.repeat(self.weights.view(bins)[pairs], 2, axis=0)
            values[:, own] = self.spectrum.view(bins)[site.modes] * weights[:, own] ** power
        values = scipy.fft.ifft(values, norm="forward", overwrite_x=True)
        return Series(values, duration / size, first / duration, weights)

    def add(self, found: Found, amount: float) -> None:
        """Add `amount` times a binary's exact signal."""
        occupied = occupied_bins(found.binary.parameters(), self.window)
        if bins := common_bins(occupied[0], self.spectrum.bins):
            tracks = list(
                follow(found.binary, self.network, self.window, SENSITIVE_CHANNELS, compiled=True)
            )
            weights = whitening(self.network, bins, self.window.stop)
            signal = Templates(tracks, occupied, weights, self.window).single(0)
            self.spectrum.add(
                Spectrum(signal.start, self._mixed(signal.values, amount * found.turns))
            )


class Series(NamedTuple):
    """Σ weight · bin · e^{2πi(f − base)t} at multiples of `step`, `(mode, sample)`.

    With the whole weight, a signal Re[E e^{iΦ}] in noise S has the product
    Re ∫ series · taper · (E e^{iΦ})* dt/√(ST) with the data,
    and the norm ∫ weight taper² |E|² dt/S.
    """

    values: Array
    step: float
    base: float
    weights: Array  # (mode, bin), from `base` on

    def weights_at(self, frequencies: Array) -> Array:
        duration = self.step * self.values.shape[1]
        places = np.rint((frequencies - self.base) * duration).astype(int)
        return self.weights.take(places, axis=1, mode="clip")
