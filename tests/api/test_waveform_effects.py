"""Spins, eccentricity and harmonics through the public functions."""

import numpy as np
import pytest
from catalogs import NETWORK, NYQUIST, binary, catalog, whitened

import bbo_dask
from bbo_dask import Config, InputError, fisher, read_catalog, tdi_signal
from bbo_dask.api import planning
from bbo_dask.api.inputs import Inputs
from bbo_dask.instrument.weighting import whitening
from bbo_dask.signals.heterodyne import Templates, occupied_bins
from bbo_dask.signals.series import sample
from bbo_dask.signals.tracks import tracks_by_site
from bbo_dask.signals.window import Window
from bbo_dask.sources.binaries import SourceParameters
from bbo_dask.sources.effects import Effects

ON = dict.fromkeys(["spins", "eccentricity", "harmonics"], True)
DURATION = 3e4


def holes(frequency, mass_1, mass_2, **changes):
    row = {"chi_1": 0.8, "chi_2": 0.5, "eccentricity": 6e-3, "luminosity_distance": 1e3}
    return binary(frequency, mass_1=mass_1, mass_2=mass_2, **row | changes)


# The last shows only its third and fourth harmonics in the band.
SKY = catalog(
    holes(0.21, 120.0, 40.0),
    holes(0.25, 90.0, 25.0, chi_1=-0.2, iota=2.0, ecliptic_longitude=4.0),
    holes(0.14, 70.0, 20.0, ecliptic_latitude=-0.7),
)


def parameters(table):
    return SourceParameters.from_masses(
        **{n: table[n].to_numpy() for n in table}, effects=Effects(**ON)
    )


def config(representation="spectrum", **fit):
    return Config(
        observation={"duration": DURATION},
        foreground={"catalog": SKY},
        waveform=ON,
        fit={"method": "refined", **fit},
        projection={"representation": representation, "chunk_duration": DURATION / 2},
    )


def run(settings):
    return bbo_dask.run_graph(settings).compute(scheduler="synchronous")


def test_the_spectra_of_all_harmonics_equal_the_fft_of_the_time_series():
    window, count = Window(DURATION, NYQUIST, 0.05), round(2 * NYQUIST * DURATION)
    times, truth = np.arange(count) * (DURATION / count), parameters(SKY)
    direct = whitened(tdi_signal(SKY, times, Config(waveform=ON)).to_numpy(), DURATION, 0.05)
    tracks = list(tracks_by_site(window.fit_coordinates(truth), NETWORK, window))
    weights = whitening(NETWORK, direct.bins, DURATION)
    templates = Templates(tracks, occupied_bins(truth, window), weights, window)
    assert len(templates.lines(0)) == 6
    error = (templates.total().values - direct.values)[:, :2]
    assert np.linalg.norm(error) < 1e-4 * np.linalg.norm(direct.values)


def test_the_fisher_matrix_equals_products_of_differenced_time_series():
    """Near face-on the third harmonic gives most of what is known of the inclination."""
    table, duration = catalog(holes(0.25, 90.0, 25.0, iota=0.2)), 1e4
    result = fisher(table, Config(observation={"duration": duration}, waveform=ON))
    truth, count = parameters(table), 20_000
    assert list(result["parameter"].values[-2:]) == ["chi_eff", "eccentricity_squared"]

    def spectrum(change):
        moved = truth.shifted(change[:, None])
        moved = moved._replace(mass_asymmetry=np.sqrt(1 - 4 * moved.eta))
        series = sample(moved, NETWORK, NYQUIST, (np.arange(count) + 0.5) * (duration / count))
        return whitened(series, duration, 0.004).values[:, :2].ravel().view(float)

    found, snr = result["fisher"][0].to_numpy(), result["snr"].item()
    steps = np.diag(1e-4 * snr / np.sqrt(np.diag(found)))
    columns = np.array([(spectrum(h) - spectrum(-h)) / (2 * h.sum()) for h in steps])
    assert snr == pytest.approx(np.linalg.norm(spectrum(0 * steps[0])), rel=3e-3)
    expected, scale = columns @ columns.T, np.sqrt(np.outer(np.diag(found), np.diag(found)))
    np.testing.assert_allclose(found / scale, expected / scale, atol=0.01)
    pair = np.ix_([0, 4], [0, 4])
    errors = [np.sqrt(np.diag(np.linalg.inv(each[pair]))) for each in (found, expected)]
    np.testing.assert_allclose(*errors, rtol=0.01)


@pytest.fixture(scope="module")
def matched():
    return {each: run(config(each)) for each in ("spectrum", "tracks")}


def test_matched_templates_leave_nothing(matched):
    for result in matched.values():
        assert result["n_selected"] == 3
        assert abs(result["omega_residual"]) < 0.01 * result["omega_sigma"]
        assert abs(result["c_proj"]) < 1e-10 * result["c_cbc"]
        np.testing.assert_allclose(result["fit"]["mass_asymmetry"][:2], [0.5, 65 / 115], atol=0.05)
    assert matched["tracks"]["c_cbc"].item() == pytest.approx(
        matched["spectrum"]["c_cbc"].item(), rel=1e-3
    )


@pytest.mark.parametrize("missing", ON)
def test_a_missing_effect_leaves_a_residual_and_the_data_as_they_are(matched, missing):
    for representation, reference in matched.items():
        result = run(config(representation, **{missing: False}))
        assert result["c_cbc"].item() == pytest.approx(reference["c_cbc"].item(), rel=1e-4)
        assert result["c_noise"].item() == pytest.approx(reference["c_noise"].item(), rel=1e-6)
        assert 5 * abs(reference["c_proj"]) < result["c_proj"] < 1e-2 * result["c_cbc"]


@pytest.mark.parametrize("representation", ["spectrum", "tracks"])
def test_rough_candidates_repeat_the_run(matched, representation, client):
    """A wrong phase turns each harmonic by another angle."""
    data, truth = bbo_dask.simulate(config(representation))
    np.testing.assert_array_equal(truth["chi_1"], SKY["chi_1"])
    rough = truth.to_dataframe()
    rough[["phase", "psi", "iota", "luminosity_distance"]] += [2.5, 0.05, -0.05, 100]
    result = bbo_dask.analyze(data, rough, config(representation), client)
    expected = matched[representation]
    assert abs(result["omega_hat"] - expected["omega_hat"]) < 0.1 * expected["omega_sigma"]


@pytest.mark.parametrize(
    ("distance", "carried", "fitted", "left"),
    [(1e5, 0b1110, 0b0110, (0, 1e-7)), (4e5, 0b0110, 0b0010, (1e-6, 1e-4))],
)
def test_faint_harmonics_are_projected_and_the_faintest_stay(distance, carried, fitted, left):
    """The third harmonic has 2e-3 of the power, and the fourth 2e-5."""
    far = config("tracks").updated(
        {"foreground.catalog": SKY[:2].assign(luminosity_distance=distance)}
    )
    start = planning.experiment(Inputs.read(far)).plan.representation.start
    assert start.further.mask[0] & 0b1111 == carried
    assert start.without_faint().further.mask[0] & 0b1111 == fitted
    result = run(far)
    assert left[0] < abs(result["c_proj"] / result["c_cbc"]) < left[1]


def test_the_linear_fit_moves_the_further_parameters():
    result = run(config(method="linear"))
    assert (result["fit"]["chi_eff"] != parameters(SKY).chi_eff).all()
    assert abs(result["c_proj"]) < abs(result["c_sub"])


def test_the_gwtc_population_supplies_spins_and_eccentricity():
    foreground = {"population": "gwtc", "count": 5, "eccentricity": 2e-4}
    settings = Config(observation={"duration": 1e3}, foreground=foreground)
    assert "chi_1" not in bbo_dask.simulate(settings).truth
    truth = bbo_dask.simulate(settings.updated({f"waveform.{n}": True for n in ON})).truth
    assert (truth["eccentricity"] == 2e-4).all() and truth["chi_1"].std() > 0


def test_eccentricity_beyond_its_range_is_named():
    settings = Config(observation={"duration": 1e4}, waveform={"eccentricity": True})
    # It is larger at 0.05 Hz than at 0.2 Hz, where it is quoted.
    table = catalog(binary(0.3, eccentricity=0.005), binary(0.05, eccentricity=0.005))
    with pytest.warns(UserWarning, match=r"exceeds 0.01 in 1 of 2 .* 0.022 in binary 1"):
        status = fisher(table, settings)["status"]
    assert list(status) == ["ok", "eccentricity above 0.01; the waveform is rough"]
    with pytest.raises(InputError, match=r"no meaning beyond 0\.1"):
        tdi_signal(catalog(binary(eccentricity=0.3)), [0.0], settings)


@pytest.mark.parametrize(
    "spins",
    [
        {"spin1z": 0.3, "spin2z": -0.1},
        {"a_1": 0.6, "tilt_1": np.pi / 3, "a_2": 0.1, "cos_tilt_2": -1.0},
    ],
)
def test_other_tools_spin_columns_are_read(spins):
    table = read_catalog(catalog(binary(**spins)), Config(waveform={"spins": True}))
    np.testing.assert_allclose([table["chi_1"].item(), table["chi_2"].item()], [0.3, -0.1])


def test_a_bad_spin_stops_the_reading_only_if_spins_are_on():
    table = catalog(binary(chi_1=1.3, chi_2=0.0))
    with pytest.warns(UserWarning, match=r"waveform\.spins.*ignoring chi_1, chi_2"):
        assert "chi_1" not in read_catalog(table)
    with pytest.raises(InputError, match=r"chi_1.*dimensionless spin"):
        read_catalog(table, Config(fit={"spins": True}))


def test_a_folders_identity_follows_the_effects_and_not_their_spelling():
    def identity(**sections):
        return Inputs.read(Config(**sections)).identity()

    assert identity(fit={"spins": False}) == identity() != identity(fit={"spins": True})
    assert identity(waveform=ON, fit=ON) == identity(waveform=ON)
    assert identity(waveform=ON, fit={"spins": False}) != identity(waveform=ON)
