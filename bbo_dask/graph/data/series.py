"""The wiring of `simulate`: one task for each site and time chunk, and for short runs' binaries."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bbo_dask.analysis.estimate.correlation import Correlator
from bbo_dask.arrays import Array, batches
from bbo_dask.execution.budget import Budget
from bbo_dask.graph.data.simulated import Experiment
from bbo_dask.graph.pipeline import correlator
from bbo_dask.graph.representations.budget import PROCESS_BYTES
from bbo_dask.graph.representations.track_layout import TrackLayout, members
from bbo_dask.graph.runners import Eager
from bbo_dask.instrument.alignment import align
from bbo_dask.signals.series import sample
from bbo_dask.signals.signal import Channels
from bbo_dask.signals.status import visibility
from bbo_dask.simulation import series
from bbo_dask.simulation.artefact_table import artefact_table
from bbo_dask.simulation.disturbances import add_disturbances
from bbo_dask.simulation.injection import Injection
from bbo_dask.simulation.series import Colouring, Sampling
from bbo_dask.sources.binaries import FitCoordinates, SourceParameters
from bbo_dask.variables import dataset
from bbo_dask.variables.data import ARTEFACT_VARIABLES
from bbo_dask.variables.tasks import SITE_SERIES

_SIGNAL_TASKS = 8  # of a short observation, each over a part of its time
_BYTES_PER_SAMPLE = 300  # of one chunk, while a site's six channels are drawn
_BYTES_PER_BIN = 72  # of the band, in the eight channels that an analysis keeps
_IN_MEMORY = 100e6  # bytes of time series that one task may make and analyse


class Layout(NamedTuple):
    """The channels, sampling and precision of the simulated time series."""

    channels: Channels
    sampling: Sampling
    dtype: type

    @classmethod
    def of(cls, experiment: Experiment) -> "Layout":
        plan, form = experiment.plan, experiment.plan.representation
        sampling = Sampling.of(plan.window, form.time_chunks)
        return cls(plan.network.all_channels, sampling, form.dtype)

    @property
    def samples(self) -> int:
        return self.sampling.chunks * self.sampling.per_chunk

    @property
    def nbytes(self) -> int:
        return self.samples * (math.prod(self.channels.shape) * np.dtype(self.dtype).itemsize + 8)


def _site(
    injection: Injection,
    layout: Layout,
    index: int,
    site: Channels,
    chunk: int,
    binaries: FitCoordinates | None,
    colouring: Colouring,
) -> xr.Dataset:
    network, sampling, realization = (
        injection.network,
        layout.sampling,
        injection.realization(index),
    )
    drawn = realization._replace(chunk=chunk)
    values, sequel = series.stochastic_series(injection, drawn, sampling, site, colouring)
    head = values[..., : colouring.join_length].copy()
    if binaries is not None:
        series.add_tracks(values, binaries, network, injection.window, site, sampling, chunk)
    if (artefacts := injection.artefacts) is not None:
        times = sampling.samples(chunk).start, sampling.step
        for own, detector in zip(values, site.detectors, strict=True):
            add_disturbances(own, artefacts, realization, network, detector, *times)
    return dataset(SITE_SERIES, tdi=values, head=head, sequel=sequel)


def _signal(injection: Injection, truth: SourceParameters, step: float, samples: slice) -> Array:
    times = step * np.arange(samples.start, samples.stop)
    return sample(truth, injection.network, injection.window.nyquist, times)


class _Foreground(NamedTuple):
    """The binaries, which are either added chunk by chunk or sampled beforehand."""

    analysed: range  # the bins that `run` draws, and that these data must share with it
    tracked: list[Any]  # each chunk's `FitCoordinates`, or None
    signal: Array | None  # (detector, channel, time)


class _ForegroundSource(NamedTuple):
    """The `DataSource` of the `_Foreground`."""

    cluster: Eager
    experiment: Experiment
    truth: SourceParameters

    def as_spectrum(self, form: Any) -> _Foreground:
        layout, signal = Layout.of(self.experiment), None
        if len(self.truth.phase):
            sampled = partial(_signal, self.experiment.injection, self.truth, layout.sampling.step)
            parts = batches(layout.samples, -(-layout.samples // _SIGNAL_TASKS))
            calls = [partial(sampled, own) for own in parts]
            signal = np.concatenate(self.cluster.spread("signal", "Binaries", calls), axis=-1)
        return _Foreground(layout.sampling.bins, [None], signal)

    def as_chunks(self, form: TrackLayout) -> _Foreground:
        window = self.experiment.plan.window
        start = window.fit_coordinates(self.truth)
        tracked = [start.take(own) for own in members(form.chunking, *window.span(self.truth))]
        return _Foreground(form.for_fit.chunking.bins, tracked, None)


def injected_artefacts(experiment: Experiment) -> xr.Dataset:
    """The list of the artefacts in the first realisation; empty if there are none."""
    injection = experiment.injection
    if injection.artefacts is None:
        return xr.Dataset()
    table = artefact_table(injection.artefacts, injection.realization(0), injection.network)
    return dataset(ARTEFACT_VARIABLES, **table)


class CommonSky(NamedTuple):
    """What the time series of all realisations and all values of Ω have in common."""

    correlator: Correlator  # with γ up to the Nyquist frequency
    foreground: _Foreground


def common_sky(cluster: Eager, experiment: Experiment) -> CommonSky:
    plan, sampling = experiment.plan, Layout.of(experiment).sampling
    truth = experiment.truth.take(visibility(experiment.truth, plan.window)[0])
    filters = correlator(cluster, plan, sampling.bins.stop * sampling.chunks / sampling.duration)
    source = _ForegroundSource(cluster, experiment, truth)
    return CommonSky(filters, plan.representation.request(source))


def series_budget(experiment: Experiment) -> Budget:
    """The tasks and memory that making the time series takes."""
    sampling = Layout.of(experiment).sampling
    way_out = "lower projection.chunk_duration or observation.sample_rate"
    working = PROCESS_BYTES + _BYTES_PER_SAMPLE * sampling.per_chunk
    return Budget(3 * sampling.chunks + 10, working, 100 * sampling.per_chunk, way_out)


def is_long(experiment: Experiment) -> bool:
    """Whether one realisation needs the whole cluster, and is too much for one task."""
    if experiment.analyse_series is None:
        return experiment.plan.chunked
    return experiment.plan.chunked and Layout.of(experiment).nbytes > _IN_MEMORY


def realization_budget(experiment: Experiment) -> Budget:
    """`Experiment.budget`, and with artefacts the making and holding of the time series too."""
    own = experiment.budget()
    if experiment.analyse_series is None:
        return own
    making, (low, high) = series_budget(experiment), experiment.plan.config.fit_band
    working = max(own.worker_bytes, making.worker_bytes)
    held = own.held_bytes + _BYTES_PER_BIN * (high - low) * experiment.plan.window.stop
    if not is_long(experiment):
        working, held = working + held + 2 * Layout.of(experiment).nbytes, 0
    return Budget(
        own.tasks + making.tasks, working, held, making.way_out, own.spills, own.driver_bytes
    )


def blocks(
    cluster: Eager, experiment: Experiment, index: int = 0, sky: CommonSky | None = None
) -> Iterator[tuple[tuple[slice, ...], Array]]:
    """Yield the physical channels of each site and chunk, after their place in the whole array.

    The place is a tuple of slices into `(detector, channel, time)`. `index` is the realisation's.
    """
    plan, injection, layout = experiment.plan, experiment.injection, Layout.of(experiment)
    sampling = layout.sampling
    filters, (analysed, tracked, signal) = sky or common_sky(cluster, experiment)
    colouring = cluster.submit("colouring", Colouring.of, injection, sampling, analysed, filters)

    sites = [Channels(own, layout.channels.width) for own in plan.network.sites()]
    pieces = [(site, chunk) for chunk in range(sampling.chunks) for site in sites]
    sequels: dict[Channels, Array] = {}
    for (site, chunk), block in cluster.over(
        "series",
        "Data",
        _site,
        pieces,
        lambda it: (injection, layout, index, *it, tracked[it[1]], colouring),
    ):
        values, head = (
            np.require(block["tdi"].to_numpy(), requirements="W"),
            block["head"].to_numpy(),
        )
        detectors = plan.network.rows(site.detectors)
        if site in sequels:
            values[..., : head.shape[-1]] += series.crossfade(head, sequels[site])
        if signal is not None:
            values += signal[detectors]
        sequels[site] = block["sequel"].to_numpy()
        align(plan.network, site.detectors, values, inverse=True)
        yield (detectors, slice(None), sampling.samples(chunk)), values
