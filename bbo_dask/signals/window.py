"""Which part of a binary's signal is observed, with what weight, and on which panels.

The observed signal is the waveform times three factors:

    taper     a Tukey window in time, which data and templates share
    fade      falls as sin² from 1 to 0 between 0.9 and 1 times the highest frequency: the Nyquist
              frequency, or the end of the inspiral if that is lower
    passband  for tracks only: linear ramps below and above the correlation band

A chirp has one frequency at a time, so fade and passband are applied in time, between the *knots*:
the times at which it passes their corner frequencies. Panels break at the knots, so that all is
smooth on each. Each *line* of a binary (`sources.lines`) has its own knots.

Times are in s and frequencies are GW frequencies in Hz. Barycentric time differs from a detector's
by the light travel time k·R/c, of up to 500 s.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.orbits import ORBIT_RADIUS, delay
from bbo_dask.numerics.panels import LARGEST_RATIO, LONGEST_PANEL, Panels
from bbo_dask.sources.binaries import FitCoordinates, SourceParameters
from bbo_dask.sources.line_set import HARMONIC
from bbo_dask.sources.lines import MAIN, bit, mask_of, slow_frequency
from bbo_dask.sources.waveform import Chirp

FADE_START = 0.9  # of the highest frequency
# Ten cycles across a ramp of the taper: 1e-9 of a binary's power lies farther from its track.
_LEAKAGE_CYCLES = 10
# Nearer to coalescence, in segments, snapping to one would move a frequency by over 0.6 %.
_SNAP_SEGMENTS = 30
# Replaces `LARGEST_RATIO` for the further lines in a passband: they are faint, and 1e-3 rad
# is precise enough.
_HARMONIC_RATIO = 2.4


@dataclass(frozen=True)
class Window:
    """An observation from `start` to `stop`.

    `taper` is the share of that time in the Tukey window's two ramps. With `passband`, four rising
    frequencies, a binary is ramped in between the first two and out between the last two. With
    `segment`, panels end on multiples of that time where they can.
    """

    stop: float
    nyquist: float
    taper: float = 0.0
    start: float = 0.0
    passband: tuple[float, float, float, float] | None = None
    segment: float | None = None

    @property
    def bins(self) -> range:
        """The Fourier bins of a simulated spectrum, up to Nyquist; bin k is at k/`stop` Hz."""
        return range(1, round(self.stop * 2 * self.nyquist) // 2 + 1)

    @property
    def ramp(self) -> float:
        """The duration in s of each of the taper's two ramps."""
        return self.taper * (self.stop - self.start) / 2

    @property
    def leakage(self) -> float:
        """How far in Hz the taper spreads a line."""
        return _LEAKAGE_CYCLES / self.ramp if self.taper else 0.0

    @property
    def variance_factor(self) -> float:
        """The mean of the taper's fourth power, by which it raises a correlation's variance."""
        return (1 - 93 / 128 * self.taper) / (1 - 5 / 8 * self.taper) ** 2

    def taper_at(self, times: Array) -> Array:
        """The Tukey window at `times` in s, scaled to a mean square of 1 to keep a PSD's level."""
        values = np.full(np.shape(times), 1 / math.sqrt(1 - 5 / 8 * self.taper))
        edge = np.minimum(times - self.start, self.stop - times)
        rising = edge < self.ramp
        if self.taper:
            values[rising] *= np.sin(np.pi / 2 / self.ramp * edge[rising]) ** 2
        return values

    def line_knots(self, chirp: Chirp, order: Array | int) -> Array:
        """The seconds to coalescence at which harmonic `order` passes each corner frequency.

        The result is `(knot, binary)`. Knots 0 and 1 are the start and end of the fade below the
        Nyquist frequency or the inspiral's end. With a passband, 2 to 5 are its four corners.
        """
        return _apart(chirp.time_left_at(self._corners(chirp, order)))

    def _corners(self, chirp: Chirp, order: Array | int) -> Array:
        """The main line's frequencies at those knots, `(knot, binary)`."""
        highest = np.minimum(self.nyquist * (MAIN / order), chirp.limit())
        edges = [np.minimum(edge * (MAIN / order), highest) for edge in self.passband or ()]
        return np.stack([FADE_START * highest, highest, *edges])

    def _displaced(self, left: Array, chirp: Chirp, order: Array | int, shift: Array) -> Array:
        """The knots `left` of a harmonic, for a line whose frequency there is higher by `shift` Hz.

        No line fades later than its harmonic, which may be where the inspiral ends.
        """
        moved = left * (1 + shift / (self._corners(chirp, order) * (order / MAIN))) ** (8 / 3)
        moved[:2] = np.maximum(moved[:2], left[:2])
        moved[2:] = np.where(left[2:] > left[1], np.maximum(moved[2:], moved[1]), moved[1])
        return np.where(shift.any(axis=0), _apart(moved), left)

    def seen(self, knots: Array) -> tuple[Array, Array]:
        """The first and last time in s, each `(line,)`, at which fade and passband leave a signal.

        `knots`, `(knot, line)`, are the times at which each line passes the corner frequencies,
        in the order of `line_knots`. Without a passband the first time is −∞.
        """
        if self.passband is None:
            return np.full_like(knots[1], -np.inf), knots[1]
        return knots[2], np.minimum(knots[1], knots[5])

    def line_span(self, parameters: SourceParameters, order: int = MAIN) -> tuple[Array, Array]:
        """The first and last barycentric time in s at which any detector may observe a line.

        Each is `(binary,)`, and last ≤ first where the line of the number `order` is never
        observed.
        """
        return next(self.line_spans(parameters, [order]))[1:]

    def line_spans(
        self, parameters: SourceParameters, numbers: Iterable[int] | None = None
    ) -> Iterator[tuple[int, Array, Array]]:
        """Yield each line's number with its `line_span`; by default of all, the main line first."""
        numbers = list((MAIN, *parameters.line_numbers) if numbers is None else numbers)
        merger, reach = parameters.coalescence_time, 1.01 * ORBIT_RADIUS
        mask = bit(MAIN) if parameters.lines is None else parameters.lines
        for harmonic in dict.fromkeys(HARMONIC[numbers]):
            alike = [number for number in numbers if HARMONIC[number] == harmonic]
            rows = np.flatnonzero((merger > 0) & (mask & mask_of(alike) > 0))
            chirp = parameters.chirp(merger).take(rows)
            knots = self.line_knots(chirp, harmonic)
            for number in alike:
                left, (first, last) = knots, np.full((2, len(merger)), -np.inf)
                if (slow := parameters.slow_phase(number)) is not None:
                    shift = slow_frequency(slow[:, rows], knots, 1.0)
                    left = self._displaced(knots, chirp, harmonic, shift)
                first[rows], last[rows] = self.seen(merger[rows] - left)
                last = np.where(mask & bit(number) > 0, last, -np.inf)
                yield (
                    number,
                    np.maximum(first, self.start - reach),
                    np.minimum(last, self.stop + reach),
                )

    def span(self, parameters: SourceParameters) -> tuple[Array, Array]:
        """The first and last barycentric time in s at which any of a binary's lines is seen.

        Each is `(binary,)`, and last ≤ first for a binary that is never observed.
        """
        spans = self.line_spans(parameters)
        _, first, last = next(spans)
        for _, begins, ends in spans:
            seen, alone = ends > begins, last <= first
            first = np.where(seen & (alone | (begins < first)), begins, first)
            last = np.where(seen & (alone | (ends > last)), ends, last)
        return first, last

    def frequencies(self, parameters: SourceParameters) -> Array:
        """The main line's GW frequency in Hz when a binary is first and last observed.

        The result is `(2, observed binary)`: binaries that are never observed are left out.
        """
        first, last = self.span(parameters)
        seen = last > first
        chirps = (parameters.take(seen).chirp(time[seen]) for time in (first, last))
        return np.stack([chirp.frequency_and_drift()[0] for chirp in chirps])

    def fit_coordinates(self, parameters: SourceParameters) -> FitCoordinates:
        """Observed binaries in fit coordinates, each referred to the middle of its observed time.

        That is the main line's `line_span` or, if it is not observed, the `span` of the others.
        """
        first, last = self.line_span(parameters)
        if parameters.lines is not None:
            others = last <= first
            first[others], last[others] = self.span(parameters.take(others))
        return parameters.referred_to((first + last) / 2)

    def lines(self, binaries: FitCoordinates) -> "Lines":
        """List each line of each binary, with the corner times of its fade and passband."""
        owner, order, further = None, np.array(MAIN), binaries.further
        if further is not None:
            owner, place = np.nonzero(further.mask[:, None] & bit(further.numbers) > 0)
            order, binaries = further.numbers[place], binaries._replace(further=None).take(owner)
        chirp = binaries.chirp
        frequency = chirp.frequency_and_drift()[0] * (HARMONIC[order] / MAIN)
        coalescence = binaries.reference_time + chirp.time_left
        left = self.line_knots(chirp, HARMONIC[order])
        for number in np.unique(order) if further else ():
            if further and owner is not None and (slow := further.slow_phase(number)) is not None:
                own = np.flatnonzero(order == number)
                knots, shown = left[:, own], chirp.take(own)
                shift = slow_frequency(
                    slow[:, owner[own]], knots / shown.time_left, shown.time_left
                )
                left[:, own] = self._displaced(knots, shown, HARMONIC[number], shift)
        return Lines(
            self, owner, order, binaries.sky.k, frequency, chirp.time_left, coalescence, left
        )


def _apart(left: Array) -> Array:
    """The knots `left`, with some length for a ramp that lies past the fade."""
    left[1::2] = np.where(left[1::2] < left[::2], left[1::2], 0.9 * left[::2])
    return left


class Lines(NamedTuple):
    """Lines of binaries with their knots, before the delay to a detector is applied.

    Arrays end in `(line,)`.
    """

    window: Window
    owner: Array | None  # the binary's index; None where each binary is one line
    order: Array  # the line's number
    k: Array  # (xyz, line): the direction of propagation
    frequency: Array  # at the reference time
    time_left: Array  # from the reference time to coalescence
    coalescence: Array  # its barycentric time
    left: Array  # (knot, line), from `line_knots`

    def view(self, network: Network, detector: int) -> "DetectorView":
        """The lines with their times delayed from the barycentre to one detector."""
        return DetectorView(self, network, detector)


def wave_time(network: Network, detector: int, k: Array, times: Array) -> Array:
    """The barycentric time of the wavefront that a detector records at `times`: t′ − k·R(t′)/c.

    R is the detector's centre, and t′ = t − 2L/c is midway through a TDI combination. The direction
    of propagation `k` is `(xyz, binary)`; `times` and the result are `(binary, node)`, in s.
    """
    middle = times - 2 * network.light_time
    return middle - delay(network, detector, k[:, :, None], middle)


class DetectorView:
    """`Lines` in the time of one detector: their panels, and their fade and passband there."""

    def __init__(self, lines: Lines, network: Network, detector: int) -> None:
        self._window, self._network = lines.window, network
        self._owner, self._order, left = lines.owner, lines.order, lines.left
        self._frequency, self._time_left = lines.frequency, lines.time_left
        arrivals = waves = (lines.coalescence - left).T
        for _ in range(3):
            arrivals = arrivals + waves - wave_time(network, detector, lines.k, arrivals)
        self._coalescence = arrivals[:, 1] + left[1]
        self._knots = arrivals.T.copy()
        ramps = self._snapped(self._knots[2:], left[2:])
        # A ramp that is shorter than a segment may snap to no length, and is then left as it is.
        kept = np.repeat(ramps[1::2] > ramps[::2], 2, axis=0)
        self._knots[2:] = np.where(kept, ramps, self._knots[2:])

    def _snapped(self, times: Array, left: Array) -> Array:
        """`times` rounded to whole segments, unless the time `left` to coalescence is too short."""
        segment = self._window.segment
        if segment is None:
            return times
        return np.where(left > _SNAP_SEGMENTS * segment, np.round(times / segment) * segment, times)

    def panels(self, start: float | None = None, stop: float | None = None) -> Panels:
        """Cut each line's observed time into intervals on which envelope and phase are smooth.

        These panels break at the corners of the fade and the passband, and shrink towards
        coalescence. By default they span the observation, and also break where the taper's ramps
        end. `start` and `stop` in s restrict them to a chunk, without the taper's breaks.
        """
        window = self._window
        first, last = window.seen(self._knots)
        first = np.maximum(first, window.start if start is None else start)
        last = np.minimum(last, window.stop if stop is None else stop)
        panels = Panels(np.arange(len(first)), first, last).take(last > first)
        breaks = [self._knots[0], *self._knots[3:5]]
        if window.taper and start is None:
            ends = window.start + window.ramp, window.stop - window.ramp
            breaks += [np.full_like(first, end) for end in ends]
        for times in breaks:
            panels = panels.cut(times)
        panels = self._shortened(self._geometric(panels))
        if self._owner is None:
            return panels
        return panels._replace(owner=self._owner[panels.owner], order=self._order[panels.owner])

    def _geometric(self, panels: Panels) -> Panels:
        """Panels that shrink towards coalescence, with ωL/c rising by under 1 rad across each."""
        coalescence = self._coalescence[panels.owner]
        before, after = coalescence - panels.start, coalescence - panels.stop
        growth = np.log(before / after)
        top = self._frequency[panels.owner] * (self._time_left[panels.owner] / after) ** (3 / 8)
        arm_phase = 2 * np.pi * top * self._network.light_time
        ratio: Array | float = LARGEST_RATIO
        if self._owner is not None and self._window.passband is not None:
            ratio = np.where(self._order[panels.owner] == MAIN, ratio, _HARMONIC_RATIO)
        counts = np.ceil(growth * np.maximum(1 / np.log(ratio), 3 / 8 * arm_phase))
        counts = np.maximum(counts, 1).astype(int)
        parent, place = panels.pieces(counts)
        left = before[parent] * np.exp(-(growth / counts)[parent] * place)
        return panels.split(parent, place, self._snapped(coalescence[parent] - left, left))

    def _shortened(self, panels: Panels) -> Panels:
        """Split panels evenly until none is longer than `LONGEST_PANEL`."""
        lengths = panels.stop - panels.start
        counts = np.ceil(lengths / LONGEST_PANEL).astype(int)
        parent, place = panels.pieces(counts)
        starts = panels.start[parent] + (lengths / counts)[parent] * place
        left = self._coalescence[panels.owner[parent]] - starts
        return panels.split(parent, place, self._snapped(starts, left))

    def gain(self, owner: Array, times: Array, order: Array | None = None) -> Array:
        """The factor from 0 to 1 on a signal's amplitude at `times` in s, `(panel, node)`.

        It is the product of the two `fade_and_ramps`, without the taper. `owner` and `order`,
        `(panel,)`, are the panels' binaries and lines.
        """
        fade, ramps = self.fade_and_ramps(owner, times, order)
        return fade * ramps

    def fade_and_ramps(
        self, owner: Array, times: Array, order: Array | None
    ) -> tuple[Array, Array]:
        """Two factors from 0 to 1 on a signal's amplitude at `times` in s, `(panel, node)`.

        The first is the sin² fade below the Nyquist frequency or the inspiral's end, which is part
        of the signal itself. The second has the passband's linear ramps, or is `[1.0]` without one.
        `owner` and `order`, `(panel,)`, are the panels' binaries and lines.
        """
        if self._owner is not None and order is not None:
            count = len(HARMONIC)
            owner = np.searchsorted(self._owner * count + self._order, owner * count + order)
        knots = self._knots[:, owner, None]

        def rise(zero: int, one: int) -> Array:
            return np.clip((times - knots[zero]) / (knots[one] - knots[zero]), 0, 1)

        fade = np.sin(np.pi / 2 * rise(1, 0)) ** 2
        return fade, np.ones(1) if self._window.passband is None else rise(2, 3) * rise(5, 4)
