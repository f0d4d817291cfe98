"""Spins and eccentricity in other tools' catalogs, and their part in a start frequency."""

import numpy as np
import pandas as pd
import pytest
from catalogs import TYPICAL

from bbo_dask import Config, InputError, read_catalog, tdi_signal
from bbo_dask.sources.binaries import SourceParameters

ON = Config(waveform={"spins": True, "eccentricity": True}, observation={"start_gps": 1.9e9})
HOLES = TYPICAL | {"mass_1": 35.0, "mass_2": 12.0}
GWFAST = {"Mc": 17.4, "eta": 0.19, "dL": 1.0, "theta": 1.0, "phi": 2.0, "iota": 0.9, "psi": 0.7}
GWFAST |= {"Phicoal": 1.0, "tGPS": 1.9004e9}
BILBY = {"mass_1": 4.0, "mass_2": 3.5, "luminosity_distance": 300.0, "ra": 2.0, "dec": 0.4}
BILBY |= {"theta_jn": 0.9, "psi": 0.7, "phase": 1.0, "geocent_time": 1.9004e9}


def start_frequency(table, config):
    """The signal's frequency at t = 0, from the times at which it crosses zero.

    It is the barycentre's for a wave from the ecliptic's pole, which has no Doppler shift.
    """
    times = np.linspace(-100, 100, 801)
    signal = tdi_signal(table, times, config).to_numpy()[0, 0]
    crossing = np.flatnonzero(signal[:-1] * signal[1:] < 0)
    zeros = times[crossing]
    for _ in range(3):  # Newton's method, since the samples are too far apart for a line
        here, later = (tdi_signal(table, zeros + dt, config).to_numpy()[0, 0] for dt in (0, 1e-3))
        zeros = zeros - 1e-3 * here / (later - here)
    weights = np.hanning(len(zeros)) ** 2  # against the ripple of an eccentric orbit's sidebands
    return np.polynomial.polynomial.polyfit(zeros, np.arange(len(zeros)) / 2, 3, w=weights)[1]


@pytest.mark.parametrize("config", [ON, Config()], ids=["modelled", "not modelled"])
@pytest.mark.parametrize("effect", [{"chi_1": 0.4, "chi_2": -0.3}, {"eccentricity": 9e-3}])
@pytest.mark.filterwarnings("ignore:spins, tides")
def test_the_signal_starts_at_the_start_frequency(effect, config):
    """Leaving out these spins moves it by 1.8e-4, and this eccentricity by 1e-4."""
    row = HOLES | effect | {"ecliptic_latitude": np.pi / 2, "start_frequency": 0.2}
    assert start_frequency(read_catalog(row, config), config) == pytest.approx(0.2, rel=2e-6)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_start_frequency_that_was_read_without_spins_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="not modelled"):
        catalog = read_catalog(HOLES | {"chi_1": 0.4, "chi_2": -0.3, "start_frequency": 0.2})
    catalog.to_netcdf(tmp_path / "catalog.nc")
    read_catalog(catalog)
    for source in (catalog, tmp_path / "catalog.nc"):
        with pytest.warns(UserWarning, match="start at another frequency"):
            read_catalog(source, ON)


@pytest.mark.parametrize(
    ("columns", "spins"),
    [
        ({"chiS": 0.05, "chiA": 0.35}, (0.4, -0.3)),
        ({"chi_eff": 0.2}, (0.2, 0.2)),
        ({"chi1z": 0.4, "chi2z": -0.3, "chi_eff": "unknown", "chiS": 0.0}, (0.4, -0.3)),
        ({"chi_eff": 0.2, "chi_a": 0.1}, (0.2, 0.2)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*ignoring chi")
def test_combined_spins_give_the_components(columns, spins):
    catalog = read_catalog(GWFAST | columns, ON)
    assert (catalog["chi_1"].item(), catalog["chi_2"].item()) == pytest.approx(spins)


@pytest.mark.parametrize(
    ("columns", "keys", "message"),
    [
        (GWFAST | {"ecc": 1e-5}, {}, "'ecc' does not say.*catalog.eccentricity_frequency"),
        (BILBY | {"eccentricity": 1e-5}, {}, "catalog.eccentricity_frequency"),
        (BILBY | {"eccentricity": 1e-5, "f_ref": 20}, {}, "f_ref=eccentricity_frequency"),
        (BILBY | {"eccentricity": 0.01}, {"eccentricity_frequency": 10}, "0.01 exceeds 0.1"),
        (BILBY | {"ecc": 1e-5, "fRef_ecc": np.nan}, {}, "'fRef_ecc': the value is missing"),
        (GWFAST | {"chiS": 0.8, "chiA": -0.4}, {}, "spin beyond 1"),
    ],
)
def test_what_is_open_or_impossible_is_refused_where_it_is_modelled(columns, keys, message):
    with pytest.raises(InputError, match=message):
        read_catalog(columns, ON, **keys)
    with pytest.warns(UserWarning, match="not modelled"):
        catalog = read_catalog(columns, Config(observation=ON.observation), **keys)
    assert not {"eccentricity", "chi_1"} & set(catalog)


@pytest.mark.parametrize("heading", ["e_10Hz", "ecc10", "log10_eccentricity", "chi1L", "spin_1"])
@pytest.mark.filterwarnings("ignore:.*not modelled")
def test_an_effect_under_an_unknown_name_is_not_zero_in_silence(heading):
    with pytest.warns(UserWarning, match=f"taken as 0, although it has {heading};"):
        read_catalog(BILBY | {heading: 1e-5}, ON)


def test_an_eccentricity_at_our_frequency_stays():
    ours = HOLES | {"coalescence_time": 4e5, "eccentricity": 1e-3}
    assert read_catalog(ours, ON)["eccentricity"] == 1e-3
    theirs = read_catalog(BILBY | {"eccentricity": 1e-3}, ON, eccentricity_frequency=0.2)
    assert theirs["eccentricity"] == 1e-3
    assert read_catalog(BILBY | {"eccentricity": 0.0}, ON)["eccentricity"] == 0


def test_a_converted_eccentricity_gives_lal_s_phase():
    """The leading order alone, (f/0.2 Hz)^(19/18), would miss it by 3 %."""
    lal, simulation = pytest.importorskip("lal"), pytest.importorskip("lalsimulation")
    table = pd.DataFrame([BILBY | {"ecc": e, "fRef_ecc": 10.0} for e in (0, 2e-5)])
    catalog = read_catalog(table, ON)
    stated = read_catalog(table.drop(columns="fRef_ecc"), ON, eccentricity_frequency=10)
    assert catalog.equals(stated)

    options, step, bins = lal.CreateDict(), 1 / 512, np.arange(100, 500)
    simulation.SimInspiralWaveformParamsInsertEccentricityFreq(options, 10.0)
    masses = 4.0 * lal.MSUN_SI, 3.5 * lal.MSUN_SI
    circular, eccentric = (
        simulation.SimInspiralTaylorF2Ecc(0, step, *masses, 0, 0, 0.1, 1, 0, 1e24, e, options)
        for e in table["ecc"]
    )
    phase = np.unwrap(np.angle(eccentric.data.data[bins] / circular.data.data[bins]))
    columns = {name: catalog[name].to_numpy() for name in catalog}
    binaries = SourceParameters.from_masses(**columns, effects=ON.signal_effects)
    left = binaries.time_left_at(step * bins[:, None] * np.ones(2))
    # The stationary phase has the slope 2π t(f).
    ours = 2 * np.pi * np.trapezoid(left[:, 1] - left[:, 0], dx=step)
    assert ours == pytest.approx(phase[-1] - phase[0], rel=3e-3)
