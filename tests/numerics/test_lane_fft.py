import numpy as np
import pytest

from bbo_dask.numerics.lane_fft import plan, transform


@pytest.mark.parametrize("lanes", [4, 12])
@pytest.mark.parametrize("length", [2, 48, 150, 2700, 10800])
def test_both_directions_equal_numpy(length, lanes):
    values = np.random.default_rng(0).normal(size=(length, 2 * lanes)).view(complex)
    steps, turns, places = plan(length)
    row = values.astype(np.complex64)
    transform(False, row, steps, turns)
    tolerance = 2e-6 * np.sqrt(length)
    np.testing.assert_allclose(row[places], np.fft.ifft(values, axis=0) * length, atol=tolerance)
    row[places] = values
    transform(True, row, steps, turns)
    np.testing.assert_allclose(row, np.fft.fft(values, axis=0), atol=tolerance)
