import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

import bbo_dask

WORKFLOWS = Path(__file__).parents[2] / "workflows"


@pytest.fixture(scope="module")
def script():
    return SimpleNamespace(**runpy.run_path(str(WORKFLOWS / "reproduce_paper.py")))


def test_index_maps_the_paper_and_holds_both_tables(script, client, tmp_path):
    config = bbo_dask.Config(observation={"duration": 1e3}, foreground={"count": 0})
    binary = bbo_dask.fisher(WORKFLOWS / "catalogs" / "binary_057hz.csv")
    sweep = bbo_dask.sweep(config, client, duration=[1e3, 2e3], realizations=2)
    results = {
        "run": bbo_dask.run(config, client),
        "table": sweep,
        "binary": binary,
        "population": binary.assign(information_lost=0.125),
    }
    page = script.write_index(tmp_path, results).read_text(encoding="utf-8")
    listed = map(int, re.findall(r"<td>Figure (\d+)", page))
    assert list(listed) == [5, 6, 7, 8, 9, 10, 12, 13, 14, 15]
    assert "= 0.125." in page

    correlations = pd.read_csv(tmp_path / script.TABLE_1, index_col=0)
    assert correlations.loc["total_mass", "reduced_mass"] < -0.999
    assert f"{correlations.loc['luminosity_distance', 'iota']:.4f}" in page
    scaling = pd.read_csv(tmp_path / script.TABLE_2, index_col=0)
    means = sweep["c_total"][0].mean("realization").values
    assert scaling["c_total_mean"].tolist() == pytest.approx(means)
    assert f"{means[1]:.2f}" in page
    script.refuse_foreign(tmp_path)


@pytest.mark.parametrize("name", ["index.html", "table_1_correlations.csv"])
def test_a_users_file_is_not_replaced(script, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(bbo_dask.InputError, match=name):
        script.refuse_foreign(tmp_path)
