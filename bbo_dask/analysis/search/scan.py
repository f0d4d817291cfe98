"""The scan: matched filters over a tile's templates, summed along each chirp and over the sites.

For each row of a tile, P(site, segment, position) is the SNR² of one coherent segment in the site's
two modes, less its mean in noise. A trigger is a peak of the pair's Σ_segments P that the other
sites confirm, at the lags of one direction on the sky. `stack_kernel` has the sums.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d
from scipy.special import ndtri

from bbo_dask.analysis.search import stack_kernel
from bbo_dask.analysis.search.bank import (
    EQUAL_MASSES,
    CoherentTile,
    StackedTile,
    Tile,
    newtonian_drift,
)
from bbo_dask.analysis.search.merging import Tracks, close_pairs, distinct
from bbo_dask.analysis.search.modes import site_longitudes
from bbo_dask.analysis.search.residual import Whitened
from bbo_dask.arrays import Array
from bbo_dask.constants import ORBITAL_RATE, SOLAR_MASS_SECONDS
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.orbits import ORBIT_RADIUS
from bbo_dask.instrument.weighting import weighting_psd
from bbo_dask.numerics import multichannel_fft
from bbo_dask.sources.waveform import Chirp, time_to_coalescence

# `power` is the SNR² summed over segments and sites, and `significance` the same in σ of the noise.
# The pair sees `frequency` and `drift` at `time`, and the chirp was summed from `start` to `stop`.
_CHIRP = "time", "frequency", "drift", "start", "stop"
TRIGGER = np.dtype([(name, float) for name in (*stack_kernel.COLUMNS[2:], *_CHIRP)])

# Noise may pass the pair's threshold, and both, so often for each template. Far fewer triggers are
# left after merging, and following one takes as long as scanning 1e4 templates.
_PAIR_PEAKS, _FALSE_TRIGGERS = 3e-3, 2e-4
_FEWEST_TRIALS = 15  # for each template, since few trials overlap less and merge less
_STACK_SPACING = 1.5  # over Δf: by so much two neighbouring sums' tracks part, end to end
_OVERSAMPLING = 2


class Stretch(NamedTuple):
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

    def gains(self, edges: Array) -> Array:
        """The pair's mean weight w between successive `edges` in Hz."""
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


def scan(tiles: Sequence[Tile], stretch: Stretch) -> Array:
    """The distinct `TRIGGER`s of some `tiles`, the loudest first."""
    found = [
        _coherent(tile, stretch) if isinstance(tile, CoherentTile) else _stacked(tile, stretch)
        for tile in tiles
    ]
    return merged_triggers([each for rows in found for each in rows])


def merged_triggers(lists: Sequence[Array]) -> Array:
    """Those that do not repeat a more significant one, in the order of their significance."""
    triggers = np.concatenate([np.empty(0, TRIGGER), *lists])
    triggers = triggers[np.argsort(-triggers["significance"], kind="stable")]
    span = triggers["stop"] - triggers["start"]
    own = (triggers[name] for name in _CHIRP)
    width = 1.5 * triggers["segments"] / span
    return triggers[distinct(len(span), close_pairs(Tracks(*own), width, triggers["significance"]))]


def _thresholds(sums: int, levers: Array, baselines: Array) -> tuple[float, float]:
    """In σ, for the pair and the network, where each template takes part in so many `sums`."""
    directions = 1 + (np.abs(levers).max() * np.abs(baselines).max() / _OVERSAMPLING) ** 2 * np.pi
    trials = max(sums, _FEWEST_TRIALS)
    return -ndtri(_PAIR_PEAKS / trials), -ndtri(
        _FALSE_TRIGGERS / trials / max(directions, 3 * _FEWEST_TRIALS)
    )


def _plan(length: int) -> tuple[Array, ...]:
    """What `stack_kernel.matched_powers` needs for transforms of that length."""
    halves = np.exp(1j * np.pi * np.arange(length) / length).astype(np.complex64)
    return *multichannel_fft.plan(length), halves


def _triggers(peaks: Array, **columns: Array | float) -> Array:
    triggers = np.empty(len(peaks), TRIGGER)
    for name, values in columns.items():
        triggers[name] = values
    for name in stack_kernel.COLUMNS[2:]:
        triggers[name] = peaks[:, stack_kernel.COLUMNS.index(name)]
    return triggers


def _coherent(tile: CoherentTile, stretch: Stretch) -> list[Array]:
    duration, baselines = stretch.duration, stretch.baselines
    doppler = 2 * ORBIT_RADIUS * (tile.fastest + ORBITAL_RATE * tile.high)
    margin = 1.1 * tile.fastest * duration + doppler + 4 / duration
    series, base = stretch.series(tile.low - margin, tile.high + margin)
    count, middle = series.shape[-1], stretch.start + duration / 2
    step = duration / count
    # Conjugated, since the kernel transforms backwards.
    samples = np.ascontiguousarray(series.conj().swapaxes(1, 2) / math.sqrt(count))
    spacing, centre = 1 / (_OVERSAMPLING * count * step), math.sqrt(tile.low * tile.high)
    variance = stretch.exposure(np.zeros((1, 1)), np.full((1, 1), duration))
    variance = np.repeat(variance, _OVERSAMPLING * count // stack_kernel.STRIDE + 1, axis=2)
    power, found = np.empty((len(series), 1, _OVERSAMPLING * count), dtype=np.float32), []
    plan = _plan(count)
    for drift in tile.rows(duration):
        second = np.pi * drift * step**2
        chirp = stack_kernel.chirp_factors(
            count, second, second * 11 / 9 * drift / centre * step, 0.0
        )
        stack_kernel.matched_powers(samples, chirp, plan, variance, 0, power)
        # A site that the wave reaches later sees a lower frequency.
        levers = -np.array([drift + 1j * ORBITAL_RATE * centre]) / spacing
        limits = _thresholds(1, levers, baselines)
        sky = levers, baselines * np.exp(1j * ORBITAL_RATE * middle), 0.0
        peaks = stack_kernel.peaks(power, variance, np.zeros((1, 1), dtype=int), sky, *limits)
        frequency = base + spacing * peaks[:, stack_kernel.COLUMNS.index("position")]
        start, stop = stretch.start, stretch.start + duration
        own = _triggers(
            peaks, time=middle, frequency=frequency, drift=drift, start=start, stop=stop
        )
        reach = 2 * spacing + drift * duration / 2  # of a chirp that only begins or ends inside
        found.append(own[np.abs(np.clip(frequency, *tile[:2]) - frequency) <= reach])
    return found


def _stacked(tile: StackedTile, stretch: Stretch) -> list[Array]:
    masses = tile.rows(stretch.duration)
    series, base = stretch.series(tile.low, tile.high + tile.width / 2)
    step = stretch.duration / series.shape[-1]
    # Zeros on both sides, for the segments that reach beyond the data.
    longest = tile.width / float(newtonian_drift(tile.lightest, tile.low))
    before = math.ceil((min(longest, stretch.duration) / 2 + 2 / tile.width) / step)
    size = scipy.fft.next_fast_len(series.shape[-1] + 2 * before)
    period, origin = size * step, stretch.start - before * step
    bands = math.ceil((tile.high - tile.low) / tile.width)
    bins = scipy.fft.next_fast_len(
        max(math.ceil((tile.high - base) * period / bands), 2), real=True
    )
    bands = max(round((tile.high - base) * period / bins), 1)
    spectrum = scipy.fft.fft(np.pad(series, [(0, 0), (0, 0), (before, 0)]), size)
    spectrum = np.pad(spectrum, [(0, 0), (0, 0), (0, max(bands * bins - size, 0))])
    sub_bands = spectrum[..., : bands * bins].reshape(-1, 2, bands, bins).transpose(2, 0, 3, 1)
    samples, plan = _OVERSAMPLING * bins, _plan(bins)
    spacing, width = period / samples, bins / period
    centres = base + width * (np.arange(bands) + 0.5) - 0.5 / period
    # A segment's power is weighted by what a binary would give it.
    weights = stretch.gains(base + width * np.arange(bands + 1)) * _chirp_power(stretch, centres)
    if not weights.any():
        return []
    weights /= weights.max()
    scale = np.sqrt(weights / (size * bins)).astype(np.float32)
    sub_bands = np.ascontiguousarray(sub_bands * scale[:, None, None, None])

    # (mass, lower edge | centre | upper edge, sub-band)
    frequencies = centres + width / 2 * np.array([[-1], [0], [1]])
    ends = np.geomspace(tile.lightest, tile.heaviest, 3)
    logs = np.log(time_to_coalescence(ends[:, None, None], np.array(EQUAL_MASSES), frequencies))
    curves = np.polynomial.polynomial.polyfit(np.log(ends), logs.reshape(3, -1), 2)

    def time_left(mass: Array) -> Array:
        values = np.polynomial.polynomial.polyval(np.log(mass), curves)
        return np.exp(values).T.reshape(-1, 3, bands)

    times = spacing * (np.arange(0, samples, stack_kernel.STRIDE) + stack_kernel.STRIDE / 2)
    times -= before * step
    power, found = np.empty((len(series), bands, samples), dtype=np.float32), []
    spread = math.log(tile.heaviest / tile.lightest) / len(masses)
    for row, (mass, (lower, left, upper)) in enumerate(zip(masses, time_left(masses), strict=True)):
        lengths = lower - upper
        if row % 16 == 0:  # it changes slowly with the mass
            half = np.maximum(lengths, 1 / width)[:, None] / 2
            variance = maximum_filter1d(stretch.exposure(times - half, times + half), 3)
            variance *= weights[:, None]
        slopes = np.log(lower / upper) / np.log(frequencies[2] / frequencies[0])
        # The filter is exp(2πi ∫ (τ_centre − τ) df), for τ ∝ f^(−slope), in powers of the bins.
        second = np.pi * left * slopes / (centres * period**2)
        third = -second * (slopes + 1) / (3 * centres * period)
        fourth = -third * (slopes + 2) / (4 * centres * period)
        for band, own in enumerate(sub_bands):
            chirp = stack_kernel.chirp_factors(bins, second[band], third[band], fourth[band])
            stack_kernel.matched_powers(own, chirp, plan, variance, band, power)
        span = min(stretch.duration, left[0] - left[-1])
        sums = max(math.ceil(5 / 3 * spread * span * width / _STACK_SPACING), 1)
        finer = mass * np.exp(spread * ((np.arange(sums) + 0.5) / sums - 0.5))
        crossings = time_left(finer)[:, 1]
        offsets = np.rint((crossings[:, :1] - crossings) / spacing).astype(int)
        # A site that the wave reaches later, or that recedes, sees a frequency later.
        levers = (1 + 1j * ORBITAL_RATE * centres * lengths / width) / spacing
        baselines = stretch.baselines * np.exp(1j * ORBITAL_RATE * origin)
        limits = _thresholds(sums, levers, baselines)
        sky = levers, baselines, ORBITAL_RATE * spacing
        peaks = stack_kernel.peaks(power, variance, offsets, sky, *limits)
        position, fine = peaks[:, 0], peaks[:, 1].astype(int)
        # Each offset is rounded, so their mean error belongs to the position.
        rounding = (offsets * spacing - (crossings[:, :1] - crossings)).mean(axis=1)
        merger = origin + position * spacing + (crossings[:, 0] + rounding)[fine]
        found.append(np.column_stack([peaks, finer[fine], merger]))
    return [_described(np.concatenate(found), frequencies[[0, 2], [0, -1]], stretch)]


def _chirp_power(stretch: Stretch, frequencies: Array) -> Array:
    """How a chirp's SNR² for each Hz goes with the frequency, in the model's noise."""
    network = stretch.network
    arm = 2 * np.pi * frequencies * network.light_time
    response = 1 if network.has_cavities else (arm * np.sin(arm)) ** 2
    return frequencies ** (-7 / 3) * response / weighting_psd(network, frequencies)[0]


def _described(peaks: Array, band: Array, stretch: Stretch) -> Array:
    """Triggers from `peaks`, whose last two columns are chirp mass and time of coalescence."""
    mass, merger = peaks[:, -2:].T
    eta = np.full(len(mass), EQUAL_MASSES)
    start, stop = merger - time_to_coalescence(mass, eta, band[:, None])
    start, stop = np.clip([start, stop], stretch.start, stretch.start + stretch.duration)
    peaks, mass, merger, eta, start, stop = (
        each[stop > start] for each in (peaks, mass, merger, eta, start, stop)
    )
    time = (start + stop) / 2
    frequency, drift = Chirp(merger - time, mass * SOLAR_MASS_SECONDS, eta).frequency_and_drift()
    return _triggers(peaks, time=time, frequency=frequency, drift=drift, start=start, stop=stop)
