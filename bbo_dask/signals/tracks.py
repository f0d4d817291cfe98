"""Binaries followed through a whole observation, on their panels at each site."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from bbo_dask.arrays import Array, batches
from bbo_dask.instrument.background_noise import BackgroundNoise
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.nulls import nearest_null, nearness
from bbo_dask.instrument.weighting import equalised_psd, weighting_psd
from bbo_dask.numerics.panels import NODES, Panels
from bbo_dask.signals.signal import Channels, Signal, evaluate
from bbo_dask.signals.waves import Waves
from bbo_dask.signals.window import Window
from bbo_dask.sources.binaries import FitCoordinates, SourceParameters

_COMPILED_NODES = 8000  # from so many on, the compiled signal repays loading numba
_SNR_BATCH = 1000


class Exposure(Protocol):
    """Weights in time that the data have besides the taper, as for gaps and drifting noise."""

    def split(self, detectors: tuple[int, ...], panels: Panels) -> Panels:
        """The panels, cut where a quadrature would otherwise miss the data."""

    def mean_squares(self, detectors: tuple[int, ...], panels: Panels, nodes: int) -> Array:
        """The mean squared weight around each node, `(detector, 1, panel, node)`."""


class Track(NamedTuple):
    """Binaries on their panels at one site, faded but not tapered."""

    site: Channels
    panels: Panels
    signal: Signal
    equal_arms: bool = False
    exposure: Array | float = 1.0  # from `Exposure.mean_squares`
    own_amplitudes: slice = slice(0)  # those of the `FitCoordinates`

    def noise(self, network: Network, window: Window) -> Array:
        """The instrument's spectra that weight it, `(channel, panel, node)`."""
        frequency = self.signal.frequency
        if self.equal_arms:
            return equalised_psd(network, frequency)[: self.site.width]
        return weighting_psd(network, frequency, window.stop - window.start)[: self.site.width]

    def noise_factor(self, background: BackgroundNoise) -> Array:
        """The factor by which a `background` raises that `noise`."""
        return background.factor(self.signal.frequency, len(self.site.detectors))[: self.site.width]

    def informative(self, network: Network) -> Array:
        """The Jacobian for a quadrature: near nulls, without the response's slope in frequency.

        The response is a fixed filter, which multiplies each frequency of a derivative as it does
        the signal's. Its slope, over the noise at the nodes, would pass for information.
        """
        signal = self.signal
        if not nearest_null(network, signal.frequency).any():
            return signal.jacobian
        detuning = signal.detuning * nearness(network, signal.frequency)
        return signal.jacobian - detuning[:, None, None] * signal.by_omega

    def whitening(
        self, network: Network, window: Window, background: BackgroundNoise | None = None
    ) -> Array:
        """Factors `(channel, panel, node)` that make ⟨a|b⟩ = Re Σ a b* of envelopes.

        A chirp has one frequency at a time, so 4 Re ∫ a b*/S df = Re ∫ a b*/S(f(t)) dt.
        """
        count = self.signal.phase.shape[1]
        weights = self.panels.weights(count) * window.taper_at(self.panels.times(count)) ** 2
        if background is not None:
            weights = weights / self.noise_factor(background)
        return np.sqrt(weights * self.exposure / self.noise(network, window))

    def power(
        self, network: Network, window: Window, background: BackgroundNoise | None = None
    ) -> Array:
        """The SNR² that each node stands for, `(panel, node)`."""
        whitened = self.signal.envelope * self.whitening(network, window, background)
        return (np.abs(whitened) ** 2).sum(axis=(0, 1))


def tracks_by_site(
    binaries: FitCoordinates,
    network: Network,
    window: Window,
    channels: Channels | None = None,
    *,
    derivatives: bool = False,
    nodes: int = NODES,
    equal_arms: bool = False,
    compiled: bool = False,
    exposure: Exposure | None = None,
) -> Iterator[Track]:
    """The binaries through the whole observation, one site after the other.

    `equal_arms` is for SNRs and Fisher matrices, which it makes right through the TDI nulls.
    `compiled` takes the kernel for few binaries too.
    """
    channels = channels or network.all_channels
    waves, lines = None, window.lines(binaries)
    for detectors in network.sites(channels.detectors):
        site = Channels(detectors, channels.width)
        view = lines.view(network, detectors[0])
        panels = exposure.split(detectors, view.panels()) if exposure else view.panels()
        times, options = panels.times(nodes), {"derivatives": derivatives, "equal_arms": equal_arms}
        # `fisher` alone takes derivatives with equal arms, and its small catalogs need no numba.
        if compiled or (times.size >= _COMPILED_NODES and not (equal_arms and derivatives)):
            waves = waves or Waves(binaries, network)
            signal = waves.on(site, panels, nodes, **options)
        else:
            owners = binaries.take(panels.owner)
            signal = evaluate(owners, network, site, times, order=panels.order, **options)
        gain = view.gain(panels.owner, times, panels.order)
        ramps = np.flatnonzero((gain != 1).any(axis=1))
        for part in (signal.envelope, signal.jacobian, signal.by_omega):
            part[..., ramps, :] *= gain[ramps]
        squares = exposure.mean_squares(detectors, panels, nodes) if exposure else 1.0
        yield Track(site, panels, signal, equal_arms, squares, binaries.own_amplitudes)


def observed_snr(
    parameters: SourceParameters,
    network: Network,
    window: Window,
    background: BackgroundNoise | None = None,
    exposure: Exposure | None = None,
) -> Array:
    """The network SNR of binaries that are seen, over all frequencies and with no taper."""
    whole = Window(window.stop, window.nyquist)
    power = np.zeros(len(parameters.phase))
    for batch in batches(len(power), _SNR_BATCH):
        binaries = whole.fit_coordinates(parameters.take(batch))
        # Four nodes a panel integrate the power to 1e-4.
        seen = binaries, network, whole
        for track in tracks_by_site(*seen, nodes=4, equal_arms=True, exposure=exposure):
            share = track.power(network, whole, background).sum(axis=1)
            power[batch] += track.panels.sum_by_binary(share, binaries.size)
    return np.sqrt(power)
