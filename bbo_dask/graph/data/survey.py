"""One pass over the raw samples, which finds their gaps and trends before anything is planned."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from bbo_dask.analysis.data.gaps import Flaws, find_flaws, overlap_samples
from bbo_dask.analysis.data.weights import merged, outside
from bbo_dask.arrays import Array
from bbo_dask.config import Config
from bbo_dask.graph.runners import Lazy
from bbo_dask.instrument.network import Network
from bbo_dask.io.recording import Piece, Recording

_PIECE = 2**21  # samples


class Survey(NamedTuple):
    """Times are in s from the first sample."""

    gaps: list[Array]  # of each detector, `(n, 2)`; those of `data.gaps` are among them
    trend: bool
    broken_t: bool

    def names(self) -> list[str]:
        """What is wrong with the data, in words."""
        kinds = {
            "gaps": any(map(len, self.gaps)),
            "a trend or steep red noise": self.trend,
            "gaps or a trend in T": self.broken_t,
        }
        return [name for name, present in kinds.items() if present]


def survey_graph(recording: Recording, network: Network, config: Config, width: int) -> Delayed:
    """The `Survey` of the first `width` channels."""
    lazy, count, overlap = Lazy(), recording.count, overlap_samples(recording.step)
    listed = merged(np.array(config.data.gaps) - recording.first)
    found = []
    for detector in network.detectors:
        own = []
        for start in range(0, max(1, count - overlap), _PIECE):
            samples = range(start, min(count, start + _PIECE + overlap))
            piece, source = recording.piece(detector, width, samples)
            kernel = partial(_flaws, network, config.fit_band, listed, start, piece)
            own.append(lazy.task("gaps", kernel, source))
        found.append(own)
    return lazy.task("survey", partial(_joined, listed, recording.duration), found)


def _flaws(
    network: Network,
    band: tuple[float, float],
    listed: Array,
    start: int,
    piece: Piece,
    source: Any,
) -> Flaws:
    series, first = piece.raw(source), start * piece.step
    if len(listed):
        series[:, ~outside(listed, first + piece.step * np.arange(series.shape[1]))] = np.nan
    name = f"{piece.origin}, detector {piece.detector},"
    return find_flaws(series, first, piece.step, network, band, name)


def _joined(listed: Array, duration: float, found: list[list[Flaws]]) -> Survey:
    listed = listed[(listed[:, 1] > 0) & (listed[:, 0] < duration)].clip(0, duration)
    gaps = [merged(np.vstack([listed, *(each.gaps for each in own)])) for own in found]
    _, trends, broken = zip(*(each for own in found for each in own), strict=True)
    return Survey(gaps, any(trends), any(broken))
