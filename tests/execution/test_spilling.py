"""Jobs that hold more than the memory: the check before them, and the sizes that dask goes by."""

import pickle
from types import SimpleNamespace

import dask
import pytest
from catalogs import experiment_of
from dask.sizeof import sizeof

from bbo_dask import Config, InputError
from bbo_dask.execution import placement, spilling
from bbo_dask.execution.budget import Budget
from bbo_dask.execution.placement import Placement
from bbo_dask.graph import pipeline
from bbo_dask.graph.data import simulated
from bbo_dask.graph.runners import Eager

GIB = 2**30
LARGE = Budget(1, GIB, 26 * GIB, "do less", spills=True, driver_bytes=2 * GIB)


@pytest.fixture
def machine(monkeypatch):
    """12 GiB of memory, and a disk whose `free` bytes and file system a test may set."""
    disk = SimpleNamespace(free=100 * GIB, mountpoint=str(spilling.spill_folder()), fstype="ext4")
    root = SimpleNamespace(mountpoint="/", fstype="ext4")
    monkeypatch.setattr(placement, "MEMORY_LIMIT", 12 * GIB)
    monkeypatch.setattr(spilling.shutil, "disk_usage", lambda folder: disk)
    monkeypatch.setattr(spilling.psutil, "disk_partitions", lambda all: [root, disk])
    return disk


def test_a_job_larger_than_the_memory_is_accepted_and_says_what_goes_to_disk(machine):
    local = Placement(workers=1)
    local.check(LARGE)
    assert "Disk: about 22.00 GiB" in local.preview(LARGE)
    assert "Disk" not in local.preview(LARGE._replace(held_bytes=3 * GIB))
    with dask.config.set({spilling.TARGET_KEY: 0.5}):
        assert "Disk: about 20.00 GiB" in local.preview(LARGE)
    with pytest.raises(InputError, match=r"29\.00 GiB of memory in all"):
        local.check(LARGE._replace(spills=False))


@pytest.mark.parametrize("fault", [{"free": 16 * GIB}, {"fstype": "tmpfs"}])
def test_it_is_refused_without_a_disk(machine, fault):
    vars(machine).update(fault)
    with pytest.raises(InputError, match=r"17\.00 GiB of disk .* DASK_TEMPORARY_DIRECTORY"):
        Placement(workers=1).check(LARGE)
    Placement(workers=1).check(LARGE._replace(held_bytes=8 * GIB))


def test_dask_knows_the_size_of_tracks_and_vectors_once_they_have_been_used():
    held = []

    class Watching(Eager):
        def submit(self, name, *call):
            result = super().submit(name, *call)
            if name in ("tracks", "tangents"):
                held.append((result, sizeof(result)))
            return result

    config = Config(
        observation={"duration": 1e5, "taper": 0},
        foreground={"population": "cosmological", "count": 100},
        projection={"representation": "tracks"},
    )
    runner, experiment = Watching(), experiment_of(config)
    (data,) = simulated.realization(runner, experiment, None, 0, [0.0])
    pipeline.analysis(runner, experiment.plan, experiment.precompute(runner), data)
    assert len(held) == 2
    for value, size in held:
        assert size == pytest.approx(len(pickle.dumps(value)), rel=0.1)
