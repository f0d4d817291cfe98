"""Simulated data of a long observation, drawn again from their seed whenever a chunk needs them.

Nothing is stored. A chunk's residual is noise + backgrounds − Σ (E_fit − E_true) e^{iΦ_true}: each
template is written on its true binary's carrier Φ, so that only the difference of the envelopes E
is transformed. Samples are the whitened, complex ones of the chunk's band, in A and E.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.fft

from bbo_dask.analysis.data.chunks import SiteChunk
from bbo_dask.analysis.estimate.correlation import Correlator
from bbo_dask.analysis.projection.tangent_chunks import TangentChunk
from bbo_dask.analysis.representations.tracks import Chunk, TrackModel
from bbo_dask.arrays import Array, batches
from bbo_dask.instrument.network import Network
from bbo_dask.numerics.panels import to_polynomial
from bbo_dask.signals.chunking import Chunking
from bbo_dask.signals.signal import Channels
from bbo_dask.signals.waves import Waves
from bbo_dask.simulation import draws
from bbo_dask.simulation.injection import Injection, SkySpectra, amplitude
from bbo_dask.sources.binaries import FitCoordinates, SourceParameters
from bbo_dask.sources.gwtc import POPULATIONS

_BATCH = 25_000  # binaries that are laid out at once


def _samples(spectrum: Array) -> Array:
    return scipy.fft.ifft(spectrum.astype(np.complex64), norm="ortho", overwrite_x=True)


def stochastic_samples(
    injection: Injection,
    realization: int,
    omega: float,
    correlator: Correlator,
    chunking: Chunking,
    index: int,
) -> Array:
    """The noise, a background of that `omega` and any white dwarfs, in time chunk `index`.

    The samples are whitened and tapered, complex64 `(detector, channel=2, sample)`, in all
    detectors. A Fourier bin's draw does not depend on the band. So a wider `chunking` with the same
    chunks has the data of `EnvelopeResidual`, and independent draws in its further bins.
    The `correlator` must have γ up to the chunking's highest bin.
    """
    draw = injection.realization(realization)._replace(chunk=index)
    sky = SkySpectra.on(injection, chunking.bins, chunking.duration, correlator)
    sites = (Channels(own, 2) for own in injection.network.sites())
    samples = [_stochastic(draw, omega, sky, site) for site in sites]
    return np.concatenate(samples) * chunking.taper(index)


def _stochastic(draw: draws.Realization, omega: float, sky: SkySpectra, site: Channels) -> Array:
    spectrum = draws.white(draw, "noise", site, sky.bins)
    if omega:
        spectrum += amplitude(omega) * sky.draw_background(draw, site)
    if (dwarfs := sky.draw_white_dwarfs(draw, site)) is not None:
        spectrum += dwarfs
    return _samples(spectrum)


class Unmodelled(NamedTuple):
    """The part of a chunk's binaries that their starting templates lack."""

    pair: Array  # (population, detector, channel, sample), or with one row for all together
    distant: Array  # (detector, channel, sample)

    @classmethod
    def of(
        cls,
        model: TrackModel,
        index: int,
        populations: Iterable[tuple[FitCoordinates, FitCoordinates, SourceParameters]],
    ) -> "Unmodelled":
        """The whitened, untapered samples of time chunk `index` that no template holds.

        Each population gives its starting templates, its true binaries, and the harmonics that have
        no template. Its samples are the truth less the templates, plus those harmonics.
        """
        samples = np.stack([_unmodelled_samples(model, index, *each) for each in populations])
        return cls(samples[:, :2].copy(), samples[:, 2:].sum(axis=0))

    def at(self, network: Network, site: Channels) -> Array:
        """The samples at one site, summed over the populations, `(detector, channel, sample)`."""
        if site.detectors == network.pair:
            return self.pair.sum(axis=0)
        rows = network.rows(site.detectors)
        return self.distant[rows.start - len(network.pair) : rows.stop - len(network.pair)]


def _unmodelled_samples(
    model: TrackModel,
    index: int,
    start: FitCoordinates,
    truth: FitCoordinates,
    harmonics: SourceParameters,
) -> Array:
    """`truth` less `start`, plus the `harmonics` with no template: `(detector, 2, sample)`."""
    network = model.network
    samples = np.zeros(
        (*network.sensitive_channels.shape, model.chunking.samples), dtype=np.complex64
    )

    def sites(binaries: FitCoordinates) -> list[SiteChunk]:
        return model.lay_out(binaries, np.ones(binaries.size, dtype=bool), index).sites

    for own in batches(start.size, _BATCH):
        for site in sites(start.take(own)):
            samples[network.rows(site.site.detectors)] += site.excess(
                Waves(truth.take(own), network)
            )
    for own in batches(len(harmonics.phase), _BATCH):
        for site in sites(model.chunking.window.fit_coordinates(harmonics.take(own))):
            samples[network.rows(site.site.detectors)] += site.foreground()
    return samples


@dataclass(frozen=True)
class EnvelopeResidual:
    """`ChunkData` for fits that start from the truth.

    The foreground less the fits is then a difference of envelopes on the same carriers. It takes
    one transform, whose error is a share of the residual and not of the far louder signal.
    """

    realization: draws.Realization
    omega: float | None  # of the background that the fit sees; None if it sees only the noise
    sky: SkySpectra
    unmodelled: Unmodelled | None = None
    populations: Array | None = None  # of this chunk's binaries, as indices into POPULATIONS
    ramped = True
    # The samples of fits less truth that `aside` has made, for `subtracted` to take.
    _excess: list[tuple[TangentChunk, Array]] = field(default_factory=list, init=False, repr=False)

    def __sizeof__(self) -> int:
        return sum(each.nbytes for each in self.unmodelled or ())

    def _noise(self, chunk: Chunk, site: Channels) -> Array:
        return _samples(draws.white(self._draw(chunk), "noise", site, self.sky.bins))

    def _background(self, chunk: Chunk, site: Channels) -> Array:
        return _samples(self.sky.draw_background(self._draw(chunk), site))

    def _white_dwarfs(self, chunk: Chunk, site: Channels) -> Array | int:
        drawn = self.sky.draw_white_dwarfs(self._draw(chunk), site)
        return 0 if drawn is None else _samples(drawn)

    def _other_foreground(self, chunk: Chunk, site: Channels) -> Array | int:
        """The white dwarfs, and what the binaries' starting templates lack."""
        return self._white_dwarfs(chunk, site) + (
            self.unmodelled.at(chunk.network, site) if self.unmodelled else 0
        )

    def _draw(self, chunk: Chunk) -> draws.Realization:
        return self.realization._replace(chunk=chunk.index)

    def residual(self, chunk: Chunk, site: int, fitted: FitCoordinates) -> Array:
        """The data less the `fitted` binaries at site number `site`, `(detector, channel, sample)`.

        They are whitened and tapered. If `omega` is None they are the instrument noise alone.
        """
        own = chunk.sites[site]
        data = self._noise(chunk, own.site)
        if self.omega:
            data += amplitude(self.omega) * self._background(chunk, own.site)
        if self.omega is not None:
            data += self._other_foreground(chunk, own.site) - own.excess(
                Waves(fitted, chunk.network)
            )
        return data * chunk.taper

    def subtracted(self, chunk: Chunk, vectors: TangentChunk | None) -> Array:
        """The pair's whitened, tapered samples, `(part=3, detector, channel, sample)`.

        The parts are the foreground less `vectors.fitted`, the noise, and the background at Ω_ref.
        `vectors` is None if the chunk has no binaries.
        """
        pair = chunk.network.correlated_channels
        parts = np.zeros((3, *pair.shape, chunk.chunking.samples), dtype=np.complex64)
        if vectors is not None:
            made_for, excess = self._excess.pop() if self._excess else (None, None)
            if excess is None or made_for is not vectors:
                excess = chunk.sites[0].excess(Waves(vectors.fitted, chunk.network))
            parts[0] = -excess
        parts[0] += self._other_foreground(chunk, pair)
        parts[1] = self._noise(chunk, pair)
        parts[2] = self._background(chunk, pair)
        return parts * chunk.taper

    def unsubtracted(self, chunk: Chunk) -> Array:
        """The pair's whole foreground, whitened and tapered, `(detector, channel, sample)`."""
        pair = chunk.network.correlated_channels
        return (chunk.sites[0].foreground() + self._other_foreground(chunk, pair)) * chunk.taper

    def aside(
        self, chunk: Chunk, vectors: TangentChunk | None, amounts: Array | None
    ) -> Array | None:
        """The pair's whitened, tapered samples for scoring, `(row, detector, channel, sample)`.

        Row 0 holds the unresolved binaries. With `populations`, each population's signal and
        leftover follow. The result is None if there is neither. `amounts` are the projection's
        solved coefficients of the `vectors`.

        A leftover is the residual of its own binaries, less what the projection takes along their
        own vectors. So the leftovers add up to the projected residual.
        """
        site = chunk.sites[0] if chunk.sites else None
        if self.populations is None and (site is None or site.resolved.all()):
            return None
        count = 0 if self.populations is None else len(POPULATIONS)
        samples = np.zeros((1 + 2 * count, 2, 2, chunk.chunking.samples), dtype=np.complex64)
        pairs = samples[1:].reshape(count, 2, *samples.shape[1:])
        if count and self.unmodelled:
            pairs += self.unmodelled.pair[:, None]
        if site is not None and vectors is not None:
            samples[0] = site.foreground(~site.resolved)
        if site is not None and vectors is not None and self.populations is not None:
            members = self.populations == np.arange(count)[:, None]
            change = site.change(Waves(vectors.fitted, chunk.network))
            for own, pair in zip(members[:, site.panels.owner], pairs, strict=True):
                both = np.stack([to_polynomial(site.envelope[:, :, own]), -change[:, :, own]])
                pair += site.carriers.take(own).series(both)
            self._excess[:] = [(vectors, site.carriers.series(change))]
            if amounts is not None:
                shares = members.T[vectors.selected, None, None, :, None]
                pairs[:, 1] -= vectors.combine(amounts[..., :1, :] * shares)
        samples *= chunk.taper
        return samples
