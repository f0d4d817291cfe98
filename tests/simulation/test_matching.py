"""Scoring a search: its candidates against the true binaries."""

import numpy as np
import pytest
from catalogs import NETWORK

from bbo_dask.analysis.representations.spectra import SpectralModel
from bbo_dask.instrument.spectrum import band_bins
from bbo_dask.signals.chunking import Chunking
from bbo_dask.signals.heterodyne import occupied_bins
from bbo_dask.signals.window import Window
from bbo_dask.simulation import matching
from bbo_dask.sources.binaries import SourceParameters
from bbo_dask.sources.gwtc import gwtc_population

BAND, SEARCHED = (0.2, 0.5), (0.16, 0.6)
WINDOW = Window(1e5, 0.85, 0.05)
PASSING = Chunking.covering(WINDOW, SEARCHED, 1e6).window


@pytest.fixture(scope="module")
def sky():
    """Slow neutron stars, and black holes that cross the band in hours."""
    columns = gwtc_population(0, {"bns": 30, "nsbh": 30, "bbh": 300}, 400, WINDOW.stop, SEARCHED)
    del columns["population"]
    return SourceParameters.from_masses(**columns)


def matched(truth, candidates):
    def in_turn(calls):
        return [call() for call in calls]

    return matching.match(NETWORK, PASSING, SEARCHED, BAND, truth, candidates, in_turn)


def moved(binaries, bins=0.0):
    """Off by Fourier bins of each one's own track, in the middle of that track."""
    referred, span = PASSING.fit_coordinates(binaries), np.subtract(*PASSING.span(binaries)[::-1])
    step = np.zeros((referred.size, referred.dimension))
    step[:, 6] = bins / span / referred.chirp.frequency_and_drift()[0]
    return referred.moved(step).parameters()


def test_each_binary_gets_its_own_candidate_once(sky):
    order = np.random.default_rng(0).permutation(400)[10:]
    twice = moved(sky.take(order[:5]), bins=0.3)
    result = matched(sky, SourceParameters.join([twice, moved(sky.take(order), bins=0.1)]))
    assert result.candidate[order].tolist() == list(range(5, 395))
    counts = result.counts(395)
    assert (counts["n_found"], counts["n_missed"], counts["n_false"]) == (390, 10, 5)


@pytest.mark.parametrize(("bins", "share"), [(0.4, 1), (1, 0), (7.3, 0)])
def test_a_candidate_must_overlap_by_half(sky, bins, share):
    """For a steady amplitude the overlap is sinc(bins): 0.76, 0 and −0.04."""
    found = matched(sky, moved(sky, bins)).candidate >= 0
    first, last = WINDOW.frequencies(sky)
    assert found[(first > 0.16) & (last < 1.1 * first)].mean() == share


def test_snrs_are_those_of_the_spectrum(sky):
    first, last = WINDOW.frequencies(sky)
    few = sky.take(np.flatnonzero((first > 0.21) & (last < 0.49))[:3])
    result, model = matched(few, few.take(slice(0))), SpectralModel(NETWORK, WINDOW, BAND)
    weights = model.whitening(band_bins(SEARCHED, WINDOW.stop))
    spectra = model.templates(
        WINDOW.fit_coordinates(few), occupied_bins(few, WINDOW), weights, NETWORK.sensitive_channels
    )
    powers = np.array([(abs(spectra.single(i).values) ** 2).sum(axis=(1, 2)) for i in range(3)])
    np.testing.assert_allclose(result.snr**2, powers.sum(axis=1), rtol=1e-3)
    np.testing.assert_allclose(result.band_power, powers[:, :2].sum(axis=1), rtol=1e-3)
