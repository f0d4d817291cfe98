"""candidates.nc, and the same as a table and in a few numbers."""

import json
from pathlib import Path

import xarray as xr

from bbo_dask.io.atomic import write_text
from bbo_dask.io.netcdf import read_netcdf, write_netcdf
from bbo_dask.io.results.companions import restore
from bbo_dask.variables.search import MISSED_ATTRIBUTES

CANDIDATES_FILE = "candidates.nc"


def _texts(candidates: xr.Dataset) -> dict[str, str]:
    """The contents of the files beside candidates.nc, by name."""
    attributes = candidates.attrs
    summary = {
        "n_candidates": candidates.sizes["binary"],
        **{name: attributes[name] for name in ("frequencies", "templates", "rounds")},
        **{name: attributes[name] for name in MISSED_ATTRIBUTES if name in attributes},
        "warnings": attributes.get("warnings", "").splitlines(),
        **{name: attributes[name] for name in ("bbo_dask_version", "format_version")},
        "config": json.loads(attributes["config"]),
    }
    return {
        # All digits: the phase is referred to coalescence, millions of cycles away.
        "candidates.csv": candidates.to_pandas().to_csv(index=False),
        # Numbers that were read from a file are numpy's.
        "summary.json": json.dumps(summary, indent=2, default=lambda each: each.tolist()) + "\n",
    }


def write_candidates(folder: Path, candidates: xr.Dataset) -> None:
    """candidates.nc comes last, since it marks the search as finished."""
    for name, text in _texts(candidates).items():
        write_text(folder / name, text)
    write_netcdf(folder / CANDIDATES_FILE, candidates)


def read_candidates(folder: Path) -> xr.Dataset:
    """A finished search. Its table and summary are restored if they are missing or cut short."""
    candidates = read_netcdf(folder / CANDIDATES_FILE).to_dataset()
    for name, text in _texts(candidates).items():
        restore(folder / name, text)
    return candidates
