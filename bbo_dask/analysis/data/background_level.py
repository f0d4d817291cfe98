"""How loud the background is, measured before the binaries are fitted in earnest.

The fit's weights must count the background, and `analyze` is not told it. In whitened data the
pair's sum and difference (x₀ ± x₁)/√2 have the power

    P± = 1 + Ω (γ_aa ± γ_01) S₁/S,        S₁ = 3H₀²/(4π²f³),

so half their difference gives Ω in each cell of frequency. Powers are medians over tiles in time
and frequency, which binaries that are missed or badly subtracted hardly raise.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import scipy.fft

from bbo_dask.analysis.data.spectrogram import median_level, spectrogram
from bbo_dask.arrays import Array, ratio
from bbo_dask.instrument.background_noise import NEGLIGIBLE, clear_of_nulls
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.overlap_curves import PairOverlap
from bbo_dask.instrument.spectrum import Spectrum
from bbo_dask.instrument.weighting import weighting_psd
from bbo_dask.sources.background import strain_per_omega

_CELL_WIDTH, _CELL_BINS = 0.12, 1024  # of its frequency; and at least so many Fourier bins
_SEGMENTS = (1, 8, 64)  # of time, in each tiling; a line fills few tiles of one, a chirp of another
_SHORTEST_SEGMENT = 8  # samples
_FULL = 0.5  # of the largest weight of a segment; one with less is left out
_SIGNIFICANT = 5  # σ
_COHERENT = 0.3  # |γ_01|/γ_aa below which the cross-spectrum tells too little


def frequency_cells(bins: range) -> list[range]:
    """Split the Fourier `bins` into consecutive cells, about 12 % wide and of 1024 bins or more."""
    edges = [bins.start]
    while edges[-1] < bins.stop:
        step = max(round(_CELL_WIDTH * edges[-1]), _CELL_BINS)
        edges.append(edges[-1] + step if edges[-1] + 1.5 * step < bins.stop else bins.stop)
    return [range(*pair) for pair in pairwise(edges)]


def pair_levels(
    residual: Spectrum,
    cells: list[range],
    gain: Callable[[Array], Array],
    span: tuple[float, float],
) -> Array:
    """The median powers of the pair's sum and difference, (x₀ ± x₁)/√2, `(2, cell)`.

    The model's noise gives 1. `residual` is tapered and whitened, `(detector=2, channel=2, bin)`,
    and `cells` are ranges of its Fourier bins.

    The spectrum is that of the times in `span`, in s, and both detectors carry the `gain(times)`.
    """
    levels = []
    for cell in cells:
        first, second = residual.view(cell)
        series = scipy.fft.ifft([first + second, first - second], norm="ortho") / math.sqrt(2)
        squares = gain(np.linspace(*span, len(cell), endpoint=False)) ** 2
        lengths = [
            len(cell) // n for n in _SEGMENTS if n == 1 or len(cell) >= n * _SHORTEST_SEGMENT
        ]
        tilings = (spectrogram(series, squares, n, n, _FULL) for n in lengths)
        medians = [median_level(power.reshape(2, -1, power.shape[-1])) for power in tilings]
        levels.append(np.min(medians, axis=0) / 2)
    return np.transpose(levels)


def background_strain(
    levels: Array, cells: list[range], duration: float, network: Network, overlap: PairOverlap
) -> Callable[[Array], Array] | None:
    """The background's measured strain PSD S_b(f) in 1/Hz, as a function of frequency in Hz.

    Ω is constant beyond the `cells`. The result is None if no cell shows a loud background at 5σ.

    `levels` are the `pair_levels` of each of some spectra of that `duration`, `(n, 2, cell)`.
    """
    inside = np.array([np.linspace(cell.start, cell.stop - 1, 9) for cell in cells]) / duration
    unit = strain_per_omega(inside) / weighting_psd(network, inside)[0]
    auto, cross = (
        np.median(gamma * unit, axis=1)
        for gamma in (overlap.auto(inside)[0, 0], overlap.cross(inside)[0])
    )
    plus, minus = levels.mean(axis=0)
    coherence = ratio(cross, auto)
    coherent = np.abs(coherence) > _COHERENT
    level = np.where(coherent, ratio(plus - minus, 2 * coherence), (plus + minus) / 2 - 1)
    # The median of n exponential powers scatters by 1/(ln 2 √n); a Hann window halves n.
    scatter = 1 / (math.log(2) * np.sqrt([len(levels) * len(cell) for cell in cells]))
    error = scatter * np.hypot(plus, minus) / (2 * np.where(coherent, np.abs(coherence), 1))
    usable = clear_of_nulls(network, inside[:, 4]) & (auto > 0)
    if not (usable & (level > np.maximum(NEGLIGIBLE, _SIGNIFICANT * error))).any():
        return None
    knots, omega = np.log(inside[usable, 4]), ratio(level, auto)[usable].clip(0)
    return lambda f: np.interp(np.log(f), knots, omega) * strain_per_omega(f)
