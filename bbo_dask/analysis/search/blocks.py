"""The data along one binary's track, as a hundred numbers in each mode.

With the binary's own phase taken out, its signal and all signals like it vary slowly, so sums over
blocks of time lose nothing of them. A fit then costs the same however long the track is.
"""

import math
from typing import NamedTuple

import numpy as np

from bbo_dask.analysis.search.residual import Found, Residual, Site
from bbo_dask.analysis.search.sampling import Grid
from bbo_dask.arrays import Array, ratio
from bbo_dask.instrument.orbits import ORBIT_RADIUS
from bbo_dask.instrument.response import phasor
from bbo_dask.instrument.weighting import weighting_psd
from bbo_dask.numerics.panels import NODES, Panels
from bbo_dask.signals.waves import Waves
from bbo_dask.signals.window import wave_time
from bbo_dask.sources.binaries import FitCoordinates
from bbo_dask.sources.lines import MAIN

BLOCKS = 96
_RUNS = 32  # in a block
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


class _Path(NamedTuple):
    """A binary at one site. `arrivals` are of the blocks' edges and middles, in turn."""

    site: Site
    waves: Waves
    arrivals: Array
    frequency: Array

    @classmethod
    def of(cls, residual: Residual, site: Site, waves: Waves, marks: Array) -> "_Path":
        """`marks` are the barycentric times of the arrivals."""
        place = residual.network, site.channels.detectors[0], waves.binaries.sky.k
        arrivals = 2 * marks - wave_time(*place, marks[None])
        arrivals += marks - wave_time(*place, arrivals)
        return cls(site, waves, arrivals[0], waves.at(site.channels, arrivals, _ONLY).frequency[0])

    @property
    def band(self) -> tuple[float, float]:
        frequency, lengths = self.frequency, np.diff(self.arrivals[::2])
        zone = math.sqrt(max(frequency[-1] - frequency[-3], 0) / lengths[-1])
        margin = max(1 / lengths.mean(), 3 * zone) + _DOPPLER_MARGIN * frequency[-1]
        return frequency[0] - margin, frequency[-1] + margin

    def summed(
        self, residual: Residual, grid: Grid, series: Array, fade: Array
    ) -> tuple[Array, Carrier]:
        """The site's rows of `Blocks.data`, from a `series` of all modes."""
        site, waves, arrivals, frequency = self
        window, edges = residual.window, grid.places(arrivals[::2])
        counts = np.diff(edges)
        panels = Panels(np.zeros(len(counts), dtype=int), arrivals[:-1:2], arrivals[2::2])
        taper = window.taper_at(np.arange(edges[0], edges[-1]) * grid.step).astype(np.float32)
        tapered = series[site.modes, edges[0] : edges[-1]] * taper
        phase = waves.carrier_phase(site.channels, panels, NODES)
        products = grid.gather(panels, phase, tapered, edges[0])

        # Runs of samples stand for all of them where the terms vary slowly.
        cuts = (
            edges[:-1, None] + np.outer(counts, np.arange(_RUNS + 1)) // _RUNS - 0.5
        ) * grid.step
        times, swept = (cuts[:, :-1] + cuts[:, 1:]) / 2, np.interp(cuts, arrivals, frequency)
        shares = window.taper_at(times.clip(0, window.stop)) ** 2 * np.diff(cuts)
        weights = residual.mean_weights(site, swept[:, :-1], swept[:, 1:])
        root, share = np.sqrt((weights * shares).sum(axis=-1)), shares.sum(axis=-1)
        data = ratio(products * (grid.step / math.sqrt(window.stop)), root)

        middles = np.where(share > 0, ratio((shares * times).sum(axis=-1), share), arrivals[1::2])
        there = waves.at(site.channels, middles[None], _ONLY)
        lengths = counts * grid.step
        return data, Carrier(middles, lengths, there.phase[0], there.frequency[0], root * fade)


class Blocks:
    """`data`, `(mode, block)`, has unit variance in each part, like a whitened spectrum."""

    def __init__(
        self, residual: Residual, binary: FitCoordinates, span: Span, count: int = BLOCKS
    ) -> None:
        self.network, self.sites = residual.network, residual.sites
        chirp = binary.chirp
        coalescence = float(binary.reference_time[0] + chirp.time_left[0])
        # Even in time for a slow chirp, and shrinking towards coalescence for a fast one.
        left = np.geomspace(coalescence - span[0], coalescence - span[1], 2 * count + 1)
        fading, gone = residual.window.line_knots(chirp, MAIN)[:, 0]
        fade = np.sin(np.pi / 2 * np.clip((left[1::2] - gone) / (fading - gone), 0, 1)) ** 2
        waves = Waves(binary, self.network)
        paths = [_Path.of(residual, site, waves, coalescence - left) for site in self.sites]
        low, high = np.array([path.band for path in paths]).T
        samples = 4 * residual.window.stop * count / (span[1] - span[0])
        grid, series = residual.series(slice(None), low.min(), high.max(), samples, power=1)
        parts = [path.summed(residual, grid, series, fade) for path in paths]
        self.data = np.concatenate([data for data, _ in parts])
        self.carriers = [carrier for _, carrier in parts]

    def model(self, found: Found) -> Linearised:
        """What a binary near the one followed adds to `data`."""
        parts, waves = [], Waves(found.binary, self.network)
        for site, carrier, turn in zip(self.sites, self.carriers, found.turns, strict=True):
            signal = waves.at(site.channels, carrier.times[None], _ONLY, derivatives=True)
            frequency = signal.frequency[0]
            bend = 1j * signal.doppler_phase * signal.envelope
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
    fade = window.line_knots(chirp, MAIN).mean()
    gone = float(binary.reference_time[0] + chirp.time_left[0] - fade)
    return -ORBIT_RADIUS, min(window.stop + ORBIT_RADIUS, gone)
