"""From a trigger to a chirp that is coherent at every site.

A trigger knows its chirp and direction only as well as one segment resolves them. So the sum of the
segments' powers, each with amplitudes of its own,

    P(x) = Σ_sites Σ_segments Σ_modes |Σ_blocks sums · e^{−i G·x}|² / Σ_blocks norms,

is maximised by Newton's method, then the segments are joined in pairs, and so on down to one. The
phase is linear in x: the direction's (kx, ky) in the ecliptic, and the chirp's coordinates.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bbo_dask.analysis.search import shape
from bbo_dask.analysis.search.bank import EQUAL_MASSES, newtonian_drift
from bbo_dask.analysis.search.blocks import Blocks, heterodyned
from bbo_dask.analysis.search.modes import sites_of
from bbo_dask.analysis.search.residual import Residual
from bbo_dask.analysis.search.spans import within_band
from bbo_dask.arrays import Array
from bbo_dask.constants import ORBITAL_RATE, SOLAR_MASS_SECONDS
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.orbits import centre
from bbo_dask.instrument.response import SkyFrame
from bbo_dask.numerics.compilation import compiled
from bbo_dask.numerics.vector_math import complex_exp
from bbo_dask.signals.window import Window, wave_time
from bbo_dask.sources.binaries import FitCoordinates
from bbo_dask.sources.waveform import Chirp

_BLOCKS = 128
_MOST_SEGMENTS = 32
_SEGMENT_POWER = 40.0  # SNR² in the network, down to which a loud trigger's segments are cut
_STEPS = 3  # at each number of segments
_LONGEST_STEP = 0.8  # rad, as the root mean square within the segments
_SMALL_GAIN = 0.005  # of P, at which the segments are joined
_REPEATS = 4  # for chirps whose η has moved far
_FAR = 0.1  # in ln η
_SKY_WIDTH = 0.5  # of the prior on a step in kx and ky, which holds them if one site is alone
_CHIRP_WIDTH = 0.1  # of that in ln f and ln df/dt
_ECLIPTIC = 1 - 1e-6  # the largest |(kx, ky)|


def _frame(kx: Array, ky: Array) -> SkyFrame:
    """The direction on the ecliptic's northern side; the fit tries the other too."""
    radius = np.minimum(np.hypot(kx, ky), _ECLIPTIC)
    return SkyFrame.at(np.arccos(radius), np.arctan2(-ky, -kx))


def seen_as(triggers: Array, network: Network, *, spins: bool) -> FitCoordinates:
    """Equal-mass binaries, of arbitrary amplitudes, that the pair would see as the `triggers`."""
    sky, time = _frame(triggers["kx"], triggers["ky"]), triggers["time"]
    detector = sites_of(network)[0].detector
    x, y, _ = centre(network, detector, time)
    doppler = 1 - ORBITAL_RATE * (sky.k[1] * x - sky.k[0] * y)
    frequency = triggers["frequency"] / doppler
    orbital = frequency * ORBITAL_RATE**2 * (sky.k[0] * x + sky.k[1] * y)
    drift = np.maximum(triggers["drift"] - orbital, triggers["drift"] / 2) / doppler**2
    mass = (drift / newtonian_drift(1, frequency)) ** 0.6 * SOLAR_MASS_SECONDS
    chirp = Chirp(3 / 8 * frequency / drift, mass, np.full(len(time), EQUAL_MASSES))
    step = np.log(np.divide([frequency, drift], chirp.frequency_and_drift())).T
    chirp = chirp.moved(np.column_stack([step, 0 * time]))
    if spins:
        chirp = chirp._replace(spins=np.zeros((3, len(time))))
    reference = wave_time(network, detector, sky.k, time[:, None])[:, 0]
    return FitCoordinates(reference, np.full(len(time), 1e-24 + 0j), 0j * time, sky, chirp)


def acquired(
    chunks: Sequence[Sequence[Residual]],
    network: Network,
    window: Window,
    triggers: Array,
    *,
    spins: bool,
) -> tuple[FitCoordinates, Array, Array]:
    """The `triggers` as binaries, the spans `(2, binary)` in s that they fit, and their SNR²."""
    binaries = seen_as(triggers, network, spins=spins)
    ends = np.array([triggers["start"], triggers["stop"]])
    spans = wave_time(network, sites_of(network)[0].detector, binaries.sky.k, ends.T).T
    wanted = np.maximum(triggers["segments"], triggers["power"] / _SEGMENT_POWER)
    segments = np.minimum(2 ** np.ceil(np.log2(wanted) - 0.3), _MOST_SEGMENTS).astype(int)
    power, rows = np.zeros(len(triggers)), np.arange(len(triggers))
    for _ in range(_REPEATS):
        spans[:, rows] = within_band(window, binaries.take(rows), spans[:, rows])
        power[rows] = 0
        if not len(rows := rows[spans[1, rows] > spans[0, rows]]):
            break
        own = binaries.take(rows)
        blocks = heterodyned(chunks, network, own, spans[:, rows], _BLOCKS)
        moved, power[rows] = _coherent(own, blocks, network, segments[rows])
        binaries = binaries.with_rows(rows, moved)
        rows = rows[np.abs(np.log(moved.chirp.eta / own.chirp.eta)) > _FAR]
    return binaries, spans, power


def _coherent(
    binaries: FitCoordinates, blocks: Blocks, network: Network, segments: Array
) -> tuple[FitCoordinates, Array]:
    chirp, k, sites = binaries.chirp, binaries.sky.k, sites_of(network)
    times = blocks.times(binaries, network)
    places = np.stack(
        [centre(network, s.detector, times[:, i])[:2] for i, s in enumerate(sites)], 2
    )
    elapsed = (
        times - np.einsum("xbsn,xb->bsn", places, k[:2]) - binaries.reference_time[:, None, None]
    )
    flat = elapsed.reshape(binaries.size, -1) - 2 * network.light_time
    slopes = np.concatenate(
        [-places.reshape(2, *flat.shape) * chirp.evolve(flat)[1], chirp.tangents(flat)[0]]
    )
    slopes = np.ascontiguousarray(np.moveaxis(slopes.reshape(-1, *times.shape), 0, 2))

    rows = np.pad(shape.prior_rows(chirp), [(0, 0), (0, 0), (2, 0)])
    widths = np.full(slopes.shape[2], np.inf)
    widths[:4] = _SKY_WIDTH, _SKY_WIDTH, _CHIRP_WIDTH, _CHIRP_WIDTH
    precision = rows.swapaxes(1, 2) @ rows + np.diag(widths**-2)
    pull = np.einsum("bri,br->bi", rows, shape.prior_misfits(chirp))
    limits = np.column_stack([k[0], k[1], *shape.eta_bounds(chirp)])
    steps, power = _climb_all(blocks.table, slopes, precision, pull, limits, segments)

    with np.errstate(all="ignore"):
        moved = chirp.moved(shape.along_eta(chirp, steps[:, 2:]))
        sound = shape.is_sound(moved)
    moved_on = binaries._replace(sky=_frame(*k[:2] + steps[:, :2].T), chirp=moved)
    return moved_on.with_rows(~sound, binaries.take(~sound)), np.where(sound, power, 0)


@compiled
def _climb_all(
    table: Array, slopes: Array, precision: Array, pull: Array, limits: Array, segments: Array
) -> Any:
    """The steps x `(binary, parameter)`, and P there; `slopes` are G, `(binary, site, x, block)`."""
    steps, powers = np.zeros(pull.shape), np.zeros(len(pull))
    for row in range(len(pull)):
        count, position = segments[row], steps[row]
        while count >= 1:
            centred = _centred(table[row], slopes[row], count)
            for turn in range(_STEPS):
                powers[row], gradient, signal = _beats(table[row], centred, position, count)
                if turn == 0:
                    curvature = _curvature(centred, signal)
                for i in range(len(position)):
                    gradient[i] += pull[row, i] - (precision[row, i] * position).sum()
                step = _bounded(curvature + precision[row], gradient, position, limits[row])
                gain = (curvature * step * step.reshape(-1, 1)).sum()
                position += step * min(1.0, _LONGEST_STEP * np.sqrt(powers[row] / (gain + 1e-30)))
                if gain < _SMALL_GAIN * powers[row]:
                    break
            count //= 2
    return steps, powers


@compiled
def _centred(table: Array, slopes: Array, count: int) -> Array:
    """G less its mean in each of `count` segments, whose own phases are free."""
    centred, size = np.empty_like(slopes), slopes.shape[2] // count
    for site in range(len(slopes)):
        norms = table[site, :, 4]
        for i in range(slopes.shape[1]):
            own, out = slopes[site, i], centred[site, i]
            for first in range(0, len(own), size):
                moment = norm = 1e-300
                for block in range(first, first + size):
                    moment, norm = moment + norms[block] * own[block], norm + norms[block]
                for block in range(first, first + size):
                    out[block] = own[block] - moment / norm
    return centred


@compiled
def _beats(table: Array, slopes: Array, position: Array, count: int) -> Any:
    """P at `position`, the gradient of P/2, and the signal's SNR² in each block `(site, block)`."""
    sites, size, blocks = slopes.shape
    gradient, signal, total = np.zeros(size), np.zeros((sites, blocks)), 0.0
    angles, beats = np.empty(blocks), np.empty(blocks)
    ones, others = np.empty(blocks, dtype=np.complex128), np.empty(blocks, dtype=np.complex128)
    for site in range(sites):
        data = table[site]
        angles[:] = 0
        for i in range(size):
            for block in range(blocks):
                angles[block] -= slopes[site, i, block] * position[i]
        for block in range(blocks):
            ones[block] = complex_exp(0.0, angles[block])
        for first in range(0, blocks, blocks // count):
            one, other, norm = 0j, 0j, 1e-300
            for block in range(first, first + blocks // count):
                others[block] = ones[block] * complex(data[block, 2], data[block, 3])
                ones[block] *= complex(data[block, 0], data[block, 1])
                one, other, norm = one + ones[block], other + others[block], norm + data[block, 4]
            power = (one.real**2 + one.imag**2 + other.real**2 + other.imag**2) / norm
            total, one, other = total + power, one.conjugate() / norm, other.conjugate() / norm
            density = (
                max(power - 2, power / 2) / norm
            )  # noise adds 4 to the power, but no curvature
            for block in range(first, first + blocks // count):
                beats[block] = (one * ones[block] + other * others[block]).imag
                signal[site, block] = density * data[block, 4]
        gradient += slopes[site] @ beats
    return total, gradient, signal


@compiled
def _curvature(slopes: Array, signal: Array) -> Array:
    """The expected curvature of P/2: Σ `signal` G Gᵀ."""
    curvature = np.zeros((slopes.shape[1], slopes.shape[1]))
    for site in range(len(slopes)):
        curvature += (slopes[site] * signal[site]) @ slopes[site].T
    return curvature


@compiled
def _solved(matrix: Array, target: Array) -> Array:
    scale = 1 / np.sqrt(np.diag(matrix))
    scaled = matrix * scale * scale.reshape(-1, 1) + 1e-13 * np.eye(len(scale))
    return np.linalg.solve(scaled, target * scale) * scale


@compiled
def _bounded(matrix: Array, gradient: Array, position: Array, limits: Array) -> Array:
    """Newton's step, held at η's bounds and at the edge of the unit disc if it would pass them."""
    step, eta = _solved(matrix, gradient), 2 + shape.ETA
    reached = position[eta] + step[eta]
    if not limits[2] <= reached <= limits[3]:
        stiffness = 1e6 * matrix[eta, eta]
        matrix[eta, eta] += stiffness
        gradient[eta] += stiffness * (min(max(reached, limits[2]), limits[3]) - position[eta])
        step = _solved(matrix, gradient)
    here = limits[:2] + position[:2]
    radius = np.sqrt(((here + step[:2]) ** 2).sum())
    if radius > _ECLIPTIC:
        outward, stiffness = (here + step[:2]) / radius, 1e3 * (matrix[0, 0] + matrix[1, 1])
        matrix[:2, :2] += stiffness * outward * outward.reshape(2, 1)
        gradient[:2] += stiffness * outward * (_ECLIPTIC - (here * outward).sum())
        step = _solved(matrix, gradient)
    return step
