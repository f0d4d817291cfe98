"""The median spectrogram, on arrays alone."""

import numpy as np
import pytest

from bbo_dask.analysis.data.spectrogram import median_level, spectrogram


@pytest.mark.parametrize("tiles", [(1, 1), (1, 2), (3, 5), (4, 25)])
def test_the_level_is_numpys_median_over_ln_2(tiles):
    power = np.random.default_rng(0).exponential(size=(2, *tiles))
    np.testing.assert_allclose(median_level(power) * np.log(2), np.median(power, axis=(1, 2)))


def test_neither_a_gap_nor_a_loud_chirp_moves_the_level():
    times = np.arange(2**16)
    noise = np.random.default_rng(0).normal(size=2 * len(times)).view(complex)
    weight = 3.0 * (abs(times - 20000) > 9000)
    series = (noise + 10 * np.exp(2e-5j * times**2)) * weight
    # The median of 47,000 tiles scatters by 1 %, and the chirp fills 1 % of them.
    assert median_level(spectrogram(series, weight**2, 512, 512, 0.5)) == pytest.approx(2, rel=0.05)
