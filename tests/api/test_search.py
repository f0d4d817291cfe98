"""`search`, `analyze` with no candidates, and blind runs."""

import json
import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from catalogs import NETWORK, binary, catalog

from bbo_dask import (
    Config,
    InputError,
    RunError,
    analyze,
    read_catalog,
    run,
    run_graph,
    search,
    simulate,
    sweep,
    tdi_signal,
    write_report,
)
from bbo_dask.api import searching
from bbo_dask.api.inputs import Inputs
from bbo_dask.api.run import preview_run
from bbo_dask.api.search import DataSearch
from bbo_dask.execution.placement import Placement
from bbo_dask.graph.search.search import Search
from bbo_dask.instrument.noise import channel_psd
from bbo_dask.io.results.checkpoints import Checkpoints
from bbo_dask.io.results.opening import result_file
from bbo_dask.report.page import read_report
from bbo_dask.report.terminal import run_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DURATION, RATE, START = 2e4, 1.7, 3e6
MARGIN = 4 * 10 / 500  # Hz: four times ten cycles over a ramp of the taper
SMALL = Config(
    observation={"duration": DURATION, "sample_rate": RATE},
    search={"chirp_masses": (0.8, 5)},
    fit={"method": "refined"},
)
BLIND = SMALL.updated({"search.enabled": True})
TRACKS = BLIND.updated({"projection.representation": "tracks"})
BINARIES = catalog(
    binary(0.23, luminosity_distance=150.0),
    binary(0.41, ecliptic_latitude=-0.7, ecliptic_longitude=5.0, luminosity_distance=100.0),
    binary(0.65),
)


@pytest.fixture(scope="module")
def data():
    """Made without `simulate`, and starting late in the orbit."""
    rng, count = np.random.default_rng(0), round(DURATION * RATE)
    f = np.fft.rfftfreq(2 * count, 1 / RATE)[1:]
    spectrum = rng.normal(size=(4, 3, 2 * count)).view(complex)
    spectrum *= np.sqrt(channel_psd(NETWORK, f) * count * RATE / 2)
    series = np.fft.irfft(np.pad(spectrum, [(0, 0), (0, 0), (1, 0)]))[..., :count]
    signal = tdi_signal(late(), START + np.arange(count) / RATE)
    return xr.Dataset({"tdi": signal + series}).drop_attrs()


def late():
    table = read_catalog(BINARIES)
    return table.assign(coalescence_time=table["coalescence_time"] + START)


@pytest.fixture(scope="module")
def found(client, data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("search")
    return search(data, SMALL, client, out=folder), folder


def apart(result, reference):
    return abs(float((result["omega_hat"] - reference["omega_hat"]) / reference["omega_sigma"]))


def test_the_candidates_are_a_catalog_of_the_signals_in_the_data(found, data):
    candidates, folder = found
    assert candidates.sizes["binary"] == 2 and (candidates["false_alarm_rate"] < 1e-20).all()
    times = data["time"].to_numpy()
    truth = tdi_signal(late().isel(binary=[0, 1]), times)
    for source in (candidates, folder / "candidates.nc", folder / "candidates.csv"):
        error = tdi_signal(read_catalog(source), times) - truth
        # Nine numbers for each binary take up a χ² of about 9 of the noise.
        assert (error**2).sum() / (truth**2).sum() < 60 / (candidates["snr"] ** 2).sum()
    assert candidates["trusted"].all() and candidates.attrs["frequencies"] == pytest.approx(
        [0.16, 0.6]
    )
    assert json.loads((folder / "summary.json").read_text())["n_candidates"] == 2
    assert "finds 2 binaries" in write_report(folder).read_text()


def test_a_finished_search_is_read_back_and_no_other_replaces_it(found, data, tmp_path):
    candidates, folder = found
    xr.testing.assert_equal(search(data, SMALL, out=folder), candidates)
    with pytest.raises(InputError, match=r"search\.false_alarm_rate"):
        search(data, SMALL.updated({"search.false_alarm_rate": 1}), out=folder)
    # Earlier releases wrote this limit, their default, into every stored configuration.
    former = SMALL.updated({"search.max_binaries": 600})
    xr.testing.assert_equal(search(data, former, out=folder), candidates)


def interrupt_after(monkeypatch, kind):
    """Raise KeyboardInterrupt once, when a stage of that kind has been stored. Lists all stored."""
    stored, put = [], Checkpoints.put

    def interrupting(self, name, arrays):
        put(self, name, arrays)
        stored.append(name.split("-")[0])
        if stored[-1] == kind and stored.count(kind) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoints, "put", interrupting)
    return stored


def test_an_interrupted_search_resumes_and_one_of_the_older_kind_starts_anew(
    found, data, client, tmp_path, monkeypatch, caplog
):
    interrupt_after(monkeypatch, "search")
    with pytest.raises(KeyboardInterrupt):
        search(data, SMALL, client, out=tmp_path)
    with pytest.raises(InputError, match=r"search\.false_alarm_rate"):
        search(data, SMALL.updated({"search.false_alarm_rate": 1}), out=tmp_path)
    Checkpoints(tmp_path).put("search-rounds", {"counts": np.array([1, 2])})
    with caplog.at_level("INFO", "bbo_dask"):
        xr.testing.assert_equal(search(data, SMALL, client, out=tmp_path), found[0])
    assert "Resuming: the search" in caplog.text and "of an older search" in caplog.text
    assert not (tmp_path / "stages").exists()


def test_gaps_notches_and_glitches_are_left_out(found, data, client, caplog):
    tdi = data["tdi"].copy()
    tdi[:, :, 9000:11000] = np.nan
    tdi[0, 0, 20000] += 3000 * float(tdi[0, 0].std())
    config = SMALL.updated({"data.notches": [[0.3, 0.31]]})
    with caplog.at_level("INFO", "bbo_dask"):
        candidates = search(tdi.to_dataset(), config, client)
    assert "1 glitches" in caplog.text
    shift = candidates["middle_frequency"] - found[0]["middle_frequency"]
    assert candidates.sizes["binary"] == 2
    assert (abs(shift) < 4 * candidates["sigma_middle_frequency"]).all()


def test_analyze_searches_when_it_has_no_candidates(client, data, tmp_path, monkeypatch):
    with pytest.raises(RunError, match=r"give .*candidates\.nc as the candidates"):
        analyze(data, None, SMALL.updated({"fit.max_iterations": 1}), client, out=tmp_path)
    monkeypatch.delattr(DataSearch, "candidates")  # the search is not repeated
    blind = analyze(data, config=SMALL, client=client, out=tmp_path)
    assert blind["n_candidates"] == blind["n_selected"] == 2
    assert blind.attrs["representation"] == "tracks"
    assert apart(blind, analyze(data, late(), SMALL, client)) < 0.01
    assert read_catalog(tmp_path / "result.nc").sizes["binary"] == 2
    assert (tmp_path / "candidates.nc").exists() and result_file(tmp_path).name == "result.nc"
    assert "List of candidates" in [
        part.title for part in read_report(tmp_path / "result.nc")[0].parts
    ]


def test_a_blind_run_is_scored(client, tmp_path):
    faint = binary(0.3, luminosity_distance=12000.0)
    table = pd.concat([pd.DataFrame(BINARIES), pd.DataFrame(catalog(faint))], ignore_index=True)
    config = BLIND.updated({"foreground.catalog": table, "background.omega": 1e-14})
    blind = run(config, client, out=tmp_path)
    counts = [int(blind[name]) for name in ("n_binaries", "n_found", "n_missed", "n_false")]
    assert counts == [4, 2, 1, 0]
    assert blind["catalog"]["status"].values.tolist() == [
        "ok",
        "ok",
        "outside the frequencies searched",
        "missed by the search",
    ]
    # The same binary, left in the data by a threshold, has the same correlation.
    changes = {"search.enabled": False, "foreground.snr_threshold": 10}
    known = run(config.updated(changes), client)
    assert apart(blind, known) < 0.01
    share = float(known["c_unresolved"] / known["c_expected"] * known["power_kept"])
    assert float(blind["omega_missed"]) == pytest.approx(1e-14 * share, rel=1e-3, abs=0)
    titles = [part.title for part in read_report(tmp_path / "result.nc")[0].parts]
    assert {"The search", "Completeness", "Candidates", "Missed binaries"} <= set(titles)


def test_a_blind_run_on_tracks_has_the_data_of_the_truth_and_resumes(client, tmp_path, monkeypatch):
    config = TRACKS.updated({"foreground.catalog": BINARIES, "projection.chunk_duration": 1e4})
    stored = interrupt_after(monkeypatch, "fit")
    with pytest.raises(KeyboardInterrupt):
        run(config, client, out=tmp_path)
    blind = run(config, client, out=tmp_path)
    assert stored.count("fit") == 1 and not (tmp_path / "stages").exists()
    known = run(config.updated({"search.enabled": False}), client)
    assert (blind["n_found"], blind["n_false"]) == (2, 0) and apart(blind, known) < 0.01
    for name in ("c_cbc", "c_noise", "c_cgwb"):  # the transform is good to 1e-4 in amplitude
        assert blind[name].item() == pytest.approx(known[name].item(), rel=1e-4)
    assert abs(blind["omega_residual"]) < 0.01 * blind["omega_sigma"]

    alone = run_graph(config).compute(scheduler="synchronous")
    # A kernel that is compiled anew may round otherwise than one from the cache.
    for name in ("middle_frequency", "snr_over_floor", "luminosity_distance", "ecliptic_latitude"):
        xr.testing.assert_allclose(alone["candidates"][name], blind["candidates"][name], rtol=1e-5)


@pytest.mark.parametrize("config", [BLIND, TRACKS], ids=["spectrum", "tracks"])
def test_each_cell_of_a_blind_sweep_searches_its_own_data(client, config, tmp_path):
    config = config.updated({"foreground.catalog": BINARIES, "noise.method": "spectrum"})
    blind = sweep(config, client, realizations=2, out=tmp_path)
    known = sweep(config.updated({"search.enabled": False}), client, realizations=2)
    assert (abs(blind["omega_hat"] - known["omega_hat"]) < 0.01 * known["omega_sigma"]).all()
    assert (blind["n_selected"] == 2).all() and not (tmp_path / "stages").exists()


@pytest.mark.parametrize(
    "changes",
    [
        {"network.preset": "decigo"},
        {"network.detectors": [0, 1]},
        {"background.omega": 1e-12},
        {"observation.taper": 0, "projection.representation": "auto"},
        {"fit.band": (0.16, 0.6)},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_a_blind_run_agrees_with_the_truth(changes):
    config = TRACKS.updated({"foreground.catalog": BINARIES} | changes)
    known = config.updated({"search.enabled": False, "projection.representation": "tracks"})
    blind, known = (run_graph(each).compute(scheduler="synchronous") for each in (config, known))
    assert (blind["n_found"], blind["n_false"]) == (2, 0) and apart(blind, known) < 0.05


def test_what_was_missed_is_taken_off_where_the_search_estimates_it(
    data, client, tmp_path, monkeypatch
):
    searched, missed = Search.run, SimpleNamespace(omega=3e-16, sigma=2e-16, caution="it is rough")
    monkeypatch.setattr(Search, "run", lambda *given: searched(*given)._replace(missed=missed))
    short = data.isel(time=slice(8000))
    with pytest.warns(UserWarning) as said:
        results = {
            "run": run(TRACKS.updated({"foreground.count": 0}), client, out=tmp_path / "run"),
            "analyze": analyze(short, None, SMALL, client, out=tmp_path / "analyze"),
        }
    assert [str(each.message) for each in said].count("it is rough") == 2
    stated = re.search(r"upwards by about ([\d.]+)σ", results["analyze"].attrs["warnings"])[1]
    assert float(stated) == pytest.approx(
        3e-16 / results["analyze"]["omega_sigma"].item(), rel=0.15
    )
    for name, result in results.items():
        summary = json.loads((tmp_path / name / "summary.json").read_text())
        assert summary["omega_hat_corrected"] == result["omega_hat"] - 3e-16
        sigma = np.hypot(result["omega_sigma"].item(), 2e-16)
        assert summary["omega_sigma_corrected"] == pytest.approx(sigma, rel=1e-12, abs=0)
        assert "estimated as 3e-16 ± 2e-16" in run_table(result)
        assert "(3.0 ± 2.0)e-16" in read_report(tmp_path / name / "result.nc")[0].detail


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, (0.16, 0.6)),
        ({"search.frequencies": (0.1, 0.3)}, (0.1, 0.3)),
        ({"observation.sample_rate": 1.2}, (0.16, 0.98 * 0.6 - MARGIN)),
        ({"observation.sample_rate": 1.0}, (0.16, 0.5)),
        ({"network.arm_length": 2.5e8}, (0.16, 0.98 * 299792458 / 5e8 - MARGIN)),
    ],
)
def test_the_band_searched_ends_where_the_data_and_the_response_allow(changes, expected):
    config = TRACKS.updated({"foreground.count": 0} | changes)
    blind = searching.experiment(Inputs.read(config)).blind
    assert blind.search.bank.frequencies == pytest.approx(expected)


def test_a_drawn_sky_fills_the_band_searched_and_a_dry_run_gives_its_cost():
    sky = {"foreground.population": "cosmological", "observation.duration": 4e6}
    config = BLIND.updated(sky | {"foreground.count": 1000})
    experiment = searching.experiment(Inputs.read(config))
    assert experiment.plan.in_band == 1000 and (sought := experiment.blind.sought) > 1300
    assert re.search(
        rf"Search: about .* CPU .* {sought} binaries", preview_run(Placement(), config)
    )


@pytest.mark.parametrize("omega", [0, 1e-13])
def test_data_with_no_binaries_give_no_candidates(client, omega, tmp_path):
    config = TRACKS.updated({"foreground.count": 0, "background.omega": omega})
    result = run(config, client, out=tmp_path)
    assert result["n_candidates"] == 0
    assert abs(result["omega_hat"] - omega) < 4 * result["omega_sigma"]
    assert read_report(tmp_path / "result.nc")[0].answer


def test_a_binary_outside_the_bank_gives_a_warning(client):
    heavy = catalog(binary(0.25, mass_1=20.0, mass_2=20.0, luminosity_distance=10000.0))
    with pytest.warns(UserWarning) as said:
        changes = {"foreground.catalog": heavy, "search.chirp_masses": (0.8, 8)}
        assert run(BLIND.updated(changes), client)["n_candidates"] == 0
    assert any("none of its binaries explains" in str(each.message) for each in said)


def test_spins_reach_the_candidates_and_the_fit_and_are_part_of_a_folder(tmp_path, client):
    heavy = binary(0.3, mass_1=70.0, mass_2=30.0, luminosity_distance=1000.0)
    config = SMALL.updated(
        {
            "foreground.catalog": catalog(heavy | {"chi_1": 0.6, "chi_2": 0.6}),
            "waveform.spins": True,
            "search.chirp_masses": (20, 60),
            "search.drift_steps": 32,
        }
    )
    simulate(config, out=tmp_path / "data")
    found = search(tmp_path / "data", config, client, out=tmp_path / "search")
    assert abs(found["chi_1"].item() - 0.6) < 4 * found["sigma_chi_eff"].item() < 0.3
    stored = read_catalog(tmp_path / "search" / "candidates.csv", config)
    np.testing.assert_allclose([stored["chi_1"], stored["chi_2"]], [found["chi_1"]] * 2)
    blind = analyze(tmp_path / "data", None, config, client)
    known = analyze(tmp_path / "data", tmp_path / "data" / "truth.nc", config, client)
    assert abs(blind["omega_hat"] - known["omega_hat"]) < 0.01 * known["omega_sigma"]
    without = config.updated({"fit.spins": False})
    with pytest.raises(InputError, match="spins"):
        search(tmp_path / "data", without, client, out=tmp_path / "search")


def test_a_blind_run_of_several_populations_with_spins_and_harmonics():
    sky = {"population": "gwtc", "count": 4, "bns_rate": 0}
    config = Config(
        observation={"duration": 1e4, "sample_rate": 1.3},
        noise={"method": "spectrum"},
        foreground=sky,
        waveform={"spins": True, "harmonics": True},
        search={"enabled": True, "drift_steps": 64},
    )
    result = run_graph(config).compute(scheduler="synchronous")
    assert result["n_found"] >= 2 and result["n_false"] == 0
    # All that is left of the foreground is what was missed.
    assert abs(result["omega_residual"] - result["omega_missed"]) < 0.1 * result["omega_sigma"]
    assert set(result["catalog"]["population"].values) <= {"nsbh", "bbh"}
    assert "one harmonic" in result.attrs["warnings"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"search.max_binaries": 10}, r"\d\d binaries.*max_binaries is 10.*estimated cost"),
        ({"observation.duration": 500}, "too short"),
        ({"observation.taper": 0, "projection.representation": "spectrum"}, "observation.taper"),
        ({"network.arm_length": 1e9}, "null"),
        ({"search.frequencies": (1, 2)}, "Nyquist"),
        ({"search.frequencies": (0.5, 0.2)}, "two rising numbers"),
        ({"search.false_alarm_rate": 0}, "search.false_alarm_rate"),
    ],
)
def test_what_the_search_cannot_do_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        run_graph(BLIND.updated(changes))


def test_the_command_stops_at_its_limit_and_keeps_what_it_has(client, data, tmp_path):
    data.to_netcdf(path := tmp_path / "data.nc")
    command = f"bbo_dask search {path} --out {tmp_path}/out --scheduler {client.scheduler.address}"
    command += " --set search.chirp_masses=[1,2] --set search.max_binaries=1"
    done = subprocess.run([sys.executable, "-m", *command.split()], capture_output=True, text=True)
    assert done.stdout.startswith("1 candidate between 0.16 and 0.6 Hz"), done.stderr
    assert "stopped at search.max_binaries = 1" in " ".join(done.stderr.split())
    assert read_catalog(tmp_path / "out/candidates.csv").sizes["binary"] == 1


def test_a_search_that_runs_out_of_rounds_says_so(client, data, monkeypatch):
    for module in ("graph.search.rounds", "api.search_warnings"):
        monkeypatch.setattr(f"bbo_dask.{module}.MOST_ROUNDS", 1)
    with pytest.warns(UserWarning, match="stopped after 1 rounds while it was still finding"):
        search(data, SMALL, client)


@pytest.mark.parametrize("stored", [False, True])
def test_an_analysis_repeats_the_warnings_of_its_candidates(found, data, client, stored, tmp_path):
    candidates = found[0].assign_attrs(warnings=(said := "take Ω̂ as an upper limit"))
    if stored:
        candidates.to_netcdf(candidates := tmp_path / "renamed.nc")
    with pytest.warns(UserWarning, match=said):
        assert analyze(data, candidates, SMALL, client).attrs["warnings"] == said
