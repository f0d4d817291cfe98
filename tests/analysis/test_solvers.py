import re

import numpy as np
import pytest
from catalogs import NETWORK, NYQUIST, binary, catalog, parameters
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, invpascal, pascal
from scipy.optimize import minimize

from bbo_dask import RunError
from bbo_dask.analysis.fit.gradient import residual_products
from bbo_dask.analysis.fit.joint_fit import FitProblem, refined_fit
from bbo_dask.analysis.fit.local_model import LocalModel
from bbo_dask.analysis.projection import preconditioner
from bbo_dask.forecast.covariance import covariances
from bbo_dask.instrument.spectrum import Spectrum
from bbo_dask.instrument.weighting import whitening
from bbo_dask.numerics import conjugate_gradients, precise
from bbo_dask.signals.fisher_factors import network_factor
from bbo_dask.signals.heterodyne import Templates, occupied_bins
from bbo_dask.signals.tracks import tracks_by_site
from bbo_dask.signals.window import Window
from bbo_dask.simulation.linear_fit import linear_fit, shortened
from bbo_dask.sources.binaries import FitCoordinates

WINDOW = Window(1e5, NYQUIST, 0.05)
BINS = range(29_000, 31_000)


class Problem:
    """Binaries near 0.3 Hz in white noise."""

    def __init__(self, *rows):
        self.truth = parameters(catalog(*rows))
        self.start = WINDOW.fit_coordinates(self.truth)
        self.signal = self.templates(self.start).total().values
        self.noise = np.random.default_rng(0).normal(size=(4, 3, 2 * len(BINS))).view(complex)

    def templates(self, binaries):
        tracks = list(tracks_by_site(binaries, NETWORK, WINDOW, derivatives=True))
        return Templates(
            tracks, occupied_bins(self.truth, WINDOW), whitening(NETWORK, BINS, WINDOW.stop), WINDOW
        )

    def factor(self, binaries):
        tracks = tracks_by_site(binaries, NETWORK, WINDOW, derivatives=True)
        return network_factor(tracks, binaries.size, NETWORK, WINDOW, sky_curvature=True)

    def residual(self, binaries):
        return self.signal + self.noise - self.templates(binaries).total().values

    def measure(self, binaries):
        pairs = self.templates(binaries).moments(Spectrum(BINS.start, self.residual(binaries)))
        return sum(residual_products(*pair, 1.0, binaries.size, None) for pair in pairs)

    def refine(self, **options):
        options = {"tolerance": 1e-3, "max_iterations": 100} | options
        start = self.start
        problem = FitProblem.whole(None, start, self.factor(start), self.measure, self.factor)
        (fitted,), convergence, _ = refined_fit(problem, **options)
        return fitted, convergence


def chi_squared(residual):
    return np.sum(np.abs(residual) ** 2)


def test_the_refined_fit_is_the_joint_minimum_for_overlapping_binaries():
    problem = Problem(binary(0.3), binary(0.300005, psi=0.2), binary(0.30002, mass_1=1.5, iota=2))
    fitted, convergence = problem.refine()
    assert convergence.rms_step <= 1e-3
    best = chi_squared(problem.residual(fitted))
    assert best < chi_squared(problem.noise)
    sigma = 1 / np.linalg.norm(problem.factor(fitted), axis=1)
    for row, column, side in np.ndindex(3, 8, 2):
        step = np.zeros((3, 9))
        step[row, column] = (side - 0.5) * 0.4 * sigma[row, column]
        assert chi_squared(problem.residual(fitted.moved(step))) > best


def test_a_fit_in_shards_takes_the_steps_of_a_whole_one():
    problem = Problem(binary(0.3), binary(0.300005, psi=0.2), binary(0.30002, mass_1=1.5, iota=2))
    starts = [problem.start.take(own) for own in (slice(1), slice(1, 3))]

    def measure(shards):
        return np.split(problem.measure(FitCoordinates.join(shards)), [1])

    factors = np.split(problem.factor(problem.start), [1])
    sharded = FitProblem([None] * 2, starts, factors, measure, problem.factor)
    fitted, convergence, _ = refined_fit(sharded, tolerance=1e-3, max_iterations=100)
    whole, expected = problem.refine()
    assert convergence == pytest.approx(expected, rel=1e-3)
    apart = problem.residual(FitCoordinates.join(fitted)) - problem.residual(whole)
    assert chi_squared(apart) < 1e-9


def test_the_refined_fit_converges_in_the_ecliptic_plane():
    problem = Problem(binary(0.3, ecliptic_latitude=1e-4))
    fitted, _ = problem.refine()
    assert chi_squared(problem.residual(fitted)) < chi_squared(problem.noise)


def test_faint_edge_on_binaries_converge():
    """Their amplitudes and sky position trade against each other along a curved valley."""
    rows = [
        binary(0.293 + 0.001 * n, iota=1.575, ecliptic_latitude=0.1, ecliptic_longitude=n, psi=n)
        | {"luminosity_distance": 2500.0}
        for n in range(12)
    ]
    problem = Problem(*rows)
    fitted, convergence = problem.refine(tolerance=0.01)
    assert convergence.iterations < 25
    assert chi_squared(problem.residual(fitted)) < chi_squared(problem.noise)


@given(st.integers(0, 1000), st.sampled_from([0.0, 0.3, 5.0]))
def test_a_local_model_steps_to_a_minimum_of_its_chi_squared(seed, bend):
    rng = np.random.default_rng(seed)
    jacobian = np.eye(10, 9) + 0.1 * rng.normal(size=(10, 9))
    curve, residual = bend * rng.normal(size=10), rng.normal(size=10)
    tilt, position = np.eye(9)[4:6], rng.normal(size=9)

    def signal(z):
        return jacobian @ z + curve * np.sum((tilt @ z) ** 2) / 2

    def cost(z):
        return chi_squared(residual + signal(position) - signal(z)) + chi_squared(0.1 * z)

    model = LocalModel(jacobian[None], curve[None], 0.1 * np.eye(9)[None], tilt[None])
    gradient = residual @ (jacobian + np.outer(curve, tilt.T @ tilt @ position))
    step, length = model.descend(
        np.zeros((1, 9)), position[None], gradient[None], np.array([residual @ curve])
    )
    found = position + step[0]
    assert cost(position) - cost(found) == pytest.approx(length[0] ** 2)
    assert cost(found) - minimize(cost, found).fun < 1e-4


def test_a_fit_that_does_not_converge_names_the_binary_and_mends_that_work():
    problem = Problem(binary(0.3))
    with pytest.raises(RunError, match=r"stalled .* near 0\.3004\d Hz .* fit\.max_iter") as caught:
        problem.refine(max_iterations=2, tolerance=1e-9)
    assert "snr_threshold" not in str(caught.value)
    tolerance = float(re.search(r"fit\.tolerance = (\S+)", str(caught.value))[1])
    assert problem.refine(max_iterations=2, tolerance=tolerance)[1].rms_step <= tolerance


def test_data_far_noisier_than_the_model_give_a_reason_and_no_nan():
    problem = Problem(binary(0.3))
    start, factor = problem.start, problem.factor(problem.start)
    assert not shortened(
        problem.truth, linear_fit(problem.truth, start, factor, problem.measure(start))
    )
    problem.noise *= 1e9
    linear = linear_fit(problem.truth, start, factor, problem.measure(start))
    assert shortened(problem.truth, linear)
    assert np.isfinite(problem.residual(linear)).all()
    with pytest.raises(RunError, match="no noisier than the noise model"):
        problem.refine(max_iterations=8)


def test_the_linear_fit_takes_the_same_step_and_keeps_the_masses_positive():
    problem = Problem(binary(0.3, luminosity_distance=30.0))
    start = problem.start
    linear = linear_fit(problem.truth, start, problem.factor(start), problem.measure(start))
    found, refined = linear.parameters(), problem.refine()[0].parameters()
    errors = covariances(
        problem.truth, start.reference_time, problem.factor(start)[:, :9, :9]
    ).sigma[0]
    shifts, apart = (
        np.subtract(found[:9], other[:9])[:, 0] / errors for other in (problem.truth, refined)
    )
    distance_sky_and_inclination = [0, 1, 2, 4]
    assert np.linalg.norm(shifts[distance_sky_and_inclination]) > 0.3
    assert np.abs(apart[distance_sky_and_inclination]).max() < 0.02
    assert found.eta == pytest.approx(problem.truth.eta, rel=0.01)


@given(st.integers(0, 1000), st.booleans())
def test_conjugate_gradients_project_as_least_squares_do(seed, repeated):
    rng = np.random.default_rng(seed)
    vectors = rng.normal(size=(4, 2, 9, 300)) / np.sqrt(300)
    if repeated:
        vectors[3] = vectors[0]
    data = rng.normal(size=(2, 300))

    def apply(shards):
        combined = np.einsum("bsa,bsan->sn", np.concatenate(shards), vectors)
        return np.split(np.einsum("bsan,sn->bsa", vectors, combined), [1])

    target = np.split(np.einsum("bsan,sn->bsa", vectors, data), [1])
    shards, history = conjugate_gradients.solve(apply, target, tolerance=1e-9, max_iterations=60)
    amounts = np.concatenate(shards)
    assert history[-1] <= 1e-9
    for system in range(2):
        matrix = vectors[:, system].reshape(36, 300).T
        expected = matrix @ np.linalg.lstsq(matrix, data[system], rcond=1e-10)[0]
        np.testing.assert_allclose(matrix @ amounts[:, system].ravel(), expected, atol=1e-7)


@given(st.integers(0, 1000), st.sampled_from([0.05, 1e-9]))
def test_damped_conjugate_gradients_leave_the_residual_that_they_report(seed, tolerance):
    rng = np.random.default_rng(seed)
    vectors, roots = rng.normal(size=(12, 8)) / np.sqrt(8), rng.normal(size=(4, 3, 3))
    gram, target = vectors @ vectors.T, vectors @ rng.normal(size=8)
    damping = (roots @ roots.swapaxes(1, 2) + 0.1 * np.eye(3)) * 10 ** rng.uniform(-1, 1, (4, 1, 1))
    diagonal = rng.uniform(1, 3, (4, 1, 3))
    blocks = conjugate_gradients.packed(np.linalg.inv(np.eye(3) * diagonal + damping))
    (amounts,), history = conjugate_gradients.solve(
        lambda shards: [(gram @ shards[0].ravel()).reshape(4, 1, 3)],
        [target.reshape(4, 1, 3)],
        tolerance=tolerance,
        max_iterations=30,
        damping=conjugate_gradients.Damping([blocks], [diagonal]),
    )
    left = target - (gram + block_diag(*damping)) @ amounts.ravel()
    scale = min(np.linalg.norm(target), np.sqrt(12))
    assert np.linalg.norm(left) / scale == pytest.approx(history[-1], abs=1e-12)
    assert history[-1] <= tolerance


def measured_damping(gram, target, alone, shared):
    """For a dense UᵀU, which all channels share, and the packed blocks (1 + D)⁻¹ `alone`."""

    def apply(amounts):
        return np.einsum("aubv,b...v->a...u", gram, amounts)

    trial = preconditioner.trial_amounts(preconditioner.trial_powers(target), target, alone)
    diagonal = preconditioner.crowdedness(shared, trial, apply(trial), alone)
    blocks = preconditioner.crowded_blocks(alone, diagonal)
    return lambda shards: [apply(*shards)], conjugate_gradients.Damping([blocks], [diagonal])


def test_a_line_that_is_repeated_counts_as_so_many_neighbours():
    """Three binaries have one main line, two have one further line, and the last has none."""
    vectors = np.eye(20).reshape(4, 5, 20)
    vectors[1:3, :3], vectors[1, 3:], vectors[3, 3:] = vectors[0, :3], vectors[0, 3:], 0
    data = np.random.default_rng(0).normal(size=(2, 2, 3, 20))
    alone = np.tile(conjugate_gradients.packed(0.9 * np.eye(5)), (4, 2, 2, 1))
    gram = np.einsum("aun,bvn->aubv", vectors, vectors)
    _, damping = measured_damping(gram, np.einsum("bvn,...n->b...v", vectors, data), alone, 3)
    expected = np.repeat([[2.7, 1.8], [2.7, 1.8], [2.7, 1], [1, 1]], [3, 2], axis=1)
    np.testing.assert_allclose(damping.diagonal[0].squeeze(), expected)


def test_the_preconditioner_levels_a_crowded_corner_and_keeps_the_solution():
    """Binary i of n lies in the first (i/n)² of the data, so that the first ones crowd."""
    rng, count, size = np.random.default_rng(0), 200, 4000
    reach = np.arange(size) < 4 + size * (np.arange(count)[:, None, None] / count) ** 2
    columns = (rng.normal(size=(count, 3, size)) * reach).swapaxes(1, 2)
    vectors = np.linalg.qr(columns).Q.swapaxes(1, 2)
    gram = np.tensordot(vectors, vectors, (2, 2))
    target = np.einsum("bvn,...n->b...v", vectors, rng.normal(size=(2, 2, 2, size)))
    roots = rng.normal(size=(count, 3, 3))
    blocks = 0.05 * roots @ roots.swapaxes(1, 2) + 0.015 * np.eye(3)
    alone = conjugate_gradients.packed(np.linalg.inv(np.eye(3) + blocks))[:, None, None]
    alone = np.tile(alone, (1, 2, 2, 1))
    apply, measured = measured_damping(gram, target, alone, 3)
    matrix = gram.reshape(3 * count, -1) + block_diag(*blocks)

    def largest_eigenvalue(inverses):
        root = np.linalg.cholesky(block_diag(*conjugate_gradients.unpacked(inverses[:, 0, 0])))
        return np.linalg.eigvalsh(root.T @ matrix @ root)[-1]

    # Marchenko and Pastur's (1 + √y)²/(1 + y) for y neighbours is at most 2, beside its scatter.
    assert largest_eigenvalue(measured.blocks[0]) < 3 < largest_eigenvalue(alone) / 2
    options = {"tolerance": 1e-8, "max_iterations": 200, "damping": measured}
    (amounts,), _ = conjugate_gradients.solve(apply, [target], **options)
    expected = np.linalg.solve(matrix, target[:, 0, 0, 0].ravel())
    np.testing.assert_allclose(amounts[:, 0, 0, 0].ravel(), expected, atol=1e-5)


def test_conjugate_gradients_fail_loudly_when_they_stall():
    rng = np.random.default_rng(0)
    with pytest.raises(RunError, match="stalled"):
        conjugate_gradients.solve(
            lambda x: [rng.normal(size=x[0].shape)],
            [np.ones((5, 1, 9))],
            tolerance=1e-6,
            max_iterations=500,
        )


def test_fifty_digits_invert_what_doubles_cannot():
    """The Pascal matrix is LLᵀ with binomial L, and its inverse is known in integers."""
    mp = precise.context()
    factor = pascal(20, kind="upper").astype(float)
    assert np.linalg.cond(factor) ** 2 > 1e20
    inverse = precise.invert_from_factor(mp, precise.columns(mp, factor))
    expected = invpascal(20).astype(float)
    np.testing.assert_allclose(np.array(inverse.covariance, dtype=float), expected, rtol=1e-15)
    assert 0 < inverse.error < 1e-30
