"""A stacked tile's data as sub-bands, and their matched filters for each chirp mass.

A chirp with the time to coalescence τ(f) has the spectrum exp(−2πi ∫ (t_c − τ) df). In a sub-band
the filter exp(2πi ∫ (τ_centre − τ) df) leaves a pure delay, so one inverse FFT gives a peak at the
time when the chirp crosses the sub-band's centre.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d

from bbo_dask.analysis.search import stack_kernel
from bbo_dask.analysis.search.bank import EQUAL_MASSES, StackedTile, newtonian_drift
from bbo_dask.analysis.search.epoch import Epoch
from bbo_dask.arrays import Array
from bbo_dask.instrument.weighting import weighting_psd
from bbo_dask.sources.waveform import time_to_coalescence

_STACK_SPACING = 1.5  # over Δf: by so much two neighbouring sums' tracks part, end to end


class Row(NamedTuple):
    """The matched filters at one chirp mass, and the tracks along which they are summed.

    The next row overwrites `power` and `outputs`.
    """

    power: Array  # (site, sub-band, position): the SNR², less its mean in noise
    outputs: Array  # (sub-band, position/2, 4): the last site's, as `matched_powers` leaves them
    variance: Array  # (site, sub-band, position/STRIDE)
    lengths: Array  # (sub-band,): the coherent segments' durations in s
    masses: Array  # (track,): chirp masses in M☉
    spread: float  # in ln M_c, between the tracks
    left: Array  # (track, lower edge | centre | upper edge, sub-band): τ in s
    offsets: Array  # (track, sub-band): positions after the first sub-band's


class SubBands:
    """Position p is the time `origin` + p `spacing` in s. `centres` and `width` are in Hz."""

    def __init__(self, tile: StackedTile, epoch: Epoch) -> None:
        self._tile, self._epoch = tile, epoch
        series, base = epoch.series(tile.low, tile.high + tile.width / 2)
        step = epoch.duration / series.shape[-1]
        # Zeros on both sides, for the segments that reach beyond the data.
        longest = tile.width / float(newtonian_drift(tile.lightest, tile.low))
        before = math.ceil((min(longest, epoch.duration) / 2 + 2 / tile.width) / step)
        size = scipy.fft.next_fast_len(series.shape[-1] + 2 * before)
        self._period, self.origin = size * step, epoch.start - before * step
        extent, bands = (tile.high - base) * self._period, (tile.high - tile.low) / tile.width
        self.bins = scipy.fft.next_fast_len(max(math.ceil(extent / math.ceil(bands)), 2), real=True)
        count, self.width = max(round(extent / self.bins), 1), self.bins / self._period
        self.spacing = 1 / (stack_kernel.OVERSAMPLING * self.width)
        self.centres = base + self.width * (np.arange(count) + 0.5) - 0.5 / self._period
        self.plan = stack_kernel.plan(self.bins)

        spectrum = scipy.fft.fft(np.pad(series, [(0, 0), (0, 0), (before, 0)]), size)
        spectrum = np.pad(spectrum, [(0, 0), (0, 0), (0, max(count * self.bins - size, 0))])
        pieces = spectrum[..., : count * self.bins].reshape(-1, 2, count, self.bins)
        # A segment's power is weighted by what a binary would give it.
        weights = epoch.gains(base + self.width * np.arange(count + 1)) * self._chirp_power()
        self._weights = weights / (weights.max() or 1)
        scale = np.sqrt(self._weights / (size * self.bins)).astype(np.float32)
        self._data = np.ascontiguousarray(pieces.transpose(2, 0, 3, 1) * scale[:, None, None, None])

        self._frequencies = self.centres + self.width / 2 * np.array([[-1], [0], [1]])
        ends = np.geomspace(tile.lightest, tile.heaviest, 3)
        left = time_to_coalescence(ends[:, None, None], np.array(EQUAL_MASSES), self._frequencies)
        self._curves = np.polynomial.polynomial.polyfit(
            np.log(ends), np.log(left).reshape(3, -1), 2
        )

    @property
    def band(self) -> Array:
        """The lowest and the highest frequency in Hz."""
        return self._frequencies[[0, 2], [0, -1]]

    def _chirp_power(self) -> Array:
        """How a chirp's SNR² for each Hz goes with the frequency, in the model's noise."""
        network, frequencies = self._epoch.network, self.centres
        arm = 2 * np.pi * frequencies * network.light_time
        response = 1 if network.has_cavities else (arm * np.sin(arm)) ** 2
        return frequencies ** (-7 / 3) * response / weighting_psd(network, frequencies)[0]

    def _time_left(self, masses: Array) -> Array:
        values = np.polynomial.polynomial.polyval(np.log(masses), self._curves)
        return np.exp(values).T.reshape(-1, *self._frequencies.shape)

    def rows(self) -> Iterator[Row]:
        """The filters at each of the tile's chirp masses; none where the data have no weight."""
        tile, epoch, width, period = self._tile, self._epoch, self.width, self._period
        masses, (count, sites) = tile.rows(epoch.duration), self._data.shape[:2]
        if not self._weights.any():
            return
        samples, stride = stack_kernel.OVERSAMPLING * self.bins, stack_kernel.STRIDE
        times = self.spacing * (np.arange(0, samples, stride) + stride / 2)
        times += self.origin - epoch.start
        power = np.empty((sites, count, samples), dtype=np.float32)
        outputs = np.empty((count, self.bins, 4), dtype=np.complex64)
        spread = math.log(tile.heaviest / tile.lightest) / len(masses)
        for row, (lower, left, upper) in enumerate(self._time_left(masses)):
            lengths = lower - upper
            if row % 16 == 0:  # it changes slowly with the mass
                half = np.maximum(lengths, 1 / width)[:, None] / 2
                variance = maximum_filter1d(epoch.exposure(times - half, times + half), 3)
                variance *= self._weights[:, None]
            # The filter's phase in powers of the bins, for τ ∝ f^(−slope).
            slopes = np.log(lower / upper) / np.log(self._frequencies[2] / self._frequencies[0])
            second = np.pi * left * slopes / (self.centres * period**2)
            third = -second * (slopes + 1) / (3 * self.centres * period)
            fourth = -third * (slopes + 2) / (4 * self.centres * period)
            for band, own in enumerate(self._data):
                chirp = stack_kernel.chirp_factors(
                    self.bins, second[band], third[band], fourth[band]
                )
                stack_kernel.matched_powers(
                    own, chirp, self.plan, variance, band, power, outputs[band]
                )
            span = min(epoch.duration, left[0] - left[-1])
            tracks = max(math.ceil(5 / 3 * spread * span * width / _STACK_SPACING), 1)
            finer = masses[row] * np.exp(spread * ((np.arange(tracks) + 0.5) / tracks - 0.5))
            own = self._time_left(finer)
            offsets = np.rint((own[:, 1, :1] - own[:, 1]) / self.spacing).astype(int)
            yield Row(power, outputs, variance, lengths, finer, spread / tracks, own, offsets)
