"""The fast form of the signal: a channel is Re[E(t) e^{iΦ(t)}], with E and Φ both smooth.

Φ is the GW phase at the constellation's centre and E the TDI response at the instantaneous
frequency. Simulation, Fisher matrices, fits and projection all take the signal from here.
"""

from typing import NamedTuple

import numpy as np

from bbo_dask.arrays import Array, batches
from bbo_dask.instrument.alignment import align
from bbo_dask.instrument.network import Channels, Network
from bbo_dask.instrument.nulls import equalised
from bbo_dask.instrument.orbits import centre, periodic_constellation
from bbo_dask.instrument.response import SkyFrame, dot, respond
from bbo_dask.signals.window import wave_time
from bbo_dask.sources.binaries import AMPLITUDES, SKY, FitCoordinates
from bbo_dask.sources.lines import SLOW_EXPONENTS

# Nodes evaluated at once: enough to hide Python's overhead, few enough to stay in the cache.
_SLAB = 3072


class Signal(NamedTuple):
    """Binaries at some times, in detectors that share a centre."""

    phase: Array  # (panel, node), since the reference time
    frequency: Array  # (panel, node), in Hz as received
    doppler_phase: Array  # (panel, node), ω k·R: how the phase curves with a tilt of k
    envelope: Array  # (detector, channel, panel, node)
    # These three are empty without derivatives.
    jacobian: Array  # (coordinate, detector, channel, panel, node): e^{−iΦ} ∂(E e^{iΦ})/∂coordinate
    by_omega: Array  # (detector, channel, panel, node): ∂E/∂ω
    detuning: Array  # (coordinate, panel, node): ∂ω/∂coordinate, the Doppler shift included

    @classmethod
    def blank(cls, site: Channels, nodes: tuple[int, ...], coordinates: int) -> "Signal":
        """Allocate a signal for a kernel to fill, at times of the shape `nodes` = (panel, node).

        `coordinates` is the number of derivatives, which may be 0.
        """
        shape = (*site.shape, *nodes)
        return cls(
            np.empty(nodes),
            np.empty(nodes),
            np.empty(nodes),
            np.empty(shape, dtype=complex),
            np.empty((coordinates, *shape), dtype=complex),
            np.empty((shape[0] * (coordinates > 0), *shape[1:]), dtype=complex),
            np.zeros((coordinates, *nodes)),
        )

    def aligned(self, network: Network, site: Channels) -> "Signal":
        """Itself, with the second collocated detector's A and E rotated into the first's frame.

        The arrays change in place; see `instrument.alignment`.
        """
        for values in self.envelope, self.by_omega, np.moveaxis(self.jacobian, 0, 2):
            align(network, site.detectors, values)
        return self


def evaluate(
    binaries: FitCoordinates,
    network: Network,
    site: Channels,
    times: Array,
    *,
    derivatives: bool,
    equal_arms: bool = False,
    order: Array | None = None,
) -> Signal:
    """The signal Re[E e^{iΦ}] of binary i at `times[i]`, in the aligned channels of one `site`.

    `times` are `(binary, node)`, in s at the detectors. The `Signal` has the phase Φ in rad and the
    received frequency in Hz in that shape, and the complex envelope E as
    `(detector, channel, binary, node)`, without taper or fade. `derivatives` adds those by the fit
    coordinates. With `equal_arms`, the arms count as equal near the TDI nulls. `order[i]` is the
    number of the line, by default the main one's.
    """
    signal = Signal.blank(site, times.shape, binaries.dimension * derivatives)
    for slab in batches(len(times), _SLAB // times.shape[1]):
        out = Signal(*(part[..., slab, :] for part in signal))
        own = None if order is None else order[slab]
        _evaluate_slab(binaries.take(slab), network, site, times[slab], equal_arms, own, out)
    return signal.aligned(network, site)


def _evaluate_slab(
    binaries: FitCoordinates,
    network: Network,
    site: Channels,
    times: Array,
    equal_arms: bool,
    order: Array | None,
    out: Signal,
) -> None:
    lead = 2 * network.light_time
    middle = times - lead
    wave = wave_time(network, site.detectors[0], binaries.sky.k, times)
    elapsed = wave - binaries.reference_time[:, None]
    derivatives, time_left = len(out.jacobian) > 0, binaries.chirp.time_left[:, None]
    line = binaries.lines(np.arange(binaries.size), order, derivatives=derivatives)
    multiple, decay = line.multiple[:, None], (2 + line.growth[:, None]) / 8
    phase, omega = (each * multiple for each in binaries.chirp.evolve(elapsed))
    left = time_left - elapsed
    slow = slow_rate = np.zeros((line.slow.shape[1], 1, 1))  # the phase, and its derivatives
    if line.slow.any():
        changes = np.expm1(SLOW_EXPONENTS[:, None] * np.log1p(-elapsed / time_left)[:, None])
        slow = (line.slow @ changes).swapaxes(0, 1)
        slow_rate = (line.slow * SLOW_EXPONENTS @ (1 + changes)).swapaxes(0, 1) / -left
        phase, omega = phase + slow[0], omega + slow_rate[0]
    out.phase[...], out.doppler_phase[...] = phase, omega * (middle - wave)
    growth = (time_left / left) ** decay
    plus, cross = line.polarisations.T[..., None] * growth
    # Spread over the nodes, as numpy is slow to broadcast along a short last axis.
    sky = SkyFrame(*(np.repeat(axis[..., None], times.shape[1], -1) for axis in binaries.sky))
    if derivatives:
        of_main, of_rate, of_growth = binaries.chirp.tangents(elapsed)
        # A slow phase keeps time by the share of the time left, as the amplitude does.
        by_phase = [*of_main * multiple + of_growth * (4 * left * slow_rate[0]), *slow[1:]]
        by_rate = [*of_rate * multiple, *slow_rate[1:]]
        by_amplitude = [*of_growth * (4 * decay), *0 * slow[1:]]
        of_phase = range(binaries.chirp_coordinates.start, binaries.slow_coordinates.stop)
        of_amplitude = np.r_[AMPLITUDES, binaries.own_amplitudes]
        position = centre(network, site.detectors[0], middle)[None]
        advances = [-dot(position, axis)[0] for axis in (sky.u, sky.v)]
        # The Newtonian dω/dt serves: its term is 1e-7 of the carrier's.
        drift = 3 / 8 * omega / left

    for slot, detector in enumerate(site.detectors):
        geometry = periodic_constellation(network, detector, middle)
        out.frequency[...] = omega / (2 * np.pi) * (1 - dot(geometry.velocity[None], sky.k)[0])
        if equal_arms:
            geometry = equalised(network, geometry, out.frequency)
        amplitudes = (plus, cross) if derivatives else None
        to_plus, to_cross, *slopes = respond(geometry, sky, omega, lead, site.width, amplitudes)
        envelope = out.envelope[slot] = plus * to_plus + cross * to_cross
        if not derivatives:
            continue
        by_omega, *by_tilt = slopes
        jacobian, out.by_omega[slot] = out.jacobian[:, slot], by_omega
        to_plus, to_cross = growth * to_plus, growth * to_cross
        for column, change in zip(of_amplitude, line.gradient.transpose(1, 2, 0), strict=True):
            jacobian[column] = change[0, :, None] * to_plus + change[1, :, None] * to_cross
        by_time = envelope * (1j * omega + decay / left) + by_omega * drift
        for axis in range(2):
            jacobian[SKY.start + axis] = by_tilt[axis] + advances[axis] * by_time
        for index, column in enumerate(of_phase):
            change = by_amplitude[index] + 1j * by_phase[index]
            jacobian[column] = envelope * change + by_omega * by_rate[index]
    if derivatives:
        velocity = geometry.velocity[None]
        for axis, towards in enumerate((sky.u, sky.v)):
            shift = omega * dot(velocity, towards)[0] / (1 - dot(velocity, sky.k)[0])
            out.detuning[SKY.start + axis] = advances[axis] * drift - shift
        for column, change in zip(of_phase, by_rate, strict=True):
            out.detuning[column] = change
