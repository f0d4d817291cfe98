"""A sky, data and fits that reach beyond the correlation band."""

import numpy as np
import pytest
import scipy.fft
from scipy import stats

from bbo_dask import Config
from bbo_dask.api import planning
from bbo_dask.api.inputs import Inputs
from bbo_dask.graph.pipeline import correlator
from bbo_dask.graph.runners import Threaded
from bbo_dask.instrument.spectrum import Spectrum
from bbo_dask.signals.chunking import Chunking
from bbo_dask.simulation.chunks import EnvelopeResidual, stochastic_samples
from bbo_dask.simulation.injection import SkySpectra
from bbo_dask.sources.gwtc import gwtc_population
from bbo_dask.sources.population import cosmological_population, crosses_band

BAND, WIDE = (0.2, 0.5), (0.14, 0.7)
DRAWS = {
    "cosmological": lambda seed, *rest: cosmological_population(
        np.random.default_rng(seed), 2e4, *rest
    ),
    "gwtc": lambda seed, *rest: gwtc_population(seed, {"bns": 20, "nsbh": 50, "bbh": 99}, *rest),
}


def crossing(sky, band):
    masses = np.stack([sky["mass_1"], sky["mass_2"]])
    return crosses_band(masses, sky["coalescence_time"], 1e5, band)


@pytest.mark.parametrize("cap", [None, 1000])
@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_a_wider_sky_keeps_its_binaries_and_is_a_fair_draw_of_the_wider_band(draw, cap):
    narrow, wide = draw(1, cap, 1e5, BAND), draw(1, cap, 1e5, BAND, WIDE)
    count = len(narrow["phase"])
    for name, values in narrow.items():
        np.testing.assert_array_equal(wide[name][:count], values)
    assert crossing(wide, WIDE).all()
    assert crossing(wide, BAND).sum() == count == (cap or count)

    direct = draw(2, None, 1e5, WIDE)
    shares = [[np.sum(crossing(sky, BAND) == i) for i in (0, 1)] for sky in (wide, direct)]
    assert stats.chi2_contingency(shares).pvalue > 1e-3
    for name in ("mass_1", "coalescence_time", "luminosity_distance"):
        assert stats.ks_2samp(wide[name], direct[name]).pvalue > 1e-3


@pytest.mark.parametrize("population", DRAWS)
def test_the_key_and_the_keyword_draw_the_same_sky(population):
    config = Config(foreground={"population": population, "count": 20})
    by_key = planning.experiment(Inputs.read(config.updated({"fit.band": WIDE}))).catalog
    by_keyword = planning.experiment(Inputs.read(config), sky_band=WIDE).catalog
    assert len(by_key["phase"]) > crossing(by_key, BAND).sum() == 20
    np.testing.assert_equal(by_key, by_keyword)


def test_wider_chunks_hold_the_same_noise_and_backgrounds():
    config = Config(
        observation={"duration": 2e4, "taper": 0},
        foreground={"count": 0, "white_dwarfs": True},
        projection={"chunk_duration": 1e4},
    )
    experiment = planning.experiment(Inputs.read(config))
    plan, injection = experiment.plan, experiment.injection
    filters, model = correlator(Threaded(False), plan, 1.0), plan.representation.model
    narrow, wide = model.chunking, Chunking.covering(plan.window, WIDE, 1e4)
    samples = stochastic_samples(injection, 3, 1e-12, filters, wide, 1)
    assert samples.shape == (4, 2, wide.samples)

    sky = SkySpectra.on(injection, narrow.bins, narrow.duration, filters)
    chunk = model.lay_out(plan.representation.start, np.empty(0, bool), 1)
    parts = EnvelopeResidual(injection.realization(3), 1e-12, sky).subtracted(chunk, None)
    expected = chunk.spectrum(parts[0] + parts[1] + np.sqrt(1e3) * parts[2]).values
    spectrum = Spectrum(wide.first_bin, scipy.fft.fft(samples, norm="ortho"))
    np.testing.assert_allclose(spectrum.view(narrow.bins)[:2], expected, atol=1e-4)
