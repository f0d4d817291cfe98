"""The scan: matched filters over a tile's templates, summed along each chirp.

For each row of a tile, P(site, segment, position) is the SNR² of one coherent segment in the site's
two modes, less its mean in noise. A trigger is a peak of one site's Σ_segments P that is confirmed

- by the other sites, at the lags of one direction on the sky, if it is the pair's (`stack_kernel`);
- or, in a `JoinedTile`, by its own segments' phases, at whichever site it is (`join_kernel`).
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri, ndtri

from bbo_dask.analysis.search import join_kernel, stack_kernel
from bbo_dask.analysis.search.bank import EQUAL_MASSES, CoherentTile, JoinedTile, StackedTile, Tile
from bbo_dask.analysis.search.epoch import Epoch
from bbo_dask.analysis.search.merging import Tracks, close_pairs, distinct
from bbo_dask.analysis.search.stack_kernel import OVERSAMPLING
from bbo_dask.analysis.search.sub_bands import SubBands
from bbo_dask.arrays import Array
from bbo_dask.constants import ORBITAL_RATE, SOLAR_MASS_SECONDS
from bbo_dask.instrument.orbits import ORBIT_RADIUS
from bbo_dask.sources.waveform import Chirp, time_to_coalescence

# `power` is the SNR² of all segments and sites that took part, and `significance` the same in σ of
# the noise. The `site` sees `frequency` and `drift` at `time`. The chirp was summed from `start` to
# `stop`, and coherently if it is `joined`.
_CHIRP = "time", "frequency", "drift", "start", "stop"
TRIGGER = np.dtype(
    [(name, float) for name in (*stack_kernel.COLUMNS[2:], *_CHIRP, "site", "joined")]
)

# Noise may pass the pair's threshold, and both, so often for each template. Far fewer triggers are
# left after merging, and following one takes as long as scanning 1e4 templates.
_PAIR_PEAKS, _FALSE_TRIGGERS = 3e-3, 2e-4
_SITE_SIGMAS, _FALSE_JOINED = 2.6, 1.5e-3  # the same two steps for joined segments
_FEWEST_TRIALS = 15  # for each template, since few trials overlap less and merge less


def scan(tiles: Sequence[Tile], epoch: Epoch) -> Array:
    """The distinct `TRIGGER`s of some `tiles`, the loudest first."""
    found: list[Array] = []
    for tile in tiles:
        if isinstance(tile, CoherentTile):
            found += _coherent(tile, epoch)
        elif isinstance(tile, JoinedTile):
            found += [_joined(tile, epoch, site) for site in range(len(epoch.chunks[0]))]
        else:
            found += _stacked(tile, epoch)
    return merged_triggers(found)


def merged_triggers(lists: Sequence[Array]) -> Array:
    """Those that do not repeat a more significant one at their site, the most significant first."""
    triggers = np.concatenate([np.empty(0, TRIGGER), *lists])
    triggers = triggers[np.argsort(-triggers["significance"], kind="stable")]
    span = triggers["stop"] - triggers["start"]
    own = (triggers[name] for name in _CHIRP)
    width = 1.5 * triggers["segments"] / span
    pairs = close_pairs(Tracks(*own), width, triggers["significance"])
    return triggers[distinct(len(span), pairs.compress(np.equal(*triggers["site"][pairs]), axis=1))]


def _thresholds(sums: int, levers: Array, baselines: Array) -> tuple[float, float]:
    """In σ, for the pair and the network, where each template takes part in so many `sums`."""
    directions = 1 + (np.abs(levers).max() * np.abs(baselines).max() / OVERSAMPLING) ** 2 * np.pi
    trials = max(sums, _FEWEST_TRIALS)
    return -ndtri(_PAIR_PEAKS / trials), -ndtri(
        _FALSE_TRIGGERS / trials / max(directions, 3 * _FEWEST_TRIALS)
    )


def _triggers(peaks: Array, **columns: Array | float) -> Array:
    triggers = np.zeros(len(peaks), TRIGGER)
    for name, values in columns.items():
        triggers[name] = values
    for name in stack_kernel.COLUMNS[2:]:
        triggers[name] = peaks[:, stack_kernel.COLUMNS.index(name)]
    return triggers


def _coherent(tile: CoherentTile, epoch: Epoch) -> list[Array]:
    duration, baselines = epoch.duration, epoch.baselines
    doppler = 2 * ORBIT_RADIUS * (tile.fastest + ORBITAL_RATE * tile.high)
    margin = 1.1 * tile.fastest * duration + doppler + 4 / duration
    series, base = epoch.series(tile.low - margin, tile.high + margin)
    count, middle = series.shape[-1], epoch.start + duration / 2
    step = duration / count
    # Conjugated, since the kernel transforms backwards.
    samples = np.ascontiguousarray(series.conj().swapaxes(1, 2) / math.sqrt(count))
    spacing, centre = 1 / (OVERSAMPLING * count * step), math.sqrt(tile.low * tile.high)
    variance = epoch.exposure(np.zeros((1, 1)), np.full((1, 1), duration))
    variance = np.repeat(variance, OVERSAMPLING * count // stack_kernel.STRIDE + 1, axis=2)
    power, found = np.empty((len(series), 1, OVERSAMPLING * count), dtype=np.float32), []
    plan, work = stack_kernel.plan(count), np.empty((count, 4), dtype=np.complex64)
    for drift in tile.rows(duration):
        second = np.pi * drift * step**2
        chirp = stack_kernel.chirp_factors(
            count, second, second * 11 / 9 * drift / centre * step, 0.0
        )
        stack_kernel.matched_powers(samples, chirp, plan, variance, 0, power, work)
        # A site that the wave reaches later sees a lower frequency.
        levers = -np.array([drift + 1j * ORBITAL_RATE * centre]) / spacing
        limits = _thresholds(1, levers, baselines)
        sky = levers, baselines * np.exp(1j * ORBITAL_RATE * middle), 0.0
        peaks = stack_kernel.peaks(power, variance, np.zeros((1, 1), dtype=int), sky, *limits)
        frequency = base + spacing * peaks[:, stack_kernel.COLUMNS.index("position")]
        start, stop = epoch.start, epoch.start + duration
        own = _triggers(
            peaks, time=middle, frequency=frequency, drift=drift, start=start, stop=stop
        )
        reach = 2 * spacing + drift * duration / 2  # of a chirp that only begins or ends inside
        found.append(own[np.abs(np.clip(frequency, *tile[:2]) - frequency) <= reach])
    return found


def _stacked(tile: StackedTile, epoch: Epoch) -> list[Array]:
    bands, found = SubBands(tile, epoch), [np.empty((0, len(stack_kernel.COLUMNS) + 2))]
    baselines = epoch.baselines * np.exp(1j * ORBITAL_RATE * bands.origin)
    for row in bands.rows():
        # A site that the wave reaches later, or that recedes, sees a frequency later.
        levers = (1 + 1j * ORBITAL_RATE * bands.centres * row.lengths / bands.width) / bands.spacing
        limits = _thresholds(len(row.masses), levers, baselines)
        sky = levers, baselines, ORBITAL_RATE * bands.spacing
        peaks = stack_kernel.peaks(row.power, row.variance, row.offsets, sky, *limits)
        position, track, left = peaks[:, 0], peaks[:, 1].astype(int), row.left[:, 1]
        # Each offset is rounded, so their mean error belongs to the position.
        first = (row.offsets * bands.spacing + left).mean(axis=1)
        merger = bands.origin + position * bands.spacing + first[track]
        found.append(np.column_stack([peaks, row.masses[track], merger]))
    return [_described(np.concatenate(found), bands.band, epoch)]


def _joined(tile: JoinedTile, epoch: Epoch, site: int) -> Array:
    bands = SubBands(tile, epoch.at_site(site))
    found = [np.empty((0, len(stack_kernel.COLUMNS) + 2))]
    for row in bands.rows():
        # ∫ τ df from the first sub-band's centre to each one's, by Simpson's rule.
        steps = row.left[:, 1, :-1] + 4 * row.left[:, 2, :-1] + row.left[:, 1, 1:]
        cycles = np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0)]) * bands.width / 6
        filters = row.power[0], row.variance[0], row.outputs, bands.plan[2]
        tracks = row.offsets, row.left[:, 1] * bands.width, cycles, 5 / 3 * row.spread
        limits = _SITE_SIGMAS, _coherent_threshold(len(row.masses))
        peaks = join_kernel.peaks(filters, tracks, *limits)
        track, (stretching, merger) = peaks[:, 1].astype(int), peaks[:, -2:].T
        own = row.masses[track] * (1 + stretching) ** -0.6, bands.origin + merger * bands.spacing
        found.append(np.column_stack([peaks[:, :-2], *own]))
    triggers = _described(np.concatenate(found), bands.band, epoch)
    triggers["site"], triggers["joined"] = site, True
    return triggers


def _coherent_threshold(sums: int) -> float:
    """The SNR² that a site's joined segments must reach, where a row has so many `sums`."""
    return float(chdtri(4, _FALSE_JOINED / max(sums, _FEWEST_TRIALS) ** 2))


def _described(peaks: Array, band: Array, epoch: Epoch) -> Array:
    """Triggers from `peaks`, whose last two columns are chirp mass and time of coalescence."""
    mass, merger = peaks[:, -2:].T
    eta = np.full(len(mass), EQUAL_MASSES)
    start, stop = merger - time_to_coalescence(mass, eta, band[:, None])
    start, stop = np.clip([start, stop], epoch.start, epoch.start + epoch.duration)
    peaks, mass, merger, eta, start, stop = (
        each[stop > start] for each in (peaks, mass, merger, eta, start, stop)
    )
    time = (start + stop) / 2
    frequency, drift = Chirp(merger - time, mass * SOLAR_MASS_SECONDS, eta).frequency_and_drift()
    return _triggers(peaks, time=time, frequency=frequency, drift=drift, start=start, stop=stop)
