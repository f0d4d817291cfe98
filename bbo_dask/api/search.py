"""The binaries in recorded data."""

import logging
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from distributed import Client

from bbo_dask.api import cautions, planning, search_warnings, searching
from bbo_dask.api.inputs import COLUMNS, Inputs
from bbo_dask.api.observed import Observed
from bbo_dask.api.request import accept_request
from bbo_dask.api.results import in_stages
from bbo_dask.config import Config, checked_config
from bbo_dask.execution.budget import Budget
from bbo_dask.execution.placement import Placement
from bbo_dask.graph import pipeline
from bbo_dask.graph.data.survey import survey_graph
from bbo_dask.graph.plan import Plan
from bbo_dask.graph.representations.track_layout import TrackLayout
from bbo_dask.graph.runners import Eager
from bbo_dask.graph.search.blind_results import candidates_dataset
from bbo_dask.graph.search.recorded import from_recording
from bbo_dask.graph.search.search import Search, SearchData
from bbo_dask.io.netcdf import provenance, read_netcdf, write_netcdf
from bbo_dask.io.results.candidates import CANDIDATES_FILE, read_candidates, write_candidates
from bbo_dask.io.results.checkpoints import Checkpoints
from bbo_dask.io.results.folder import claim, holding
from bbo_dask.io.results.identity import identity
from bbo_dask.io.spectra.loading import load_backgrounds
from bbo_dask.sources.binaries import SourceParameters

_OLDER_STAGE = "search-rounds"


def search(
    data: Any,
    config: Config | None = None,
    client: Client | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Find the binaries in the data, in rounds that subtract the louder ones and go deeper.

    Gaps, `data.notches`, and glitches and lines that stand out of the foreground are left out.

    Parameters
    ----------
    data
        As for `analyze`: a file, a folder, a pattern or a Dataset, or a list of those.
    config
        Its `search` section has the ranges and the false-alarm rate. The network is the one that
        `simulate` has stored with the data, or else the configured one.
    client
        Any `distributed.Client`. Without one, dask's default client serves, or else a
        LocalCluster that lives for this call.
    out
        A folder for candidates.nc, candidates.csv and summary.json. A search resumes from its last
        round there, and a finished one is read back.
    overwrite
        Whether to replace the result that `out` holds, once the new one is complete.
    progress
        Whether to show progress on stderr.

    Returns
    -------
    The candidates over `binary`: a catalog that `read_catalog` and `analyze` take, with `snr`,
    `false_alarm_rate`, standard errors, and `trusted` for those whose errors hold. Its attributes
    `omega_missed_estimate` and `omega_missed_sigma`, if present, give the Ω of what was missed.

    Examples
    --------
    >>> import bbo_dask
    >>> sky = bbo_dask.Config(observation={"duration": 2e4}, foreground={"count": 6})
    >>> data, truth = bbo_dask.simulate(sky)  # doctest: +SKIP
    >>> neutron_stars = bbo_dask.Config(search={"chirp_masses": (1, 2)})
    >>> candidates = bbo_dask.search(data, neutron_stars)  # doctest: +SKIP
    >>> result = bbo_dask.analyze(data, candidates)  # doctest: +SKIP
    """
    out = accept_request("search", config := checked_config(config), out, overwrite, data)
    return search_at(Placement(client), data, config, out, progress)


@dataclass(frozen=True, eq=False)
class DataSearch:
    """A search of recorded data, checked and not yet run.

    `inputs` have no candidates, and `plan` reads clean data as chunks over the band searched.
    """

    observed: Observed
    inputs: Inputs
    search: Search
    plan: Plan

    @classmethod
    def of(cls, observed: Observed) -> "DataSearch":
        nothing: dict[str, Any] = {name: np.empty(0) for name in COLUMNS}
        inputs = observed.inputs(nothing)
        window, bins = observed.window, observed.bins
        search = searching.prepared(observed.config, inputs.network, window, bins)
        # Of the configuration, only these decide how the data are read.
        reading = Config(
            network=observed.config.network,
            data=observed.config.data,
            correlation={"band": search.bank.frequencies},
            projection={"representation": "tracks", "chunk_duration": searching.LONGEST_CHUNK},
        )
        flat = load_backgrounds(reading.background, search.bank.frequencies)
        bare, binaries = (
            Inputs(reading, inputs.network, flat, None),
            SourceParameters.from_masses(**nothing),
        )
        return cls(
            observed, inputs, search, planning.plan(bare, binaries, window, bins, recorded=True)
        )

    @property
    def budget(self) -> Budget:
        """For data without binaries, since their number is not known."""
        form = self.plan.representation
        assert isinstance(form, TrackLayout)
        own, reading = self.search.budget(form.chunking, 0), self.observed.budget(self.plan)
        return own._replace(worker_bytes=max(own.worker_bytes, reading.worker_bytes))

    def preview(self, placement: Placement) -> str:
        """The text of --dry-run."""
        return placement.preview(self.budget) + searching.cost_in_data(self.search)

    def found(self, cluster: Eager) -> xr.Dataset:
        """Run the search. Its rounds are stored as stages, until the caller discards them."""
        observed, config = self.observed, self.observed.config
        if (older := cluster.checkpoints.path(_OLDER_STAGE)) is not None and older.exists():
            logging.getLogger("bbo_dask").warning(
                "%s is a stage of an older search, which is started anew", older
            )
            older.unlink()
        own = replace(self.plan, config=config, template=self.inputs.backgrounds.template)
        filters = pipeline.correlator(cluster, own, config.correlation.band[1])
        label = f"search-{observed.window.stop!r}"
        found = self.search.run(cluster, self._data(cluster), filters, label)
        result = candidates_dataset(self.search, found, observed.offset)
        result.attrs |= provenance("search", config)
        messages = search_warnings.of_search(self.search, found, config, observed.offset)
        cautions.attach(result, [*messages, search_warnings.left_in_data(found, self.inputs)])
        return result

    def _data(self, cluster: Eager) -> SearchData:
        recording, config = self.observed.recording, self.observed.config
        survey = cluster.graph(survey_graph(recording, self.plan.network, config, 2))
        weighted = partial(planning.with_gaps, self.plan, survey.gaps, 1 / (2 * recording.step))
        plan = weighted() if survey.names() or config.data.notches else self.plan
        with cluster:  # which frees all that it keeps but the samples
            return from_recording(cluster, plan, weighted, recording)

    def candidates(self, client: Client, folder: Path | None, progress: bool) -> xr.Dataset:
        """`found` on the `client`, with its stages in `folder`."""
        with in_stages(client, folder, progress) as cluster:
            return self.found(cluster)

    def stored_candidates(
        self,
        connect: Callable[[], AbstractContextManager[Client]],
        folder: Path | None,
        progress: bool,
        *,
        companions: bool,
    ) -> xr.Dataset:
        """The candidates that `folder` holds, or else those of a search, which are stored there.

        `connect` is called only for a search. With `companions`, candidates.csv and summary.json
        go beside candidates.nc; an analysis has a summary of its own.
        """
        if folder is not None and (path := folder / CANDIDATES_FILE).exists():
            logging.getLogger("bbo_dask").info("%s already holds these candidates", folder)
            return read_candidates(folder) if companions else read_netcdf(path).to_dataset()
        with connect() as client:
            result = self.candidates(client, folder, progress)
        if folder is not None:
            if companions:
                write_candidates(folder, result)
            else:
                write_netcdf(folder / CANDIDATES_FILE, result)
            Checkpoints(folder).discard()
        return result


def search_identity(config: Config) -> dict[str, Any]:
    """The settings of a search that is carried out, whatever `search.enabled` says."""
    spins = {"spins": True} if config.template_effects.spins else {}
    return identity(config, "search", search={"enabled": True, **spins})


def _alone(data: Any, config: Config) -> DataSearch:
    """With no analysis to follow, the Ω of what was missed is that under the default filter."""
    unread = {name: getattr(Config(), name) for name in ("background", "overlap")}
    return DataSearch.of(Observed.open(data, config.model_copy(update=unread)))


def preview_search(placement: Placement, data: Any, config: Config) -> str:
    """Describe the search's cluster and budget, with nothing computed."""
    return _alone(data, config).preview(placement)


def search_at(
    placement: Placement,
    data: Any,
    config: Config,
    out: str | os.PathLike[str] | None,
    progress: bool,
) -> xr.Dataset:
    """`search`, starting no cluster before the input has proved good."""
    observed = (job := _alone(data, config)).observed
    config, settings = observed.config, {}
    if out is not None:
        settings = identity(config, "network", "observation") | search_identity(config)
        settings |= {"band": config.correlation.band, "data": observed.recording.fingerprint}
        if left_out := config.data.model_dump(include={"gaps", "notches"}, exclude_defaults=True):
            settings["left_out"] = left_out
    finished = holding(CANDIDATES_FILE)
    with nullcontext() if out is None else claim(out, "search", settings, finished) as folder:
        connect = partial(placement.connect, job.budget)
        result = job.stored_candidates(connect, folder, progress, companions=True)
    cautions.say(result)
    return result
