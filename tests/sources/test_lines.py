"""Side lines, sidebands and a user's term of the phase, against other calculations."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Chebyshev
from scipy.optimize import newton

from bbo_dask.constants import SOLAR_MASS_SECONDS
from bbo_dask.sources.binaries import SourceParameters, _layouts
from bbo_dask.sources.effects import Effects
from bbo_dask.sources.line_set import HARMONIC
from bbo_dask.sources.lines import MAIN, SLOW_EXPONENTS, slow_frequency

PRECESSING = Effects(spins=True, precession=True)
LAL = pd.read_csv(Path(__file__).parents[1] / "data" / "precession.csv", comment="#")
CASES = [each for _, each in LAL.groupby(list(LAL.columns[:8]), sort=False)]
CIRCULAR = np.array([[1, 1j], [1, -1j]])


def from_band_edge(effects, **row):
    """A binary that is at 0.2 Hz at t = 0. Its line of sight lies in LAL's x–z plane."""
    row = dict.fromkeys(["ecliptic_latitude", "ecliptic_longitude", "psi"], 0.0) | {
        **{"luminosity_distance": 1e3, "iota": 1.0, "phase": np.pi, "coalescence_time": 1.0},
        **row,
    }
    columns = {name: np.array([float(value)]) for name, value in row.items()}
    binary = SourceParameters.from_masses(**columns, effects=effects)
    return binary._replace(coalescence_time=binary.time_left_at(np.array([0.2])))


def lines(binary, times):
    """The lines' numbers, and h₊ ± i h× of each without the orbit's phase, `(line, 2, time)`."""
    fit = binary.referred_to(np.zeros(1))
    numbers, y = fit.further.numbers, 1 - times / fit.chirp.time_left
    table = fit.lines(0 * numbers, numbers, derivatives=False)
    slow = table.slow[:, 0] @ (y ** SLOW_EXPONENTS[:, None] - 1)
    factors = y ** (-table.growth[:, None] / 8) * np.exp(1j * slow)
    return numbers, (table.polarisations @ CIRCULAR.T)[..., None] * factors[:, None]


def power(values):
    return np.sum(np.abs(values) ** 2)


@pytest.mark.parametrize(
    ("case", "mismatch"), list(zip(CASES, [1e-4, 0.03, 1e-3, 0.01, 1, 1e-4, 2e-3], strict=True))
)
def test_precession_agrees_with_spin_taylor_t4(case, mismatch):
    """The fifth case, with masses 1.4 % apart, is where the two modes mix most."""
    row, times = case.iloc[0, :8].to_dict(), case["time"].to_numpy(float)
    binary = from_band_edge(PRECESSING, **row)
    expected = np.array([case["right"], case["left_real"] + 1j * case["left_imag"]])
    _, found = lines(binary, times)
    main, total = found[0], found.sum(axis=0)

    # What the spins in the plane add to the phase, apart from a shift of the merger's time.
    aligned = from_band_edge(Effects(spins=True), **row).chirp(np.zeros(1))
    (plain,), (rate,) = aligned.evolve(times[None])
    overlap = (expected * total.conj()).sum(axis=0)
    ours = binary.chirp(np.zeros(1)).evolve(times[None])[0][0] - plain
    theirs = case["phase"].to_numpy() + np.angle(overlap / overlap[0])
    shifts = np.column_stack([0 * rate + 1, rate])
    bent = [each - shifts @ np.linalg.lstsq(shifts, each)[0] for each in (theirs, ours)]
    if mismatch < 1:
        assert np.abs(bent[0] - bent[1]).max() < 0.1 * np.abs(bent[1]).max()

    # The side lines, once the main line's smooth amplitude and phase are matched.
    log = np.log1p(-times / binary.coalescence_time)
    smooth = Chebyshev.fit(log, theirs, 4)(log)
    size = Chebyshev.fit(log, np.abs(overlap) / (np.abs(total) ** 2).sum(axis=0), 1)(log)
    expected = expected * np.exp(1j * (theirs - smooth - np.angle(overlap))) / size
    assert power(expected - total) < mismatch * power(total - main)
    assert power(expected - main) == pytest.approx(power(total - main), rel=max(0.06, mismatch / 4))


@pytest.mark.parametrize(
    ("spins", "share", "offset"),
    [
        ({"chi_1x": 0.4}, 4.37e-3, -1.584e-4),
        ({"chi_1x": 0.4, "chi_1": 0.3, "chi_2y": 0.5, "chi_2": -0.2}, 4.16e-3, -1.702e-4),
    ],
)
def test_the_side_lines_power_and_offset_are_those_of_spin_taylor_t4s_spectrum(
    spins, share, offset
):
    """The reference is the spectrum of 2e5 s under a Hann window."""
    binary, times = (
        from_band_edge(PRECESSING, mass_1=35, mass_2=12, **spins),
        np.arange(0, 2e5, 1e3),
    )
    numbers, values = lines(binary, times)
    left = binary.coalescence_time - times
    powers = (np.abs(values) ** 2).sum(axis=1) * left**-0.5 * np.hanning(len(times)) ** 2
    offsets = [slow_frequency(binary.slow_phase(n), left[:, None], 1.0)[:, 0] for n in numbers[1:]]
    assert powers[1:].sum() / powers[0].sum() == pytest.approx(share, rel=0.02)
    assert np.average(offsets, weights=powers[1:]) == pytest.approx(offset, rel=0.02)


@given(st.floats(0.05, 3.1), st.floats(0, 12))
def test_the_harmonics_side_lines_are_those_of_a_tilted_orbit(iota, phase):
    """Against the harmonics' formulas at the inclination and polarisation angle of each moment."""
    row = {
        "mass_1": 35,
        "mass_2": 12,
        "chi_1x": 0.002,
        "chi_2y": 0.006,
        "iota": iota,
        "phase": phase,
    }
    binary, times = (
        from_band_edge(PRECESSING._replace(harmonics=True), **row),
        np.arange(0, 4e4, 1e3),
    )
    numbers, values = lines(binary, times)
    theta = binary.iota[0]
    first = values[np.isin(numbers, [7, 8]), 0].sum(axis=0) / values[1, 0]
    tilt = (first * (1 + np.cos(theta)) / (2 * np.sin(theta))).conj()
    plane = np.array([1 + 0 * tilt, -1j + 0 * tilt, -tilt.conj()])  # e₁ − i e₂, to first order
    axis = np.array([tilt.real, tilt.imag, 1 + 0 * tilt.real])
    sight = np.array([np.sin(theta), 0, np.cos(theta)])
    sky = CIRCULAR @ [[np.cos(theta), 0, -np.sin(theta)], [0, 1, 0]]

    def pattern(order, plane, axis):
        cos = np.array([[1], [-1]]) * (sight @ axis)
        if order == 3:
            return (sky @ plane) ** 2 * (sight @ plane)
        return (sky @ plane) ** 2 * (sight @ plane).conj() * (5 + cos) / (1 + cos)

    for order in (1, 3):
        ratio = pattern(order, plane, axis) / pattern(order, np.c_[[1, -1j, 0]], np.c_[[0, 0, 1]])
        plain = values[numbers == order][0]
        sides = values[(HARMONIC[numbers] == order) & (numbers != order)].sum(axis=0)
        assert power(sides - plain * (ratio - 1)) < 1e-3 * power(sides)


@given(
    st.floats(1, 60), st.floats(0, 0.1), st.lists(st.floats(-0.55, 0.55), min_size=6, max_size=6)
)
def test_near_equal_masses_the_modes_stay_bounded_and_ignore_the_bodies_order(mass, excess, spins):
    names = [[f"chi_{body}{axis}" for axis in ("x", "y", "")] for body in "12"]
    masses, times = (mass * (1 + excess), mass), np.array([0, 5e3])
    found = []
    for order in (1, -1):
        row = dict(zip(["mass_1", "mass_2"][::order], masses, strict=True))
        row |= dict(zip(np.ravel(names[::order]), spins, strict=True))
        binary = from_band_edge(PRECESSING, **row)
        values = lines(binary, times)[1]
        found.append(values.sum(axis=0) / values[0, 0])
        v = np.cbrt(np.pi * 0.2 * SOLAR_MASS_SECONDS * sum(masses))
        assert (
            binary.opening_angle
            < 1.5 * v * (np.linalg.norm(spins[:3]) + np.linalg.norm(spins[3:])) + 1e-9
        )
        assert power(values[1:]) < 0.1 * power(values[0])
    np.testing.assert_allclose(*found, atol=1e-6)


def test_without_spins_in_the_plane_precession_changes_nothing():
    row = {"mass_1": 20, "mass_2": 20, "chi_1": 0.3, "iota": 4.0}
    binary, aligned = from_band_edge(PRECESSING, **row), from_band_edge(Effects(spins=True), **row)
    fit = aligned.referred_to(np.zeros(1))
    found = lines(binary, np.zeros(1))[1].sum(axis=0)
    np.testing.assert_allclose(found, CIRCULAR @ [fit.plus, fit.cross], rtol=1e-6)


def test_the_sidebands_are_those_of_a_kepler_orbit():
    e, anomaly = 1e-3, 2 * np.pi * np.arange(16) / 16
    eccentric = newton(lambda u: u - e * np.sin(u) - anomaly, anomaly)
    position = np.cos(eccentric) - e + 1j * np.sqrt(1 - e**2) * np.sin(eccentric)
    expected = np.fft.fft(position**2) * np.arange(16) ** 2
    binary = from_band_edge(Effects(eccentricity=True), mass_1=3, mass_2=2, eccentricity=e)
    numbers, values = lines(binary, np.zeros(1))
    turn = binary.orbital_phasor(binary.chirp(np.zeros(1)))
    found = values[:, :, 0] / values[0, :, 0] / turn ** (HARMONIC[numbers, None] - MAIN)
    expected = expected[HARMONIC[numbers], None] / expected[MAIN]
    np.testing.assert_allclose(found, np.tile(expected, 2), rtol=1e-4)


def test_the_periastron_advances_as_around_a_kerr_black_hole():
    """For a test body, the radial frequency is ω (1 − 6/r + 8χ/r^1.5 − 3χ²/r²)^½."""
    effects, spin = Effects(spins=True, eccentricity=True), 0.7
    binary = from_band_edge(effects, mass_1=50, mass_2=1e-3, chi_1=spin, eccentricity=1e-4)
    seconds, frequency = 50.001 * SOLAR_MASS_SECONDS, 0.3
    radius = (1 / (np.pi * frequency * seconds) - spin) ** (2 / 3)
    radial = np.sqrt(1 - 6 / radius + 8 * spin / radius**1.5 - 3 * spin**2 / radius**2)
    found = slow_frequency(binary.slow_phase(5), binary.time_left_at(np.array([frequency])), 1.0)
    assert found.item() == pytest.approx((radial - 1) * frequency / 2, rel=2e-3)


@pytest.mark.parametrize(("order", "size"), [(-4, 1e-18), (-1, 1e-9), (0.5, 1e-5), (3.5, 1e3)])
def test_a_users_term_adds_to_the_stationary_phase_as_stated(order, size):
    frequencies, phases = np.geomspace(0.2, 0.5, 8), []
    for term in (0, size):
        row = {"mass_1": 2, "mass_2": 1, "phase_term": term, "phase_term_order": order}
        binary = from_band_edge(Effects(phase_term=True), **row)
        left = binary.time_left_at(frequencies[:, None])[:, 0]
        evolved = binary.chirp(np.zeros(1)).evolve(left[None, :1] - left)[0][0]
        phases.append(-2 * np.pi * frequencies * left - evolved)
    v = np.cbrt(np.pi * 3 * SOLAR_MASS_SECONDS * frequencies)
    expected = 3 / (128 * binary.eta) * size * v ** (2 * order - 5)
    # The next order is a few v², with v² = 8e-4.
    assert np.ptp(phases[1] - phases[0] - expected) < 0.005 * np.ptp(expected)


def test_stored_tables_of_fits_keep_their_meaning():
    """Stages in released folders tell their effects by the number of rows alone."""
    for spins, eccentric, harmonics in np.ndindex(2, 2, 2):
        layout = _layouts()[17 + 3 * spins + eccentric + 11 * harmonics]
        assert layout == (spins, ("eccentricity",) * eccentric, ("harmonics",) * harmonics)
