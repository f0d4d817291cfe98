"""Spectrograms whose median measures the noise under binaries, which fill few of their tiles.

In Gaussian noise a tile's power is exponential, so its mean is the median over ln 2.
"""

import math

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from bbo_dask.arrays import Array


def spectrogram(series: Array, taper_squared: Array, length: int, hop: int, least: float) -> Array:
    """The power `(..., segment, bin)` in Hann windows of a complex `series` `(..., time)`.

    Segments are `length` samples long and `hop` apart. The series carries a weight, whose square
    `taper_squared` `(time,)` is divided out. Segments with under `least` times the weight of the
    fullest are dropped.
    """
    hann = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
    segments, tapers = (
        sliding_window_view(each, length, axis=-1)[..., ::hop, :]
        for each in (series, taper_squared)
    )
    norms = tapers @ hann**2
    kept = norms > least * norms.max()
    spectra = scipy.fft.fft(segments[..., kept, :] * hann, overwrite_x=True)
    return np.abs(spectra) ** 2 / norms[kept, None]


def median_level(power: Array) -> Array:
    """The noise's mean power under all tiles of `power` `(..., segment, bin)`, as `(...)`."""
    tiles = power.reshape(*power.shape[:-2], -1)
    # np.median takes several times as long, since it also looks for NaN.
    half, odd = divmod(tiles.shape[-1], 2)
    tiles = np.partition(tiles, half)
    below = tiles[..., : half + odd].max(axis=-1)
    return (below + tiles[..., half]) / 2 / math.log(2)
