import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bbo_dask.report.content import measured, number
from bbo_dask.report.drawing import averaged, peaks


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.1169e-15, 1.502e-16, "(1.12 ± 0.15)e-15"),
        (-3e-18, 2.3e-17, "(-0.3 ± 2.3)e-17"),
        (38.14, 6.18, "38.1 ± 6.2"),
        (-0.001, 2.6, "0.0 ± 2.6"),
        (14578.3, 218.0, "14578 ± 218"),
        (2.5, np.nan, "2.5"),
        (0.0, 0.0, "0"),
        (np.nan, np.nan, "n/a"),
    ],
)
def test_value_is_rounded_to_its_error(value, error, text):
    assert measured(value, error) == text


@given(st.floats(-1e300, 1e300, allow_subnormal=False))
def test_numbers_read_back(value):
    assert abs(float(number(value)) - value) <= 5e-3 * abs(value)


@given(st.integers(2, 50_000), st.floats(0, 1))
def test_thinning_keeps_a_peak_of_one_bin(size, place):
    frequency, values = np.linspace(0.01, 2.6, size), np.ones(size)
    index = round(place * (size - 1))
    values[index] = 7
    kept, heights = peaks(frequency, values)
    assert len(kept) <= 700 and np.all(np.diff(kept) > 0)
    assert kept[heights == 7].tolist() == [frequency[index]]


def test_averaging_keeps_the_power_of_faint_single_precision_spectra():
    amplitudes = np.tile(np.float32([1e-27, 7e-27]), 100_000)
    _, level = averaged(np.linspace(0.2, 0.5, len(amplitudes)), amplitudes)
    np.testing.assert_allclose(level, 5e-27, rtol=5e-3)
