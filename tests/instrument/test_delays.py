import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bbo_dask.instrument.delays import (
    KERNEL_REACH,
    PASSBAND,
    Delayed,
    combine,
    history,
    nested_delays,
)
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.orbits import constellation

LISA_LIKE = Network(arm_length=2.5e9, eccentricity=0.04)


def direct_delay(network, detector, chain, times):
    total = np.zeros_like(times)
    for link in chain:
        total = total + constellation(network, detector, times - total).light_times[link]
    return total


def test_delays_nest_in_the_order_of_their_operators():
    times = np.array([0.0, 4e6, 9e7])
    nested = nested_delays(LISA_LIKE, 2, [(0, 5, 3), (3, 5, 0)], times)
    for chain in (0, 5, 3), (3, 5, 0):
        np.testing.assert_allclose(nested[chain], direct_delay(LISA_LIKE, 2, chain, times), 1e-14)
    assert np.abs(nested[0, 5, 3] - nested[3, 5, 0]).min() > 1e-8


@pytest.mark.parametrize(
    ("network", "sample_rate", "count"),
    [
        (Network(), 5.24288, 40001),
        (Network(), 5.24288, 2500),
        (Network(arm_length=1e7), 1.0, 33333),
        (Network(eccentricity=0.04), 20.0, 30000),
        (LISA_LIKE, 4.0, 50001),
        (LISA_LIKE, 300.0, 90001),
        (LISA_LIKE, 1e-3, 9001),
    ],
)
@pytest.mark.parametrize("nyquist_share", [1 / 16, 61 / 64])
def test_a_tone_is_delayed_and_doppler_shifted(network, sample_rate, count, nyquist_share):
    assert nyquist_share < PASSBAND
    start, chain = 3e6, (3, 2, 0, 5)
    # A dyadic frequency reduces exactly, so the tone carries no rounding of a large phase.
    phase = np.pi * (nyquist_share * np.arange(count) % 2) + 0.4
    weights = {Delayed(0, 0, chain): 1.0}
    delayed = combine(network, 3, weights, np.cos(phase)[None], sample_rate, start)[0]

    valid = np.linspace(history(network, 4, sample_rate), count - KERNEL_REACH - 1, 200, dtype=int)
    stencil = start + valid / sample_rate + np.array([[-100.0], [0.0], [100.0]])
    earlier, delay, later = direct_delay(network, 3, chain, stencil)
    lag = np.pi * nyquist_share * sample_rate * delay
    expected = (1 - (later - earlier) / 200) * np.cos(phase[valid] - lag)
    # The interpolation's tolerance, and the rounding of the delay itself.
    assert np.abs(delayed[valid] - expected).max() < 2e-14 + 2e-15 * lag.max()


@given(cut=st.integers(1, 20000), seed=st.integers(0, 2**32))
def test_where_the_record_and_its_blocks_begin_does_not_matter(cut, seed):
    network, rate = Network(), 5.24288
    streams = np.random.default_rng(seed).standard_normal((2, 24000))
    weights = {Delayed(0, 1, (1, 4)): 2.0, Delayed(1, 0, ()): -1.0, Delayed(1, 1, (2,)): 0.5}
    whole = combine(network, 0, weights, streams, rate)
    part = combine(network, 0, weights, streams[:, cut:], rate, cut / rate)
    skip = history(network, 2, rate)
    np.testing.assert_allclose(part[:, skip:], whole[:, cut + skip :], rtol=0, atol=2e-13)


@given(arm_length=st.floats(1e3, 1e10), eccentricity=st.none() | st.floats(0, 0.1))
def test_history_covers_the_longest_arm(arm_length, eccentricity):
    network = Network(arm_length=arm_length, eccentricity=eccentricity)
    longest = constellation(network, 0, np.linspace(0, 3.2e7, 100)).light_times.max()
    assert history(network, 8, 1e3) >= KERNEL_REACH + 8 * longest * 1e3
