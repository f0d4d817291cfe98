"""How often noise alone would give a candidate as good, and how well a candidate is measured."""

import math

import numpy as np

from bbo_dask.analysis.search.bank import Bank
from bbo_dask.analysis.search.blocks import Blocks, Linearised
from bbo_dask.analysis.search.local_fit import (
    AMPLITUDES,
    DRIFT,
    ETA,
    ETA_RANGE,
    FREQUENCY,
    SKY,
    Tangents,
    precision,
    triangular,
)
from bbo_dask.analysis.search.residual import Found
from bbo_dask.analysis.search.spins import spin_prior
from bbo_dask.arrays import Array, ratio
from bbo_dask.signals.fisher_factors import inverse

_PIECES = 8


def false_alarm_rate(bank: Bank, blocks: Blocks, model: Linearised, power: float) -> float:
    """The expected number of noise peaks in one observation that rank above this one.

    Over the amplitudes, the SNR² `power` is a χ² of four degrees. Its peaks above a high level have
    the density √det(Γ/2π) P(χ² > power) in the other parameters, whose Fisher matrix is Γ. Times
    the volume searched, that spreads false alarms evenly over ln f, ln df/dt, ln η and the sky.
    A direction that the data do not resolve counts once.
    """
    columns = Tangents.of(blocks, model).columns
    bend = len(model.columns) - 1
    ranges = np.full(columns.shape[1], 2 * np.pi)
    ranges[SKY] = math.sqrt(4 * np.pi)
    ranges[FREQUENCY] = math.log(bank.reach[1] / bank.reach[0])
    ranges[DRIFT] = 5 / 3 * math.log(bank.chirp_masses[1] / bank.chirp_masses[0]) + 0.4
    ranges[ETA] = math.log(ETA_RANGE[1] / ETA_RANGE[0])
    ranges[ETA + 1 : bend + 1] = 0  # no peak of the noise is loud enough to be given a spin
    factor = triangular(columns)[AMPLITUDES.stop :, AMPLITUDES.stop :]
    power = max(power, 0.0)
    scale = math.sqrt(power / np.sum(np.abs(model.signal) ** 2) / (2 * np.pi))
    cells = np.linalg.svd(scale * factor * ranges[AMPLITUDES.stop :], compute_uv=False)
    return math.exp(np.log1p(cells**2).sum() / 2 + math.log1p(power / 2) - power / 2)


def local_floor(left_over: Array, signal: Array) -> float:
    """The power that a fit leaves along its own track, over the floor; 1 unless clearly more.

    The floor is a median over all times, and misses a glitch or a binary that no template fits.
    """
    weights = np.abs(signal) ** 2 / np.sum(np.abs(signal) ** 2)
    level = np.sum(weights * np.abs(left_over) ** 2) / 2
    return max(float(level - 3 * np.linalg.norm(weights)), 1.0)


def persists(data: Array, signal: Array) -> bool:
    """Whether the data hold at least half of the signal's amplitude over half of its track.

    A template that only crosses a louder binary, or a glitch, has all its power in one place.
    """
    expected = (np.abs(signal) ** 2).sum(axis=0)
    seen = (signal.conj() * data).real.sum(axis=0)
    pieces = (_PIECES * (np.cumsum(expected) - expected / 2) / expected.sum()).astype(int)
    norms = np.bincount(pieces, expected)
    return bool(np.median(ratio(np.bincount(pieces, seen), norms)[norms > 0]) > 0.5)


def error_factor(blocks: Blocks, found: Found) -> Array:
    """F, `(coordinate, any)`, such that F Fᵀ is the fit coordinates' covariance over all fringes.

    The amplitudes' common phase is the one at the first site.
    """
    dimension = found.binary.dimension
    columns = Tangents.of(blocks, blocks.model(found)).columns
    weights = precision(found, columns.shape[1])
    weights[SKY] = 1
    priors = np.diag(weights), spin_prior(found.binary, len(weights))[0]
    system = np.delete(np.vstack([columns, *priors]), dimension, axis=1)
    return inverse(triangular(system))[:dimension]
