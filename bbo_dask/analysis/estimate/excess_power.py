"""Power that stands out of the cleaned data in time and frequency: a binary that was missed."""

import math

import numpy as np
import scipy.fft
from scipy.special import gammainccinv

from bbo_dask.analysis.data.spectrogram import median_level, spectrogram
from bbo_dask.arrays import Array

FALSE_ALARM_PROBABILITY = 1e-3  # of any event in a whole observation of Gaussian noise

_CELLS, _CELL_BINS = 32, (64, 2048)  # of the band, each with a median of its own
_SPLIT = 8  # each resolution has this many times as many segments of time as the last
_WIDTHS = (1, 8, 64)  # of a tile, in frequency bins of its segment
_FEWEST_BINS = 32  # in a segment
_SILENCE = 1e-30  # of data with no noise
_EMPTY = 0.01  # of the largest weight of a segment; one with less lies in a gap
_MOST_EVENTS = 20
_APART = 0.01  # of the band, between two events


def _estimated_psd(values: Array, taper_squared: Array, kept: Array, cell_bins: int) -> Array:
    """The smooth level under one channel's power in each bin, from the `kept` bins.

    It is a median over time as well as frequency, so that a chirp, which is in one place at a
    time, does not raise it.
    """
    count = len(values)
    if kept.sum() < 2 * cell_bins:
        return np.full(count, max(float(median_level(np.abs(values[None, kept]) ** 2)), _SILENCE))
    length = count // _SPLIT
    series = scipy.fft.ifft(values, norm="ortho")
    power = spectrogram(series, taper_squared, length, length // 2, _EMPTY)
    columns = np.flatnonzero(kept[np.arange(length) * count // length])
    cells = np.array_split(columns, max(2, kept.sum() // cell_bins))
    logs = np.log(np.maximum([median_level(power[:, own]) for own in cells], _SILENCE))
    sizes = np.array([len(own) for own in cells]) * (count / length)
    centres = np.array([own.mean() + 0.5 for own in cells]) * (count / length)
    # A spectrum that rises towards an end of the band goes on rising in the last cell.
    ends = np.maximum(logs[[0, -1]], 2 * logs[[0, -1]] - logs[[1, -2]])
    places = [centres[0] - sizes[0], *centres, centres[-1] + sizes[-1]]
    return np.exp(np.interp(np.arange(count), places, [ends[0], *logs, ends[1]]))


def excess_power(
    common: Array, taper_squared: Array, chunks: int, kept: Array | None = None
) -> tuple[Array, Array, Array]:
    """Find time–frequency tiles with more power than Gaussian noise, in one of so many `chunks`.

    `common` is the sum of the pair's whitened spectra, `(channel, bin)`.

    `taper_squared` is given at as many even times as there are bins, and only the `kept` bins
    count. Returns each event's place along the time and along the bins, both from 0 to 1, and its
    SNR, the loudest first.
    """
    count = common.shape[1]
    kept = np.ones(count, dtype=bool) if kept is None else kept
    if not (taper_squared.any() and kept.any()):
        return np.empty(0), np.empty(0), np.empty(0)
    taper_squared = taper_squared / taper_squared.mean()
    cell_bins = int(np.clip(count // _CELLS, *_CELL_BINS))
    psd = [_estimated_psd(channel, taper_squared, kept, cell_bins) for channel in common]
    # In a filter's dip the power falls faster than a median can follow. The model's level is 4.
    psd = [np.maximum(each, min(np.median(each), 4) / 4) for each in psd]
    series = scipy.fft.ifft(common * kept / np.sqrt(psd), norm="ortho")
    splits = [_SPLIT**n for n in range(12) if n == 0 or count // _SPLIT**n >= _FEWEST_BINS]
    chance = FALSE_ALARM_PROBABILITY / (chunks * count * len(splits) * len(_WIDTHS))
    # Tiles overlap by half, so there are fewer trials than this. The level has an error too.
    margin = 1 + 3 / math.log(2) / math.sqrt(min(count, cell_bins))
    found = []
    for split in splits:
        length = count // split
        segments = series[:, : split * length].reshape(len(series), split, length)
        shape = taper_squared[: split * length].reshape(split, length)
        level = np.maximum(shape.mean(axis=1), 1)[:, None]
        # A taper makes neighbouring bins alike, which leaves a tile fewer degrees of freedom.
        alike = max(1, ((shape / level) ** 2).mean(axis=1).max())
        power = (np.abs(scipy.fft.fft(segments, norm="ortho")) ** 2).sum(axis=0) / level
        running = np.pad(np.cumsum(power, axis=1), [(0, 0), (1, 0)])
        for width in (each for each in _WIDTHS if each <= length // 4):
            starts = np.arange(0, length - width + 1, max(1, width // 2))
            tiles, mean = running[:, starts + width] - running[:, starts], len(series) * width
            spread = alike if width > 1 else 1
            loud = tiles > margin * spread * gammainccinv(mean / spread, chance)
            segment, tile = np.nonzero(loud)
            place = (segment + 0.5) / split, (starts[tile] + width / 2) / length
            snr = np.sqrt(2 * (tiles[loud] - mean))
            found.append([*place, snr, np.full(len(snr), width / length)])
    return _distinct(*np.concatenate([np.empty((4, 0)), *found], axis=1))


def _distinct(times: Array, places: Array, snr: Array, widths: Array) -> tuple[Array, Array, Array]:
    """One event for each source, which lights up many tiles and leaks into more."""
    events: list[tuple[float, float, float]] = []
    left = np.argsort(-snr)
    while len(left) and len(events) < _MOST_EVENTS:
        loudest, distance = left[0], np.abs(places[left] - places[left[0]])
        alike = left[(distance <= widths[loudest]) & (snr[left] > snr[loudest] / 2)]
        sharpest = alike[widths[alike].argmin()]
        events.append((times[sharpest], places[sharpest], snr[loudest]))
        leaked = (distance - widths[loudest]) * snr[left] < widths[left] * snr[loudest]
        left = left[~leaked & (distance > _APART)]
    time, place, event_snr = np.reshape(events, (-1, 3)).T
    return time, place, event_snr
