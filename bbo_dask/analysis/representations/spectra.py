"""Fisher matrices, fits and tangent vectors, for data that are one spectrum in each channel.

This is the setting of Harms et al. 2008 (arXiv:0803.0226, secs. IV and VI). The whole observation
is tapered, transformed and whitened, so that ⟨a|b⟩ = Re Σ a b* over channels and bins. The fit
minimises ⟨d − Σh|d − Σh⟩, and the projection removes the span of ∂h at that minimum.

A template h covers only the bins that its binary occupies. So binaries are handled in batches of
neighbouring frequency, and a *group* is a batch that is fitted in one task.
"""

from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
import scipy.fft

from bbo_dask.analysis.estimate.correlation import Correlator
from bbo_dask.analysis.fit.fitters import Fitter
from bbo_dask.analysis.fit.gradient import residual_products
from bbo_dask.analysis.fit.joint_fit import Convergence, FitProblem
from bbo_dask.analysis.projection.tangents import ChannelRows, basis_envelopes
from bbo_dask.arrays import Array
from bbo_dask.forecast.snr import Band
from bbo_dask.instrument.background_noise import BackgroundNoise, clear_of_nulls
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.spectrum import Spectrum, band_bins, common_bins
from bbo_dask.instrument.weighting import whitening
from bbo_dask.signals.batching import Batch
from bbo_dask.signals.fisher_factors import network_factor
from bbo_dask.signals.heterodyne import Templates
from bbo_dask.signals.signal import Channels
from bbo_dask.signals.tracks import Track, tracks_by_site
from bbo_dask.signals.window import Window
from bbo_dask.sources.binaries import FitCoordinates


class GroupFit(NamedTuple):
    """A group's resolved binaries, and their summed templates in the correlated channels."""

    fitted: FitCoordinates
    templates: Spectrum
    convergence: Convergence
    test: Array  # (binary, 2): χ² and its degrees of freedom; zeros if no test was made
    first_pass: Array | None = None  # `residual_products` at the start, from `SpectralModel.guess`


class TangentSpectra(NamedTuple):
    """Orthonormal spectra `(vector, detector, channel, bin)` of each selected binary.

    Each comes in pieces, one for each harmonic.
    """

    vectors: list[list[Spectrum]]
    loss: Array  # (slot,)


@dataclass(frozen=True)
class SpectralModel:
    """Makes the whitened spectra of binaries in one observation, and fits them to data."""

    network: Network
    window: Window
    band: Band
    background: BackgroundNoise | None = None  # as the fit's weights count it

    def whitening(self, bins: range) -> Spectrum:
        """√(4/(T S)), `(channel=3, bin)`, which whitens the Fourier transform of the data.

        T is the observation's duration in s, and S the noise PSD in `bins`.
        """
        return whitening(self.network, bins, self.window.stop)

    def templates(
        self,
        binaries: FitCoordinates,
        occupied: list[range],
        weights: Spectrum,
        channels: Channels | None = None,
        *,
        derivatives: bool = False,
    ) -> Templates:
        """The binaries' spectra, each over its `occupied` bins, times the whitening `weights`."""
        tracks = tracks_by_site(
            binaries, self.network, self.window, channels, derivatives=derivatives
        )
        return Templates(list(tracks), occupied, weights, self.window)

    def tapered(self, spectrum: Spectrum) -> Spectrum:
        """The `spectrum` of a stationary draw, as it is after the taper in time."""
        if not self.window.taper:
            return spectrum
        count = len(spectrum.bins)
        series = scipy.fft.ifft(spectrum.values, scipy.fft.next_fast_len(count))
        times = np.linspace(0, self.window.stop, series.shape[-1], endpoint=False)
        series *= self.window.taper_at(times)
        return Spectrum(spectrum.start, scipy.fft.fft(series, overwrite_x=True)[..., :count])

    def factor(self, binaries: FitCoordinates) -> Array:
        """Each binary's Fisher factor in the network, with the sky's second derivative.

        It is `(binary, n + 1, n + 1)` for n fit coordinates; see `network_factor`.
        """
        tracks = tracks_by_site(binaries, self.network, self.window, derivatives=True)
        return network_factor(
            tracks,
            binaries.size,
            self.network,
            self.window,
            sky_curvature=True,
            background=self.background,
        )

    def fisher_blocks(self, batch: Batch, binaries: FitCoordinates) -> tuple[Array, Array]:
        """Each binary's Fisher `factor`, and its SNR² in the band of the pair's A and E.

        The shapes are `(binary, n + 1, n + 1)` for n fit coordinates, and `(binary,)`.
        """
        band, power = band_bins(self.band, self.window.stop), np.zeros(binaries.size)
        near = [index for index, own in enumerate(batch.occupied) if common_bins(own, band)]
        if near:
            templates = self.templates(
                binaries.take(np.array(near)),
                [batch.occupied[index] for index in near],
                self.whitening(common_bins(batch.bins, band)),
                self.network.correlated_channels,
            )
            power[near] = [
                sum(np.sum(np.abs(line.values) ** 2) for line in templates.lines(i))
                for i in range(len(near))
            ]
        return self.factor(binaries), power

    def fit(
        self,
        fitter: Fitter,
        group: Batch,
        start: FitCoordinates,
        resolved: Array,
        factor: Array,
        data: Spectrum,
        first_pass: Array | None = None,
    ) -> GroupFit:
        """Fit the binaries of a `group` that the mask `resolved` marks, beginning at `start`.

        `start` and its Fisher `factor` cover the whole group. `data` is whitened,
        `(detector, channel, bin)`, with all of the network's channels. `first_pass` is that of a
        `guess` with the same arguments, and is not repeated.
        """
        occupied, weights = list(compress(group.occupied, resolved)), self.whitening(group.bins)
        fitted = given = start.take(resolved)
        convergence, test = Convergence(), np.zeros((fitted.size, 2))

        def measure(binaries: FitCoordinates) -> Array:
            if first_pass is not None and binaries is given:
                return first_pass
            return self._pass(binaries, occupied, weights, data, subtract=fitter.subtracts)[0]

        if resolved.any():
            rows = group.rows[resolved]
            problem = FitProblem.whole(rows, fitted, factor[resolved], measure, self.factor)
            (fitted,), convergence, tests = fitter(problem)
            test = tests[0] if tests else test
        best = self.templates(fitted, occupied, weights, self.network.correlated_channels)
        return GroupFit(fitted, best.total(), convergence, test)

    def guess(
        self, group: Batch, start: FitCoordinates, resolved: Array, data: Spectrum
    ) -> GroupFit:
        """The `resolved` binaries as they are given. Their templates serve a `fit`'s first pass."""
        occupied, given = list(compress(group.occupied, resolved)), start.take(resolved)
        products, total = None, Spectrum.zeros((2, 2), group.bins)
        if resolved.any():
            products, total = self._pass(given, occupied, self.whitening(group.bins), data)
        pair = Spectrum(total.start, total.values[:2, :2].copy())
        return GroupFit(given, pair, Convergence(), np.zeros((given.size, 2)), products)

    def _pass(
        self,
        binaries: FitCoordinates,
        occupied: list[range],
        weights: Spectrum,
        data: Spectrum,
        *,
        subtract: bool = True,
    ) -> tuple[Array, Spectrum]:
        """The binaries' `residual_products`, and what was subtracted from the `data` for them."""
        templates = self.templates(binaries, occupied, weights, derivatives=True)
        total = templates.total() if subtract else Spectrum.zeros((), weights.bins)
        sites = templates.moments(Spectrum(total.start, data.view(total.bins) - total.values))
        return np.sum([self._products(*each, binaries.size) for each in sites], axis=0), total

    def _products(self, track: Track, moments: Array, size: int) -> Array:
        taper = self.window.taper_at(track.panels.times(moments.shape[-1]))
        variance = (track.whitening(self.network, self.window) * taper) ** 2
        variance *= _testable(track, size, self.network, self.window)[:, None]
        return residual_products(track, moments, variance, size, self.background)

    def tangents(
        self, group: Batch, selected: Array, binaries: FitCoordinates, correlator: Correlator
    ) -> TangentSpectra:
        """The orthonormal derivatives of a group's `selected` binaries, and the power they remove.

        `selected` is a mask over the group, and `binaries` are the fits of those that it marks.
        """
        if not binaries.size:
            return TangentSpectra([], np.zeros(1 + correlator.sub_bands))
        templates = self.templates(
            binaries,
            list(compress(group.occupied, selected)),
            self.whitening(group.bins),
            self.network.correlated_channels,
            derivatives=True,
        )
        (track,) = templates.tracks
        rows = ChannelRows.of(track, binaries.size, self.network, self.window)
        bases, loss = rows.orthonormalise(correlator, self.window)
        envelopes = [basis_envelopes(track, bases)]
        return TangentSpectra(
            [templates.lines(each, envelopes) for each in range(binaries.size)], loss
        )


def _testable(track: Track, size: int, network: Network, window: Window) -> Array:
    """The panels on which the fit's χ² test holds.

    A panel's sharp ends leak about 1/(π² cycles) of its power over all of its binary's bins. That
    spoils the test if the noise is far lower in some of them, as it is at a TDI null.
    """
    panels, frequency = track.panels, track.signal.frequency
    crosses = np.ptp(np.floor(frequency / network.first_null), axis=1) > 0
    at_null = crosses | ~clear_of_nulls(network, frequency).all(axis=1)
    noise, lowest = track.noise(network, window)[0], np.full(size, np.inf)
    np.minimum.at(lowest, panels.owner, np.where(at_null, 0, noise.min(axis=1)))
    cycles = (panels.stop - panels.start) * frequency[:, 0]
    return noise.max(axis=1) < cycles * lowest[panels.owner]
