"""One tile of the bank against the data."""

import math

import numpy as np
import scipy
import scipy.fft

from bbo_dask.analysis.search.bank import Bank, Tile, Trigger
from bbo_dask.arrays import Array, batches
from bbo_dask.instrument.spectrum import Spectrum
from bbo_dask.signals.window import Window

# A trigger's SNR² in the collocated pair. Noise, a χ² of four degrees, passes it in 7e-7 of the
# templates, at which following triggers costs about as much as finding them.
TRIGGER_POWER = 34.0
# In a `deep` tile less will do, if the other sites bring the sum to a level that is as rare.
_SUPPORTED_POWER, _NETWORK_POWER = 18.0, 62.0

_TRIGGERS_PER_TILE = 100  # for each of the longest stretches, since a binary triggers in all
_PEAK_WIDTH = 9  # frequencies, at half a bin each
_CACHED = 60_000  # templates at once


def scan(bank: Bank, tile: Tile, data: Spectrum) -> list[Trigger]:
    """The loudest peaks. `data` is `(site, mode=2, bin)`, with a floor of 1."""
    duration, bins = bank.window.stop, tile.bins(bank.window.stop)
    length = duration / tile.stretches
    size = scipy.fft.next_fast_len(math.ceil(len(bins) / tile.stretches), real=True)
    frequencies = bins.start / duration + np.arange(2 * size) / (2 * length)
    own = slice(*np.searchsorted(frequencies, (tile.low, tile.high)))
    frequencies = frequencies[own]
    if not len(frequencies):
        return []
    sites = data.pick(slice(None if tile.deep else 1)).over(bins)
    pair, *others = _stretches(bank.window, sites, tile.stretches, size)
    reach = math.ceil(2 * length * tile.doppler)

    drifts = np.linspace(tile.slowest, tile.fastest, 2 * tile.drifts + 1)[1::2]
    # Terms of a Newtonian chirp's phase, by powers of (df/dt) t/f.
    middle, elapsed = (tile.low + tile.high) / 2, (np.arange(size) / size - 0.5) * length
    orders = np.arange(1, 4)
    terms = np.array([[1 / 2], [11 / 18], [209 / 216]]) * elapsed ** (orders[:, None] + 1)
    terms = (-2 * np.pi * middle * terms).astype(np.float32)
    best = np.zeros((tile.stretches, len(frequencies)), dtype=np.float32)
    which = np.zeros(best.shape, dtype=int)
    for batch in batches(len(drifts), max(_CACHED // (2 * size * tile.stretches), 2)):
        angle = ((drifts[batch, None] / middle) ** orders).astype(np.float32) @ terms
        unchirp = np.empty(angle.shape, dtype=np.complex64)
        unchirp.real, unchirp.imag = np.cos(angle), np.sin(angle)
        power = _power(pair, unchirp, own)
        louder = power.max(axis=0) > np.maximum(best, _SUPPORTED_POWER if others else TRIGGER_POWER)
        if others:
            faint = np.nonzero((power > _SUPPORTED_POWER) & (power <= TRIGGER_POWER))
            near = (faint[2][:, None] + own.start + np.arange(-reach, reach + 1)) % (2 * size)
            index = faint[0][:, None], faint[1][:, None], near
            support = sum(_power(each, unchirp, slice(None))[index].max(axis=1) for each in others)
            supported = power[faint] * (power[faint] + support > _NETWORK_POWER)
            power *= power > TRIGGER_POWER
            power[faint] = supported
            louder &= power.max(axis=0) > best
        best[louder] = power[:, louder].max(axis=0)
        which[louder] = batch.start + power[:, louder].argmax(axis=0)

    half_sweep = drifts[which] * length / 2
    best *= (frequencies + half_sweep >= bank.reach[0]) & (
        frequencies - half_sweep <= bank.reach[1]
    )
    triggers = [
        Trigger(
            float(best[stretch, place]),
            float((stretch + 0.5) * length),
            length,
            float(frequencies[place]),
            float(drifts[which[stretch, place]]),
        )
        for stretch, place in np.argwhere(
            (best > 0) & (best == scipy.ndimage.maximum_filter1d(best, _PEAK_WIDTH))
        )
    ]
    return sorted(triggers, reverse=True)[: _TRIGGERS_PER_TILE * bank.longest_stretches]


def _power(series: Array, unchirp: Array, own: slice) -> Array:
    """One site's SNR², `(drift, stretch, frequency)`, at every half bin."""
    size = series.shape[-1]
    padded = np.zeros((2, len(unchirp), series.shape[1], 2 * size), dtype=np.complex64)
    np.multiply(series[:, None], unchirp[:, None], out=padded[..., :size])
    moduli = np.abs(scipy.fft.fft(padded, overwrite_x=True)[..., own])
    moduli *= moduli
    return moduli[0] + moduli[1]


def _stretches(window: Window, data: Spectrum, count: int, size: int) -> Array:
    """Time series `(site, mode, stretch, sample)`, whose sums over a stretch have a floor of 1."""
    series = scipy.fft.ifft(data.values.astype(np.complex64), count * size, norm="ortho")
    times = np.arange(count * size).reshape(count, size) * (window.stop / count / size)
    variance = (window.taper_at(times) ** 2).sum(axis=1) / window.variance_factor
    # Where the taper has left next to nothing, what leaks in must not be magnified.
    scale = np.maximum(variance, size / 4) ** -0.5
    return series.reshape(-1, 2, count, size) * scale[:, None].astype(np.float32)
