"""Spins, eccentricity and harmonics against LAL, and their derivatives against differences."""

import numpy as np
import pytest
from catalogs import NETWORK, binary
from hypothesis import given
from hypothesis import strategies as st

from bbo_dask.constants import MEGAPARSEC, SOLAR_MASS_SECONDS
from bbo_dask.signals.signal import Channels, evaluate
from bbo_dask.sources.binaries import AMPLITUDES, FitCoordinates, SourceParameters, dimension
from bbo_dask.sources.effects import Effects
from bbo_dask.sources.harmonics import orbit
from bbo_dask.sources.line_set import is_slow
from bbo_dask.sources.precession import FIRST_SIDE_LINES

ALL = Effects(True, True, True, True, True)
HOLES = {"mass_1": 35.0, "mass_2": 12.0, "chi_1": 0.4, "chi_2": -0.3, "eccentricity": 3e-3}
HOLES |= {"chi_1x": 0.3, "chi_1y": -0.2, "chi_2x": 0.1, "chi_2y": 0.5, "phase_term": 1e-7}
MIDDLE, ORDERS = np.array([5e4]), np.arange(1, 5)


def one(effects, **changes):
    row = binary(**HOLES | {"frequency": 0.2} | changes)
    columns = {name: np.array([value]) for name, value in row.items()}
    return SourceParameters.from_masses(**columns, effects=effects)


@pytest.fixture(scope="module")
def lal():
    return pytest.importorskip("lal"), pytest.importorskip("lalsimulation")


def taylor_f2_time(lal, mass_1, mass_2, chi_1, chi_2, v):
    """The time to coalescence, from the slope of LAL's stationary phase."""
    series = lal[1].SimInspiralTaylorF2AlignedPhasing(mass_1, mass_2, chi_1, chi_2, None)
    k, plain, logs = np.arange(8), series.v[:8], series.vlogv[:8]
    slope = np.sum(v ** (k - 5.0) * ((k - 5) * (plain + logs * np.log(v)) + logs))
    return -slope * (mass_1 + mass_2) * SOLAR_MASS_SECONDS / (6 * v**3)


@given(st.floats(0.1, 1), st.floats(-0.9, 0.9), st.floats(-0.9, 0.9))
def test_spins_agree_with_taylor_f2_through_three_and_a_half_orders(lal, ratio, chi_1, chi_2):
    """The series part at v⁸, by up to 4000 v⁸. The spins' own term at v⁷ is 1e5 v⁸ and more."""
    masses, v = (30.0, 30 * ratio), 0.008
    frequency = v**3 / (np.pi * sum(masses) * SOLAR_MASS_SECONDS)
    spinning = one(
        Effects(spins=True), mass_1=masses[0], mass_2=masses[1], chi_1=chi_1, chi_2=chi_2
    )
    plain = spinning.with_effects(Effects())
    found = spinning.time_left_at(np.array([frequency])) / plain.time_left_at(np.array([frequency]))
    expected = taylor_f2_time(lal, *masses, chi_1, chi_2, v) / taylor_f2_time(lal, *masses, 0, 0, v)
    assert abs(found[0] - expected) < 5000 * v**8


def test_the_time_that_spins_add():
    plain, spinning = (one(Effects(spins=on)).time_left_at(np.array([0.2]))[0] for on in (0, 1))
    assert plain == pytest.approx(409318, abs=1)
    assert spinning / plain - 1 == pytest.approx(4.79e-4, abs=1e-6)


def stationary_phase(binaries, frequencies):
    """2πf(t − t_c) − φ(t) at the time of each frequency."""
    left = binaries.time_left_at(frequencies[:, None])[:, 0]
    chirp = binaries.chirp(binaries.coalescence_time - left[0])
    return -2 * np.pi * frequencies * left - chirp.evolve(left[None, :1] - left)[0][0]


@pytest.mark.parametrize("masses", [(35.0, 12.0), (4.0, 3.5)])
def test_eccentricity_agrees_with_taylor_f2_ecc(lal, masses):
    core, simulation = lal
    options, step = core.CreateDict(), 1 / 512
    simulation.SimInspiralWaveformParamsInsertEccentricityFreq(options, 0.2)
    kilograms = [mass * core.MSUN_SI for mass in masses]
    waves = [
        simulation.SimInspiralTaylorF2Ecc(0, step, *kilograms, 0, 0, 0.1, 1, 0, 1e24, e, options)
        for e in (0, 1e-3)
    ]
    frequencies = step * np.arange(64, 500)
    expected = -np.unwrap(np.angle(waves[1].data.data[64:500] / waves[0].data.data[64:500]))
    circular, eccentric = (
        one(Effects(eccentricity=True), mass_1=masses[0], mass_2=masses[1], eccentricity=e)
        for e in (0.0, 1e-3)
    )
    found = stationary_phase(eccentric, frequencies) - stationary_phase(circular, frequencies)
    assert np.ptp(found - expected) < 1e-4 * np.ptp(expected)


@given(st.floats(0.1, 3), st.floats(0.1, 3.0), st.floats(0, 6))
def test_harmonics_agree_with_lals_polarisations(lal, ratio, iota, phase):
    """Each harmonic of h₊ and h×, at a speed so low that the next order is 1e-4 of it."""
    core, simulation = lal
    binaries = one(
        Effects(harmonics=True), mass_1=30.0, mass_2=30 * ratio, iota=iota, psi=0.0, phase=phase
    )._replace(coalescence_time=np.array([2e15]))
    fit, angles = binaries.referred_to(np.zeros(1)), 2 * np.pi * np.arange(16) / 16
    v, _, _, _, turn = orbit(binaries, fit.chirp)
    speed, angle = (
        core.CreateREAL8TimeSeries("", 0, 0, 1, core.DimensionlessUnit, 16) for _ in "vφ"
    )
    speed.data.data, angle.data.data = np.full(16, v[0]), np.angle(turn) + angles
    masses = 30 * core.MSUN_SI, 30 * ratio * core.MSUN_SI
    waves = simulation.SimInspiralPNPolarizationWaveforms(
        speed, angle, 1, *masses, 300 * MEGAPARSEC, iota, 2
    )
    # LAL's polarisations have the opposite sign.
    expected = -np.fft.fft([each.data.data for each in waves])[:, ORDERS] / 8
    found = fit.lines(0 * ORDERS, ORDERS, derivatives=False).polarisations.T
    sizes = np.abs(expected[:, 1]).max() * v ** np.abs(ORDERS - 2)
    np.testing.assert_allclose(found / sizes, expected / sizes, atol=2e-4)


def analytic(binaries, derivatives=False):
    """All lines, `(..., line, node)`."""
    numbers = binaries.further.numbers
    lines, times = binaries.take(0 * numbers), np.tile([0.0, 3e4, 7e4, 1e5], (len(numbers), 1))
    signal = evaluate(
        lines, NETWORK, Channels((0,), 3), times, derivatives=derivatives, order=numbers
    )
    return (signal.jacobian if derivatives else signal.envelope) * np.exp(1j * signal.phase)


@pytest.mark.parametrize("coordinate", range(dimension(ALL)))
def test_derivatives_of_every_line_equal_central_differences(coordinate):
    binaries = one(ALL, frequency=0.3).referred_to(MIDDLE)
    derivative, signal = analytic(binaries, True)[coordinate], np.abs(analytic(binaries))
    size = 1e-3 / (np.abs(derivative).max(axis=(0, 1, 3)) / signal.max(axis=(0, 1, 3))).max()
    step = size * np.eye(binaries.dimension)[[coordinate]]
    difference = (analytic(binaries.moved(step)) - analytic(binaries.moved(-step))) / (2 * size)
    error, scale = (
        np.abs(each).max(axis=(0, 1, 3)) for each in (difference - derivative, derivative)
    )
    # The derivatives leave out that a slow phase's rate follows the time to coalescence, and that
    # the side lines' polarisations follow the inclination.
    numbers = binaries.further.numbers
    tested = (numbers < FIRST_SIDE_LINES[0]) | (coordinate >= AMPLITUDES.stop)
    assert (error <= np.where(is_slow(numbers), 1e-3, 2e-5) * scale)[tested].all()


@given(st.floats(0.1, 3.0), st.floats(0, np.pi), st.floats(0, 6), st.floats(5, 60))
def test_parameters_and_packing_keep_the_signal(iota, psi, phase, mass_2):
    binaries = one(ALL, iota=iota, psi=psi, phase=phase, mass_2=mass_2, coalescence_time=3e5)
    start = binaries.referred_to(MIDDLE)
    again = FitCoordinates.unpack(start.pack()).parameters().referred_to(MIDDLE)
    scale = np.abs(analytic(start)).max()
    np.testing.assert_allclose(analytic(again) / scale, analytic(start) / scale, atol=1e-7)


@pytest.mark.parametrize(
    "effects", [Effects(*map(bool, each)) for each in np.ndindex(2, 2, 2, 2, 2)]
)
def test_the_number_of_coordinates_follows_the_effects(effects):
    binaries = FitCoordinates.unpack(one(effects).referred_to(MIDDLE).pack())
    assert binaries.parameters().effects == effects
    assert binaries.dimension == dimension(effects) == 9 + np.dot(effects, [1, 3, 6, 8, 1])
