"""The data along one binary's track, as a hundred numbers in each mode.

With the binary's own phase taken out, its signal and all signals like it vary slowly, so sums over
blocks of time lose nothing of them. A fit then costs the same however long the track is.
"""

import math
from typing import NamedTuple

import numpy as np

from bbo_dask.analysis.search.residual import Found, Residual, Site
from bbo_dask.arrays import Array, ratio
from bbo_dask.constants import SOLAR_MASS_SECONDS
from bbo_dask.instrument.orbits import ORBIT_RADIUS
from bbo_dask.instrument.response import phasor, turned
from bbo_dask.instrument.weighting import weighting_psd
from bbo_dask.signals.waves import Waves
from bbo_dask.signals.window import wave_time
from bbo_dask.sources.binaries import FitCoordinates

BLOCKS = 96
_DOPPLER_MARGIN = 2e-4
_ONLY = np.zeros(1, dtype=int)  # the owner of one row of times

Span = tuple[float, float]  # barycentric times


class Linearised(NamedTuple):
    """A binary's signal `(mode, block)`, and its derivatives `(column, mode, block)`.

    The columns are the fit coordinates, and last the second derivative by a tilt on the sky.
    """

    signal: Array
    columns: Array


class Carrier(NamedTuple):
    """The binary that the blocks follow, at one site. Each is `(block,)`."""

    times: Array
    lengths: Array
    phase: Array
    frequency: Array
    gain: Array  # (mode, block): from the envelope over the root of the noise, to `Blocks.data`


class Blocks:
    """`data`, `(mode=8, block)`, has unit variance in each part, like a whitened spectrum."""

    def __init__(
        self, residual: Residual, binary: FitCoordinates, span: Span, count: int = BLOCKS
    ) -> None:
        self.network, self.sites, self._duration = (
            residual.network,
            residual.sites,
            residual.window.stop,
        )
        chirp = binary.chirp
        coalescence = float(binary.reference_time[0] + chirp.time_left[0])
        # Even in time for a slow chirp, and shrinking towards coalescence for a fast one.
        left = np.geomspace(coalescence - span[0], coalescence - span[1], 2 * count + 1)
        fading, gone = residual.window.knots(chirp.chirp_mass / SOLAR_MASS_SECONDS, chirp.eta)[:, 0]
        fade = np.sin(np.pi / 2 * np.clip((left[1::2] - gone) / (fading - gone), 0, 1)) ** 2
        waves = Waves(binary, self.network)
        parts = [self._sum(residual, site, waves, coalescence - left, fade) for site in self.sites]
        self.data = np.concatenate([data for data, _ in parts])
        self.carriers = [carrier for _, carrier in parts]

    def _sum(
        self, residual: Residual, site: Site, waves: Waves, marks: Array, fade: Array
    ) -> tuple[Array, Carrier]:
        """`marks` are the barycentric times of the blocks' edges and middles, in turn."""
        binary = waves.binaries

        def wave(times: Array) -> Array:
            return wave_time(self.network, site.channels.detectors[0], binary.sky.k, times[None])[0]

        def evolved(times: Array) -> tuple[Array, Array]:
            signal = waves.at(site.channels, times[None], _ONLY)
            return signal.phase[0], signal.frequency[0]

        arrivals = 2 * marks - wave(marks)
        arrivals += marks - wave(arrivals)
        _, frequency = evolved(arrivals)
        lengths = np.diff(arrivals[::2])
        zone = math.sqrt(max(frequency[-1] - frequency[-3], 0) / lengths[-1])
        margin = max(1 / lengths.mean(), 3 * zone) + _DOPPLER_MARGIN * frequency[-1]
        series = residual.series(
            site,
            frequency[0] - margin,
            frequency[-1] + margin,
            samples=4 * self._duration / lengths.mean(),
            power=1,
        )
        edges = np.ceil(arrivals[::2] / series.step).astype(int).clip(0, series.values.shape[1])
        times = np.arange(edges[0], edges[-1]) * series.step
        counts = np.diff(edges)

        def summed(values: Array) -> Array:
            sums = np.zeros((*values.shape[:-1], len(counts)), dtype=np.result_type(values, float))
            if len(times):
                starts = edges[:-1][counts > 0] - edges[0]
                sums[..., counts > 0] = np.add.reduceat(values, starts, axis=-1)
            return sums

        taper = residual.window.taper_at(times)
        phase = (
            waves.at(site.channels, times[None], _ONLY, responds=False).phase[0]
            if len(times)
            else times
        )
        unwind = (taper * turned(series.base * times - phase / (2 * np.pi))).astype(np.complex64)
        products = summed(series.values[:, edges[0] : edges[-1]] * unwind)
        weights = series.weights_at(np.interp(times, arrivals, frequency))
        root = np.sqrt(summed(weights * taper**2) * series.step)
        data = ratio(products * (series.step / math.sqrt(self._duration)), root)

        shares = summed(taper**2)
        middles = np.where(shares > 0, ratio(summed(taper**2 * times), shares), arrivals[1::2])
        return data, Carrier(middles, counts * series.step, *evolved(middles), root * fade)

    def model(self, found: Found) -> Linearised:
        """What a binary near the one followed adds to `data`."""
        parts, waves = [], Waves(found.binary, self.network)
        for site, carrier, turn in zip(self.sites, self.carriers, found.turns, strict=True):
            signal = waves.at(site.channels, carrier.times[None], _ONLY, derivatives=True)
            frequency = signal.frequency[0]
            bend = 1j * signal.advance * signal.envelope
            stacked = np.concatenate([[signal.envelope], signal.jacobian, [bend]])[..., 0, :]
            factor = turn * phasor(signal.phase[0] - carrier.phase)
            factor *= np.sinc((frequency - carrier.frequency) * carrier.lengths)
            factor /= np.sqrt(weighting_psd(self.network, frequency)[0])
            parts.append(site.mixed(np.moveaxis(stacked, 0, 2)) * (factor * carrier.gain)[:, None])
        whole = np.concatenate(parts).swapaxes(0, 1)
        return Linearised(np.ascontiguousarray(whole[0]), np.ascontiguousarray(whole[1:]))

    def by_site(self, values: Array) -> Array:
        """Sums of `(..., mode, block)` over each site, `(..., site)`."""
        starts = [site.modes.start for site in self.sites]
        return np.add.reduceat(values.sum(axis=-1), starts, axis=-1)

    def spread(self, values: Array) -> Array:
        """`(..., site)` → `(..., mode, 1)`."""
        return np.repeat(values, [len(site.mixing) for site in self.sites], axis=-1)[..., None]


def whole_span(residual: Residual, binary: FitCoordinates) -> Span:
    """When any site may see the binary, up to the middle of its fade."""
    chirp, window = binary.chirp, residual.window
    fade = window.knots(chirp.chirp_mass / SOLAR_MASS_SECONDS, chirp.eta).mean()
    gone = float(binary.reference_time[0] + chirp.time_left[0] - fade)
    return -ORBIT_RADIUS, min(window.stop + ORBIT_RADIUS, gone)
