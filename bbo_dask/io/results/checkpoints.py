"""The finished stages of a long run, and a recent pass of its solver, from which it resumes."""

import logging
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from bbo_dask._version import __version__
from bbo_dask.io.netcdf import FORMAT_VERSION, read_netcdf, write_netcdf
from bbo_dask.numerics.shards import Arrays

# How the names of the files begin.
KINDS = ("data", "search", "survey", "fit", "projection", "pass-fit", "pass-projection")


def _read(path: Path, stage: Path) -> Arrays:
    stored = read_netcdf(path, f"Remove {stage}, and its stage is computed again.")
    return {str(key): each.to_numpy() for key, each in stored.data_vars.items()}


def _pass_part(stage: str, number: int | str, index: int | str) -> str:
    return f"pass-{stage}-step{number}-part{index}"


class Checkpoints:
    """Named sets of arrays under `folder`/stages. Without a folder, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder and folder / "stages"

    @property
    def are_kept(self) -> bool:
        return self._folder is not None

    def path(self, name: str) -> Path | None:
        """Where a stage that writes its own file belongs."""
        return self._folder and self._folder / f"{name}.nc"

    def get(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """The stored stage, or else its result, stored before it is returned."""
        if (stored := self.find(name)) is not None:
            logging.getLogger("bbo_dask").info("Resuming: stage %s is finished", name)
            return stored
        self.put(name, arrays := compute())
        if self._folder is not None:
            (self._folder / f"pass-{name}.nc").unlink(missing_ok=True)
            self._keep_only(name, [])
        return arrays

    def find(self, name: str) -> Arrays | None:
        if self._folder is None or not (path := self._folder / f"{name}.nc").exists():
            return None
        stored = _read(path, path)
        files = [self._folder / f"{name}-part{i}.nc" for i in range(stored.pop("parts", 0))]
        if not all(file.exists() for file in files):
            return None  # as after an interrupted copy of the folder
        parts = [_read(file, path) for file in files]
        for key in parts[0] if parts else ():
            stored[key] = np.concatenate([part[key] for part in parts])
        return stored

    def put_parts(self, name: str, parts: Iterable[Callable[[], Arrays]]) -> Arrays:
        """Store a stage's large arrays piece by piece, so that they are never here all at once.

        Returns what the stage must hold for `get` to join them.
        """
        if self._folder is None:
            return {}
        count = 0
        for count, fetch in enumerate(parts, 1):
            self.put(f"{name}-part{count - 1}", fetch())
        return {"parts": np.array(count)}

    def find_pass(self, name: str) -> tuple[int, Arrays, Iterator[Arrays]] | None:
        """What `put_pass` last stored of an unfinished stage. The parts are read one by one."""
        if self._folder is None or not (path := self._folder / f"pass-{name}.nc").exists():
            return None
        figures = _read(path, path)
        number, count = (int(figures.pop(key)) for key in ("number", "parts"))
        files = [self._folder / f"{_pass_part(name, number, i)}.nc" for i in range(count)]
        if not all(file.exists() for file in files):
            return None
        return number, figures, (_read(file, path) for file in files)

    def put_pass(self, name: str, number: int, figures: Arrays, parts: Iterable[Arrays]) -> None:
        """Store a solver's state after its iteration `number`, until `get` has the whole stage.

        The earlier state stays valid until this one is complete.
        """
        names: list[str] = []
        for index, part in enumerate(parts):
            names.append(_pass_part(name, number, index))
            self.put(names[-1], part)
        self.put(
            f"pass-{name}", figures | {"number": np.array(number), "parts": np.array(len(names))}
        )
        self._keep_only(name, names)

    def _keep_only(self, name: str, parts: list[str]) -> None:
        for path in self._folder.glob(f"{_pass_part(name, '*', '*')}.nc") if self._folder else ():
            if path.stem not in parts:
                path.unlink()

    def put(self, name: str, arrays: Arrays) -> None:
        """Store a stage, in the place of any earlier one of that name."""
        if self._folder is None:
            return
        variables = {
            key: ([f"{key}_{axis}" for axis in range(np.ndim(each))], each)
            for key, each in arrays.items()
        }
        attributes = {"bbo_dask_version": __version__, "format_version": FORMAT_VERSION}
        write_netcdf(self._folder / f"{name}.nc", xr.Dataset(variables, attrs=attributes))

    def discard(self, pattern: str = "*") -> None:
        """Remove the stages whose names match, once what they led to is stored."""
        if self._folder is None or not self._folder.is_dir():
            return
        for kind in KINDS:
            for path in self._folder.glob(f"{kind}-{pattern}.nc"):
                path.unlink()
        if not any(self._folder.iterdir()):
            self._folder.rmdir()
