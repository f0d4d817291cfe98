"""A binary's spectrum as a small FFT over the bins that it occupies, and the transpose of that."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.fft

from bbo_dask.arrays import Array
from bbo_dask.instrument.orbits import ORBIT_RADIUS
from bbo_dask.instrument.response import cycle_phasor
from bbo_dask.instrument.spectrum import Spectrum, common_bins, covering_bins
from bbo_dask.numerics.panels import NODES, from_moments, powers, to_polynomial
from bbo_dask.signals.tracks import Track
from bbo_dask.signals.window import Window
from bbo_dask.sources.binaries import SourceParameters
from bbo_dask.sources.line_set import HARMONIC
from bbo_dask.sources.lines import MAIN, slow_frequency

_DOPPLER_MARGIN = 2e-4
_FRESNEL_ZONES = 10  # of √(df/dt), over which a chirp's spectrum dies away where the chirp ends


def occupied_bins(parameters: SourceParameters, window: Window) -> list[range]:
    """For each binary, the Fourier bins from the lowest to the highest that its signal fills.

    Bin k is at k/`window.stop` Hz. A range covers all observed lines, and may reach below 0 and
    past Nyquist. Every binary must be observed in `window`.
    """
    return [covering_bins(lines) for lines in line_bins(parameters, window)]


def line_bins(parameters: SourceParameters, window: Window) -> list[list[range]]:
    """For each binary, a range of Fourier bins for each of its lines that `window` observes.

    Bin k is at k/`window.stop` Hz. A range has margins for the Doppler shift, the taper's leakage
    and the end of the chirp, and may reach below 0 and past Nyquist.
    """
    lines: list[list[range]] = [[] for _ in parameters.phase]
    for number, first, last in window.line_spans(parameters):
        rows = np.flatnonzero(last > first)
        shown, first, last = parameters.take(rows), first[rows], last[rows]
        low, _ = np.multiply(shown.chirp(first).frequency_and_drift(), HARMONIC[number] / MAIN)
        high, drift = np.multiply(shown.chirp(last).frequency_and_drift(), HARMONIC[number] / MAIN)
        if (slow := shown.slow_phase(number)) is not None:
            shifts = slow_frequency(slow, shown.coalescence_time - np.array([first, last]), 1.0)
            low, high = low + shifts[0], high + shifts[1]
        high += np.where(last < window.stop + ORBIT_RADIUS, _FRESNEL_ZONES * np.sqrt(drift), 0)
        for row, lowest, highest in zip(rows, low, high, strict=True):
            lines[row].append(_bins_between(lowest, highest, window))
    return lines


def _bins_between(low: float, high: float, window: Window) -> range:
    start = (low * (1 - _DOPPLER_MARGIN) - window.leakage) * window.stop
    stop = (high * (1 + _DOPPLER_MARGIN) + window.leakage) * window.stop
    return range(math.floor(start), math.ceil(stop) + 1)


def _lines(
    tracks: list[Track], binary: int, occupied: range, window: Window
) -> list[tuple[range, list[slice]]]:
    """The bins of each of a binary's lines, and its panels in each track."""
    owned = [track.panels.of(binary) for track in tracks]
    orders = [
        t.panels.order[own]
        for t, own in zip(tracks, owned, strict=True)
        if t.panels.order is not None
    ]
    if not orders:
        return [(occupied, owned)]
    lines = []
    for order in np.unique(np.concatenate(orders)):
        rows = [
            slice(*own.start + np.searchsorted(each, [order, order + 1]))
            for own, each in zip(owned, orders, strict=True)
        ]
        ends = []
        for track, own in zip(tracks, rows, strict=True):
            frequency = to_polynomial(track.signal.frequency[own])
            drift = 2 * frequency @ np.arange(NODES) / (track.panels.stop - track.panels.start)[own]
            ends += [frequency @ (-1.0) ** np.arange(NODES)]
            ends += [frequency.sum(axis=1) + _FRESNEL_ZONES * np.sqrt(np.abs(drift))]
        reach = np.concatenate(ends)
        lines.append((_bins_between(reach.min(), reach.max(), window), rows))
    return lines


class Heterodyne:
    """The linear map from envelopes on one line's carrier to tapered, unwhitened spectra."""

    def __init__(self, track: Track, rows: slice, bins: range, window: Window) -> None:
        self.rows = rows
        self._panels = track.panels.take(self.rows)
        self._bins = bins
        size = scipy.fft.next_fast_len(len(bins))
        self._times = np.arange(size) * (window.stop / size)
        self._carrier = np.zeros(size, dtype=complex)
        cycles = to_polynomial(track.signal.phase[self.rows] / (2 * np.pi))
        for panel, samples, table in self._slabs():
            turns = cycles[panel] @ table - bins.start / window.stop * self._times[samples]
            self._carrier[samples] = cycle_phasor(turns)
        # The half is the positive-frequency part of a real signal.
        self._carrier *= window.taper_at(self._times) * (window.stop / size / 2)

    def _slabs(self) -> Iterator[tuple[int, slice, Array]]:
        for panel, samples, x in self._panels.slabs(self._times):
            yield panel, samples, powers(x, NODES)

    def spectrum(self, envelopes: Array) -> Spectrum:
        """The Fourier transform of the tapered Re[E e^{iΦ}], `(..., bin)`, in this line's bins.

        Φ is its carrier phase. The complex `envelopes` E are `(..., panel, node)`, over all panels
        of the track. The transform is ∫ dt e^{−2πift}, not whitened.
        """
        leading = envelopes.shape[:-2]
        lanes = math.prod(leading)
        polynomials = to_polynomial(envelopes[..., self.rows, :]).reshape(lanes, -1, NODES)
        parts = np.concatenate([polynomials.real, polynomials.imag])
        series = np.zeros((lanes, len(self._times)), dtype=complex)
        for panel, samples, table in self._slabs():
            values = parts[:, panel] @ table
            slab = series[:, samples]
            slab.real, slab.imag = values[:lanes], values[lanes:]
            slab *= self._carrier[samples]
        transform = scipy.fft.fft(series, overwrite_x=True)[:, : len(self._bins)]
        return Spectrum(self._bins.start, transform.reshape(*leading, -1))

    def moments(self, data: Spectrum) -> Array:
        """The conjugate transpose of `spectrum`: `data` `(..., bin)` → m `(..., panel, node)`.

        For any envelopes e, Σ conj(spectrum(e)) data = Σ conj(e) m. Only this line's panels,
        the track's `rows`, are in m.
        """
        values = data.over(self._bins).values
        series = scipy.fft.ifft(
            values.reshape(-1, len(self._bins)), len(self._times), norm="forward"
        )
        sums = np.zeros((len(series), len(self._panels.owner), NODES), dtype=complex)
        for panel, samples, table in self._slabs():
            slab = series[:, samples] * self._carrier[samples].conj()
            real, imaginary = np.split(np.concatenate([slab.real, slab.imag]) @ table.T, 2)
            sums[:, panel] += real + 1j * imaginary
        return from_moments(sums).reshape(*values.shape[:-1], -1, NODES)


class Templates:
    """Binaries as spectra `(detector, channel, bin)`, in the bins of `whitening` and times it."""

    def __init__(
        self, tracks: list[Track], occupied: list[range], whitening: Spectrum, window: Window
    ) -> None:
        self.tracks, self.bins = tracks, whitening.bins
        self._whitening = whitening.values[: tracks[0].site.width]
        # For each binary and each of its lines: the bins, and a map for each site.
        self._lines = [
            [
                (bins, [Heterodyne(*each, bins, window) for each in zip(tracks, rows, strict=True)])
                for bins, rows in _lines(tracks, binary, own, window)
            ]
            for binary, own in enumerate(occupied)
        ]

    def lines(self, binary: int, envelopes: list[Array] | None = None) -> list[Spectrum]:
        """The whitened spectrum `(detector, channel, bin)` of each of one binary's lines.

        Each covers only its own bins within `self.bins`. `envelopes`, an array
        `(..., detector, channel, panel, node)` for each site, replace the signal's own on the same
        carrier, as for its derivatives; their leading axes are kept.
        """
        envelopes = envelopes or [track.signal.envelope for track in self.tracks]
        lines = []
        for bins, maps in self._lines[binary]:
            recorded = common_bins(bins, self.bins)
            if recorded or len(self._lines[binary]) == 1:
                sites = [
                    own.spectrum(each).view(recorded)
                    for own, each in zip(maps, envelopes, strict=True)
                ]
                factor = Spectrum(self.bins.start, self._whitening).view(recorded)
                lines.append(Spectrum(recorded.start, np.concatenate(sites, axis=-3) * factor))
        return lines

    def single(self, binary: int, envelopes: list[Array] | None = None) -> Spectrum:
        """One binary's whitened spectrum `(detector, channel, bin)`, summed over its lines.

        It covers only the bins that they span. `envelopes` are as in `lines`.
        """
        first, *others = lines = self.lines(binary, envelopes)
        total = first.over(covering_bins(line.bins for line in lines)) if others else first
        for line in others:
            total.add(line)
        return total

    def total(self) -> Spectrum:
        """The summed whitened spectrum of all binaries, `(detector, channel, bin)` over `bins`."""
        detectors = sum(len(track.site.detectors) for track in self.tracks)
        total = Spectrum.zeros((detectors, len(self._whitening)), self.bins)
        for binary in range(len(self._lines)):
            for line in self.lines(binary):
                total.add(line)
        return total

    def moments(self, data: Spectrum) -> Iterator[tuple[Track, Array]]:
        """Yield each site's track and the moments m of whitened `data` `(detector, channel, bin)`.

        m is `(detector, channel, panel, node)`, for that site's detectors. The inner product of the
        data with the template of any envelope E on the track's carriers is Re Σ conj(E) m.
        """
        weighted = Spectrum(self.bins.start, data.view(self.bins) * self._whitening)
        first = 0
        for index, track in enumerate(self.tracks):
            maps = [own[index] for lines in self._lines for _, own in lines]
            site = weighted.pick(slice(first, first + len(track.site.detectors)))
            first += len(track.site.detectors)
            none = np.empty((*site.values.shape[:-1], 0, NODES), dtype=complex)
            yield track, np.concatenate([none, *(each.moments(site) for each in maps)], axis=-2)
