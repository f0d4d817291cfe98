"""Every binary of a long fit converges, and the slow ones cost no passes over the others."""

from itertools import repeat

import numpy as np
from catalogs import binary, catalog

from bbo_dask import Config
from bbo_dask.analysis.fit import joint_fit
from bbo_dask.analysis.fit.gradient import GRADIENT
from bbo_dask.analysis.fit.iterate import Iterate
from bbo_dask.api import planning
from bbo_dask.api.inputs import Inputs
from bbo_dask.graph import pipeline
from bbo_dask.graph.data import simulated
from bbo_dask.graph.fit.track_fit import _ChunkPasses
from bbo_dask.graph.runners import Eager


def problem_of(rows, duration, **changes):
    config = Config(observation={"duration": duration, "taper": 0}, fit={"method": "refined"})
    config = config.updated({"foreground.catalog": catalog(*rows), **changes})
    experiment, runner = planning.experiment(Inputs.read(config)), Eager()
    precomputed = pipeline.precompute(runner, experiment.plan)
    (data,) = simulated.realization(runner, experiment, None, 0, [0.0])
    return _ChunkPasses(experiment.plan.representation, data, runner, precomputed).problem()


def whitened_gradients(problem, fitted):
    """Each binary's ⟨r|∂h⟩, in σ."""
    states = map(Iterate.begin, repeat(False), problem.start, problem.factor)
    pairs = zip(states, problem.measure(fitted), strict=True)
    return np.concatenate([np.einsum("bij,bi->bj", s.unwhiten, m[:, GRADIENT]) for s, m in pairs])


def test_stragglers_settle_in_passes_of_their_own(monkeypatch):
    monkeypatch.setattr("bbo_dask.graph.exchange._FEWEST_BINARIES", 20)
    monkeypatch.setattr(joint_fit, "LONGEST_STEP", 2.5)  # as if among 16 times as many
    lone = [binary(f, luminosity_distance=100.0) for f in np.linspace(0.21, 0.49, 30)]
    # Triplets hold each other up for many passes.
    close = [binary(0.3005 + 1.5e-5 * n, psi=n, luminosity_distance=100.0) for n in range(3)]
    problem = problem_of(lone + close, 2e4, **{"projection.chunk_duration": 1e4})
    seen = []
    problem = problem._replace(observe=lambda state, stragglers: seen.append(stragglers))
    fitted, convergence, _ = joint_fit.refined_fit(problem, tolerance=0.02, max_iterations=50)
    assert 0 < max(seen) <= 3 and convergence.largest_step <= 0.05

    together, slow, _ = joint_fit.refined_fit(
        problem._replace(freeze=None), tolerance=0.02, max_iterations=50
    )
    assert convergence.iterations < slow.iterations
    apart = whitened_gradients(problem, fitted) - whitened_gradients(problem, together)
    assert np.linalg.norm(apart, axis=1).max() < 2 * 0.05


def test_a_loud_mixed_pair_returns_along_its_curved_valley(monkeypatch):
    """Its neighbours' first errors throw it so far in η. An old Fisher block then diverges."""
    place = {"ecliptic_latitude": -1.28, "ecliptic_longitude": 1.86, "coalescence_time": 4e6}
    row = binary(mass_1=7.57, mass_2=1.81, luminosity_distance=1250.0, iota=0.23, **place)
    effects = {f"waveform.{name}": True for name in ("spins", "eccentricity", "harmonics")}
    extras = {"chi_1": 0.11, "chi_2": 0.0, "eccentricity": 1e-4}
    problem = problem_of([row | extras], 4e6, **effects)
    state = Iterate.begin(False, problem.start[0], problem.factor[0])
    along = state.unwhiten[:, 8] / np.linalg.norm(state.unwhiten[:, 8])

    def steps(count):
        iterates, size = [state._replace(position=3 * along)], np.inf
        for _ in range(count):
            last = joint_fit._pass(problem, iterates, 0.1)
            yield last.rms
            iterates, size = joint_fit._mixed(problem.shards, last.iterates, last.mixing, size)

    assert np.all(np.diff(renewed := list(steps(5))) < 0) and renewed[-1] < 0.1
    monkeypatch.setattr("bbo_dask.analysis.fit.iterate._VALLEY_DRIFT", np.inf)
    assert list(steps(2))[-1] > 10
