from itertools import product

import mpmath
import numpy as np
import pytest
from catalogs import NETWORK, NYQUIST, binary, catalog, parameters
from hypothesis import given
from hypothesis import strategies as st

from bbo_dask import Config, fisher
from bbo_dask.instrument.noise import channel_psd
from bbo_dask.signals.series import sample
from bbo_dask.signals.signal import Channels, evaluate
from bbo_dask.signals.window import wave_time
from bbo_dask.sources.binaries import FitCoordinates, SourceParameters

MIDDLE = np.array([5e4])
TIMES = np.array([[0.0, 3e4, 7e4, 1e5]])
SITE = Channels((0, 1), 3)


def analytic(binaries, derivatives=False):
    signal = evaluate(binaries, NETWORK, SITE, TIMES, derivatives=derivatives)
    return (signal.jacobian if derivatives else signal.envelope) * np.exp(1j * signal.phase)


def assert_same(values, expected, tolerance):
    assert np.abs(values - expected).max() < tolerance * np.abs(expected).max()


@given(
    st.floats(-np.pi / 2, np.pi / 2),
    st.floats(0, np.pi),
    st.lists(st.floats(0, 2 * np.pi), min_size=3, max_size=3),
    st.floats(-0.3, 0.3),
)
def test_the_papers_parameters_describe_the_same_signal(latitude, iota, angles, tilt):
    others = dict(zip(("ecliptic_longitude", "psi", "phase"), angles, strict=True))
    start = parameters(catalog(binary(ecliptic_latitude=latitude, iota=iota, **others)))
    moved = start.referred_to(MIDDLE).moved(np.array([[0, 0, 0, 0, tilt, 0.1, 1e-5, 1e-3, 0.01]]))
    assert_same(analytic(moved.parameters().referred_to(MIDDLE)), analytic(moved), 1e-6)


def test_packing_loses_nothing():
    binaries = parameters(catalog(binary(0.3), binary(0.4, psi=2))).referred_to(MIDDLE.repeat(2))
    joined = FitCoordinates.join([binaries.take(slice(1)), binaries.take(slice(1, 2))])
    np.testing.assert_array_equal(joined.take(slice(1)).cross, binaries.cross[:1])
    np.testing.assert_array_equal(joined.pack(), binaries.pack())


@pytest.mark.parametrize(("frequency", "coordinate"), [*product([0.3, 1.2], range(8)), (1.2, 8)])
def test_derivatives_equal_central_differences(frequency, coordinate):
    binaries = parameters(catalog(binary(frequency))).referred_to(MIDDLE)
    derivative = analytic(binaries, derivatives=True)[coordinate]
    # A change of 1e-3 leaves a truncation error of 2e-7, and about as much from rounding.
    size = 1e-3 * np.abs(analytic(binaries)).max() / np.abs(derivative).max()
    # η barely moves the signal: the same change would be no small step, and at 0.3 Hz a small
    # step is lost in rounding. The waveform's tests cover that case in 60 digits.
    size = min(size, 1e-3)
    step = size * np.eye(9)[[coordinate]]
    difference = (analytic(binaries.moved(step)) - analytic(binaries.moved(-step))) / (2 * size)
    assert_same(difference, derivative, 1e-4 if coordinate == 8 else 2e-6)


@pytest.mark.parametrize("column", range(9))
def test_derivatives_in_the_papers_parameters(column):
    start = parameters(catalog(binary(0.8)))
    outer, inner = start.jacobian(MIDDLE)
    binaries = start.referred_to(MIDDLE)
    derivative = np.tensordot((outer @ inner)[0, :, column], analytic(binaries, True), 1)
    size = 3e-3 * np.abs(analytic(binaries)).max() / np.abs(derivative).max()
    ahead, behind = (
        analytic(start.shifted(side * np.eye(9)[:, [column]]).referred_to(MIDDLE))
        for side in (size, -size)
    )
    assert_same((ahead - behind) / (2 * size), derivative, 2e-5)


def test_the_inverse_of_the_inner_jacobian_keeps_every_entry():
    _, inner = parameters(catalog(binary(0.3))).jacobian(MIDDLE)
    with mpmath.workdps(60):
        expected = np.array((mpmath.matrix(inner[0]) ** -1).tolist(), dtype=float)
    np.testing.assert_allclose(SourceParameters.inverse_inner(inner)[0], expected, 1e-10, 1e-13)


def test_the_whole_fisher_matrix_equals_products_of_differenced_time_series():
    """Every entry, in units of the diagonal. A fast chirp makes the columns differ."""
    row, config = binary(0.9, mass_1=6.0, mass_2=3.0), Config(observation={"duration": 2e4})
    start, found = parameters(catalog(row)), fisher(catalog(row), config)["fisher"][0].to_numpy()
    times = (np.arange(40_000) + 0.5) / 2
    k = start.referred_to(np.zeros(1)).sky.k
    waves = np.concatenate([wave_time(NETWORK, each, k, times[None]) for each in range(4)])
    phase = start.chirp(np.zeros(1)).evolve(waves.reshape(1, -1))[0].reshape(4, -1)
    noise = channel_psd(NETWORK, np.gradient(phase, times, axis=1) / (2 * np.pi)).swapaxes(0, 1)

    def series(name, step):
        moved = start._replace(**{name: getattr(start, name) + step})
        return (sample(moved, NETWORK, NYQUIST, times) / np.sqrt(noise)).ravel()

    norms = np.sqrt(np.diag(found))
    steps = 1e-3 * np.linalg.norm(series("phase", 0)) / norms
    columns = [
        (series(name, step) - series(name, -step)) / (2 * step)
        for name, step in zip(start._fields, steps, strict=False)
    ]
    scale = np.outer(norms, norms)
    np.testing.assert_allclose(found / scale, np.inner(columns, columns) / scale, atol=4e-4, rtol=0)
