"""Output folders: one configuration's results, written by one run at a time."""

import errno
import fcntl
import json
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from bbo_dask.errors import InputError, RunError
from bbo_dask.io.atomic import PARTIAL_SUFFIX, write_text
from bbo_dask.io.results import overwrite

MANIFEST = "bbo-dask.json"
MANIFEST_VERSION = 1
_LOCK = ".bbo-dask.lock"
_RESULTS = (
    "result.nc",
    "data.nc",
    "truth.nc",
    "candidates.*",
    "summary.json",
    "sweep.*",
    "sweep-cells",
    "sweep-variants",
    "fisher.*",
    "stages",
    "sensitivity.*",
    "sensitivity-variants",
)
_PARTIAL = f".*.{'[0-9a-f]' * 8}{PARTIAL_SUFFIX}"
_ELSEWHERE = "Choose another output folder"
_OR_REPLACE = f"{_ELSEWHERE}, or replace them with --overwrite (overwrite=True)"
_UNSET = "unset"
# Folders that were made with this limit do not list it, since it was the default then.
_FORMER_DEFAULT = ("search.max_binaries", _UNSET, 600)
_UNWRITABLE = (errno.EROFS, errno.EACCES, errno.EPERM, errno.ENOSPC, errno.EDQUOT)

_held: dict[int, Path] = {}  # the folders that this process has locked, by the lock's descriptor


def _drop_inherited_locks() -> None:
    """A forked worker would otherwise hold the lock after its driver has died."""
    while _held:
        os.close(_held.popitem()[0])


os.register_at_fork(after_in_child=_drop_inherited_locks)


@contextmanager
def claim(
    path: str | os.PathLike[str],
    kind: str,
    identity: dict[str, Any],
    finished: Callable[[Path], bool] | None = None,
) -> Iterator[Path]:
    """Make or reopen the output folder of a `kind` of command, and lock it.

    `identity` holds, as JSON values, all that must be equal for a run to resume. A folder is
    bound to it only once a result is stored there. A folder that cannot be written is refused,
    unless `finished(folder)` says that the command has nothing left to do: it is then yielded
    without a lock, for reading, which `is_writable` tells.

    If `path` is an `Overwrite` and holds a result, a subfolder is yielded in its place. What is
    written there replaces that result once the block has ended without an error.
    """
    folder = Path(path).expanduser()
    identity = json.loads(json.dumps(identity))
    if isinstance(path, overwrite.Overwrite) and _must_be_replaced(folder, kind, identity):
        with _replacing(path, kind, identity) as staging:
            yield staging
        return
    with ExitStack() as stack:
        try:
            if folder.exists() and not folder.is_dir():
                raise InputError(f"{folder} is a file, not a folder. {_ELSEWHERE}.")
            # Once before the lock file is made, so that a refused folder stays untouched.
            if folder.exists():
                _admit(folder, kind, identity)
            for missing in reversed([p for p in (folder, *folder.parents) if not p.exists()]):
                missing.mkdir(exist_ok=True)
                stack.callback(_remove_if_empty, missing)
            stack.enter_context(_locked(folder))
            manifest = _admit(folder, kind, identity)
            for file in list(_our_files(folder, manifest)):
                if fnmatch(file.name, _PARTIAL):
                    file.unlink()
        except OSError as error:
            stack.close()
            if not (error.errno in _UNWRITABLE and _is_finished(folder, kind, identity, finished)):
                cause = f"cannot write in {folder}: {error.strerror}."
                raise InputError(f"{cause} {_ELSEWHERE}.") from None
            manifest = None
        if manifest is None:
            yield folder
            return
        if manifest != _read_manifest(folder):
            write_text(folder / MANIFEST, json.dumps(manifest, indent=2) + "\n")
        try:
            yield folder
        except BaseException:
            with suppress(OSError):
                if not _has_results(folder, manifest):
                    (folder / MANIFEST).unlink()
            raise


def _must_be_replaced(folder: Path, kind: str, identity: dict[str, Any]) -> bool:
    """False for a folder without results, and for this very command's unfinished work."""
    if not os.path.isdir(folder) or (manifest := _read_manifest(folder)) is None:
        return False
    if (manifest["kind"], manifest["identity"]) == (kind, identity):
        return (folder / overwrite.WRITTEN[kind][0]).exists()
    return _has_results(folder, manifest)


@contextmanager
def _replacing(target: overwrite.Overwrite, kind: str, identity: dict[str, Any]) -> Iterator[Path]:
    """A claimed subfolder, whose files take the place of the folder's result at the end.

    Until then the old result stays whole, and an interrupted command resumes in the subfolder.
    """
    folder, staging = target.folder, target.folder / overwrite.STAGING
    old = _read_manifest(folder)
    assert old is not None
    with claim(folder, old["kind"], old["identity"]):
        abandoned = _read_manifest(staging)
        if abandoned and (abandoned["kind"], abandoned["identity"]) != (kind, identity):
            target.refuse_inputs(files := overwrite.own_files(staging, abandoned))
            overwrite.remove(staging, [*files, staging / MANIFEST])
        target.refuse_inputs(files := overwrite.own_files(folder, old))
        overwrite.refuse_collisions(folder, kind, identity, files)
        with claim(staging, kind, identity):
            yield staging
            try:
                _swap(folder, old, staging)
            except OSError as error:
                raise RunError(
                    f"cannot replace {error.filename}: {error.strerror}. Mend that and repeat the "
                    f"command; the new result is kept in {staging}."
                ) from None
        _remove_if_empty(staging)
    logging.getLogger("bbo_dask").info("Replaced the earlier result in %s", folder)


def _swap(folder: Path, old: dict[str, Any], staging: Path) -> None:
    """In such an order that the folder never seems finished while it holds parts of both."""
    new = _read_manifest(staging)
    assert new is not None
    overwrite.remove(folder, overwrite.own_files(folder, old))
    ours = {overwrite.STAGING, *(each.split("/")[0] for each in overwrite.WRITTEN[new["kind"]])}
    kept = {entry.name for entry in folder.iterdir() if not _is_bookkeeping(entry)} - ours
    write_text(folder / MANIFEST, json.dumps(new | {"found": sorted(kept)}, indent=2) + "\n")
    files = overwrite.own_files(staging, new)
    for file in reversed(files):
        place = folder / file.relative_to(staging)
        place.parent.mkdir(parents=True, exist_ok=True)
        file.replace(place)
    overwrite.remove(staging, [*files, staging / MANIFEST])


def holding(*names: str) -> Callable[[Path], bool]:
    """The `finished` of `claim`, for a command that is done once these files exist."""
    return lambda folder: all((folder / name).exists() for name in names)


def is_writable(folder: Path) -> bool:
    """False for a folder that `claim` has yielded only for reading."""
    return folder in _held.values()


def _is_finished(
    folder: Path, kind: str, identity: dict[str, Any], finished: Callable[[Path], bool] | None
) -> bool:
    """Whether the folder's manifest is this command's, and vouches for a finished result."""
    with suppress(OSError):
        if finished is not None and _admit(folder, kind, identity) == _read_manifest(folder):
            return finished(folder)
    return False


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The kernel frees this lock when the process ends, however it ends."""
    path = folder / _LOCK
    # A killed run's lock file would open even in a folder that we may not write in.
    if path.exists() and not os.access(folder, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    _held[descriptor] = folder
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have removed the file between our opening and our locking it.
            taken = not os.path.samestat(os.fstat(descriptor), path.stat())
        except (BlockingIOError, FileNotFoundError):
            taken = True
        except OSError:
            taken = False
            logging.getLogger("bbo_dask").warning(
                "the file system of %s has no locks; start no second run in this folder", folder
            )
        if taken:
            raise InputError(f"another run is writing to {folder}. {_ELSEWHERE}, or let it end.")
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()
    finally:
        if descriptor in _held:
            del _held[descriptor]
            os.close(descriptor)


def _admit(folder: Path, kind: str, identity: dict[str, Any]) -> dict[str, Any]:
    """The manifest that the folder is to have, or an InputError that says why it is refused."""
    manifest = _read_manifest(folder)
    if manifest is not None and _has_results(folder, manifest):
        if manifest["kind"] != kind:
            raise InputError(
                f"{folder} holds the results of `{manifest['kind']}`, not `{kind}`. {_OR_REPLACE}."
            )
        if difference := next(_differences(manifest["identity"], identity), None):
            raise InputError(
                f"{folder} holds the results of another configuration: {difference}. {_OR_REPLACE}."
            )
        return manifest
    names = sorted(entry.name for entry in folder.iterdir() if not _is_bookkeeping(entry))
    for name in names:
        if any(fnmatch(name, pattern) for pattern in _RESULTS):
            raise InputError(
                f"{folder} already holds {name}, with no {MANIFEST} to say what made it. "
                f"{_ELSEWHERE}, or move that file away."
            )
    return {
        "format_version": MANIFEST_VERSION,
        "kind": kind,
        "identity": identity,
        # The user's own entries, which are neither results nor ours to clean.
        "found": names if manifest is None else manifest["found"],
    }


def _read_manifest(folder: Path) -> dict[str, Any] | None:
    path = folder / MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}. Check its permissions and the file system, "
            "then try again."
        ) from None
    except ValueError:
        manifest = None
    match manifest:
        case {"format_version": int(version)} if version > MANIFEST_VERSION:
            raise InputError(f"{path} has format version {version}; upgrade bbo-dask to use it")
        case {"format_version": int(), "kind": str(), "identity": dict(), "found": list()}:
            return manifest
    raise InputError(f"{path} is damaged, or was not written by bbo-dask. {_ELSEWHERE}.")


def _is_bookkeeping(path: Path) -> bool:
    return path.name in (MANIFEST, _LOCK) or fnmatch(path.name, _PARTIAL)


def _our_files(folder: Path, manifest: dict[str, Any]) -> Iterator[Path]:
    """Every file under the entries that appeared after the first claim."""
    found = set(manifest["found"])
    for entry in folder.iterdir():
        if entry.name not in found:
            yield from (p for p in entry.rglob("*") if p.is_file()) if entry.is_dir() else [entry]


def _has_results(folder: Path, manifest: dict[str, Any]) -> bool:
    return not all(_is_bookkeeping(file) for file in _our_files(folder, manifest))


def _differences(stored: Any, wanted: Any, key: str = "") -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for name in {**stored, **wanted}:
            yield from _differences(
                stored.get(name, _UNSET), wanted.get(name, _UNSET), f"{key}.{name}" if key else name
            )
    elif stored != wanted and (key, stored, wanted) != _FORMER_DEFAULT:
        yield f"{key} is {stored} there and {wanted} here"
