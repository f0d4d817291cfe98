import errno
import runpy

import numba
from numba.core import caching

SOURCE = """
from bbo_dask.numerics.compilation import compiled

@compiled
def double(x):
    return 2 * x
"""


def kernel(folder, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (folder / "kernel.py").write_text(SOURCE)
    return runpy.run_path(str(folder / "kernel.py"))["double"]


def test_kernels_are_cached_beside_their_source(tmp_path, monkeypatch):
    assert kernel(tmp_path, monkeypatch)(2) == 4
    assert list(tmp_path.glob("__pycache__/*.nbc"))


def test_kernels_run_where_neither_install_nor_home_can_be_written(tmp_path, monkeypatch):
    # Files in the folders' places stop even root.
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    double = kernel(tmp_path, monkeypatch)
    assert double(2) == 4
    assert double.stats.cache_path is None


def test_kernels_run_on_a_full_disk(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(caching.IndexDataCacheFile, "save", full)
    assert kernel(tmp_path, monkeypatch)(2) == 4


def test_a_change_in_another_file_renews_a_kernel(tmp_path, monkeypatch):
    def hits():
        double = runpy.run_path(str(tmp_path / "kernel.py"), run_name=__name__)["double"]
        assert double(2) == 4
        return sum(double.stats.cache_hits.values())

    kernel(tmp_path, monkeypatch)
    assert [hits(), hits()] == [0, 1]
    monkeypatch.setattr("bbo_dask.numerics.compilation.physics_checksum", lambda: 0)
    assert hits() == 0
