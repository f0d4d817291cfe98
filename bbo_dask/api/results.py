"""What `run` and `analyze` share: carrying out their wiring, and keeping its result."""

import logging
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr
from distributed import Client

from bbo_dask.api import cautions
from bbo_dask.api.inputs import Inputs
from bbo_dask.execution.passes import Passes
from bbo_dask.execution.submission import compute
from bbo_dask.graph.runners import Eager, Graphs, Steered
from bbo_dask.io.results.checkpoints import Checkpoints
from bbo_dask.io.results.folder import claim, holding
from bbo_dask.io.results.run import RESULT_FILE, read_result, write_result


@contextmanager
def in_stages(client: Client, folder: Path | None, progress: bool) -> Iterator[Eager]:
    """A runner that steers from the driver, and keeps its stages in `folder`."""
    with warnings.catch_warnings(), Eager(Passes(client, progress), Checkpoints(folder)) as runner:
        # Data that the user holds in memory must travel with their tasks.
        warnings.filterwarnings("ignore", "Sending large graph")
        yield runner


def carry_out(
    wiring: Callable[[Steered], Any],
    chunked: bool,
    client: Client,
    folder: Path | None,
    description: str,
    progress: bool,
) -> Any:
    """Compute the result of `wiring` on the `client`.

    Data in time chunks (`chunked`) go stage by stage, and resume from `folder`. Otherwise the
    wiring is one graph, whose progress bar has the `description`.
    """
    with in_stages(client, folder, progress) as runner:
        if chunked:
            return wiring(runner)
        graphs = Graphs(client)  # which must outlive the last graph
        return compute(client, wiring(graphs), description, progress)


def completed(result: xr.DataTree, inputs: Inputs, attributes: dict[str, Any]) -> xr.DataTree:
    """Add to `result` its provenance `attributes`, what Ω means in it, and the user's tables."""
    result.attrs.update(attributes | inputs.meaning())
    if (tables := inputs.tables()).variables:
        result["tables"] = xr.DataTree(tables)
    return result


def stored_result(
    out: str | os.PathLike[str] | None,
    kind: str,
    identity: Callable[[], dict[str, Any]],
    make: Callable[[Path | None], xr.DataTree],
) -> xr.DataTree:
    """The result that `out` holds, or else `make(folder)`, which is then stored there.

    A folder of another `kind` of command, or with other settings than `identity()`, is refused. The
    result's warnings are issued either way.
    """
    if out is None:
        result = make(None)
    else:
        with claim(out, kind, identity(), holding(RESULT_FILE)) as folder:
            if (folder / RESULT_FILE).exists():
                logging.getLogger("bbo_dask").info("%s already holds this result", folder)
                result = read_result(folder)
            else:
                write_result(folder, result := make(folder))
                Checkpoints(folder).discard()
    cautions.say(result)
    return result
