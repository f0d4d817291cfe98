"""A sky, data and fits that reach beyond the correlation band."""

import numpy as np
import pytest
import scipy.fft
import xarray as xr
from catalogs import binary, catalog, in_process
from scipy import stats

from bbo_dask import Config, InputError, analyze, simulate, sweep
from bbo_dask.analysis.fit import priors
from bbo_dask.api import planning
from bbo_dask.api.inputs import Inputs
from bbo_dask.graph.pipeline import correlator
from bbo_dask.graph.runners import Threaded
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.noise import channel_psd
from bbo_dask.instrument.spectrum import Spectrum
from bbo_dask.numerics.conjugate_gradients import packed
from bbo_dask.signals.chunking import Chunking
from bbo_dask.simulation.chunks import EnvelopeResidual, stochastic_samples
from bbo_dask.simulation.injection import SkySpectra
from bbo_dask.sources.gwtc import gwtc_population
from bbo_dask.sources.population import cosmological_population, crosses_band

pytestmark = pytest.mark.filterwarnings("ignore:.*binaries below SNR")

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


SKY = Config(
    observation={"duration": 2e4, "taper": 0},
    foreground={"population": "gwtc", "count": 15, "nsbh_rate": 100, "bbh_rate": 500},
    fit={"method": "refined", "band": WIDE},
    projection={"representation": "tracks", "chunk_duration": 1e4},
)
CURVE = xr.DataArray([1e-48, 1e-48], {"frequency": [0.19, 1]})


@pytest.fixture(scope="module")
def recorded():
    return simulate(SKY)


def apart(result, reference):
    return abs(result["omega_hat"] - reference["omega_hat"]) / reference["omega_sigma"]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"network.preset": "decigo"},
        {"background.omega": 1e-10},
        {"waveform.harmonics": True, "foreground.count": 60},
    ],
    ids=["bbo", "decigo", "loud", "harmonics"],
)
def test_a_wider_fit_keeps_the_estimate_in_run_and_in_analyze(client, changes):
    config = SKY.updated(changes)
    narrow, wide = in_process(config.updated({"fit.band": None})), in_process(config)
    assert wide["fit"].sizes["binary"] > narrow["fit"].sizes["binary"]
    assert wide["omega_sigma"] == pytest.approx(narrow["omega_sigma"].item(), rel=0.01, abs=0)
    assert abs(wide["omega_residual"]) < 0.01 * wide["omega_sigma"]
    assert apart(wide, narrow) < 0.1
    measured = analyze(*simulate(config), config, client)
    assert measured["fit"].sizes["binary"] == wide["fit"].sizes["binary"]
    assert apart(measured, wide) < 0.1


def test_data_with_gaps_are_fitted_over_the_wider_band(client, recorded):
    data, truth = recorded
    config = SKY.updated({"data.gaps": [(4e3, 5e3)]})
    wide = analyze(data, truth, config, client)
    narrow = analyze(data, truth, config.updated({"fit.band": None}), client)
    assert wide["fit"].sizes["binary"] == truth.sizes["binary"] > narrow["fit"].sizes["binary"]
    assert apart(wide, narrow) < 0.3  # the ramps differ, in 1 % of the time
    test = wide["goodness"].to_dataset().sum()
    degrees = test["degrees_of_freedom"]
    assert test["chi_squared"] < degrees + 4 * np.sqrt(2 * degrees)


def test_a_sweep_repeats_the_run(client):
    cell = sweep(SKY, client, omega=[0, 1e-15], realizations=1).sel(omega=1e-15)
    assert apart(cell, in_process(SKY)) < 1e-4


def test_a_line_beside_the_correlation_band_is_kept_out_of_the_fit(client, recorded):
    data, truth = recorded
    clean = analyze(data, truth, SKY, client)
    start = clean["catalog"]["start_frequency"]
    frequency = start[start < 0.185].max().item() + 1e-4
    amplitude = 3000 * np.sqrt(channel_psd(Network(), np.array(frequency))[0] / 2e4)
    data = data.copy(deep=True)
    data["tdi"][0, 0] += amplitude * np.cos(2 * np.pi * frequency * data["time"])
    with pytest.warns(UserWarning, match="line"):
        result = analyze(data, truth, SKY, client)
    assert apart(result, clean) < 0.1


def test_after_a_wider_fit_a_damped_projection_removes_fewer_directions():
    """The binary enters the band late. A fit that has followed it for longer errs less there."""
    sky = {"foreground.catalog": catalog(binary(0.19, mass_1=36.0, mass_2=29.0))}
    plan = planning.experiment(Inputs.read(SKY.updated(sky))).plan
    form, filters = plan.representation, correlator(Threaded(False), plan, 1.0)
    narrow, wide = (
        form.model.bases(form.start, filters, 0.005, each.model) for each in (form, form.for_fit)
    )
    np.testing.assert_array_equal(wide.vectors, narrow.vectors)
    diagonal = packed(np.eye(form.start.dimension)) > 0
    directions = [each.preconditioner[..., diagonal].sum() / 4 for each in (narrow, wide)]
    assert 2 < directions[1] < directions[0] - 0.5


def test_a_crowd_is_projected_after_a_wider_fit():
    changes = {"foreground.population": "cosmological", "foreground.count": 150}
    crowd = SKY.updated(changes | {"fit.band": (0.17, 0.5)})
    wide, narrow = in_process(crowd), in_process(crowd.updated({"fit.band": None}))
    assert abs(wide["omega_residual"]) < 0.03 * wide["omega_sigma"]
    assert apart(wide, narrow) < 0.1


@pytest.mark.parametrize(("band", "is_held"), [(None, True), ((0.1, 0.5), False)])
def test_harmonics_are_held_by_their_prior_only_without_the_main_one(monkeypatch, band, is_held):
    row = binary(0.14, mass_1=70.0, mass_2=15.0, iota=1.3, luminosity_distance=1e4)
    changes = {"foreground.catalog": catalog(row), "waveform.harmonics": True, "fit.band": band}
    usual = in_process(SKY.updated(changes))
    monkeypatch.setattr(priors, "HARMONIC_PRIOR", 1e-3)
    tight = in_process(SKY.updated(changes))
    assert usual["n_selected"] == 1
    assert usual["fit"].equals(tight["fit"]) != is_held


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"fit.band": (0.25, 0.7)}, "contain correlation.band"),
        ({"fit.band": (0, 0.7)}, "start above 0 Hz"),
        ({"fit.band": 0.1}, r"like \[0.1, 0.5\]"),
        ({"fit.band": (0.1, 3)}, "fit.band reaches 3 Hz, above the Nyquist"),
        ({"fit.band": (0.1, 2.6)}, "null at 3 Hz; end fit.band below"),
        ({"fit.band": (1e-5, 0.5)}, "raise the lower edge of fit.band"),
        (
            {"fit.band": (1e-5, 0.5), "foreground.population": "cosmological"},
            "raise the lower edge of fit.band",
        ),
        (
            {"network.noise_curve": CURVE, "network.noise_quantity": "psd"},
            "covers 0.19 to 1 Hz, and fit.band is",
        ),
    ],
)
def test_a_band_that_cannot_work_is_refused_by_name(changes, cause):
    with pytest.raises(InputError, match=cause):
        in_process(SKY.updated(changes))


def test_slow_data_are_refused_and_a_folder_keeps_its_band(tmp_path):
    slow = SKY.updated({"observation.sample_rate": 1.3, "fit.band": (0.14, 0.6)})
    data, truth = simulate(slow, out=tmp_path)
    with pytest.raises(InputError, match=r"too low for fit\.band"):
        analyze(data, truth, SKY)
    with pytest.raises(InputError, match=r"for fit\.band and its margin"):
        analyze(data, truth, SKY.updated({"fit.band": (0.14, 0.64)}))
    with pytest.raises(InputError, match="band"):
        simulate(slow.updated({"fit.band": None}), out=tmp_path)
