"""What `--overwrite` may remove from an output folder: the files that bbo-dask wrote there.

`claim`, in folder.py, has the new result made in a subfolder, and swaps it in once it is whole.
"""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bbo_dask.config import TABLE_KEYS, Config, value_of
from bbo_dask.errors import InputError
from bbo_dask.io.results.checkpoints import KINDS

STAGING = "bbo-dask.new"

_DIGEST = "[0-9a-f]" * 12
_STAGES = [f"stages/{stage}-*.nc" for stage in KINDS]
_CELLS = [f"sweep-cells/cells-{_DIGEST}.nc", *_STAGES]
# What each command writes. The first file is its result proper.
WRITTEN = {
    "run": ["result.nc", "summary.json", *_STAGES],
    "analyze": ["result.nc", "summary.json", "candidates.nc", *_STAGES],
    "search": ["candidates.nc", "candidates.csv", "summary.json", *_STAGES],
    "simulate": ["data.nc", "truth.nc"],
    "fisher": ["fisher.nc", "fisher.csv"],
    "sweep": [
        *("sweep.nc", "sweep.csv", "summary.json", *_CELLS),
        *(f"sweep-variants/{_DIGEST}/{pattern}" for pattern in _CELLS),
    ],
    "sensitivity": [
        *("sensitivity.nc", "sensitivity.csv", "sensitivity.scan.csv", "summary.json"),
        f"sensitivity-variants/{_DIGEST}.nc",
    ],
}
_REPORT_MARK = b"bbo-dask report"  # in the metadata of every page and figure
_SPECTRUM_FIGURE = "power_law_integrated"  # `sensitivity` draws it without a page


@dataclass(frozen=True)
class Overwrite(os.PathLike[str]):
    """The path of an output folder whose result may be replaced, and what the command reads."""

    folder: Path
    inputs: tuple[Path, ...]

    def __fspath__(self) -> str:
        return str(self.folder)

    def refuse_inputs(self, files: Iterable[Path]) -> None:
        """Raise if the command reads one of `files`, by its own name or by its folder's."""
        inputs = [each for each in self.inputs if os.path.exists(each)]
        for file in filter(Path.exists, files):
            if any(each.samefile(file) or each.samefile(self.folder) for each in inputs):
                raise InputError(
                    f"overwriting {self.folder} would remove {file.name}, which this command "
                    "reads. Choose another output folder."
                )


def output_folder(
    out: str | os.PathLike[str] | None, overwrite: bool, config: Config, *inputs: Any
) -> str | os.PathLike[str] | None:
    """The path to give to `claim`. `inputs` are what the command reads besides `config`'s tables.

    They may be anything; those that name a file, or a Dataset opened from one, are protected.
    """
    if overwrite not in (True, False):
        raise InputError(f"overwrite should be True or False, not {overwrite!r:.60}")
    if out is None or not overwrite:
        return out
    sources = [one for each in inputs for one in (each if type(each) in (list, tuple) else [each])]
    sources += [value_of(config, key) for key in TABLE_KEYS]
    sources += [each.encoding.get("source") for each in sources if hasattr(type(each), "encoding")]
    names = [os.path.expanduser(each) for each in sources if isinstance(each, str | os.PathLike)]
    names += [match for name in names for match in glob.glob(name) if match != name]
    return Overwrite(Path(out).expanduser(), tuple(map(Path, names)))


def _patterns(kind: str, identity: dict[str, Any]) -> list[str]:
    """An analysis writes candidates.nc only if it searches; otherwise such a file is the user's."""
    is_given = kind == "analyze" and identity.get("candidates") != "from a search"
    return [each for each in WRITTEN.get(kind, []) if not (is_given and each == "candidates.nc")]


def own_files(folder: Path, manifest: dict[str, Any]) -> list[Path]:
    """The files of the folder's command, its result first, and then those of its report."""
    patterns = _patterns(manifest["kind"], manifest["identity"])
    files = [file for pattern in patterns for file in sorted(folder.glob(pattern))]
    return [*filter(Path.is_file, files), *_report_files(folder)]


def _report_files(folder: Path) -> Iterator[Path]:
    """Only the figures that the page names: a copy under another name is the user's."""
    page, names = folder / "report.html", {_SPECTRUM_FIGURE}
    if _is_reported(page):
        names |= set(re.findall(r'<figure id="([\w-]+)">', page.read_text("utf-8", "replace")))
        yield page
    figures = (folder / "figures" / f"{name}.{kind}" for name in names for kind in ("png", "pdf"))
    yield from filter(_is_reported, figures)


def _is_reported(path: Path) -> bool:
    return path.is_file() and _REPORT_MARK in path.read_bytes()


def refuse_collisions(folder: Path, kind: str, identity: dict[str, Any], own: list[Path]) -> None:
    """Raise if a `kind` of command would write over a file that is not among `own`."""
    in_the_way = {file for pattern in _patterns(kind, identity) for file in folder.glob(pattern)}
    if foreign := sorted(in_the_way - set(own)):
        raise InputError(
            f"{foreign[0]} was not written by bbo-dask and would be lost; move it away"
        )


def remove(folder: Path, files: Iterable[Path]) -> None:
    """Remove `files`, and the subfolders of `folder` that this leaves empty."""
    for file in files:
        file.unlink(missing_ok=True)
        with suppress(OSError):
            for parent in file.relative_to(folder).parents[:-1]:
                (folder / parent).rmdir()
