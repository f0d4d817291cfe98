"""Precession and a user's term of the phase, through the public functions."""

import re

import numpy as np
import pytest
from catalogs import binary, catalog

import bbo_dask
from bbo_dask import Config, InputError, fisher, read_catalog, tdi_signal
from bbo_dask.constants import SOLAR_MASS_SECONDS
from bbo_dask.sources.binaries import SourceParameters
from bbo_dask.sources.effects import Effects
from bbo_dask.sources.gwtc import gwtc_population

ON = {"spins": True, "precession": True}
IN_PLANE = Effects(precession=True).columns
DURATION = 3e4


def holes(frequency, mass_1, mass_2, **changes):
    row = {"chi_1": 0.3, "chi_2": -0.2, "luminosity_distance": 3e3}
    row |= dict(zip(IN_PLANE, (0.3, -0.2, 0.1, 0.5), strict=True))
    return binary(frequency, mass_1=mass_1, mass_2=mass_2, **row | changes)


SKY = catalog(
    holes(0.21, 50.0, 18.0),
    holes(0.25, 24.0, 22.5, chi_1=-0.2, iota=2.0, ecliptic_longitude=4.0),
    holes(0.3, 25.0, 10.0, iota=0.0, ecliptic_latitude=-0.7),
)


def config(representation="tracks", waveform=ON, sky=SKY, **fit):
    return Config(
        observation={"duration": DURATION},
        foreground={"catalog": sky},
        waveform=waveform,
        fit={"method": "refined", **fit},
        projection={"representation": representation, "chunk_duration": DURATION / 2},
    )


def run(settings):
    return bbo_dask.run_graph(settings).compute(scheduler="synchronous")


@pytest.fixture(scope="module")
def matched():
    return {each: run(config(each)) for each in ("spectrum", "tracks")}


def test_matched_templates_leave_nothing(matched):
    for result in matched.values():
        assert abs(result["omega_residual"]) < 0.01 * result["omega_sigma"]
        assert result["fit"]["opening_angle"].min() > 0.02
    spectrum, tracks = (each["c_cbc"].item() for each in matched.values())
    assert tracks == pytest.approx(spectrum, rel=1e-3)


@pytest.mark.parametrize("representation", ["spectrum", "tracks"])
def test_templates_without_precession_leave_the_side_lines(matched, representation):
    """They hold about β² of the power, with β from 0.03 to 0.07 here."""
    result = run(config(representation, precession=False))
    assert result["c_cbc"].item() == pytest.approx(
        matched[representation]["c_cbc"].item(), rel=1e-4
    )
    assert 1e-3 < result["c_proj"] / result["c_cbc"] < 1e-2


@pytest.mark.parametrize(
    "changes",
    [
        {"network.preset": "decigo"},
        {"background.omega": 1e-12},
        {"waveform.spins": False},
        {"waveform.harmonics": True, "foreground.catalog": catalog(holes(0.21, 120.0, 40.0))},
    ],
)
@pytest.mark.filterwarnings("ignore:ignoring chi_1")
def test_it_works_with_other_settings(changes):
    result = run(config().updated(changes))
    assert abs(result["omega_residual"]) < 0.02 * result["omega_sigma"]


@pytest.mark.parametrize("representation", ["spectrum", "tracks"])
def test_rough_candidates_repeat_the_run(matched, representation, client):
    settings = config(representation)
    data, truth = bbo_dask.simulate(settings)
    np.testing.assert_array_equal(truth["chi_2y"], SKY["chi_2y"])
    rough = truth.to_dataframe()
    rough[["phase", "psi", "iota", "luminosity_distance"]] += [2.5, 0.05, -0.05, 100]
    rough[IN_PLANE] *= 0.95
    result, expected = bbo_dask.analyze(data, rough, settings, client), matched[representation]
    assert abs(result["omega_hat"] - expected["omega_hat"]) < 0.1 * expected["omega_sigma"]


def test_the_snr_is_that_of_the_time_series():
    """Edge-on, the side lines add the most."""
    table, duration = catalog(holes(0.25, 90.0, 20.0, iota=np.pi / 2, chi_1x=0.5)), 1e4
    times, snrs, norms = np.arange(0, duration, 0.7), [], []
    for sky in (table, table.assign(**dict.fromkeys(IN_PLANE, 0.0))):
        settings = Config(observation={"duration": duration}, waveform=ON)
        snrs.append(fisher(sky, settings)["snr"].item())
        norms.append(np.linalg.norm(tdi_signal(sky, times, settings)))
    assert snrs[0] > 1.02 * snrs[1]
    assert snrs[0] / snrs[1] == pytest.approx(norms[0] / norms[1], rel=0.01)


def test_the_gwtc_skys_opening_angles():
    """The medians at 0.25 Hz of β = v |m₁²χ₁⊥ + m₂²χ₂⊥|/(m₁m₂), by an independent calculation."""
    rates, medians = Config().foreground.local_rates, {"bns": 0.001, "nsbh": 0.029, "bbh": 0.016}
    for name, median in medians.items():
        own = dict.fromkeys(rates, 0.0) | {name: rates[name]}
        columns = gwtc_population(1, own, 3000, 1e6, (0.2, 0.5))
        del columns["population"]
        angles = SourceParameters.from_masses(**columns, effects=Effects(**ON)).opening_angle
        # The table is rounded, and ours is a root mean square over the spins' relative angle.
        rounding = 0.3 if name == "bns" else 0.1
        assert np.median(angles) * 1.25 ** (1 / 3) == pytest.approx(median, rel=rounding)


def test_the_forecast_has_the_side_lines_of_an_independent_calculation():
    """That gives Ω = 3.03e-14, and the forecast's sample is good to 2 %."""
    sky = Config(foreground={"population": "gwtc"}, waveform=ON, fit={"precession": False})
    result = bbo_dask.sensitivity(sky.updated({"background.omega": 0}))
    assert result["omega_unresolved"].item() == pytest.approx(3.03e-14, rel=0.06)


@pytest.mark.filterwarnings("ignore:the forecast takes precession", "ignore:side lines")
def test_run_and_forecast_state_the_side_lines_that_no_data_would_show():
    """Their Ω is what templates without precession leave, since all of them are faint here."""
    faint = {"luminosity_distance": 2.8e4, "chi_1x": 0.15, "chi_1y": 0.0, "iota": 1.3}
    rows = [holes(0.21 + i / 200, 50.0, 18.0, psi=i / 7, **faint) for i in range(12)]
    settings = config(sky=catalog(*rows))
    (found,) = re.findall(r"side lines .* They hold Ω = (\S+),", run(settings).attrs["warnings"])
    left = run(settings.updated({"fit.precession": False}))["omega_residual"].item()
    forecast = bbo_dask.sensitivity(settings.updated({"observation.mission": DURATION}))
    assert float(found) == pytest.approx(left, rel=0.15)
    assert forecast["omega_unresolved"].item() == pytest.approx(float(found), rel=0.15)


def test_candidates_without_spins_in_the_plane_are_warned_of(client):
    settings = config("spectrum", sky=SKY[2:].assign(**dict.fromkeys(IN_PLANE, 0.0)))
    data, truth = bbo_dask.simulate(settings, client)
    with pytest.warns(UserWarning, match="no spins in the plane"):
        result = bbo_dask.analyze(data, truth.drop_vars(IN_PLANE), settings, client)
    assert "no spins in the plane" in result.attrs["warnings"]


def test_a_wide_opening_angle_is_named():
    settings = Config(observation={"duration": 1e4}, waveform=ON)
    table = catalog(holes(0.3, 30.0, 10.0), holes(0.3, 30.0, 3.0, chi_1x=0.7))
    with pytest.warns(UserWarning, match=r"exceeds 0.2 rad at 0.2 Hz in 1 of 2 .* in binary 1"):
        status = fisher(table, settings)["status"]
    assert list(status) == ["ok", "opening angle above 0.2; the waveform is rough"]
    with pytest.raises(InputError, match=r"no meaning beyond 1\.0"):
        tdi_signal(catalog(holes(0.3, 90.0, 1.0, chi_1x=0.9, chi_1=0.0)), [0.0], settings)


def test_a_search_and_a_linear_fit_of_tracks_are_refused(client):
    with pytest.raises(InputError, match=r"fit\.precession after the linear fit"):
        run(config(method="linear"))
    foreground = {"population": "gwtc", "count": 3}
    drawn = Config(observation={"duration": 1e3}, foreground=foreground, waveform=ON)
    assert bbo_dask.simulate(drawn, client).truth["chi_2y"].std() > 0
    with pytest.raises(InputError, match=r"search's templates cannot have waveform\.precession"):
        bbo_dask.run(Config(waveform=ON, search={"enabled": True}))


BILBY = {"theta_jn": 1.1, "phi_jl": 2.0, "tilt_1": 1.2, "tilt_2": 2.1, "phi_12": 4.0}
BILBY |= {"a_1": 0.6, "a_2": 0.4}


@pytest.mark.parametrize("phase", [0.4, 5.0])
def test_bilbys_angles_are_converted_as_lal_does(phase):
    lal, simulation = pytest.importorskip("lal"), pytest.importorskip("lalsimulation")
    row = {"mass_1": 30.0, "mass_2": 8.0, "luminosity_distance": 1e3, "ra": 1.0, "dec": 0.3}
    row |= {"psi": 0.2, "phase": phase, "coalescence_time": 1e5}
    table = read_catalog(catalog(row | BILBY), Config(waveform=ON))
    expected = simulation.SimInspiralTransformPrecessingNewInitialConditions(
        *BILBY.values(), 30 * lal.MSUN_SI, 8 * lal.MSUN_SI, 0.2, phase
    )
    names = ["iota", *(f"chi_{body}{axis}" for body in "12" for axis in ("x", "y", ""))]
    np.testing.assert_allclose([table[name].item() for name in names], expected, atol=1e-6)
    assert table["phase"].item() == pytest.approx(2 * phase)
    # The waveform refers the inclination to J again.
    columns = {name: values.to_numpy() for name, values in table.data_vars.items()}
    binaries = SourceParameters.from_masses(**columns, effects=Effects(**ON))
    assert binaries.iota.item() == pytest.approx(BILBY["theta_jn"])


@pytest.mark.parametrize(
    "spins",
    [
        {"spin1x": 0.0, "spin1y": 0.3, "spin1z": 0.4},
        {"spin1_a": 0.5, "spin1_polar": np.arctan2(3, 4), "spin1_azimuthal": np.pi / 2},
    ],
)
def test_other_tools_spins_in_the_plane_are_read(spins):
    table = read_catalog(catalog(binary(**spins)), Config(waveform=ON))
    found = [table[name].item() for name in (*IN_PLANE, "chi_1")]
    np.testing.assert_allclose(found, [0, 0.3, 0, 0, 0.4], atol=1e-12)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"chi_1x": 0.8, "chi_1": 0.8}, "spin beyond 1"),
        ({"a_1": 0.5, "tilt_1": 1.0, "phi_jl": 1.0}, "also need a_2 and tilt_2 and phi_12"),
        ({"phase_term": 1e-9, "phase_term_order": 0.0}, "multiple of 0.5"),
        ({"phase_term": 1e-3}, "phase_term reaches"),
    ],
)
def test_bad_columns_are_named(columns, message):
    with pytest.raises(InputError, match=message):
        fisher(catalog(binary(**columns)), Config(waveform=ON | {"phase_term": True}))


def test_dipole_radiation_is_fitted_and_bounded():
    sky = catalog(binary(0.21, mass_1=120.0, mass_2=40.0, phase_term=2e-6))
    whole, missing = (
        run(config("tracks", {"phase_term": True}, sky, phase_term=on)) for on in (True, False)
    )
    assert abs(whole["omega_residual"]) < 0.01 * whole["omega_sigma"]
    assert missing["c_proj"] > 5 * abs(whole["c_proj"])

    # The Fisher matrix's entry is SNR² times the mean square of the term's phase.
    table = catalog(binary(0.3, phase_term=0.0))
    result = fisher(table, Config(observation={"duration": 1e3}, waveform={"phase_term": True}))
    total, product = table["mass_1"] + table["mass_2"], table["mass_1"] * table["mass_2"]
    v = np.cbrt(np.pi * 0.3 * SOLAR_MASS_SECONDS * total.item())
    expected = result["snr"].item() * 3 / 128 * (total**2 / product).item() * v**-7
    assert result["parameter"][-1] == "phase_term"
    assert np.sqrt(result["fisher"][0, -1, -1].item()) == pytest.approx(expected, rel=0.01)
