"""candidates.nc, and the same as a table and in a few numbers."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr

from bbo_dask.io.atomic import write_text
from bbo_dask.io.catalogs.hdf5 import open_hdf5
from bbo_dask.io.catalogs.stored import as_text
from bbo_dask.io.netcdf import write_netcdf

CANDIDATES_FILE = "candidates.nc"


def search_warnings(catalog: Any) -> list[str]:
    """What a search has said, if a catalog that `read_catalog` could read is its result."""
    attributes = catalog.attrs if isinstance(catalog, xr.Dataset | xr.DataTree) else {}
    if isinstance(catalog, str | os.PathLike):
        import h5py  # slow to import, and workers read no files

        if h5py.is_hdf5(path := Path(catalog).expanduser()):
            # A foreign file's attributes may be unreadable.
            with suppress(OSError), open_hdf5(path) as file:
                attributes = {name: file.attrs.get(name, "") for name in ("kind", "warnings")}
    if as_text(attributes.get("kind")) != "search":
        return []
    return as_text(attributes.get("warnings", "")).splitlines()


def write_candidates(folder: Path, candidates: xr.Dataset) -> None:
    """candidates.nc comes last, since it marks the search as finished."""
    attributes = candidates.attrs
    summary = {
        "n_candidates": candidates.sizes["binary"],
        **{name: attributes[name] for name in ("frequencies", "templates", "rounds")},
        "warnings": attributes.get("warnings", "").splitlines(),
        **{name: attributes[name] for name in ("bbo_dask_version", "format_version")},
        "config": json.loads(attributes["config"]),
    }
    # All digits: the phase is referred to coalescence, millions of cycles away.
    write_text(folder / "candidates.csv", candidates.to_pandas().to_csv(index=False))
    write_text(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
    write_netcdf(folder / CANDIDATES_FILE, candidates)
