"""The fit, projection and correlation of a long observation, one time chunk at a time.

Over a long observation a binary sweeps the whole band, but it is a thin track in time and
frequency. The data are cut into chunks c, each held as whitened complex samples of the band, and
the inner product is ⟨a|b⟩ = Σ_c Re Σ_samples a b*. So every step is a sum over the chunks:

    measure            ⟨d − Σh|∂h⟩, the gradient of the fit
    data_products      Uᵀd, for the tangent vectors U and the data d less the fits
    normal_products    UᵀU x, with which conjugate gradients solve UᵀU x = Uᵀd
    correlate          C of the projected data d − U x

d − U x is the projection of Harms et al. 2008 (arXiv:0803.0226, sec. VI C), with no matrix formed.
No function here holds more than one chunk of data. See docs/method/mission.md, "Tracks".
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.fft

from bbo_dask.analysis.data.chunks import SiteChunk
from bbo_dask.analysis.data.weights import ChunkWeights, DataWeights
from bbo_dask.analysis.estimate.correlation import BinnedFilter, Correlator, Stages
from bbo_dask.analysis.estimate.inspection import Inspector, Tally
from bbo_dask.analysis.fit.gradient import EXTRA_COLUMNS
from bbo_dask.analysis.projection import crowding
from bbo_dask.analysis.projection.lost_power import probe
from bbo_dask.analysis.projection.tangent_chunks import TangentChunk
from bbo_dask.analysis.projection.tangents import ChannelRows, compact, projected_part
from bbo_dask.arrays import Array, batches, ratio
from bbo_dask.instrument.background_noise import BackgroundNoise
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.spectrum import Spectrum
from bbo_dask.numerics.conjugate_gradients import packed
from bbo_dask.signals.chunking import Chunking
from bbo_dask.signals.fisher_factors import network_factor
from bbo_dask.signals.signal import Channels
from bbo_dask.signals.tracks import Track, tracks_by_site
from bbo_dask.signals.waves import Waves
from bbo_dask.sources.binaries import FitCoordinates

# These Fisher blocks steer and precondition, so eight nodes a panel are plenty.
_FISHER_NODES = 8
_WEIGHTED_NODES = 12  # where gaps leave some of them empty
_BATCH = 250  # binaries at once, to bound the memory
_CHUNK_BATCH = 1000  # the same, within one chunk


class Bases(NamedTuple):
    """What makes the tangent vectors of some binaries orthonormal."""

    vectors: Array  # the bases of `ChannelRows.orthonormalise`, made `compact`
    loss: Array  # (slot,), from the same
    preconditioner: Array | None  # of a damped projection, `packed`


@dataclass(frozen=True)
class Chunk:
    """One time chunk and its binaries; the first site is the correlated pair."""

    network: Network
    chunking: Chunking
    index: int
    sites: list[SiteChunk]
    background: BackgroundNoise | None = None  # as the fit's weights count it
    weights: ChunkWeights | None = None  # of imperfect data

    def __sizeof__(self) -> int:
        """For the scheduler, which moves tasks to their data if it knows that they are large."""
        return sum(site.nbytes for site in self.sites)

    @property
    def taper(self) -> Array:
        """The observation's taper at this chunk's samples, `(sample,)`."""
        return self.chunking.taper(self.index)

    def _rows(self, site: int) -> slice:
        return self.network.rows(self.network.sites(self.network.detectors)[site])

    def factor(self, site: int) -> Array:
        """The weight in time of one site's data and templates, `(detector, 1, sample)`.

        For clean data it is the taper, `(sample,)`.
        """
        return self.weights.factors[self._rows(site)] if self.weights else self.taper

    def notched(self, samples: Array, site: int) -> Array:
        """Remove notches and lines from one site's `(..., detector, channel, sample)`.

        The samples must carry the site's `factor`. Clean data are returned as they are.
        """
        return self.weights.notched(samples, self._rows(site)) if self.weights else samples

    def weighed(self, samples: Array, site: int) -> Array:
        """Divide one site's tapered, masked samples by the noise amplitude, and apply `notched`.

        They are `(detector, channel, sample)`. Clean data are returned as they are.
        """
        if self.weights is None:
            return samples
        return self.notched(samples / self.weights.amplitudes[self._rows(site)], site)

    def spectrum(self, samples: Array, *, overwrite: bool = False) -> Spectrum:
        """The whitened spectrum of `samples`, by a unitary FFT along the last axis."""
        values = scipy.fft.fft(samples, norm="ortho", overwrite_x=overwrite)
        return Spectrum(self.chunking.first_bin, values)


class ChunkData(Protocol):
    """A chunk's simulated or recorded data, as whitened, tapered, complex samples."""

    @property
    def ramped(self) -> bool:
        """Whether its binaries and fits rise and fall with the passband's ramps, as tangents do."""

    def residual(self, chunk: Chunk, site: int, fitted: FitCoordinates) -> Array:
        """The data less the `fitted` binaries at one site, `(detector, channel, sample)`."""

    def subtracted(self, chunk: Chunk, vectors: TangentChunk | None) -> Array:
        """The pair's data, `(part, detector, channel, sample)`, less the fits in part 0.

        The fits are `vectors.fitted`. `vectors` is None if the chunk has no binaries.

        Simulated data have three parts: foreground, noise, and background at Ω_ref. Recorded data
        have one.
        """

    def unsubtracted(self, chunk: Chunk) -> Array:
        """Part 0 of `subtracted` with the binaries still in it, `(detector, channel, sample)`."""

    def aside(
        self, chunk: Chunk, vectors: TangentChunk | None, amounts: Array | None
    ) -> Array | None:
        """Further samples that only the `Inspector` needs, or None. `amounts` are the solved x."""


@dataclass(frozen=True)
class TrackModel:
    """Computes Fisher matrices and bases along tracks, and lays the tracks out in chunks."""

    network: Network
    chunking: Chunking
    background: BackgroundNoise | None = None  # as the fit's weights count it
    weights: DataWeights | None = None  # of imperfect data

    def _tracks(self, binaries: FitCoordinates, channels: Channels) -> list[Track]:
        seen = binaries, self.network, self.chunking.window, channels
        nodes = _WEIGHTED_NODES if self.weights else _FISHER_NODES
        options: Any = {"nodes": nodes, "exposure": self.weights}
        return list(tracks_by_site(*seen, derivatives=True, compiled=True, **options))

    def fisher_blocks(self, binaries: FitCoordinates) -> tuple[Array, Array]:
        """Each binary's Fisher factor within the passband, and its SNR² in the correlated band.

        The factor is the network's, `(binary, n + 1, n + 1)` for n fit coordinates and the sky's
        second derivative. The SNR² is that of the four correlated channels.
        """
        blocks = [self._fisher_blocks(binaries.take(own)) for own in batches(binaries.size, _BATCH)]
        return np.concatenate([each for each, _ in blocks]), np.hstack([p for _, p in blocks])

    def _fisher_blocks(self, binaries: FitCoordinates) -> tuple[Array, Array]:
        network, window = self.network, self.chunking.window
        tracks = self._tracks(binaries, network.sensitive_channels)
        options: Any = {"sky_curvature": True, "background": self.background}
        factor = network_factor(tracks, binaries.size, network, window, **options)
        return factor, self._power(tracks[0], binaries.size)

    def band_power(self, binaries: FitCoordinates, crossing: Array) -> Array:
        """The SNR² of `fisher_blocks` alone. The mask `crossing` marks those in the passband."""
        power, rows = np.zeros(binaries.size), np.flatnonzero(crossing)
        for batch in batches(len(rows), _BATCH):
            own = binaries.take(rows[batch])
            pair = self._tracks(own, self.network.correlated_channels)[0]
            power[rows[batch]] = self._power(pair, own.size)
        return power

    def _power(self, pair: Track, size: int) -> Array:
        chunking, window = self.chunking, self.chunking.window
        assert window.passband is not None
        foot, low, high, _ = window.passband
        inside = (pair.signal.frequency > low) & (pair.signal.frequency < high)
        # The sharp ends of chunks spread a line beside the band, to 1/(2π²·bins away) of its power.
        spread = 1 / (2 * np.pi**2 * (low - foot) * chunking.duration)
        share = np.where(inside, 1, spread if chunking.chunks > 1 else 0)
        return pair.panels.sum_by_binary((pair.power(self.network, window) * share).sum(1), size)

    def noise(self, band: tuple[float, float]) -> float:
        """The pair's noise power in the `band` (Hz) with any loud background, over that without."""
        return self.background.in_band(band) if self.background else 1.0

    def bases(
        self,
        binaries: FitCoordinates,
        correlator: Correlator,
        tolerance: float | None,
        fit: "TrackModel",
    ) -> Bases:
        """The bases that make the binaries' derivatives orthonormal, and the projection's loss.

        A `tolerance` adds the preconditioner of a damped projection (`projection.crowding`). That
        takes the covariance of the `fit`, which is this model or one of a wider band.
        """
        vectors, blocks, loss = [], [], np.zeros(1 + correlator.sub_bands)
        network, window, noise = self.network, self.chunking.window, self.noise(correlator.band)
        for rows in batches(binaries.size, _BATCH):
            own = binaries.take(rows)
            tracks = fit._tracks(own, network.sensitive_channels) if tolerance else []
            is_shared = tracks and fit.chunking == self.chunking
            track = (tracks if is_shared else self._tracks(own, network.correlated_channels))[0]
            pair = ChannelRows.of(projected_part(track, own), own.size, network, window)
            bases, lost = pair.orthonormalise(correlator, window)
            vectors.append(compact(bases, own.own_amplitudes.start))
            loss += lost
            if tolerance:
                whole = network_factor(
                    tracks, own.size, network, fit.chunking.window, background=self.background
                )
                powers = crowding.error_powers(whole, pair.factor, own, bases) / noise
                blocks.append(packed(crowding.preconditioner(powers, tolerance)).astype(np.float32))
        return Bases(np.concatenate(vectors), loss, np.concatenate(blocks) if blocks else None)

    def lay_out(
        self,
        start: FitCoordinates,
        resolved: Array,
        index: int,
        channels: Channels | None = None,
    ) -> Chunk:
        """Chunk `index`, with the carriers and envelopes of the binaries at their `start`.

        The mask `resolved` marks those that are subtracted. By default, every site is laid out.
        """
        channels = channels or self.network.sensitive_channels
        sites, laid_out = [Channels(own, 2) for own in self.network.sites(channels.detectors)], []
        if start.size:
            waves = Waves(start, self.network)
            laid_out = SiteChunk.lay_out(waves, resolved, sites, self.chunking, index)
        weights = ChunkWeights(self.weights, self.chunking, index) if self.weights else None
        return Chunk(self.network, self.chunking, index, laid_out, self.background, weights)


@dataclass(frozen=True)
class HeldResidual:
    """A chunk's residual for the fit of a few binaries, while all others stay where they are."""

    chunk: Chunk  # laid out with only the few
    samples: list[Array]  # each site's residual, with the few at their starting parameters
    sites: list[SiteChunk]  # the few, as the residual holds them
    ramped: bool

    @classmethod
    def of(
        cls,
        whole: Chunk,
        data: ChunkData,
        fitted: FitCoordinates,
        chunk: Chunk,
        few: FitCoordinates,
    ) -> "HeldResidual":
        """From the residual of the `whole` chunk, whose binaries are at `fitted`.

        `few` are those of them that may still move, and `chunk` is laid out with them alone.
        """
        waves = Waves(few, chunk.network)
        sites = [site if data.ramped else site.without_ramps() for site in chunk.sites]
        samples = [
            data.residual(whole, index, fitted)
            + chunk.notched(site.excess(waves) * chunk.factor(index), index)
            for index, site in enumerate(sites)
        ]
        return cls(chunk, samples, sites, data.ramped)

    def __sizeof__(self) -> int:
        return sum(each.nbytes for each in self.samples)

    def residual(self, chunk: Chunk, site: int, fitted: FitCoordinates) -> Array:
        """One site's data less all fits, `(detector, channel, sample)`, the few at `fitted`."""
        change = self.sites[site].excess(Waves(fitted, chunk.network))
        return self.samples[site] - chunk.notched(change * chunk.factor(site), site)


def measure(chunk: Chunk, data: ChunkData | HeldResidual, fitted: FitCoordinates) -> Array:
    """One chunk's term of the fit's gradient and χ² at `fitted`, summed over the sites.

    It is `(binary, n + 3)` for n fit coordinates, with the columns of `residual_products`.
    """
    exposure = chunk.weights.whole if chunk.weights else None
    moments = [
        site.carriers.moments(data.residual(chunk, index, fitted) * chunk.factor(index))
        for index, site in enumerate(chunk.sites)
    ]
    total = np.zeros((fitted.size, fitted.dimension + EXTRA_COLUMNS))
    for own in batches(fitted.size, _CHUNK_BATCH):
        waves = Waves(fitted.take(own), chunk.network)
        for site, sums in zip(chunk.sites, moments, strict=True):
            total[own] += site.products(waves, own, sums, chunk.background, exposure, data.ramped)
    return total


def _probe(chunk: Chunk, binned: BinnedFilter, draw: tuple) -> Array:
    drawn = probe(binned, *draw, chunk.index).values.astype(np.complex64)
    return scipy.fft.ifft(drawn, norm="ortho", overwrite_x=True)[None] * chunk.factor(0)


def data_products(
    chunk: Chunk, data: ChunkData, vectors: TangentChunk, binned: BinnedFilter, draw: tuple
) -> Array:
    """One chunk's term of Uᵀd, for the tangent `vectors` U and the pair's data d less the fits.

    It is `(selected binary, detector, channel, part + 1, vector)`. The data's parts are followed by
    the probe, a known background whose random stream `draw` names.
    """
    parts = [data.subtracted(chunk, vectors), chunk.notched(_probe(chunk, binned, draw), 0)]
    return vectors.products(np.concatenate(parts) * chunk.factor(0))


def normal_products(vectors: TangentChunk, index: int, amounts: Array) -> Array:
    """The term of chunk `index` in UᵀU x, for the tangent `vectors` U with the data's weights.

    The `amounts` x and the result are `(selected binary, detector, channel, part, vector)`.
    """
    if (weights := vectors.weights) is not None:
        factors = weights.factors[:2]
        return vectors.products(weights.notched(vectors.combine(amounts) * factors) * factors)
    return vectors.normal_products(amounts, vectors.carriers.chunking.taper(index) ** 2)


def correlate(
    chunk: Chunk,
    data: ChunkData,
    vectors: TangentChunk | None,
    amounts: Array | None,
    probing: bool,
    binned: BinnedFilter,
    draw: tuple,
    inspect: Inspector,
) -> Tally:
    """Correlate the chunk before the subtraction, after it, and after the projection.

    `amounts` are the solved x of this chunk's `vectors`, if it has any. `probing` says whether any
    chunk has, in which case all chunks correlate the probe. So do those of imperfect data.
    """
    # First, while its working arrays are the only large ones.
    samples = data.aside(chunk, vectors, amounts)
    aside = None if samples is None else chunk.spectrum(samples, overwrite=True)
    known = _probe(chunk, binned, draw) if probing or chunk.weights else None
    stages, probed = _stages(chunk, data, vectors, amounts, known)
    sums = binned.correlate(stages, probed)
    if chunk.weights:
        squares = np.square(chunk.factor(0)[0] * chunk.weights.of_partner[0], dtype=float)
        share = ratio(squares.mean(keepdims=True) ** 2, np.mean(squares**2, keepdims=True)).item()
        sums = sums._replace(mean=sums.mean * squares.mean(), numbers=sums.numbers * share)
    return Tally(sums, inspect(stages, aside, binned, chunk.index))


def _stages(
    chunk: Chunk,
    data: ChunkData,
    vectors: TangentChunk | None,
    amounts: Array | None,
    known: Array | None,
) -> tuple[Stages, Spectrum | None]:
    """The data's spectra at each stage; and the `known` probe's, as it was and when projected."""
    partner = chunk.weights.of_partner if chunk.weights else None

    def spectrum(samples: Array, *, overwrite: bool = False) -> Spectrum:
        return chunk.spectrum(
            samples if partner is None else samples * partner, overwrite=overwrite
        )

    parts, probed = data.subtracted(chunk, vectors), None
    if known is not None:
        parts = np.concatenate([parts, chunk.notched(known, 0)])
    before = after = spectrum(parts)
    if known is not None:
        if vectors is not None and amounts is not None:
            parts -= chunk.notched(vectors.combine(amounts) * chunk.factor(0), 0)
            after = spectrum(parts, overwrite=True)
        whole = spectrum(known) if chunk.weights else before
        probed = Spectrum(before.start, np.stack([whole.values[-1], after.values[-1]]))
        before, after = before.pick(slice(-1)), after.pick(slice(-1))
    raw = before
    if vectors is not None:
        raw = Spectrum(before.start, before.values.copy())
        raw.values[0] = spectrum(data.unsubtracted(chunk)).values
    return Stages(raw, before, after), probed
