"""A search's candidates against the true binaries: which were found.

A candidate may stand for a binary if their overlap ⟨a|b⟩/√(⟨a|a⟩⟨b|b⟩) in the collocated pair
exceeds one half. Among such pairs, the one-to-one assignment with the largest summed overlap is
taken. A chirp has one frequency at a time, so

    ⟨a|b⟩ = Re ∫ E_a E_b* e^{i(Φ_a − Φ_b)} (taper · passband)²/S(f(t)) dt

over the time that the true binary spends in the passband of the search. It is computed only for
candidates that have the binary's frequency and drift in the middle of that time, which sorting
finds. So the cost goes with the number of binaries, and not with its square.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy  # loads its subpackages on first use, so a run without a search pays nothing

from bbo_dask.arrays import Array, batches, ratio
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.orbits import ORBIT_RADIUS
from bbo_dask.instrument.response import phasor
from bbo_dask.instrument.weighting import weighting_psd
from bbo_dask.signals.signal import Channels
from bbo_dask.signals.tracks import tracks_by_site
from bbo_dask.signals.waves import Waves
from bbo_dask.signals.window import Window, wave_time
from bbo_dask.sources.binaries import FitCoordinates, SourceParameters

_LEAST_OVERLAP = 0.5
# Times in the integral. Unrelated signals then overlap by ±0.05, ten σ short of the least.
_NODES = 256
_GOLDEN = (5**0.5 - 1) / 2
# Signals that overlap differ by less than these: in frequency over 1/span, in drift over 1/span².
_BINS, _DRIFT_BINS = 10, 200
_DRIFT_SHARE = 0.1  # of the drift, for the light time between the barycentre and the pair
_ORBITAL_DRIFT = 1e-10  # Hz/s, which the pair's acceleration can add
_EDGE = 1e-6  # relative width of a band's ramps
_BATCH = 1000

Spread = Callable[[Sequence[Callable[[], Any]]], list[Any]]


class Matching(NamedTuple):
    """Arrays over the true binaries."""

    candidate: Array  # its row, or −1
    sought: Array  # whether it comes into the frequencies searched
    snr: Array  # in A and E of all detectors, under the taper and within those frequencies
    band_power: Array  # SNR² in the correlated band and channels

    def counts(self, candidates: int) -> dict[str, float | int]:
        """The scores of a search that gave so many `candidates`, by name.

        `n_found` and `n_missed` count the true binaries with a candidate and the sought ones
        without; `n_false` counts the candidates with no binary. `power_found` is the found ones'
        share of the SNR² in the band.
        """
        found, total = self.candidate >= 0, self.band_power.sum()
        return {
            "n_found": int(found.sum()),
            "n_missed": int(np.sum(self.sought & ~found)),
            "n_false": candidates - int(found.sum()),
            "power_found": float(self.band_power[found].sum() / total) if total else 1.0,
        }


def _within(window: Window, band: tuple[float, float]) -> Window:
    low, high = band
    return replace(window, passband=(low * (1 - _EDGE), low, high, high * (1 + _EDGE)))


def crosses(binaries: SourceParameters, window: Window, band: tuple[float, float]) -> Array:
    """The mask of the `binaries` whose main harmonic comes into a `band` in Hz, `(binary,)`."""
    first, last = _within(window, band).line_span(binaries)
    return last > first


def match(
    network: Network,
    searched: Window,
    frequencies: tuple[float, float],
    band: tuple[float, float],
    truth: SourceParameters,
    candidates: SourceParameters,
    spread: Spread,
) -> Matching:
    """Assign `candidates` to the `truth`, for a search between two `frequencies` in Hz.

    Both have one harmonic. The window `searched` has the search's passband, on whose ramps a loud
    binary is found too. `band` is the correlation's. `spread` makes a list of calls, perhaps in
    parallel, and returns their results.
    """
    size, window = len(truth.phase), replace(searched, passband=None, segment=None)
    rows, spans = _spans(truth, searched)
    own, others = _neighbours(network, window, truth.take(rows), spans, candidates)
    rows, overlaps = rows[own], partial(_overlaps, network, searched)

    def overlaps_in(channels: Channels, pairs: Array) -> Array:
        parts = (pairs[each] for each in batches(len(pairs), _BATCH))
        calls = [
            partial(
                overlaps,
                channels,
                truth.take(rows[p]),
                spans[:, own[p]],
                candidates.take(others[p]),
            )
            for p in parts
        ]
        return np.concatenate([np.empty(0), *spread(calls)])

    weights = overlaps_in(network.correlated_channels, np.arange(len(rows)))
    pairs = np.flatnonzero(weights > _LEAST_OVERLAP)
    shared = _repeated(rows[pairs]) | _repeated(others[pairs])
    # The other sites tell binaries on nearly one track apart.
    weights[pairs[shared]] += overlaps_in(network.sensitive_channels, pairs[shared]).clip(0)
    candidate = _assigned(size, len(candidates.phase), rows[pairs], others[pairs], weights[pairs])

    powers = partial(_powers, network, window, frequencies, band)
    parts = spread([partial(powers, truth.take(each)) for each in batches(size, _BATCH)])
    within, in_band = np.hstack([np.empty((2, 0)), *parts])
    return Matching(candidate, crosses(truth, window, frequencies), np.sqrt(within), in_band)


def _spans(binaries: SourceParameters, window: Window) -> tuple[Array, Array]:
    """The rows of the binaries that are observed, and their first and last time, `(2, row)`."""
    spans = np.array(window.line_span(binaries))
    rows = np.flatnonzero(spans[1] > spans[0])
    return rows, spans[:, rows]


def _repeated(values: Array) -> Array:
    return np.bincount(values)[values] > 1


def _chirps_at(network: Network, window: Window, binaries: SourceParameters, time: float) -> Array:
    """The frequency that the pair receives at `time` s, and its drift: `(2, binary)`.

    Unlike the barycentric frequency, it does not depend on a candidate's direction being right.
    They are NaN for binaries that have left the observation by then.
    """
    times = np.full((len(binaries.phase), 1), time)
    direction = binaries.referred_to(binaries.coalescence_time - 1e3).sky.k
    now, later = (wave_time(network, network.pair[0], direction, times + dt)[:, 0] for dt in (0, 1))
    alive = np.flatnonzero(now < window.line_span(binaries)[1])
    values = np.full((2, len(now)), np.nan)
    values[:, alive] = binaries.take(alive).chirp(now[alive]).frequency_and_drift()
    values[0] *= later - now
    return values


def _neighbours(
    network: Network, window: Window, truth: SourceParameters, spans: Array, found: SourceParameters
) -> tuple[Array, Array]:
    """Pairs of rows of `truth` and `found` that have nearly one frequency and drift at the pair."""
    directions = window.fit_coordinates(truth).sky.k
    lengths = spans[1] - spans[0]
    arrivals = 2 * spans - wave_time(network, network.pair[0], directions, spans.T).T
    # Times on a grid of powers of two, so that many binaries share one.
    steps = 2.0 ** np.floor(np.log2(lengths / 4))
    times, groups = np.unique(steps * np.round(arrivals.mean(axis=0) / steps), return_inverse=True)
    order = np.argsort(found.coalescence_time)
    mergers, pairs = found.coalescence_time[order], [np.empty((2, 0), dtype=int)]
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    for time, rows in zip(times.tolist(), members, strict=False):
        own, span = truth.take(rows), lengths[rows]
        frequency, drift = _chirps_at(network, window, own, time)
        slack = _DRIFT_SHARE * drift + _DRIFT_BINS / span**2 + _ORBITAL_DRIFT
        # The time to coalescence is 3f/8ḟ. Short tracks are many, and this keeps each one cheap.
        latest = np.inf
        if (slack < drift / 2).all():
            latest = time + 3 * (own.coalescence_time.max() - time) + 4 * ORBIT_RADIUS
        near = order[slice(*np.searchsorted(mergers, [time - ORBIT_RADIUS, latest]))]
        theirs = _chirps_at(network, window, found.take(near), time)
        rising = np.argsort(theirs[0])
        first, last = np.searchsorted(
            theirs[0, rising], frequency + np.outer([-1, 1], _BINS / span)
        )
        counts = last - first
        owner = np.repeat(np.arange(len(rows)), counts)
        other = rising[np.arange(counts.sum()) + (last - np.cumsum(counts))[owner]]
        close = np.abs(theirs[1, other] - drift[owner]) < slack[owner]
        pairs.append(np.array([rows[owner[close]], near[other[close]]]))
    own_rows, other_rows = np.hstack(pairs)
    return own_rows, other_rows


def _overlaps(
    network: Network,
    searched: Window,
    channels: Channels,
    truth: SourceParameters,
    spans: Array,
    found: SourceParameters,
) -> Array:
    """Each true binary's overlap in the `channels` with the candidate in the same row."""
    assert searched.passband is not None
    window = replace(searched, passband=None, segment=None)
    # One time in each equal part, unevenly, so that no difference in frequency aliases to zero.
    places = (np.arange(_NODES) + np.arange(_NODES) ** 2 * _GOLDEN % 1) / _NODES
    binaries, theirs = (window.fit_coordinates(each) for each in (truth, found))
    ends, sums = window.line_span(found)[1], np.zeros((3, binaries.size))
    for detectors in network.sites(channels.detectors):
        site, lag = Channels(detectors, 2), partial(_lag, network, detectors[0])
        first, last = (spans + lag(binaries, spans)).clip(window.start, window.stop)
        times = first[:, None] + (last - first)[:, None] * places
        end = (ends + lag(theirs, ends[None])).T
        one, other = (
            Waves(each, network).at(site, at, np.arange(each.size))
            for each, at in ((binaries, times), (theirs, np.minimum(times, end)))
        )
        weight = window.taper_at(times) / np.sqrt(weighting_psd(network, one.frequency)[0])
        weight *= np.interp(one.frequency, searched.passband, [0, 1, 1, 0])
        a = one.envelope * weight * phasor(one.phase - other.phase)
        b = other.envelope * weight * (times < end)
        sums += [(x * y.conj()).real.sum(axis=(0, 1, 3)) for x, y in ((a, b), (a, a), (b, b))]
    return ratio(sums[0], np.sqrt(sums[1] * sums[2]))


def _lag(network: Network, detector: int, binaries: FitCoordinates, times: Array) -> Array:
    """How much later in s than at the barycentre each wave arrives, at `times` `(n, binary)`."""
    return times - wave_time(network, detector, binaries.sky.k, times.T).T


def _assigned(size: int, candidates: int, rows: Array, columns: Array, weights: Array) -> Array:
    """Each of `size` binaries' candidate or −1, with the largest sum of `weights`, each below 2."""
    everyone = np.arange(size)
    # A full matching needs a column for each binary that stands for no candidate.
    edges = np.append(rows, everyone), np.append(columns, candidates + everyone)
    costs = 3 - np.append(weights, np.zeros(size))
    graph = scipy.sparse.csr_matrix((costs, edges), shape=(size, candidates + size))
    chosen = scipy.sparse.csgraph.min_weight_full_bipartite_matching(graph)[1]
    return np.where(chosen < candidates, chosen, -1)


def _powers(
    network: Network,
    window: Window,
    frequencies: tuple[float, float],
    band: tuple[float, float],
    binaries: SourceParameters,
) -> Array:
    """SNR² of all detectors within the `frequencies`, and of the pair in `band`: `(2, binary)`."""
    powers = np.zeros((2, len(binaries.phase)))
    parts = (frequencies, network.sensitive_channels), (band, network.correlated_channels)
    for power, (edges, channels) in zip(powers, parts, strict=True):
        inside = _within(window, edges)
        if len(rows := _spans(binaries, inside)[0]):
            referred = inside.fit_coordinates(binaries.take(rows))
            for track in tracks_by_site(referred, network, inside, channels, nodes=4):
                shares = track.power(network, inside).sum(axis=1)
                power[rows] += track.panels.sum_by_binary(shares, len(rows))
    return powers
