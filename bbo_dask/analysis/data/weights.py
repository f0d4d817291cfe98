"""The weights of imperfect data, which fit, projection and correlation share.

Detector d has a mask m_d(t), which is 0 in its gaps and gates and rises as sin² beside them, and a
noise amplitude a_d(t) relative to its usual one. Its data, templates and tangent vectors all get

    w_d(t) = taper · m_d/a_d,

and then lose the notches and the lines, by one orthogonal projection N. After the binaries are
projected out, each detector of the pair gets the other's m/a too. Both then carry

    g(t) = taper · m₀m₁/(a₀a₁),

so that their product has the optimal weight 1/(a₀a₁)², and σ⁻² ∝ ∫ dt/(a₀a₁)² over the time that
both record (Allen and Romano 1999, gr-qc/9710117, on combining segments of unequal noise).

Times are in s from the first sample. Rows follow `Network.detectors`, so the pair comes first.
"""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.fft
from numpy.polynomial.legendre import legvander

from bbo_dask.arrays import Array
from bbo_dask.numerics.panels import Panels
from bbo_dask.signals.chunking import Chunking

# A ramp lasts at least so many cycles of the band's lower edge, and of the distance in frequency
# from the band to the nearest binary that is not subtracted. A sin² ramp of length τ spreads
# 1.6e-4 τ/(Δτ)⁵ seconds' worth of a line's power further than Δ.
_RAMP_CYCLES, _GUARD_CYCLES = 12, 2
_RAMP_SHARE = 0.02  # of the time, which the ramps should not exceed
_LINE_DEGREE = 3  # of the polynomial that a line's complex amplitude may follow within a chunk
_LINE_CUT = 1e-10  # of a line's power, below which a direction is left in the data
_LONG_GAPS = 16  # at most so many gaps of a site split the panels of a quadrature


def merged(intervals: Array, closer: float = 0.0) -> Array:
    """The union of intervals `(n, 2)`, in order; those less than `closer` apart are joined."""
    intervals = np.reshape(intervals, (-1, 2)).astype(float)
    starts, stops = intervals[np.argsort(intervals[:, 0])].T
    stops = np.maximum.accumulate(stops)
    first = np.flatnonzero(starts - np.append(-np.inf, stops[:-1]) > closer)
    return np.column_stack([starts[first], np.append(stops[first[1:] - 1], stops[-1:])])


def outside(intervals: Array, values: Array) -> Array:
    """Which `values` lie in none of the `merged` intervals."""
    return np.searchsorted(np.ravel(intervals), values, side="right") % 2 == 0


def guard_for(gaps: int, duration: float, band: tuple[float, float]) -> float:
    """The width in Hz of the guard beside `band` that lets the masks' ramps be short enough.

    The ramps of so many `gaps` should take at most 2 % of `duration` s, but each lasts at least 12
    cycles of the band's lower edge. The width is 0 if there are no gaps.
    """
    ramp = max(_RAMP_CYCLES / band[0], _RAMP_SHARE * duration / (2 * gaps)) if gaps else np.inf
    return _GUARD_CYCLES / (3 * ramp)


def ramp_for(chunking: Chunking, band: tuple[float, float]) -> float:
    """How long in s a mask takes to rise beside a gap, so that little leaks into `band` (Hz).

    It is 12 cycles of the band's lower edge, or 2 of its distance from the passband's nearer end if
    that is longer.
    """
    assert chunking.window.passband is not None
    foot, _, _, top = chunking.window.passband
    return max(_RAMP_CYCLES / band[0], _GUARD_CYCLES / min(band[0] - foot, top - band[1]))


@dataclass(frozen=True, eq=False)
class DataWeights:
    """Of a whole observation, without the taper. It is the `Exposure` of Fisher blocks and SNRs."""

    detectors: tuple[int, ...]
    duration: float
    ramp: float
    gaps: tuple[Array, ...]  # of each detector, `merged`, with its gates
    notches: Array  # (n, 2), `merged`, in Hz
    lines: Array = field(default_factory=lambda: np.empty(0))  # in Hz, each inside a notch
    level_times: Array = field(default_factory=lambda: np.zeros(1))
    levels: Array | None = None  # (detector, level_times): a_d
    paired: bool = False  # whether `factor` is the pair's g, in place of each detector's w

    def __getstate__(self) -> dict:
        """Without the table of `_integrals`, which is quicker to make than to send."""
        return {name: value for name, value in vars(self).items() if name != "_integrals"}

    def with_gaps(self, more: list[Array]) -> "DataWeights":
        """These weights with `more` gaps: intervals `(n, 2)` in s for each detector.

        Gaps that are less than one `ramp` apart are joined.
        """
        joined = (np.vstack([old, new]) for old, new in zip(self.gaps, more, strict=True))
        return replace(self, gaps=tuple(merged(each, self.ramp) for each in joined))

    @property
    def digest(self) -> str:
        """A hash of the ramp, gaps, notches, lines and levels, which tells stored stages apart."""
        levels = () if self.levels is None else (self.levels,)
        arrays = np.array(self.ramp), *self.gaps, self.notches, self.lines, *levels
        return hashlib.sha256(b"|".join(each.tobytes() for each in arrays)).hexdigest()[:12]

    def mask(self, row: int, times: Array) -> Array:
        """The mask of detector `row` at `times` in s: 0 in gaps, rising as sin² over `ramp` s."""
        starts, stops = self.gaps[row].T
        following = np.searchsorted(starts, times)
        since = times - np.append(-np.inf, stops)[following]
        until = np.append(starts, np.inf)[following] - times
        values, near = np.ones(np.shape(times)), np.minimum(since, until) < self.ramp
        for distance in since, until:
            values[near] *= np.sin(np.pi / 2 * np.clip(distance[near] / self.ramp, 0, 1)) ** 2
        return values

    def amplitude(self, row: int, times: Array) -> Array:
        """The noise amplitude of detector `row` over its usual one, at `times` in s."""
        if self.levels is None:
            return np.ones(np.shape(times))
        return np.interp(times, self.level_times, self.levels[row])

    def factor(self, row: int, times: Array) -> Array:
        """The weight mask/(noise amplitude) of detector `row` at `times` in s, without the taper.

        If `paired`, it is the product of the pair's two weights, whatever the `row`.
        """
        rows = (0, 1) if self.paired else (row,)
        return np.prod([self.mask(r, times) / self.amplitude(r, times) for r in rows], axis=0)

    @property
    def duty_cycle(self) -> float:
        """The share of the time that lies in no gap or gate of either of the pair."""
        lost = np.diff(merged(np.vstack(self.gaps[:2])).clip(0, self.duration)).sum()
        return float(1 - lost / self.duration)

    @property
    def of_pair(self) -> "DataWeights":
        """The weights that the correlation gives both of the pair."""
        return replace(self, paired=True)

    def exposures(self, chunks: int = 1) -> Array:
        """The pair's effective observing time in s in each of so many equal chunks, `(chunk,)`.

        It is ∫ (m₀m₁/(a₀a₁))² dt, with the masks m and noise amplitudes a, and without the taper.
        """
        edges = np.linspace(0, self.duration, chunks + 1)
        return np.diff(np.interp(edges, *self.of_pair._integrals[0]))

    @cached_property
    def _integrals(self) -> list[tuple[Array, Array]]:
        """Times, and ∫ factor² dt up to them, for each detector."""
        tables, along = [], np.linspace(0, self.ramp, 9)
        for row in range(len(self.detectors)):
            starts, stops = (np.vstack(self.gaps[:2]) if self.paired else self.gaps[row]).T
            knots = [0, self.duration], self.level_times, starts[:, None] - along
            times = np.unique(np.concatenate([*knots, stops[:, None] + along], axis=None))
            squares = self.factor(row, (times[1:] + times[:-1]) / 2) ** 2
            tables.append((times, np.append(0, np.cumsum(squares * np.diff(times)))))
        return tables

    def mean_squares(self, detectors: tuple[int, ...], panels: Panels, nodes: int) -> Array:
        """The mean of (mask/noise amplitude)² over the time that each quadrature node stands for.

        The taper is not included. If `paired`, the weight is the pair's product, as in `factor`.
        The shape is `(detector, 1, panel, node)`, for `nodes` Gauss nodes in each panel.
        """
        widths = panels.weights(nodes)
        edges = panels.start[:, None] + np.pad(np.cumsum(widths, axis=1), [(0, 0), (1, 0)])
        tables = (self._integrals[self.detectors.index(each)] for each in detectors)
        sums = np.array([np.diff(np.interp(edges, *table)) for table in tables])
        return (sums.clip(0) / widths)[:, None]

    def split(self, detectors: tuple[int, ...], panels: Panels) -> Panels:
        """Cut panels at the ends of long gaps, so that enough nodes fall where there are data."""
        gaps = np.vstack([self.gaps[self.detectors.index(each)] for each in detectors])
        for start, stop in gaps[np.argsort(gaps[:, 0] - gaps[:, 1])[:_LONG_GAPS]]:
            for time in start, stop:
                long = stop - start > (panels.stop - panels.start) / 8
                cut = long & (panels.start < time) & (time < panels.stop)
                parent, place = panels.pieces(1 + cut)
                panels = panels.take(parent)
                panels = panels._replace(
                    start=np.where(place == 1, time, panels.start),
                    stop=np.where(cut[parent] & (place == 0), time, panels.stop),
                )
        return panels


def line_basis(factor: Array, places: Array, kept: Array) -> Array:
    """Orthonormal spectra `(vector, bin)` that span what lines leave in the `kept` bins.

    A line is not confined to its notch, since gaps and the ends of a chunk spread it. `factor` is
    the weight at each sample, and `places` are the lines' frequencies in bins from the first.
    """
    along = np.arange(len(factor)) / len(factor)
    shapes = legvander(2 * along - 1, _LINE_DEGREE).T * factor
    waves = np.exp(2j * np.pi * np.outer(places, along))[:, None] * shapes
    spectra = scipy.fft.fft(waves.reshape(-1, len(factor)), norm="ortho") * kept
    powers, mixing = np.linalg.eigh(spectra @ spectra.conj().T)
    strong = powers > _LINE_CUT * np.sum(factor**2)
    return (mixing[:, strong] / np.sqrt(powers[strong])).conj().T @ spectra


@dataclass(frozen=True, eq=False)
class ChunkWeights:
    """The weights at one chunk's samples. Arrays are `(detector, 1, sample)`."""

    whole: DataWeights
    chunking: Chunking
    index: int

    def __getstate__(self) -> dict:
        return {name: vars(self)[name] for name in ("whole", "chunking", "index")}

    def _at_samples(self, name: str) -> Array:
        times = np.linspace(*self.chunking.limits(self.index), self.chunking.samples, False)
        rows, function = range(len(self.whole.detectors)), getattr(self.whole, name)
        return np.array([function(row, times) for row in rows], dtype=np.float32)[:, None]

    @property
    def masks(self) -> Array:
        """Each detector's mask, 0 in gaps and 1 far from them, `(detector, 1, sample)`."""
        return self._at_samples("mask")

    @cached_property
    def amplitudes(self) -> Array:
        """Each detector's noise amplitude over its usual one, `(detector, 1, sample)`."""
        return self._at_samples("amplitude")

    @cached_property
    def factors(self) -> Array:
        """Each detector's weight in time, taper · mask/noise amplitude, `(detector, 1, sample)`."""
        return self.chunking.taper(self.index) * self.masks / self.amplitudes

    @property
    def of_partner(self) -> Array:
        """For each of the pair, the other's mask/noise amplitude, `(detector=2, 1, sample)`.

        Its product with `factors` is the common weight that both carry in the correlation.
        """
        return (self.masks[:2] / self.amplitudes[:2])[::-1]

    @cached_property
    def _kept(self) -> Array:
        return outside(self.whole.notches, np.array(self.chunking.bins) / self.chunking.duration)

    @cached_property
    def _line_bases(self) -> dict[int, Array]:
        return {}

    @cached_property
    def _line_places(self) -> Array:
        """In bins from the first. Those that only a wider fit holds would be aliased here."""
        places = self.whole.lines * self.chunking.duration - self.chunking.first_bin
        return places[(places >= 0) & (places < self.chunking.samples)]

    def _line_basis(self, row: int) -> Array:
        if row not in self._line_bases:
            basis = line_basis(self.factors[row, 0], self._line_places, self._kept)
            self._line_bases[row] = basis.astype(np.complex64)
        return self._line_bases[row]

    def notched(self, samples: Array, rows: slice = slice(0, 2)) -> Array:
        """Project the notched frequencies and the lines' leakage out of weighted `samples`.

        They are `(..., detector, channel, sample)`, for the detectors in `rows`, and carry
        `factors`.
        """
        if not len(self.whole.notches):
            return samples
        spectra = scipy.fft.fft(samples, norm="ortho") * self._kept
        for place, row in enumerate(range(rows.start, rows.stop) if len(self._line_places) else ()):
            basis, own = self._line_basis(row), spectra[..., place, :, :]
            own -= (own.conj() @ basis.T).conj() @ basis
        return scipy.fft.ifft(spectra, norm="ortho", overwrite_x=True)
