"""How often noise alone would give a candidate as good, and whether the data agree with it."""

import math

import numpy as np

from bbo_dask.analysis.search.bank import EQUAL_MASSES, Bank
from bbo_dask.analysis.search.local_fit import CHIRP, Point, solve
from bbo_dask.analysis.search.shape import LOWEST_ETA
from bbo_dask.arrays import Array, ratio
from bbo_dask.instrument.response import phasor
from bbo_dask.sources.waveform import SPIN

_PIECES = 8


def _on_sky(matrix: Array) -> Array:
    """A normal matrix without the column along k, which leaves the fit coordinates and the ψ."""
    return np.delete(np.delete(matrix, CHIRP - 1, axis=1), CHIRP - 1, axis=2)


def false_alarm_rate(bank: Bank, point: Point, matrix: Array) -> Array:
    """The expected number of noise peaks in one observation that rank above each of these.

    Over the amplitudes, the SNR² is a χ² of four degrees. Its peaks above a high level have the
    density √det(Γ/2π) P(χ² > SNR²) in the other parameters, whose Fisher matrix Γ follows from the
    normal `matrix`. Times the volume searched, that spreads false alarms evenly over ln f,
    ln df/dt, ln η, the sky and the sites' phases. A direction that is not resolved counts once.
    """
    matrix, size = _on_sky(matrix), point.binaries.dimension
    fisher = matrix[:, 4:, 4:] - matrix[:, 4:, :4] @ solve(matrix[:, :4, :4], matrix[:, :4, 4:])
    ranges = np.full(fisher.shape[1], 2 * np.pi)
    ranges[:2] = math.sqrt(4 * np.pi)
    ranges[2] = math.log(bank.frequencies[1] / bank.frequencies[0])
    ranges[3] = 5 / 3 * math.log(bank.chirp_masses[1] / bank.chirp_masses[0]) + 0.4
    ranges[4] = math.log(EQUAL_MASSES / LOWEST_ETA)
    cells = np.broadcast_to(ranges, fisher.shape[:2]).copy()
    if bank.spins:
        cells[:, size - 5] = np.abs(point.binaries.chirp.jacobian()[:, SPIN, SPIN])
    scaled = fisher * cells[:, None] * cells[..., None] / (2 * np.pi)
    volume = np.linalg.slogdet(scaled + np.eye(len(ranges)))[1] / 2
    power = point.site_powers.sum(axis=1)
    return np.exp(np.minimum(volume + np.log1p(power / 2) - power / 2, 700))


def covariance(point: Point, matrix: Array) -> Array:
    """Of the fit coordinates over all fringes, `(binary, n, n)`, with the phase at the pair."""
    matrix, size = _on_sky(matrix), point.binaries.dimension
    inverse = solve(matrix, np.broadcast_to(np.eye(matrix.shape[1]), matrix.shape))
    return inverse[:, :size, :size]


def _by_piece(values: Array, signal: Array) -> Array:
    """Sums of `values` `(binary, site, block)` over pieces of the track with equal power."""
    power = np.square(np.abs(signal)).sum(axis=(1, 2))
    share = ratio(power.cumsum(axis=1) - power / 2, power.sum(axis=1, keepdims=True))
    return values @ (1.0 * ((_PIECES * share).astype(int)[..., None] == np.arange(_PIECES)))


def persistence(data: Array, signal: Array) -> Array:
    """The share of the signal's amplitude that the data hold over half of its track, at least.

    A template that only crosses a louder binary, or a glitch, has all its power in one place.
    """
    seen = _by_piece((signal.conj() * data).real.sum(axis=2), signal).sum(axis=1)
    expected = _by_piece(np.square(np.abs(signal)).sum(axis=2), signal).sum(axis=1)
    amplitudes = np.sort(np.where(expected > 0, ratio(seen, expected), np.inf), axis=1)
    return amplitudes[np.arange(len(data)), np.maximum((expected > 0).sum(axis=1) - 1, 0) // 2]


def misfit(data: Array, signal: Array) -> tuple[Array, Array]:
    """The χ² that the signal leaves along its own track beyond that of noise, and the same in σ.

    It is taken over the amplitudes of each mode in pieces of the track, as by Allen (2005,
    gr-qc/0405045), and so does not depend on how the signal is polarised.
    """
    size = np.sqrt(np.square(np.abs(signal)).sum(axis=2))
    along = size[:, :, None] * phasor(-np.angle(signal))
    count, sites, _, blocks = signal.shape
    sums = _by_piece(((data - signal) * along).reshape(count, -1, blocks), signal)
    norms = np.repeat(_by_piece(size**2, signal), 2, axis=1)
    freedom = np.maximum(2 * (norms > 0).sum(axis=(1, 2)) - (8 + sites), 1)
    excess = ratio(np.square(np.abs(sums)), norms).sum(axis=(1, 2)) - freedom
    spread = 2 / (9 * freedom)
    return excess, (np.cbrt(1 + excess / freedom) - 1 + spread) / np.sqrt(spread)
