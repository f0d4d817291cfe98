"""From second-generation TDI to the modified first generation, by a filter of finite length.

With equal arms the second generation is (1 − D) times the first, where D delays by 4L/c. That
vanishes at the multiples of c/4L, 0 among them. The filter is H = Σ h_k D^k with

    h_k = Σ_{j ≤ k} (δ_j0 − w_j),    so that    (1 − D) H = 1 − Σ w_j D^j.

w is a Kaiser window that sums to 1. Its main lobe is a `guard` beside each null, where data are
lost, and its side lobes are the error elsewhere, under 1e-5. Each delay is a windowed sinc.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d
from scipy.special import i0

from bbo_dask.arrays import Array
from bbo_dask.errors import InputError
from bbo_dask.instrument.network import Network

_BETA = 14.0  # of the Kaiser windows
_HIGHEST = 0.88  # the share of the Nyquist frequency up to which the delays are exact
_SINC_REACH = math.ceil(_BETA / (math.pi * (1 - _HIGHEST)))  # samples
_BAND_MARGIN = 1.08  # the analysis reads a little beyond the band
_GUARDS = 0.01, 0.25  # the least and the usual, as shares of the band's lower edge
_FLAT_RUN = 9  # equal samples that only a filled gap has


@dataclass(frozen=True)
class SecondGeneration:
    """The conversion of data that have a sample every `step` s."""

    step: float
    delay: float  # 4L/c in s
    guard: float  # Hz
    passband: tuple[float, float]  # Hz; where the conversion is exact

    @classmethod
    def of(
        cls, network: Network, band: tuple[float, float], step: float, key: str = "correlation.band"
    ) -> "SecondGeneration":
        """The conversion from second- to modified first-generation TDI, for samples `step` s apart.

        Raises `InputError` for a network without TDI, or if the analysis `band` in Hz comes near a
        null at a multiple of c/4L, or near the Nyquist frequency. `key` sets that band.
        """
        if network.has_cavities:
            raise InputError(
                f"data.tdi_generation is second, but {network.name} has no TDI; unset it"
            )
        spacing, highest = 1 / (4 * network.light_time), _HIGHEST / (2 * step)
        low, high = band[0] / _BAND_MARGIN, band[1] * _BAND_MARGIN
        below = spacing * math.floor(sum(band) / 2 / spacing)
        guard = min(_GUARDS[1] * band[0], low - below, below + spacing - high)
        if guard < _GUARDS[0] * band[0]:
            null = below if low - below < below + spacing - high else below + spacing
            raise InputError(
                f"data.tdi_generation is second, which has a null at {null:.4g} Hz, in or beside "
                f"{key}, [{band[0]:g}, {band[1]:g}] Hz; keep the band 10 % away from it"
            )
        if high > highest:
            raise InputError(
                f"data.tdi_generation is second, and at {1 / step:.6g} Hz such data can be "
                f"converted for a band up to {highest / _BAND_MARGIN:.4g} Hz; end {key} "
                "below that"
            )
        passband = below + guard, min(below + spacing - guard, highest)
        return cls(step, 1 / spacing, guard, passband)

    @property
    def _terms(self) -> int:
        """The sum runs over |k| ≤ terms."""
        return math.ceil(1.05 * _BETA / (2 * math.pi * self.guard * self.delay))

    @property
    def margin(self) -> int:
        """The samples to either side that a converted sample depends on."""
        return math.ceil(self._terms * self.delay / self.step) + _SINC_REACH

    def kernel(self) -> Array:
        """The `2 * margin + 1` centred taps of a filter that inverts 1 − (a delay by 4L/c)."""
        k = np.arange(-self._terms, self._terms + 1)
        window = _kaiser(k / self._terms)
        weights = np.cumsum((k == 0) - window / window.sum())
        delays = k[:, None] * (self.delay / self.step)
        taps = np.floor(delays).astype(int) + np.arange(1 - _SINC_REACH, _SINC_REACH + 1)
        values = weights[:, None] * np.sinc(taps - delays) * _kaiser((taps - delays) / _SINC_REACH)
        return np.bincount((taps + self.margin).ravel(), values.ravel(), 2 * self.margin + 1)

    def to_first(self, series: Array) -> Array:
        """Second-generation TDI `series` `(channel, time)`, as the modified first generation.

        The result is shorter by `margin` samples at either end. Whatever lies within `margin` of
        NaN, or of a gap that was filled with a constant, is NaN.
        """
        from scipy.signal import oaconvolve  # slow to import

        missing = ~np.isfinite(series)
        values = np.where(missing, 0, series).astype(float)
        is_flat = np.diff(values, prepend=np.nan) == 0
        in_run = minimum_filter1d(is_flat, _FLAT_RUN, mode="constant")
        missing |= maximum_filter1d(in_run, _FLAT_RUN + 2)
        converted = oaconvolve(values, self.kernel()[None], "valid", axes=1)
        spoiled = maximum_filter1d(missing, 2 * self.margin + 1)[:, self.margin : -self.margin]
        return np.where(spoiled, np.nan, converted).astype(series.dtype)


def _kaiser(x: Array) -> Array:
    """The window on −1 ≤ x ≤ 1."""
    return i0(_BETA * np.sqrt(np.maximum(1 - x**2, 0))) / i0(_BETA)
