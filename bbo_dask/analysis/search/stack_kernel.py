"""The scan's compiled loops.

In noise, a segment whose data have the variance v gives v times a χ² of four degrees. A sum over
segments is taken as a scaled χ² with the same mean and variance, and its tail is turned into σ by
the cube root of Wilson and Hilferty (1931, PNAS 17, 684).
"""

import math
from typing import Any

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.numerics.compilation import compiled, inlined
from bbo_dask.numerics.vector_math import complex_exp

COLUMNS = ("position", "sum", "power", "significance", "segments", "kx", "ky")
STRIDE = 32  # positions that share one entry of `variance`

_APART = 3  # positions; a peak is the highest so far around
_SKY_STEP = 1.2  # positions, by which the next direction moves a site's lag at most
_EVEN = 0.4  # share of a peak's mean that half of its segments must have
_LEAST_EXPOSURE = 0.05  # in segments


@compiled
def dechirp(
    spectrum: Array, first: int, bins: int, centre: float, cycles: float, slope: float, out: Array
) -> None:
    """Copy one sub-band of `spectrum` `(site, mode, bin)` to `out`, without a chirp's dispersion.

    The time to coalescence goes as τ ∝ f^(−slope). `centre` is the sub-band's frequency in bins,
    and `cycles` is f τ there. The factor is exp(2πi ∫ (τ_centre − τ) df), in powers of Δf/f.
    """
    factors = np.empty(bins, dtype=np.complex64)
    second = np.pi * cycles * slope
    third = -second * (slope + 1) / 3
    fourth = -third * (slope + 2) / 4
    for place in range(bins):
        x = (place - (bins - 1) / 2) / centre
        factors[place] = complex_exp(0.0, x * x * (second + x * (third + x * fourth)))
    for site in range(len(out)):
        for mode in range(2):
            source, target = spectrum[site, mode, first : first + bins], out[site, mode]
            for place in range(bins):
                target[place] = source[place] * factors[place]
            target[bins:] = 0


@compiled
def excess_power(filtered: Array, variance: Array, segment: int, out: Array) -> None:
    """`out[site, segment]` = Σ_modes |`filtered`|² − 4 `variance`, its mean in noise."""
    for site in range(len(out)):
        first, second, row = filtered[site, 0], filtered[site, 1], out[site, segment]
        for place in range(len(row)):
            a, b = first[place], second[place]
            row[place] = a.real * a.real + a.imag * a.imag + b.real * b.real + b.imag * b.imag
        for block in range(-(-len(row) // STRIDE)):
            mean = np.float32(4 * variance[site, segment, block])
            part = row[block * STRIDE : (block + 1) * STRIDE]
            for place in range(len(part)):
                part[place] -= mean


@inlined
def _level(sigmas: float, linear: float, square: float) -> float:
    """The excess of a sum that is so many σ high; the others are Σv and Σv² of its segments."""
    spread = square / (18 * linear * linear)
    return 4 * linear * ((1 - spread + sigmas * math.sqrt(spread)) ** 3 - 1)


@inlined
def _sigmas(excess: float, linear: float, square: float) -> float:
    spread = square / (18 * linear * linear)
    return (max(1 + excess / (4 * linear), 0.0) ** (1 / 3) - 1 + spread) / math.sqrt(spread)


@compiled
def _best_sums(power: Array, variance: Array, offsets: Array, sigmas: float) -> Any:
    """For each track of the middle row of `offsets`, the best sum above the threshold that crosses
    it halfway: its height, its row, and its position in segment 0 plus the longest offset.
    """
    segments, samples = power.shape
    lead, middle = offsets.max(), offsets[len(offsets) // 2]
    blocks = (samples + lead) // STRIDE + 1
    levels, central = np.full(blocks, np.inf, dtype=np.float32), np.zeros(blocks, dtype=np.int64)
    for block in range(blocks):
        linear = square = moment = 0.0
        for segment in range(segments):
            place = block * STRIDE + STRIDE // 2 - lead + middle[segment]
            if 0 <= place < samples:
                own = variance[segment, place // STRIDE]
                linear, square, moment = linear + own, square + own * own, moment + own * segment
        if linear > _LEAST_EXPOSURE:
            levels[block], central[block] = _level(sigmas, linear, square), round(moment / linear)
    total = np.empty(blocks * STRIDE, dtype=np.float32)
    best, where = np.zeros(len(total), dtype=np.float32), np.zeros((len(total), 2), dtype=np.int32)
    for row in range(len(offsets)):
        total[:] = 0
        for segment in range(segments):
            target, source = total[lead - offsets[row, segment] :], power[segment]
            for place in range(samples):
                target[place] += source[place]
        for block in range(blocks):
            part, level, above = total[block * STRIDE : (block + 1) * STRIDE], levels[block], 0
            for place in range(STRIDE):
                above += part[place] > level
            if above:
                shift = offsets[row, central[block]] - middle[central[block]]
                for place in range(block * STRIDE, (block + 1) * STRIDE):
                    own = min(max(place + shift, 0), len(total) - 1)
                    if total[place] > max(level, best[own]):
                        best[own], where[own, 0], where[own, 1] = total[place], row, place - lead
    return best, where


@compiled
def _is_even(values: Array, weights: Array) -> bool:
    """Whether the power is spread along the track, and not where it crosses a louder binary."""
    mean = values.sum() / weights.sum()
    # Noise may take 3 from a segment, and often takes more than a faint binary gives.
    enough = values >= (_EVEN * mean - 2) * weights
    return len(values) < 3 or (weights * enough).sum() >= weights.sum() / 2


@compiled
def _best_direction(power: Array, places: Array, segments: Array, levers: Array) -> Any:
    """The highest sum of the distant sites over a grid of k = (kx, ky), with that k.

    Site s sees segment `segments[i]` at `places[i]` + Re(`levers[s, i]` k*).
    """
    count = math.ceil(np.abs(levers).max() / _SKY_STEP)
    if count == 0:
        return 0.0, 0.0, 0.0
    best, kx, ky, last = -np.inf, 0.0, 0.0, power.shape[2] - 1
    sums = np.empty(2 * count + 1, dtype=np.float32)
    for row in range(-count, count + 1):
        reach = min(int(math.sqrt(count * count - row * row) + 0.5), count)
        sums[:] = 0
        for site in range(1, len(power)):
            for own in range(len(segments)):
                lever, values = levers[site, own] / count, power[site, segments[own]]
                first = places[own] + 0.5 + lever.imag * row - lever.real * reach
                for column in range(2 * reach + 1):
                    sums[column] += values[min(max(int(first + lever.real * column), 0), last)]
        column = np.argmax(sums[: 2 * reach + 1])
        if sums[column] > best:
            best, kx, ky = sums[column], (column - reach) / count, row / count
    return best, kx, ky


@compiled
def peaks(
    power: Array, variance: Array, offsets: Array, sky: Any, pair: float, network: float
) -> Array:
    """The sums along tracks that are `pair` σ high in site 0, and `network` σ in all together.

    `power` is `(site, segment, position)`, and `variance` the same at every `STRIDE`th position.
    A track at the position p in segment 0 lies at p + `offsets[row, j]` in segment j.

    `sky` is (levers, baselines, rate): at position p of segment j, a wave along k = kx + i ky moves
    site s by Re(levers[j] baselines[s] e^{i rate p} k*) positions.

    Returns `(peak, COLUMNS)`; `sum` is the row of `offsets`.
    """
    levers, baselines, rate = sky
    best, where = _best_sums(power[0], variance[0], offsets, pair)
    found = []
    for top in np.flatnonzero(best):
        before, after = best[max(top - _APART, 0) : top + 1], best[top : top + _APART + 1]
        if np.argmax(before) < len(before) - 1 or np.argmax(after) > 0:
            continue
        row, position = where[top, 0], where[top, 1]
        places = position + offsets[row]
        segments = np.flatnonzero((places >= 0) & (places < power.shape[2]))
        places = places[segments]
        values, weights = np.empty(len(places)), np.empty((len(power), len(places)))
        arms = np.empty(weights.shape, dtype=np.complex128)
        for own in range(len(places)):
            values[own] = power[0, segments[own], places[own]]
            weights[:, own] = variance[:, segments[own], places[own] // STRIDE]
            arms[:, own] = levers[segments[own]] * baselines * np.exp(1j * rate * places[own])
        if weights[0].sum() <= _LEAST_EXPOSURE or not _is_even(values, weights[0]):
            continue
        distant, kx, ky = _best_direction(power, places, segments, arms)
        excess = values.sum() + distant
        sigmas = _sigmas(excess, weights.sum(), (weights * weights).sum())
        if sigmas > network:
            count = max(weights[0].sum(), 1.0)
            found.append((float(position), float(row), excess, sigmas, count, kx, ky))
    table = np.empty((len(found), 7))
    for place, each in enumerate(found):
        for column in range(7):
            table[place, column] = each[column]
    return table
