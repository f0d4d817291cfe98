"""The wiring of a blind run's data: into its search, and into the analysis of its candidates."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from bbo_dask.analysis.estimate.correlation import Correlator
from bbo_dask.analysis.representations.tracks import TrackModel
from bbo_dask.arrays import Array
from bbo_dask.graph.data.simulated_chunks import SimulatedChunks
from bbo_dask.graph.exchange import trimmed, unchanged
from bbo_dask.graph.representations.track_layout import TrackLayout, members
from bbo_dask.graph.runners import Eager
from bbo_dask.graph.search.search import SearchData
from bbo_dask.instrument.spectrum import Spectrum
from bbo_dask.signals.chunking import Chunking
from bbo_dask.simulation import blind_chunks
from bbo_dask.simulation.chunks import stochastic_samples
from bbo_dask.sources.binaries import FitCoordinates, SourceParameters


def from_spectrum(cluster: Eager, model: TrackModel, spectrum: Spectrum) -> SearchData:
    """The search's data, from the whitened `spectrum` of a whole short observation."""
    samples = blind_chunks.spectrum_in_chunks(spectrum, model.chunking)
    return SearchData(model, cluster.submit_each("data", unchanged, samples), recorded=True)


def from_chunks(
    cluster: Eager, model: TrackModel, content: SimulatedChunks, correlator: Correlator
) -> SearchData:
    """The search's data: the realisation that `content` draws, over the wider band of `model`."""
    noise = partial(stochastic_samples, content.injection, content.index, content.omega or 0.0)
    draw = partial(trimmed, _drawn, model, partial(noise, correlator, model.chunking))
    truth = _in_chunks(content.truth, model.chunking)
    samples = [cluster.submit("data", draw, index, own) for index, own in enumerate(truth)]
    cluster.show_progress("Data", samples)
    return SearchData(model, samples, recorded=False)


def _drawn(model: TrackModel, noise: Any, index: int, truth: FitCoordinates) -> Array:
    signal = blind_chunks.binary_samples(model, index, truth)
    return noise(index) + signal * model.chunking.taper(index)


def _in_chunks(binaries: SourceParameters, chunking: Chunking) -> list[FitCoordinates]:
    """For each chunk, the binaries that may cross its passband."""
    first, last = chunking.window.span(binaries)
    seen = last > first
    referred = chunking.window.fit_coordinates(binaries.take(seen))
    return [referred.take(own) for own in members(chunking, first[seen], last[seen])]


@dataclass(frozen=True, eq=False)
class BlindChunks(SimulatedChunks):
    """`SimulatedChunks` whose `templates` are a search's candidates, and so match no true row."""

    @classmethod
    def of(cls, content: SimulatedChunks, candidates: SourceParameters) -> "BlindChunks":
        # Nothing tells a candidate's population.
        changes: dict[str, Any] = {"templates": candidates, "populations": None}
        return cls(**vars(content) | changes)

    def _unmodelled(self, cluster: Eager, form: TrackLayout) -> list[Any]:
        kernel = partial(trimmed, blind_chunks.truth_less_candidates, form.model)
        chunks = zip(_in_chunks(self.truth, form.chunking), form.members, strict=True)
        return [
            cluster.submit("unmodelled", kernel, index, truth, form.start.take(own))
            for index, (truth, own) in enumerate(chunks)
        ]
