"""Solvers that are interrupted, lose a worker or work from disk, against those that run through."""

from collections import Counter
from functools import partial

import numpy as np
import pytest
import xarray as xr
from catalogs import binary, catalog
from clusters import in_this_process

from bbo_dask import Config, RunError, analyze, run, simulate
from bbo_dask.analysis.representations import tracks as kernels
from bbo_dask.errors import LostWorkError
from bbo_dask.graph.exchange import Exchange
from bbo_dask.graph.journal import StageJournal
from bbo_dask.graph.runners import Eager
from bbo_dask.io.results.checkpoints import Checkpoints
from bbo_dask.numerics.shards import Snapshot

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROWS = [
    binary(0.2 + 0.01 * f, ecliptic_latitude=np.arcsin(2 * z - 1), ecliptic_longitude=6.28 * x)
    | {"luminosity_distance": 100.0, "psi": 3 * y}
    for f, x, y, z in np.random.default_rng(1).random((24, 4))
]
CROWD = Config(
    observation={"duration": 2e4, "taper": 0.1, "sample_rate": 1.0},
    foreground={"catalog": catalog(*ROWS)},
    correlation={"band": (0.2, 0.23)},
    projection={"representation": "tracks", "chunk_duration": 1e4, "tolerance": 0.02},
    fit={"method": "refined", "tolerance": 0.1},
)


@pytest.fixture(autouse=True)
def every_pass_is_stored(monkeypatch):
    monkeypatch.setattr("bbo_dask.graph.exchange._FEWEST_BINARIES", 12)
    monkeypatch.setattr("bbo_dask.graph.journal._SHORTEST_WAIT", 0)
    monkeypatch.setattr("bbo_dask.graph.journal._WAIT_PER_COST", 0)


@pytest.fixture(scope="module")
def threads():
    """Workers in this process, which a test may remove."""
    with in_this_process(2) as client:
        yield client


@pytest.fixture
def passes(monkeypatch):
    """The passes so far by their descriptions, and what happens once at the start of one."""
    made, events, summed = Counter(), {}, Exchange.summed

    def watched(self, name, description, *arguments):
        events.pop(description, lambda: None)()
        made[description] += 1
        return summed(self, name, description, *arguments)

    monkeypatch.setattr(Exchange, "summed", watched)
    return made, events


def interrupt():
    raise KeyboardInterrupt


def test_interrupted_solvers_go_on_from_their_last_pass(threads, passes, tmp_path):
    (made, events), out = passes, tmp_path / "out"
    simulate(CROWD, out=tmp_path / "data")
    analysis = partial(analyze, tmp_path / "data", catalog(*ROWS), CROWD, threads)
    expected, straight = analysis(), made.copy()
    made.clear()
    for description in ("Fit, pass 3", "Projection, pass 4"):
        events[description] = interrupt
        with pytest.raises(KeyboardInterrupt):
            analysis(out=out)
        assert len(list(out.glob("stages/pass-*"))) == 3  # one pass, in two shards
    xr.testing.assert_equal(analysis(out=out), expected)
    assert made - straight == {"Projection, data": 1, "Projection, crowding": 1}
    assert not (out / "stages").exists()


def test_more_iterations_go_on_where_too_few_ended_and_overwriting_does_not(
    threads, passes, tmp_path
):
    made, few = passes[0], CROWD.updated({"fit.max_iterations": 2})
    for config, overwrite in [(few.updated({"seed": 7}), False), (few, True)]:
        with pytest.raises(RunError, match="after 2 iterations"):
            run(config, threads, out=tmp_path, overwrite=overwrite)
    with pytest.raises(RunError, match="after 3 iterations"):
        run(CROWD.updated({"fit.max_iterations": 3}), threads, out=tmp_path, overwrite=True)
    assert made == {"Fit, pass 1": 2, "Fit, pass 2": 2, "Fit, pass 3": 1}


def test_workers_that_keep_nothing_in_memory_give_the_same_digits(threads, monkeypatch):
    expected, stores = run(CROWD, threads), [w.data for w in threads.cluster.workers.values()]
    for store in stores:
        monkeypatch.setattr(store.fast, "n", 0)  # the bytes that dask keeps in memory
    xr.testing.assert_equal(run(CROWD, threads), expected)
    assert sum(store.cumulative_metrics["disk-read", "count"] for store in stores) > 100


def test_a_lost_worker_costs_one_pass(threads, passes, tmp_path, monkeypatch):
    cluster, calls = threads.cluster, []

    def lose_worker():
        holders = {a: n for a, n in threads.has_what().items() if any(map(is_state, n))}
        cluster.sync(cluster.scheduler.remove_worker, min(holders), stimulus_id="test")
        cluster.scale(len(cluster.worker_spec) + 1)

    def is_state(key):
        return str(key).startswith(("Iterate", "_State"))

    for name in ("measure", "normal_products"):
        kernel = getattr(kernels, name)
        monkeypatch.setattr(kernels, name, lambda *a, f=kernel: calls.append(f) or f(*a))
    expected, straight = run(CROWD, threads), Counter(calls)
    calls.clear()
    passes[1].update(dict.fromkeys(["Fit, pass 4", "Projection, pass 5"], lose_worker))
    xr.testing.assert_equal(run(CROWD, threads, out=tmp_path), expected)
    assert not passes[1]
    # In each of two chunks, at most the pass that was under way and that of the crowding.
    assert all(count <= 2 * 2 for count in (Counter(calls) - straight).values())


def test_a_solver_gives_up_after_three_losses_with_no_pass_between_them(tmp_path):
    journal, attempts = StageJournal(Eager(None, Checkpoints(tmp_path)), "fit-0"), []

    def stage():
        attempts.append(journal.passes)
        if journal.passes < 4:
            journal.note(Snapshot(journal.passes + 1, {}, []))
        raise LostWorkError

    with pytest.raises(LostWorkError):
        journal.recovering(stage)
    assert attempts == [0, 1, 2, 3, 4, 4]
