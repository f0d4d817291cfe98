"""From recorded time series to the whitened data of either representation."""

import math
from dataclasses import replace

import numpy as np
import scipy.fft

from bbo_dask.arrays import Array
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.response import cycle_phasor
from bbo_dask.instrument.spectrum import Spectrum
from bbo_dask.instrument.weighting import weighting_psd, whitening
from bbo_dask.numerics.chirp_z import fourier_series
from bbo_dask.signals.chunking import Chunking
from bbo_dask.signals.window import Window

# The shortest ramp of the taper, in cycles of the band's lower edge. Without one, the ends of the
# record spread the far louder noise and binaries of higher frequencies into the band.
_RAMP_CYCLES = 6
# Samples read beyond a chunk, in inverse widths of the filter's edge: its response falls as t⁻³.
_MARGIN = 8


def with_soft_ends(chunking: Chunking, band: tuple[float, float]) -> Chunking:
    """The same chunks, with the taper's ramps at least six cycles of the band's lower edge."""
    window = chunking.window
    taper = min(1, max(window.taper, 2 * _RAMP_CYCLES / band[0] / window.stop))
    return replace(chunking, window=replace(window, taper=taper))


def filter_edges(chunking: Chunking) -> tuple[float, float, float, float]:
    """The four corners in Hz of the band-pass filter for recorded data, in ascending order.

    It rises between the first two and falls between the last two, outside the window's passband.
    """
    assert chunking.window.passband is not None
    foot, low, high, top = chunking.window.passband
    return foot - (low - foot) / 2, foot, top, top + (top - high) / 2


def filter_gain(chunking: Chunking, frequencies: Array) -> Array:
    """The amplitude gain of the data's band-pass filter at `frequencies` in Hz.

    It is 1 between the inner `filter_edges`, and falls as sin² to 0 at the outer ones.
    """
    return np.sin(np.pi / 2 * np.interp(frequencies, filter_edges(chunking), [0, 1, 1, 0])) ** 2


def filter_reach(chunking: Chunking) -> float:
    """How long in s the impulse response of the data's band-pass filter lasts, to either side."""
    foot, low, _, _ = filter_edges(chunking)
    return _MARGIN / (low - foot)


def whole_spectrum(series: Array, network: Network, window: Window, bins: range) -> Spectrum:
    """The tapered, whitened spectrum `(channel, bin)` of one detector's whole `(channel, time)`."""
    step = window.stop / series.shape[-1]
    tapered = series * window.taper_at(step * np.arange(series.shape[-1]))
    values = Spectrum(0, scipy.fft.rfft(tapered, overwrite_x=True)).view(bins)
    weights = whitening(network, bins, window.stop).values[: len(series)]
    return Spectrum(bins.start, values * (step * weights))


def samples_needed(chunking: Chunking, index: int, step: float) -> range:
    """The indices of the recorded samples, `step` s apart, that time chunk `index` is made from.

    They reach `filter_reach` beyond the chunk on either side, within the record.
    """
    margin, (start, stop) = filter_reach(chunking), chunking.limits(index)
    count = round(chunking.window.stop / step)
    return range(max(0, int((start - margin) / step)), min(count, int((stop + margin) / step)))


def chunk_samples(
    series: Array, network: Network, chunking: Chunking, index: int, step: float
) -> Array:
    """Time chunk `index` of one detector as tapered, whitened, complex `(channel, sample)`.

    `series` `(channel, time)` holds the record's `samples_needed`, `step` s apart. The result is
    heterodyned by the chunk's first Fourier bin.

    The band is filtered out before the chunk is cut, so that the cut spreads nothing into it.
    """
    needed, (foot, _, _, top) = samples_needed(chunking, index, step), filter_edges(chunking)
    # The padding keeps the filter from joining the two ends.
    padding = math.ceil(filter_reach(chunking) / step)
    size = scipy.fft.next_fast_len(len(needed) + padding, real=True)
    period = size * step
    bins = np.arange(math.ceil(foot * period), min(math.floor(top * period), size // 2) + 1)
    frequencies = bins / period
    gain = filter_gain(chunking, frequencies) / np.sqrt(weighting_psd(network, frequencies)[0])
    gain *= 2 * math.sqrt(chunking.duration / chunking.samples) / size

    taper = chunking.window.taper_at(step * np.arange(needed.start, needed.stop))
    spectra = scipy.fft.rfft(series * taper.astype(series.dtype), size, overwrite_x=True)

    # The chunk's samples lie on another grid than the record's. Times count in periods here.
    offset = (chunking.limits(index)[0] - needed.start * step) / period
    length, count = chunking.duration / period, chunking.samples
    samples = fourier_series(spectra[:, bins] * gain, offset, length / count, count)
    along = np.arange(count) / count
    samples *= cycle_phasor(bins[0] * (offset + length * along) - chunking.first_bin * along)
    return samples.astype(np.complex64)
