"""The search's core, on chunks of data that are drawn here."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from catalogs import NETWORK
from hypothesis import given
from hypothesis import strategies as st

from bbo_dask import Config
from bbo_dask.analysis.estimate.correlation import FLAT, Correlator
from bbo_dask.analysis.representations.tracks import TrackModel
from bbo_dask.analysis.search import missed
from bbo_dask.analysis.search.acquisition import seen_as
from bbo_dask.analysis.search.bank import Bank, CoherentTile, JoinedTile, newtonian_drift
from bbo_dask.analysis.search.blocks import heterodyned
from bbo_dask.analysis.search.follow_up import FollowUp
from bbo_dask.analysis.search.found import Found
from bbo_dask.analysis.search.local_fit import LocalFit
from bbo_dask.analysis.search.merging import Tracks, close_pairs, distinct
from bbo_dask.analysis.search.modes import sites_of
from bbo_dask.analysis.search.reading import Reader
from bbo_dask.analysis.search.residual import Measured, rendered
from bbo_dask.analysis.search.scan import TRIGGER
from bbo_dask.analysis.search.significance import misfit, persistence
from bbo_dask.analysis.search.spans import within_band
from bbo_dask.analysis.search.sphere import step_on_sphere
from bbo_dask.api.results import in_stages
from bbo_dask.constants import REFERENCE_OMEGA
from bbo_dask.graph.forecast.overlap import band_overlap
from bbo_dask.graph.runners import Eager
from bbo_dask.graph.search.joint_passes import settled
from bbo_dask.graph.search.passes import Passes
from bbo_dask.graph.search.rounds import Rounds
from bbo_dask.graph.search.search import Search, SearchData
from bbo_dask.instrument.spectrum import Spectrum
from bbo_dask.io.results.checkpoints import Checkpoints
from bbo_dask.signals.chunking import Chunking
from bbo_dask.signals.window import Window
from bbo_dask.simulation.matching import match
from bbo_dask.sources.binaries import SourceParameters
from bbo_dask.sources.effects import Effects
from bbo_dask.sources.population import isotropic_angles
from bbo_dask.sources.waveform import chirp_mass_and_eta, time_to_coalescence

NARROW = Bank(Window(1e5, 2.0, 0.05), (0.29, 0.31), (0.8, 2.0), 256)
WIDE = Bank(Window(1e5, 2.0, 0.05), (0.16, 0.6), (30, 300), 256)
SPINNING = Bank(Window(1e5, 2.0, 0.05), (0.3, 0.4), (8, 60), 64, spins=True)
LONG = Bank(Window(1e6, 2.0), (0.24, 0.28), (2.2, 4.0), 256)


def model_of(bank, chunk=1e6):
    return TrackModel(NETWORK, Chunking.covering(bank.window, bank.frequencies, chunk))


@cache
def correlator(band):
    return Correlator(NETWORK, band_overlap(Config()), template=FLAT, band=band, sub_bands=1)


def sky(rng, bank, *rows):
    """Rows of the two masses, the frequency at t = 0, the SNR in the band, and any two spins."""
    mass_1, mass_2, frequency, snr, *spins = np.array(rows, dtype=float).T
    binaries = SourceParameters.from_masses(
        mass_1,
        mass_2,
        Effects(spins=bool(spins)),
        luminosity_distance=np.ones(len(snr)),
        coalescence_time=time_to_coalescence(*chirp_mass_and_eta(mass_1, mass_2), frequency),
        **isotropic_angles(rng, len(snr)),
        **dict(zip(("chi_1", "chi_2"), spins, strict=False)),
    )
    return binaries._replace(luminosity_distance=band_snr(bank, binaries) / snr)


def band_snr(bank, binaries):
    model = model_of(bank)
    own = model.chunking.window.fit_coordinates(binaries)
    factor = model.fisher_blocks(own)[0][:, :, :-1]
    return np.linalg.norm(factor @ own.linear_part()[..., None], axis=(1, 2))


def drawn(model, binaries, rng=None):
    """Each chunk's samples, with noise if there is an `rng`."""
    chunking, chunks = model.chunking, []
    own = chunking.window.fit_coordinates(binaries)
    for index in range(chunking.chunks):
        samples = np.concatenate([rendered(model, False, index, s, own) for s in sites_of(NETWORK)])
        if rng is not None:
            noise = rng.standard_normal((*samples.shape, 2), dtype=np.float32)
            samples += noise.view(np.complex64)[..., 0] * chunking.taper(index)
        chunks.append(samples)
    return SearchData(model, chunks, False)


def searched(bank, binaries, rng, cluster=None, chunk=1e6, band=None):
    data = drawn(model_of(bank, chunk), binaries, rng)
    filters = correlator(band or (max(bank.frequencies[0], 0.2), min(bank.frequencies[1], 0.5)))
    return Search(NETWORK, bank, 0.01, 10**6).run(cluster or Eager(), data, filters)


def matched(bank, truth, found):
    """Each true binary's candidate, or −1."""
    window, band = model_of(bank).chunking.window, bank.frequencies
    return match(
        NETWORK, window, band, band, truth, found.parameters, lambda calls: [c() for c in calls]
    ).candidate


def left_over(bank, truth, found):
    """The SNR² of the true signals less the candidates'."""
    one, other = (drawn(model_of(bank), each).samples for each in (truth, found.parameters))
    return np.sum(np.abs(np.subtract(one, other)) ** 2)


@given(st.floats(0.165, 0.55), st.floats(0.8, 100), st.sampled_from([2e4, 1e5, 2e6, 1e7]))
def test_the_bank_holds_every_chirp(frequency, mass, duration):
    bank = cached_bank(duration)
    drift = newtonian_drift(mass, frequency)
    assert bank.tiles_at(np.array([frequency]), np.array([drift])).any()


@cache
def cached_bank(duration):
    return Bank(Window(duration, 2.0), (0.16, 0.6), (0.8, 300), 256)


@pytest.mark.parametrize(
    ("bank", "row", "chunk"),
    [
        (NARROW, (1.4, 1.3, 0.3, 0.1), 1e6),
        (LONG, (3.5, 3.0, 0.245, 0.1), 3e5),
        (WIDE, (60, 50, 0.19, 0.1), 1e6),  # summed sample by sample
        (replace(WIDE, window=Window(1e6, 2.0)), (20, 15, 0.17, 0.1), 5e5),  # and in both ways
    ],
)
def test_blocks_hold_the_exact_template_across_chunks(bank, row, chunk):
    model = model_of(bank, chunk)
    truth, window = sky(np.random.default_rng(1), bank, row), model.chunking.window
    chunks = [
        [
            Measured(
                model, index, place, samples[NETWORK.rows(site.channels.detectors)], 1
            ).residual()
            for place, site in enumerate(sites_of(NETWORK))
        ]
        for index, samples in enumerate(drawn(model, truth).samples)
    ]
    own = window.fit_coordinates(truth)
    fit = LocalFit(NETWORK, own, heterodyned(chunks, NETWORK, own, within_band(window, own), 32))
    template = fit.template(np.zeros((1, 3)))
    assert np.sum(np.abs(fit.data - template) ** 2) < 1e-3 * np.sum(np.abs(template) ** 2)
    # The passband's ramps and the pair's faint modes are left out.
    assert np.linalg.norm(template) == pytest.approx(0.1, rel=0.05)


@pytest.mark.parametrize("level", [1, 30])
def test_the_weights_follow_the_noise_and_the_scan_is_spared_a_glitch(level):
    model, rng = model_of(WIDE), np.random.default_rng(2)
    samples = drawn(model, sky(rng, WIDE, (60, 50, 0.19, 1e-3)), rng).samples[0][:2] * level**0.5
    samples[..., samples.shape[-1] // 4] += 1e3 * level**0.5
    measured = Measured(model, 0, 0, samples, 0.5)
    weights = measured.residual().cells[..., 4] * level
    count, bins = len(weights), slice(100, -100)
    # The glitch's patches, a fifth of all, count as 1.5 times the level.
    assert weights[count // 2 : -5, bins].mean() == pytest.approx(1 - 0.2 * 0.5, abs=0.05)
    scanned = measured.whitened()
    assert np.mean(np.abs(scanned.spectrum) ** 2) < 2 * 1.5
    assert scanned.patch[1] > 10 and scanned.patch[2] == pytest.approx(2.5e4, abs=1e4)


@pytest.mark.parametrize(("bank", "row"), [(NARROW, (1.4, 1.3, 0.3)), (LONG, (3.5, 3.0, 0.245))])
def test_a_trigger_has_the_power_and_the_chirp_of_its_binary(bank, row):
    rng = np.random.default_rng(3)
    truth = sky(rng, bank, (*row, 20))
    passes = passes_over(bank, truth, rng)
    maps = passes.residual(passes.follow_up.nothing(), scanned=True)
    best = passes.triggers(maps, bank.tiles)[0][0]
    # The grids lose up to half, and the noise scatters 400 by 2√400.
    assert 200 - 3 * 40 < best["power"] < 400 + 3 * 40
    assert (best["segments"] == 1) == isinstance(bank.tiles[0], CoherentTile)
    frequency, drift = truth.chirp(best["time"]).frequency_and_drift()
    assert best["frequency"] == pytest.approx(frequency[0], abs=1e-4 * 0.3 + 500 * drift[0])
    assert best["drift"] == pytest.approx(drift[0], abs=2e-10)


def passes_over(bank, truth, rng, chunk=1e6):
    model = model_of(bank, chunk)
    follow_up = FollowUp(NETWORK, model.chunking.window, bank, 0.01)
    return Passes(Eager(), drawn(model, truth, rng), follow_up)


def as_found(passes, binaries):
    window = passes.follow_up.window
    own = window.fit_coordinates(binaries)
    return passes.follow_up.new(own, spans := within_band(window, own)).over(spans)


def residuals(passes, found):
    return [[own for own, _ in chunk] for chunk in passes.residual(found)]


def test_joined_segments_give_each_site_its_coherent_filter():
    bank, rng = replace(LONG, chirp_masses=(2.6, 3.1), drift_steps=128), np.random.default_rng(11)
    passes = passes_over(bank, truth := sky(rng, bank, (3.5, 3.0, 0.245, 14)), rng)
    maps, true = passes.residual(passes.follow_up.nothing(), scanned=True), as_found(passes, truth)
    tiles = [JoinedTile(*tile) for tile in bank.tiles]
    assert min(tile.segments(1e6) for tile in tiles) > 4
    (triggers,) = passes.triggers(maps, tiles)
    # The slow form: the whole track heterodyned with the true phase, into one block.
    whole = heterodyned(
        residuals(passes, true.take(slice(0))), NETWORK, true.binaries, true.spans, 1
    )
    powers = np.square(np.abs(whole.sums[0, :, :, 0])).sum(axis=1) / whole.norms[0, :, 0]
    seen = true.tracks(NETWORK, 3)
    assert np.sum(powers > 50) >= 2
    for site in np.flatnonzero(powers > 50):
        best = triggers[triggers["site"] == site][0]
        # The grids lose up to a quarter. A site's own best chirp is a little off the true one.
        assert 0.7 * powers[site] < best["power"] < 1.25 * powers[site]
        frequency = best["frequency"] + best["drift"] * (seen.time[0] - best["time"])
        assert frequency == pytest.approx(seen.frequency[site, 0], abs=1.5 / 1e6)
    # Noise gives so few that following them costs less than the scan.
    assert len(triggers) < 1e-3 * bank.sizes().sum()


@pytest.mark.parametrize(("bins", "tolerance"), [(0, 1e-3), (9, 5e-3)])
def test_a_binary_that_is_put_back_into_the_blocks_is_the_one_in_the_data(bins, tolerance):
    rng = np.random.default_rng(12)
    passes = passes_over(LONG, truth := sky(rng, LONG, (3.5, 3.0, 0.245, 0.1)), None, 3e5)
    true = as_found(passes, truth)
    step = np.array([[bins / 1e6 / 0.25, 0, 0]])
    trial = true.binaries._replace(chirp=true.binaries.chirp.moved(step))
    direct, restored = (
        Reader(residuals(passes, own), NETWORK, back)
        .led_by(1)
        .blocks([0], trial, true.spans, 32)[0]
        for own, back in ((true.take(slice(0)), None), (true, true))
    )
    assert np.sum(np.abs(restored.sums - direct.sums) ** 2) < tolerance * np.sum(
        np.abs(direct.sums) ** 2
    )


def misplaced(passes, true, direction, bins=0):
    """The best fit with the `true` track at the pair, or so many bins off, and another kx, ky."""
    seen, trigger = true.tracks(NETWORK, 1), np.zeros(1, TRIGGER)
    trigger["time"], trigger["drift"] = seen.time, seen.drift[0]
    trigger["frequency"] = seen.frequency[0] + bins / np.ptp(true.spans)
    trigger["kx"], trigger["ky"] = direction
    wrong = passes.follow_up.new(seen_as(trigger, NETWORK, spins=False), true.spans)
    chunks = residuals(passes, true.take(slice(0)))
    blocks = heterodyned(chunks, NETWORK, wrong.binaries, wrong.spans, 32)
    return passes.follow_up.fitted(wrong, blocks, first=True)


def test_a_binary_outlives_a_ghost_that_has_taken_its_signal_at_one_site():
    """From the paper's experiment. The last site holds most of this one's power."""
    angles = -0.899335, 3.988984, 0.062787, 1.423033, 0.802191
    truth = SourceParameters(*np.array([[47.85, *angles, 11737955.8, 2.78354274, 0.69556449]]).T)
    passes = passes_over(NARROW, truth, np.random.default_rng(15))
    true = as_found(passes, truth)
    both = Found.join(
        [
            misplaced(passes, true, true.binaries.sky.k[:2]),
            misplaced(passes, true, (-0.143, -0.632), 4.3),
        ]
    )
    assert both.figures["power"][1] > both.figures["power"][0] / 2
    both.figures["stale"] = both.figures["power"]
    kept = settled(passes, both, 20, 0.1)
    assert kept.size == 1 and kept.contradicted == 0


@pytest.mark.parametrize("tilt", [(0.3, 0.0), (-0.2, 0.4)])
def test_a_binary_that_has_the_wrong_signal_at_the_distant_sites_is_relocated(tilt):
    rng = np.random.default_rng(13)
    passes = passes_over(LONG, truth := sky(rng, LONG, (3.5, 3.0, 0.245, 60)), rng)
    true = as_found(passes, truth)
    wrong = misplaced(passes, true, true.binaries.sky.k[:2] * 0.5 + np.array(tilt)[:, None])
    assert wrong.contradicted > 0.05 and wrong.doubtful()
    mended = settled(passes, wrong, 20, 0.1)
    assert mended.contradicted == 0 and mended.figures["power"] == pytest.approx(3600, rel=0.15)
    assert np.abs(mended.binaries.sky.k - true.binaries.sky.k).max() < 0.05


def test_the_error_of_eta_reaches_a_second_value_that_fits_as_well():
    bank = Bank(Window(1e6, 2.0), (0.24, 0.6), (5, 9), 16)
    passes = passes_over(
        bank, truth := sky(np.random.default_rng(14), bank, (8.5, 8.5, 0.26, 100)), None
    )
    true, follow_up = as_found(passes, truth), passes.follow_up
    chirp = true.binaries.chirp.moved(np.array([[0, 0, np.log(0.18 / 0.25)]]))
    other = true._replace(binaries=true.binaries._replace(chirp=chirp))
    blocks = heterodyned(
        residuals(passes, true.take(slice(0))), NETWORK, other.binaries, true.spans, 32
    )
    other = follow_up.fitted(other, blocks, first=True)
    assert other.binaries.chirp.eta < 0.22 and other.figures["excess"] < 0
    binaries, covariance = follow_up.finished(other, blocks)
    assert np.log(0.25 / binaries.chirp.eta) < 1.1 * covariance[:, 8, 8] ** 0.5


@given(st.integers(0, 1000))
def test_merging_equals_comparing_all_pairs(seed):
    rng, count = np.random.default_rng(seed), 60
    frequency, drift = 0.3 + 1e-4 * rng.random(count), 1e-8 + 1e-10 * rng.random(count)
    tracks = Tracks(*np.broadcast_arrays(1e5, frequency, drift, 0.0, 2e5))
    gaps = np.abs(frequency - frequency[:, None]) + 1e5 * np.abs(drift - drift[:, None])
    kept = distinct(count, close_pairs(tracks, np.full(count, 5e-6)))
    nearest = [gaps[row, :row][kept[:row]].min(initial=1) for row in range(count)]
    # The lines in f^(−8/3) differ from straight ones in f by 3 % here.
    assert np.all(np.where(kept, np.greater(nearest, 4.5e-6), np.less(nearest, 5.5e-6)))


@given(st.integers(0, 1000))
def test_a_step_on_the_sphere_is_the_best_of_all_directions(seed):
    rng = np.random.default_rng(seed)
    factor, gradient = rng.normal(size=(3, 3)) * [[30], [3], [0.3]], 10 * rng.normal(size=(3, 1))
    matrix, others = factor.T @ factor, rng.normal(size=(3, 5000))
    step = step_on_sphere(matrix[None], gradient[None])[0]
    steps = np.hstack([step, others / np.linalg.norm(others, axis=0) - [[0], [0], [1]]])
    assert np.linalg.norm(step[:, 0] + [0, 0, 1]) == pytest.approx(1, abs=1e-9)
    assert (steps * (matrix @ steps - 2 * gradient)).sum(axis=0).argmin() == 0


def test_the_tests_of_a_template_pass_noise_and_fail_power_in_one_place():
    rng, signal = np.random.default_rng(4), np.full((400, 3, 2, 32), 1 + 1j)
    data = signal + rng.normal(size=(*signal.shape, 2)).view(complex)[..., 0]
    # Nothing was fitted here, so the 11 parameters' share of χ² is still in it.
    assert misfit(data, signal)[0].mean() == pytest.approx(11, abs=3 * (2 * 96 / 400) ** 0.5)
    assert persistence(data, signal).min() > 0.5
    crossing = data - signal * np.where(np.arange(32) < 4, -7, 1)
    assert persistence(crossing, signal).max() < 0.5
    assert misfit(crossing, signal)[1].min() > 5


@pytest.mark.parametrize(
    ("bank", "rows"),
    [
        pytest.param(NARROW, [(1.4, 1.4, 0.3, 300), (1.4, 1.4, 0.300003, 200)], id="one bin"),
        pytest.param(NARROW, [(1.4, 1.4, 0.3, 1000), (1.4, 1.3, 0.30003, 15)], id="faint beside"),
        pytest.param(NARROW, [(1.4, 1.4, f, 300) for f in (0.2897, 0.3097)], id="edges"),
        pytest.param(WIDE, [(90, 60, 0.17, 20000), (150, 140, 0.12, 100)], id="black holes"),
        pytest.param(SPINNING, [(35, 12, 0.29, 3000, 0.6, 0.6)], id="spins"),
    ],
)
def test_awkward_skies_leave_no_more_than_their_fits_take_from_the_noise(bank, rows):
    rng = np.random.default_rng(0)
    found = searched(bank, truth := sky(rng, bank, *rows), rng)
    assert sorted(matched(bank, truth, found)) == list(range(found.binaries.size))
    numbers = 12 * len(rows)
    assert left_over(bank, truth, found) < numbers + 5 * (2 * numbers) ** 0.5
    assert not len(found.unexplained)


def test_tracks_go_on_beyond_the_epoch_in_which_they_trigger():
    bank = Bank(Window(5e6, 2.0), (0.2, 0.215), (1.3, 1.6), 16)
    rng = np.random.default_rng(5)
    truth = sky(rng, bank, (1.7, 1.6, 0.2, 40), (1.8, 1.6, 0.197, 300))
    found = searched(bank, truth, rng)
    assert list(matched(bank, truth, found)) == [1, 0]
    assert left_over(bank, truth, found) < 24 + 5 * 48**0.5


@pytest.fixture(scope="module")
def crowd():
    """Binaries whose confusion is three times the noise, and many of which lie under it."""
    rng, count = np.random.default_rng(6), 700
    masses, start = rng.uniform(2.8, 4.2, count), rng.uniform(0.23, 0.277, count)
    snr = np.minimum(18 * rng.uniform(size=count) ** -0.55, 300)
    truth = sky(rng, LONG, *zip(masses, masses, start, snr, strict=True))
    return truth, snr, searched(LONG, truth, rng, band=(0.25, 0.28))


def test_a_crowd_is_found_down_to_the_noise(crowd):
    truth, snr, found = crowd
    rows = matched(LONG, truth, found)
    assert np.sum(snr**2) > 3 * 12 * 0.04 * 1e6
    assert np.sum(snr[rows < 0] ** 2) < 0.01 * np.sum(snr**2)
    false = np.setdiff1d(np.arange(found.binaries.size), rows)
    assert len(false) < 0.03 * len(snr) and found.trusted[false].sum() < 0.005 * len(snr)


def test_the_errors_of_trusted_candidates_describe_their_scatter(crowd):
    truth, _, found = crowd
    rows = matched(LONG, truth, found)
    own = np.flatnonzero((rows >= 0) & found.trusted[rows])
    true, fitted = truth.take(own), found.parameters.take(rows[own])
    names = "chirp_mass", "coalescence_time", "ecliptic_longitude"
    misses = np.array([getattr(fitted, name) - getattr(true, name) for name in names])
    misses[2] = np.angle(np.exp(1j * misses[2]))
    pulls = np.abs(misses / found.errors[rows[own]][:, [1, 3, 6]].T)
    assert len(own) > 0.65 * len(rows)
    # η's bound at 1/4 makes the first two narrower than their errors.
    assert np.all(np.mean(pulls < 1, axis=1) > 0.683 - 4 * (0.22 / len(own)) ** 0.5)
    # The manual has 1 % beyond 5σ; this is that and three times its scatter.
    assert np.mean(pulls.max(axis=0) > 5) < 0.01 + 3 * (0.01 / len(own)) ** 0.5
    assert np.mean(pulls[1] > 0.5) > 0.2  # nor are the errors far too wide


def test_a_binary_mimics_what_the_correlation_of_its_samples_gives():
    model, filters = model_of(WIDE), correlator((0.2, 0.5))
    truth = sky(np.random.default_rng(7), WIDE, (20, 15, 0.25, 100))
    chunking = model.chunking
    pair = np.fft.fft(drawn(model, truth).samples[0][:2], norm="ortho")
    binned = filters.on(chunking.bins, chunking.duration)
    summed = binned.products(Spectrum(chunking.first_bin, pair[None]))[0].item()
    expected = missed.mimicked(truth, filters, chunking.window)[0]
    # The taper's normalisation raises a track in the middle by 3 %, and its ends lower it.
    assert expected == pytest.approx(REFERENCE_OMEGA * summed / binned.mean[0], rel=0.04)


@pytest.mark.parametrize("lapse", [0, 0.05])
def test_the_completeness_curve_is_recovered_from_injections(lapse):
    rng, true = np.random.default_rng(8), np.log([14.0, 0.2])
    snr = np.exp(rng.uniform(*np.log(missed.INJECTED_SNRS), 2000))
    curve = missed.fitted_curve(
        snr, rng.random(2000) < (1 - lapse) * missed.completeness(true, snr)
    )
    # Three times the Fisher errors, which are 0.012 and 0.05.
    assert np.all(np.abs(curve - true) < [0.036, 0.15])


def test_the_missed_omega_is_estimated_from_the_candidates_alone():
    bank, rng, count = replace(LONG, chirp_masses=(2.8, 3.3)), np.random.default_rng(9), 500
    mass, window = np.full(count, 3.5), model_of(bank).chunking.window
    longest, shortest = time_to_coalescence(*chirp_mass_and_eta(3.5, 3.5), np.array([0.24, 0.28]))
    truth = SourceParameters.from_masses(
        mass,
        mass,
        luminosity_distance=np.ones(count),
        coalescence_time=rng.uniform(shortest, longest + 1e6, count),
        **isotropic_angles(rng, count),
    )
    typical = np.median(band_snr(bank, truth))
    truth = truth._replace(luminosity_distance=typical / rng.uniform(12, 20, count))
    found = searched(bank, truth, rng)
    lost = truth.take(matched(bank, truth, found) < 0)
    true = missed.mimicked(lost, correlator(bank.frequencies), window).sum()
    assert abs(found.missed.omega - true) < 2 * found.missed.sigma
    assert found.missed.sigma < found.missed.omega < 3 * true


def test_stored_rounds_and_workers_change_no_candidate(client, tmp_path, monkeypatch):
    rows = [(1.4, 1.3, 0.3, 1000), (1.4, 1.4, 0.30004, 14), (1.5, 1.4, 0.295, 30)]

    def run(cluster):
        rng = np.random.default_rng(10)
        return searched(NARROW, sky(rng, NARROW, *rows), rng, cluster)

    whole, round_ = run(Eager()), Rounds._round
    with monkeypatch.context() as patch:
        patch.setattr(Rounds, "_round", lambda *given: 1 / 0 if given[1].rounds else round_(*given))
        with pytest.raises(ZeroDivisionError):
            run(Eager(checkpoints=Checkpoints(tmp_path)))
    with in_stages(client, tmp_path, False) as cluster:
        resumed = run(cluster)
    assert whole.binaries.size == 3
    # A kernel that is compiled anew may round otherwise than one from the cache.
    assert left_over(NARROW, whole.parameters, resumed) < 1e-3
    assert resumed.missed.omega == pytest.approx(whole.missed.omega, rel=1e-3)


def test_a_round_that_an_earlier_release_stored_is_taken_up(tmp_path):
    def run(cluster):
        rng = np.random.default_rng(10)
        return searched(
            NARROW, sky(rng, NARROW, (1.4, 1.3, 0.3, 1000), (1.5, 1.4, 0.295, 30)), rng, cluster
        )

    whole, stages = run(Eager(checkpoints=Checkpoints(tmp_path))), Checkpoints(tmp_path)
    stored = stages.find("search-binaries")
    for name in ("stale", "loudest", "located", "weeded", "left"):
        del stored[name]
    stored |= {"age": np.ones(2), "triggers": np.ones(10), "counts": stored["counts"][:5]}
    stages.put("search-binaries", stored)
    resumed = run(Eager(checkpoints=stages))
    assert resumed.rounds > whole.rounds
    assert left_over(NARROW, whole.parameters, resumed) < 1
