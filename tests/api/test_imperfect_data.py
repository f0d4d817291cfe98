"""`analyze` on data with gaps, trends, glitches, lines and drift, against the clean data."""

import runpy
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from catalogs import NETWORK, binary, catalog
from scipy import signal

from bbo_dask import (
    Config,
    InputError,
    analyze,
    load_config,
    overlap_reduction,
    search,
    simulate,
    tdi_signal,
)
from bbo_dask.analysis.representations.spectra import SpectralModel
from bbo_dask.api.analyze import _prepared, analysis_wiring
from bbo_dask.graph.runners import Eager
from bbo_dask.instrument.noise import channel_psd
from bbo_dask.sources.background import strain_per_omega

DURATION, RATE, OMEGA = 2e4, 1.3, 2e-14
CONFIG = Config(
    observation={"duration": DURATION, "sample_rate": RATE},
    foreground={"count": 12},
    background={"omega": OMEGA},
)
EMPTY = CONFIG.updated({"foreground.count": 0, "background.omega": 0, "seed": 1})


class Case:
    """Clean data, their result, and ways to spoil them."""

    def __init__(self, config):
        self.data, self.truth = simulate(config)
        self.values, self.time = self.data["tdi"].to_numpy(), self.data["time"].to_numpy()
        self.level = channel_psd(config.network.build(), np.array([0.3]))[0, 0]
        self.clean = self.analysed(self.values)

    def holding(self, values):
        return self.data.copy(data={"tdi": values})

    def analysed(self, values, settings=None):
        """In this process, which is quicker than on a cluster."""
        config = Config().updated(settings or {})
        observed, inputs, _, _ = _prepared(self.holding(values), self.truth, config)
        with Eager() as runner:
            return analysis_wiring(observed, inputs, observed.plan(inputs), runner)

    def plus(self, shape, snr, weights):
        """`shape` in channel A of the first detectors, times their `weights`."""
        values = self.values.copy()
        shape = shape * snr / np.sqrt(2 * np.sum(shape**2) / RATE / self.level)
        values[: len(weights), 0] += np.outer(weights, shape)
        return values

    def burst(self, at):
        return np.exp(-(((self.time - at) / 3) ** 2) / 2) * np.sin(0.6 * np.pi * (self.time - at))

    def check(self, result, share):
        """For data that keep that `share` of the information; Ω̂ scatters by what is lost."""
        sigma, clean = result["omega_sigma"].item(), self.clean["omega_sigma"].item()
        assert sigma / clean * np.sqrt(share) == pytest.approx(1, abs=0.025)
        allowed = 0.05 * clean + 3.5 * np.sqrt(max(sigma**2 - clean**2, 0))
        assert abs(result["omega_hat"] - self.clean["omega_hat"]) < allowed
        assert result["excess_snr"] == 0 and "reject" not in result.attrs.get("warnings", "")


@pytest.fixture(scope="module")
def case():
    return Case(CONFIG)


def test_clean_data_keep_their_path(case):
    assert case.clean.attrs["representation"] == "spectrum" and case.clean["duty_cycle"] == 1
    assert "gaps" not in case.clean.children and "warnings" not in case.clean.attrs


def test_the_fit_goes_on_from_the_pass_that_measured_the_background(monkeypatch):
    visited, make_pass = Counter(), SpectralModel._pass

    def counted(self, binaries, *arguments, **options):
        visited[binaries.pack().tobytes()] += 1
        return make_pass(self, binaries, *arguments, **options)

    monkeypatch.setattr(SpectralModel, "_pass", counted)
    quiet = Case(CONFIG.updated({"background.omega": 0}))
    assert "background_noise" not in quiet.clean and set(visited.values()) == {1}


def test_with_all_artefacts_omega_follows_a_plain_correlation_of_the_same_noise():
    """Their difference scatters by 0.25σ, so the χ² of five exceeds 25 once in 7000."""
    pulls = runpy.run_path(str(Path(__file__).parents[2] / "workflows" / "imperfect_pulls.py"))
    config = load_config(None, [*pulls["SETTINGS"], "background.omega=0"])
    rows = [pulls["realization"](config.updated({"seed": seed})) for seed in range(5)]
    differences = [(row["omega_hat"] - row["control"]) / row["omega_sigma"] for row in rows]
    assert np.sum(np.square(differences)) / 0.25**2 < 25


def test_gaps_of_every_kind_and_in_any_detector_on_a_cluster(case, client, tmp_path):
    values, time = case.values.copy(), case.time
    values[0, 0, abs(time - 7000) < 5] = np.nan
    values[1][:, time > 9500] = 0  # with the whole of one chunk
    values[2][:, abs(time - 3000) < 900] = 3e-20
    values[:, :, abs(time - 17000) < 90] = 1e30 * time[abs(time - 17000) < 90]
    config = Config(data={"gaps": [[16900, 17100]]}, projection={"chunk_duration": 1e4})
    result = analyze(case.holding(values), case.truth, config, client, out=tmp_path)
    assert result["duty_cycle"].item() == pytest.approx(1 - 10510 / DURATION, abs=2e-3)
    # The taper's ramp of 500 s and three of 60 s cost two thirds of their length.
    case.check(result, (9490 - 2 / 3 * 680) / (DURATION - 2 / 3 * 1000))
    assert result["gaps"]["detector"].values.tolist() == [0, 0, 1, 2, 2, 3]
    assert abs(result["noise_ratio"] - 1) < 4 * result["noise_ratio_sigma"]
    with pytest.raises(InputError, match="gaps"):
        other = config.updated({"data.gaps": [[16000, 17100]]})
        analyze(case.holding(values), case.truth, other, client, out=tmp_path)


@pytest.mark.parametrize("depth", [0, 0.02])
def test_a_gate_with_soft_edges_is_left_out_whole(case, depth):
    gate = np.sin(np.pi / 2 * np.clip((abs(case.time - 7000) - 1900) / 300, 0, 1)) ** 2
    result = case.analysed(case.values * (depth + (1 - depth) * gate))
    assert (result["gaps"]["start"] < 4830).all() and (result["gaps"]["stop"] > 9170).all()
    assert result["duty_cycle"] > 1 - 1.2 * 4400 / DURATION
    case.check(result, result["duty_cycle"].item() - 0.012)


def test_a_trend_changes_nothing(case):
    trend = 1e-17 * (case.time / DURATION + np.sin(case.time / 3000))
    case.check(case.analysed(case.values + trend), 1)


@pytest.mark.parametrize(
    ("snr", "weights"), [(1e6, [1]), (100, [1, -1]), (100, [1, 1]), (300, [0, 0, 1])]
)
def test_glitches_are_gated_and_listed(case, snr, weights):
    result = case.analysed(case.plus(case.burst(9000), snr, weights))
    glitches = result["glitches"]
    assert sorted(glitches["detector"].values) == np.flatnonzero(weights).tolist()
    np.testing.assert_allclose(glitches["time"], 9000, atol=4)
    np.testing.assert_allclose(glitches["snr"], snr, rtol=0.15)
    assert "gated: at t = " in result.attrs["warnings"]
    case.check(result, 0.995)


def test_a_line_is_left_out_even_where_gaps_spread_it(case):
    values = case.plus(np.sin(2 * np.pi * 0.2537 * case.time), 1000, [1, 1])
    values[..., abs(case.time - 7000) < 5] = np.nan
    result = case.analysed(values)
    np.testing.assert_allclose(result["lines"]["frequency"], [0.2537], atol=1e-5)
    assert "line at 0.25370 Hz" in result.attrs["warnings"]
    assert "data.notches = [[0.2535" in result.attrs["warnings"]
    case.check(result, 0.99)


def test_a_line_that_looks_like_a_wave_is_known_by_t(case):
    values = case.plus(np.sin(2 * np.pi * 0.41 * case.time), 100, [1, 1, 1, 1])
    assert case.analysed(values)["excess_snr"] > 50
    values[:, 2] += 0.15 * (values - case.values)[:, 0]
    result = case.analysed(values, {"projection.representation": "tracks"})
    np.testing.assert_allclose(result["lines"]["frequency"], [0.41], atol=1e-5)


def test_a_filtered_band_is_named_and_its_notch_mends_it(case):
    values = signal.filtfilt(*signal.iirnotch(0.3, 30, fs=RATE), case.values)
    warning = case.analysed(values).attrs["warnings"].splitlines()[0]
    assert "as behind a filter" in warning and "omega_hat is too low" in warning
    low, high = map(float, warning.split("[[")[1].strip("].").split(","))
    assert 0.25 < low < 0.29 and 0.31 < high < 0.35
    result = case.analysed(values, {"data.notches": [[low, high]]})
    assert "filter" not in result.attrs.get("warnings", "")
    assert abs(result["omega_hat"] - OMEGA) < 3.5 * result["omega_sigma"]
    assert result["omega_sigma"] > 1.05 * case.clean["omega_sigma"]


def test_a_noisy_hour_gets_less_weight(case):
    extra = 3 * np.exp(-(((case.time - 1e4) / 800) ** 2) / 4)
    result = case.analysed(case.values + extra * simulate(EMPTY).data["tdi"].to_numpy())
    # The background adds about half the noise's power.
    power = 1 + extra**2 / 1.5
    case.check(result, np.mean(power**-2.0) - 0.01)
    levels = result["noise_levels"]["amplitude"]
    np.testing.assert_allclose(levels.sel(time=1e4, method="nearest") ** 2, power.max(), rtol=0.25)


@pytest.mark.parametrize("form", ["spectrum", "tracks"])
def test_noise_of_another_shape_gets_the_best_filter(case, form):
    f = np.fft.rfftfreq(len(case.time), 1 / RATE)
    extra = 3 * np.exp(-(((f - 0.22) / 0.03) ** 2) / 4)
    more = np.fft.irfft(np.fft.rfft(simulate(EMPTY).data["tdi"].to_numpy()) * extra, len(case.time))
    result = case.analysed(case.values + more, {"projection.representation": form})
    assert result.attrs["representation"] == form and result["noise_shape"]["factor"].min() < 0.1

    f, extra = f[(f >= 0.2) & (f < 0.5)], extra[(f >= 0.2) & (f < 0.5)]
    gamma = overlap_reduction(f[::20]).interp(frequency=f, kwargs={"fill_value": "extrapolate"})
    unit = strain_per_omega(f) / channel_psd(NETWORK, f)[0]
    auto, cross = gamma.values[0, 0] * unit, gamma.values[0, 3] * unit
    variance = (1 + extra**2 + OMEGA * auto) ** 2 + (OMEGA * cross) ** 2
    best = (4 * np.sum(cross**2 / variance)) ** -0.5
    unweighted = np.sqrt(np.sum(cross**2 * variance) / 4) / np.sum(cross**2)
    assert unweighted > 2 * best and 0.97 < result["omega_sigma"] / best < 1.1
    assert abs(result["omega_hat"] - OMEGA) < 3.5 * result["omega_sigma"]


def test_a_loud_black_hole_pair_that_is_missed_is_not_gated(case):
    holes = catalog(binary(0.15, mass_1=600.0, mass_2=500.0, luminosity_distance=2e4))
    holes["coalescence_time"] = 12000.0
    more = tdi_signal(holes, case.time, Config(observation={"sample_rate": RATE})).to_numpy()
    result = case.analysed(case.values + more, {"data.gaps": [[3000, 3100]]})
    assert result["excess_snr"] > 100
    assert result["glitches"].sizes["glitch"] == result["lines"].sizes["line"] == 0
    assert "noise_levels" not in result.children


def test_a_loud_background_with_gaps_and_a_glitch():
    case = Case(CONFIG.updated({"background.omega": 1e-11}))
    values = case.plus(case.burst(9000), 1000, [1])
    values[1, :, abs(case.time - 14000) < 1000] = np.nan
    result = case.analysed(values)
    assert result["glitches"].sizes["glitch"] == 1 and "noise_levels" not in result.children
    assert "noise_shape" not in [*result.children, *case.clean.children]
    assert (result["background_noise"] / case.clean["background_noise"]).item() == pytest.approx(
        1, abs=0.1
    )
    case.check(result, 0.885)


def test_a_glitch_that_a_background_hides_from_the_gates_fails_the_tails():
    """That check also takes the pair's difference, in which the background cancels."""
    case = Case(CONFIG.updated({"background.omega": 1e-12, "foreground.count": 0}))
    result = case.analysed(case.plus(case.burst(9000), 30, [1]))
    assert "glitches" not in result.children and not case.clean["checks"]["failed"].any()
    assert result["checks"]["check"][result["checks"]["failed"]].values.tolist() == ["tails"]
    case.check(result, 1)


def test_decigo_with_its_true_red_noise():
    """Below 10 mHz the noise is that of a far longer record, which rises as f⁻⁴ to 1 µHz."""
    config = CONFIG.updated({"network.preset": "decigo", "background.omega": 1e-13})
    case, size = Case(config), 2**20
    f = np.fft.rfftfreq(size, 1 / RATE)[1:]
    slow = np.sqrt(channel_psd(config.network.build(), f)[0] * size * RATE) / 2 * (f < 0.01)
    white = np.random.default_rng(0).normal(size=(4, 3, size)).view(complex)
    red = np.fft.irfft(np.pad(white * slow, [(0, 0), (0, 0), (1, 0)]))[..., : len(case.time)]
    case.check(case.analysed(case.values + red), 1)
    red[0, :, abs(case.time - 5000) < 5] = np.nan
    case.check(case.analysed(case.values + red), 0.995)


def test_what_cannot_take_imperfect_data_is_refused_by_name(case, client):
    gapped = case.holding(np.where(abs(case.time - 7000) < 5, np.nan, case.values))
    with pytest.raises(InputError, match=r"data with gaps .* is 'spectrum'"):
        analyze(gapped, case.truth, Config(projection={"representation": "spectrum"}), client)
    with pytest.raises(InputError, match="search cannot take data with gaps"):
        search(gapped, Config(search={"chirp_masses": (1, 2)}), client)
    with pytest.raises(InputError, match=r"data\.notches leave next to nothing"):
        case.analysed(case.values, {"data.notches": [[0.1, 0.6]]})
