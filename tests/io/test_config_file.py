from pathlib import Path

import pytest

from bbo_dask.config import Config
from bbo_dask.errors import InputError
from bbo_dask.io.config_file import load_config

CLEAN = 'seed = 3  # für BBO\n[background]\nomega = 1e-16\n[fit]\nmethod = "refined"\n'
EXPECTED = Config(seed=3, background={"omega": 1e-16}, fit={"method": "refined"})


def load(folder, content, *overrides):
    path = folder / "config.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(path, overrides)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(" ", "\u00a0").replace("-", "−"),
        f"```toml\n{CLEAN}```\n",
    ],
    ids=range(9),
)
def test_a_file_as_people_save_it(content, tmp_path):
    assert load(tmp_path, content) == EXPECTED


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"refined"', "“refined”", "line 5: .*straight quotes"),
        ('"refined"', "refined", "line 5: .*in quotes"),
        ('"refined"', "True", "line 5: .*lower case"),
        ("1e-16", "0,5", "line 3: .*with a point"),
        ("1e-16", ".5", "line 3: .*both sides"),
        ("seed = 3", "seed: 3", "line 1: .*key = value"),
        ("[fit]", "[background]", "line 4: .*once"),
        ("omega", "omgea", "did you mean 'background.omega'"),
        ("1e-16", "-1", "background.omega"),
        ("seed = 3", "foreground.catalog = 3", "path in quotes"),
        ("seed = 3", "seed = " + "[" * 5000, "too deeply"),
        ("seed = 3", "#" * 1_000_000, "over 1 MB"),
    ],
    ids=range(12),
)
def test_a_bad_file_is_named_with_its_cause(old, new, message, tmp_path):
    with pytest.raises(InputError, match=rf"config\.toml.*{message}"):
        load(tmp_path, CLEAN.replace(old, new))


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"nowhere\.toml does not exist"):
        load_config(tmp_path / "nowhere.toml")


@pytest.mark.parametrize(
    "written", ['"data/new.csv"', r'"data\new.csv"', r'"data\\new.csv"', r"'.\data\new.csv'"]
)
def test_a_catalog_is_relative_to_the_file_that_names_it(written, tmp_path):
    config = load(tmp_path, f"[foreground]\ncatalog = {written}\n")
    assert Path(config.foreground.catalog) == tmp_path / "data" / "new.csv"


def test_a_path_that_is_not_utf8_is_refused(tmp_path):
    with pytest.raises(InputError, match="save the file as UTF-8"):
        load(tmp_path, 'foreground.catalog = "Prieß.csv"'.encode("cp1252"))


@pytest.mark.parametrize(
    ("override", "value"),
    [
        ("observation.duration=1e4", 1e4),
        ("observation.taper = .1", 0.1),
        ("foreground.count=1e5", 100_000),
        ("foreground.count=none", None),
        ("fit.method=linear", "linear"),
        ("fit.method='linear'", "linear"),
        ("fit.include_background=false", False),
        ("correlation.band=0.1,0.4", (0.1, 0.4)),
        ("correlation.band=[.1, 0.4]", (0.1, 0.4)),
        ("sweep.omega=0", (0.0,)),
        ("sweep.omega=[]", ()),
        ("foreground.catalog=2024", "2024"),
        ("foreground.catalog=z=1,a\\n.csv", "z=1,a\\n.csv"),
    ],
)
def test_an_override_changes_its_key_alone(override, value, tmp_path):
    section, key = override.split("=")[0].strip().split(".")
    config = load(tmp_path, CLEAN, override)
    assert getattr(getattr(config, section), key) == value
    assert (config.seed, config.background.omega) == (3, 1e-16)


def test_the_last_override_wins_and_none_are_needed():
    assert load_config(None, ["seed=1", "seed=2"]).seed == 2
    assert load_config() == Config()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("seed", "section.key=value"),
        ("seed=", "section.key=value"),
        ("taper=0", "did you mean 'observation.taper'"),
        ("observation.taper=0,5", "observation.taper"),
        ("observation.duration=nan", "observation.duration"),
        ("seed=1\nother=2", "seed"),
    ],
)
def test_a_bad_override(override, message):
    with pytest.raises(InputError, match=message):
        load_config(None, [override])
