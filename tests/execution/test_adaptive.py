"""Clusters that have no worker until a task waits for one."""

import time
from pathlib import Path

import dask
import pytest
import xarray as xr
from clusters import in_this_process, wait_until
from distributed import get_worker
from distributed.deploy import Adaptive

import bbo_dask
from bbo_dask.execution.budget import Budget
from bbo_dask.execution.clients import connect
from bbo_dask.execution.placement import Placement
from bbo_dask.execution.submission import stream

CATALOG = Path(__file__).parents[2] / "workflows" / "catalogs" / "native.csv"
SHORT = bbo_dask.Config().updated({"observation.duration": 1e4, "foreground.count": 2})
TRACKS = SHORT.updated({"observation.duration": 1.2e5, "projection.representation": "tracks"})
COMMANDS = {
    "run": lambda client: bbo_dask.run(SHORT, client).dataset,
    "tracks": lambda client: bbo_dask.run(TRACKS, client).dataset,
    "sweep": lambda client: bbo_dask.sweep(SHORT, client, omega=1e-15, realizations=2),
    "fisher": lambda client: bbo_dask.fisher(CATALOG, SHORT, client),
    "sensitivity": lambda client: bbo_dask.sensitivity(SHORT, client),
}


@pytest.fixture
def empty():
    with (
        dask.config.set({"bbo-dask.worker-timeout": "20s"}),
        in_this_process(0, memory_limit=2**40) as client,
    ):
        yield client


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_starts_its_first_worker(command, empty, client):
    empty.cluster.adapt(minimum=0, maximum=1, interval="20ms", wait_count=1)
    xr.testing.assert_allclose(COMMANDS[command](empty), COMMANDS[command](client), 1e-12, 0)
    wait_until(lambda: not empty.cluster.scheduler.workers)


def test_memory_is_checked_on_a_cluster_that_adapts_out_of_sight(empty):
    adaptive = Adaptive(empty.cluster, minimum=0, maximum=1, interval="20ms", wait_count=1)
    with pytest.raises(bbo_dask.InputError, match="memory on each worker"):  # noqa: SIM117
        with Placement(empty).connect(Budget(1, 2**41, 0, "do less")):
            pass
    adaptive.stop()


def test_a_stream_shows_enough_work_for_the_cluster_to_grow(empty):
    def work(_):
        time.sleep(0.02)
        return get_worker().name

    # In proportion, tasks of half a second under dask's own target of 5 s.
    empty.cluster.adapt(minimum=0, maximum=2, interval="20ms", target_duration="200ms")
    with dask.config.set({"distributed.scheduler.unknown-task-duration": "20ms"}), connect(empty):
        empty.submit(work, -1).result()
        tasks = (lambda i=i: empty.submit(work, i) for i in range(100))
        assert len(set(stream(empty, tasks, 100, "", False))) > 1
