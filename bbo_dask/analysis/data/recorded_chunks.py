"""Recorded data in one time chunk, and the fits taken off them.

Recorded binaries do not ramp in and out at the band's edges as tangent vectors do. So the fits are
rendered beyond the chunk, in time and in frequency, and then filtered just as the data were.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from bbo_dask.analysis.data.conditioning import filter_edges, filter_gain, filter_reach
from bbo_dask.analysis.projection.tangent_chunks import TangentChunk
from bbo_dask.analysis.representations.tracks import Chunk, TrackModel
from bbo_dask.arrays import Array
from bbo_dask.constants import SOLAR_MASS_SECONDS
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.response import cycle_phasor
from bbo_dask.instrument.weighting import weighting_psd
from bbo_dask.signals.chunking import Chunking
from bbo_dask.signals.waves import Waves
from bbo_dask.sources.binaries import FitCoordinates, SourceParameters

# Above this chirp mass in M☉, a binary crosses a narrow ramp so fast that it would spread 1e-8 of
# its power into the band. Its ramps then lie at these multiples of the filter's ends.
_HEAVY = 20.0
_WIDE = (0.625, 0.885, 1.15, 1.54)


@dataclass(frozen=True)
class Extended(Chunking):
    """Chunks that overlap their neighbours by `margin` segments, and reach further in frequency."""

    margin: int
    segment: float  # s

    @classmethod
    def around(cls, inner: Chunking, *, heavy: bool) -> "Extended":
        """The chunks `inner`, widened in time and frequency to cover the data's band-pass filter.

        `heavy` widens the passband further, for binaries of high chirp mass that cross it quickly.
        """
        foot, low, high, top = filter_edges(inner)
        passband = (foot - (low - foot), foot, top, top + (top - high))
        if heavy:
            passband = (_WIDE[0] * foot, _WIDE[1] * foot, _WIDE[2] * top, _WIDE[3] * top)
        segment = inner.duration / inner.segments
        margin = math.ceil(filter_reach(inner) / segment)
        segments = scipy.fft.next_fast_len(inner.segments + 2 * margin)
        needed = 1.02 * (passband[3] - passband[0]) * segment
        per_segment = max(
            2 * scipy.fft.next_fast_len(math.ceil(needed / 2), real=True), inner.per_segment
        )
        first_bin = math.floor(
            (passband[0] - 0.01 * (passband[3] - passband[0])) * segments * segment
        )
        window = replace(inner.window, passband=passband)
        return cls(window, inner.chunks, segments, per_segment, first_bin, margin, segment)

    @property
    def duration(self) -> float:
        """The length in s of one chunk with its margins."""
        return self.segments * self.segment

    def limits(self, chunk: int) -> tuple[float, float]:
        """The start and stop in s of chunk number `chunk` with its margins."""
        first = round(chunk * self.window.stop / self.chunks / self.segment) - self.margin
        return first * self.segment, (first + self.segments) * self.segment

    def taper(self, chunk: int) -> Array:
        """The observation's taper at the samples of chunk number `chunk`, `(sample,)`."""
        times = np.linspace(*self.limits(chunk), self.samples, endpoint=False)
        return self.window.taper_at(np.clip(times, 0, self.window.stop)).astype(np.float32)

    def masked(self, samples: Array, masks: Array, network: Network, inner: Chunking) -> Array:
        """Whitened samples, as they would be had the `masks` come before the whitening.

        That is the data's order. The other one would leave 1 % of a binary on a short ramp.
        """
        foot, _, _, top = filter_edges(inner)
        frequencies = np.clip(np.array(self.bins) / self.duration, foot, top)
        colour = np.sqrt(weighting_psd(network, frequencies)[0])
        colour = (colour / colour.max()).astype(np.float32)
        series = scipy.fft.ifft(scipy.fft.fft(samples) * colour, overwrite_x=True) * masks
        return scipy.fft.ifft(scipy.fft.fft(series, overwrite_x=True) / colour, overwrite_x=True)

    def filtered(self, samples: Array, inner: Chunking) -> Array:
        """Tapered samples on this grid, as `chunk_samples` would give them on the `inner` one."""
        first, count = (
            math.ceil(inner.first_bin / inner.duration * self.duration),
            self.segments * inner.per_segment,
        )
        bins = np.arange(first, first + count)
        gain = filter_gain(inner, bins / self.duration).astype(np.float32)
        spectrum = scipy.fft.fft(samples, norm="ortho", overwrite_x=True)
        passed = spectrum.take(bins - self.first_bin, axis=-1, mode="clip") * gain
        start = self.margin * inner.per_segment
        within = np.arange(inner.samples)
        cycles = first * (start + within) / count - inner.first_bin * within / inner.samples
        series = scipy.fft.ifft(passed, norm="ortho", overwrite_x=True)[
            ..., start : start + inner.samples
        ]
        return series * cycle_phasor(cycles).astype(np.complex64)


def subtracted_spans(chunking: Chunking, binaries: SourceParameters) -> tuple[Array, Array]:
    """The first and last time in s at which each binary can reach a chunk of recorded data.

    Both are `(binary,)`: its time in the `Extended` passband, with a margin on either side.
    """
    light, heavy = (Extended.around(chunking, heavy=each) for each in (False, True))
    spans = (each.window.span(binaries) for each in (heavy, light))
    first, last = np.where(binaries.chirp_mass > _HEAVY, *spans)
    reach = light.duration - chunking.duration
    return first - reach, last + reach


def extended_chunks(inner: Chunking, binaries: FitCoordinates) -> list[tuple[Array, Extended]]:
    """Masks of the light and of the heavy `binaries`, if there are any, each with its chunks."""
    heavy = binaries.chirp.chirp_mass > _HEAVY * SOLAR_MASS_SECONDS
    kinds = (~heavy, False), (heavy, True)
    return [(own, Extended.around(inner, heavy=kind)) for own, kind in kinds if own.any()]


def as_recorded(fits: Array, model: TrackModel, wide: Extended, index: int, rows: slice) -> Array:
    """The detectors' `rows` of tapered samples on a `wide` chunk, masked and filtered as data."""
    if weights := model.weights:
        times = np.linspace(*wide.limits(index), wide.samples, endpoint=False)
        masks = np.array([weights.mask(row, times) for row in range(rows.start, rows.stop)], "f")
        if masks.min() < 1:
            fits = wide.masked(fits, masks[:, None], model.network, model.chunking)
    return wide.filtered(fits, model.chunking)


@dataclass(frozen=True)
class RecordedChunk:
    """`ChunkData` that knows only samples: its residual is the data less the fits."""

    model: TrackModel
    samples: Array  # (detector, channel=2, sample): tapered and masked, but not yet `weighed`
    binaries: list[tuple[Array, Chunk]]  # the light and the heavy ones, on `Extended` chunks
    ramped = False

    @classmethod
    def of(
        cls,
        model: TrackModel,
        start: FitCoordinates,
        resolved: Array,
        index: int,
        *detectors: Array,
    ) -> "RecordedChunk":
        """Time chunk `index`, with the `resolved` binaries of `start` laid out for subtraction.

        `detectors` are each detector's `chunk_samples` of A and E, `(channel=2, sample)`.
        """
        binaries = []
        for kind, chunking in extended_chunks(model.chunking, start):
            if (own := resolved & kind).any():
                wide = replace(model, chunking=chunking)
                binaries.append((own, wide.lay_out(start.take(own), resolved[own], index)))
        return cls(model, np.stack(detectors), binaries)

    def __sizeof__(self) -> int:
        return self.samples.nbytes + sum(chunk.__sizeof__() for _, chunk in self.binaries)

    def less_fits(self, site: int, fitted: FitCoordinates) -> Array:
        """The `samples` of site number `site` less the `fitted` binaries, filtered alike.

        The shape is `(detector, channel, sample)`. Noise levels and notches are not yet applied.
        """
        network = self.model.network
        rows = network.rows(network.sites(network.detectors)[site])
        residual = self.samples[rows].copy()
        for own, wide in self.binaries:
            assert isinstance(wide.chunking, Extended)
            fits = wide.sites[site].fits(Waves(fitted.take(own), network)) * wide.taper
            residual -= as_recorded(fits, self.model, wide.chunking, wide.index, rows)
        return residual

    def residual(self, chunk: Chunk, site: int, fitted: FitCoordinates) -> Array:
        """`less_fits` with all of the data's weights, `(detector, channel, sample)`."""
        return chunk.weighed(self.less_fits(site, fitted), site)

    def subtracted(self, chunk: Chunk, vectors: TangentChunk | None) -> Array:
        """The pair's weighted data less `vectors.fitted`, `(part=1, detector, channel, sample)`."""
        if vectors is None:
            return self.unsubtracted(chunk)[None]
        return self.residual(chunk, 0, vectors.fitted)[None]

    def unsubtracted(self, chunk: Chunk) -> Array:
        """The pair's weighted data with the binaries still in, `(detector, channel, sample)`."""
        return chunk.weighed(self.samples[:2], 0)

    def aside(self, chunk: Chunk, vectors: TangentChunk | None, amounts: Array | None) -> None:
        """None: recorded data have no known components to set aside for scoring."""
        return None
