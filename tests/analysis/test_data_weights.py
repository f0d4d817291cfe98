"""The weights of imperfect data, and the scan that finds them, on arrays alone."""

import numpy as np
import pytest
from catalogs import NETWORK
from hypothesis import given, settings
from hypothesis import strategies as st

from bbo_dask import Config
from bbo_dask.analysis.data.artefacts import FoundArtefacts
from bbo_dask.analysis.data.noise_levels import CellPowers, from_neighbours, noise_amplitudes
from bbo_dask.analysis.data.screening import Scanner
from bbo_dask.analysis.data.weights import ChunkWeights, DataWeights, merged, outside
from bbo_dask.analysis.estimate.correlation import FLAT, Correlator
from bbo_dask.graph.forecast.overlap import band_overlap
from bbo_dask.instrument.spectrum import Spectrum, band_bins
from bbo_dask.numerics.panels import Panels
from bbo_dask.signals.chunking import Chunking
from bbo_dask.signals.window import Window

BAND, WINDOW = (0.2, 0.5), Window(2e4, 1.0, 0.05)
CELLS = np.arange(50, 2e4, 100)
WEIGHTS = DataWeights(
    (0, 1),
    WINDOW.stop,
    60.0,
    (np.array([[3000, 3010.0], [9000, 15000]]), np.array([[2980, 3500.0]])),
    np.array([[0.2999, 0.3001], [0.4, 0.42]]),
    np.array([0.30003]),
    CELLS,
    np.exp(np.sin([CELLS / 3000, CELLS / 5000]) / 2),
)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 40), st.integers(1, 9)), max_size=8))
def test_merged_intervals_cover_the_same_points(spans):
    points, inside = np.arange(50) + 0.5, np.zeros(50, dtype=bool)
    for start, length in spans:
        inside[start : start + length] = True
    union = merged(np.array([(start, start + length) for start, length in spans]))
    assert (outside(union, points) == ~inside).all() and (np.diff(union.ravel()) > 0).all()


def test_a_quadrature_over_gaps_agrees_with_a_sum_over_samples():
    whole = Panels(np.zeros(1, dtype=int), np.array([500.0]), np.array([19000.0]))
    panels, times = WEIGHTS.split((0, 1), whole), np.arange(500.5, 19000)
    weights = WEIGHTS.mean_squares((0, 1), panels, 12)[:, 0] * panels.weights(12)
    direct = [np.sum(WEIGHTS.factor(row, times) ** 2 * times**2) for row in (0, 1)]
    np.testing.assert_allclose((weights * panels.times(12) ** 2).sum((1, 2)), direct, rtol=0.01)


def test_the_notches_are_an_orthogonal_projection_that_takes_all_of_a_line():
    chunking = Chunking.covering(WINDOW, BAND, 1e6)
    weights, rng = ChunkWeights(WEIGHTS, chunking, 0), np.random.default_rng(0)
    a, b = rng.normal(size=(2, 2, 2, 2 * chunking.samples)).view(complex)
    once = weights.notched(a)
    np.testing.assert_allclose(weights.notched(once), once, atol=1e-3)
    assert np.vdot(b, once) == pytest.approx(np.vdot(weights.notched(b), a), rel=1e-4)
    cycles = (0.30003 * WINDOW.stop - chunking.first_bin) * np.arange(chunking.samples)
    line = weights.factors * np.exp(2j * np.pi * cycles / chunking.samples)
    assert np.linalg.norm(weights.notched(line)) < 1e-4 * np.linalg.norm(line)


def test_no_level_depends_on_the_data_that_it_weighs():
    """A level is interpolated as far as the next cells, so it must ignore those too."""
    power, spike = np.ones(41), 100.0 * (np.arange(41) == 20)
    level, _ = from_neighbours(power + spike, np.ones(41))
    assert level[19:22] == pytest.approx(1) and level[18] > 10


def test_levels_stay_right_where_a_mask_falls_to_nothing():
    rng, times = np.random.default_rng(0), np.arange(0, 2e4, 10 / 3)
    factors = np.array([WEIGHTS.mask(row, times) for row in (0, 1)])
    factors[0, (times > 5000) & (times < 5400)] = 1e-4
    x = rng.normal(size=(2, len(times))) * factors * np.where(times > 16000, 2, 1)
    found = noise_amplitudes(CellPowers.of(times, x**2, x[0] * x[1], factors, 1))
    assert found is not None
    np.testing.assert_allclose(found[1][:, found[0] < 8000], 1, atol=0.3)


@pytest.mark.parametrize("background", [0, 100])
def test_gaussian_noise_shows_no_artefacts(background):
    """With the rates that the thresholds allow, any alarm in 40 draws has a chance below 1 %."""
    scanner = Scanner(WINDOW, 1, Correlator(NETWORK, band_overlap(Config()), FLAT, BAND), None)
    bins, rng = band_bins(BAND, WINDOW.stop), np.random.default_rng(background)
    taper = WINDOW.taper_at(np.linspace(0, WINDOW.stop, len(bins), endpoint=False))
    colour = np.sqrt(background * (np.array(bins) / bins.start) ** -3.0)
    for _ in range(40):
        noise, sky = rng.normal(size=(2, 4, 2, 2 * len(bins))).view(complex)
        series = np.fft.ifft(noise + colour * sky[[0, 0, 2, 3]]) * taper
        data = Spectrum(bins.start, np.fft.fft(series))
        found = FoundArtefacts.of([scanner(data, data, None, 0)], WINDOW.stop)
        assert found.names() == [] and (background or found.shape is None)
