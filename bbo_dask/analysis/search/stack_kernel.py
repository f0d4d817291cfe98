"""The scan's compiled loops.

In noise, a segment whose data have the variance v gives v times a χ² of four degrees. A sum over
segments is taken as a scaled χ² with the same mean and variance, and its tail is turned into σ by
the cube root of Wilson and Hilferty (1931, PNAS 17, 684).
"""

import math
from typing import Any

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.numerics import multichannel_fft
from bbo_dask.numerics.compilation import compiled, inlined
from bbo_dask.numerics.multichannel_fft import transform
from bbo_dask.numerics.vector_math import complex_exp

COLUMNS = ("position", "sum", "power", "significance", "segments", "kx", "ky")
OVERSAMPLING = 2  # positions for each Fourier bin
STRIDE = 32  # positions that share one entry of `variance`

_APART = 3  # positions; a peak is the highest so far around
_SKY_STEP = 1.2  # positions, by which the next direction moves a site's lag at most
_EVEN = 0.4  # share of a peak's mean that half of its segments must have
_CAP = 10.0, 2.0  # on one segment's power: so much, plus so many times the pair's mean
_LEAST_EXPOSURE = 0.05  # in segments


def plan(length: int) -> tuple[Array, ...]:
    """What `matched_powers` needs for transforms of that length."""
    halves = np.exp(1j * np.pi * np.arange(length) / length).astype(np.complex64)
    return *multichannel_fft.plan(length), halves


@compiled
def matched_powers(
    bins: Array, factors: Array, plan: Any, variance: Array, segment: int, out: Array, work: Array
) -> None:
    """P = Σ_modes |Σ_n `bins` · `factors` · e^{2πi np/2N}|² − 4 `variance`, for 0 ≤ p < 2N.

    `bins` are `(site, N, mode)`, and P is `out[site, segment]`. `plan` is that of an FFT of length
    N, whose four channels are the two modes at the even and at the odd p. `work` is `(N, 4)`, and
    keeps the last site's transform.
    """
    steps, twiddles, positions, halves = plan
    real, powers = work.view(np.float32), np.empty((len(factors), 2), dtype=np.float32)
    for site in range(len(out)):
        own, row, means = bins[site], out[site, segment], variance[site, segment]
        for n in range(len(factors)):
            one, other = own[n, 0] * factors[n], own[n, 1] * factors[n]
            work[n, 0], work[n, 1], work[n, 2], work[n, 3] = (
                one,
                other,
                one * halves[n],
                other * halves[n],
            )
        transform(False, work, steps, twiddles)
        flat, squares = real.ravel(), powers.ravel()
        for p in range(len(squares)):
            a, b, c, d = flat[4 * p], flat[4 * p + 1], flat[4 * p + 2], flat[4 * p + 3]
            squares[p] = a * a + b * b + c * c + d * d
        for n in range(len(factors)):
            mean, place = np.float32(4 * means[2 * n // STRIDE]), np.uint64(positions[n])
            row[2 * n], row[2 * n + 1] = powers[place, 0] - mean, powers[place, 1] - mean


@compiled
def chirp_factors(count: int, second: float, third: float, fourth: float) -> Array:
    """exp(i (`second` n² + `third` n³ + `fourth` n⁴)), for `count` values of n about 0."""
    factors = np.empty(count, dtype=np.complex64)
    for place in range(count):
        n = place - (count - 1) / 2
        factors[place] = complex_exp(0.0, n * n * (second + n * (third + n * fourth)))
    return factors


@inlined
def _level(sigmas: float, linear: float, square: float) -> float:
    """The excess of a sum that is so many σ high; the others are Σv and Σv² of its segments."""
    spread = square / (18 * linear * linear)
    return 4 * linear * ((1 - spread + sigmas * math.sqrt(spread)) ** 3 - 1)


@inlined
def in_sigmas(excess: float, linear: float, square: float) -> float:
    spread = square / (18 * linear * linear)
    return (max(1 + excess / (4 * linear), 0.0) ** (1 / 3) - 1 + spread) / math.sqrt(spread)


@compiled
def best_sums(power: Array, variance: Array, weights: Array, offsets: Array, sigmas: float) -> Any:
    """For each track of the middle row of `offsets`, the best sum above the threshold that crosses
    it halfway: its height, its row, and its position in segment 0 plus the longest offset.
    """
    segments, samples = power.shape
    lead, middle = offsets.max(), offsets[len(offsets) // 2]
    blocks = (samples + lead) // STRIDE + 1
    levels, central = np.full(blocks, np.inf, dtype=np.float32), np.zeros(blocks, dtype=np.int64)
    for block in range(blocks):
        linear = square = moment = heaviest = 0.0
        for segment in range(segments):
            place = block * STRIDE + STRIDE // 2 - lead + middle[segment]
            if 0 <= place < samples:
                own = variance[segment, place // STRIDE]
                linear, square, moment = linear + own, square + own * own, moment + own * segment
                heaviest = max(heaviest, weights[segment])
        if linear > _LEAST_EXPOSURE * heaviest:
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
def summits(heights: Array, apart: int) -> Array:
    """The places that are higher than 0, and than all within so many places around."""
    tops, count = np.flatnonzero(heights), 0
    for each in tops:
        top = int(each)
        highest = True
        for other in range(max(top - apart, 0), min(top + apart + 1, len(heights))):
            highest &= (
                heights[other] < heights[top] if other < top else heights[other] <= heights[top]
            )
        tops[count] = top
        count += highest
    return tops[:count]


@compiled
def is_even(values: Array, weights: Array) -> bool:
    """Whether the power is spread along the track, and not where it crosses a louder binary."""
    mean = values.sum() / weights.sum()
    # Noise may take 3 from a segment, and often takes more than a faint binary gives.
    enough = values >= (_EVEN * mean - 2) * weights
    return len(values) < 3 or (weights * enough).sum() >= weights.sum() / 2


@compiled
def _best_direction(
    power: Array, places: Array, segments: Array, levers: Array, most: Array
) -> Any:
    """The highest sum of the distant sites over a grid of k = (kx, ky), with that k.

    Site s sees segment `segments[i]` at `places[i]` + Re(`levers[s, i]` k*). No segment counts
    for more than `most[i]`.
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
                cap = np.float32(most[own])
                for column in range(2 * reach + 1):
                    place = min(max(int(first + lever.real * column), 0), last)
                    sums[column] += min(values[np.uint64(place)], cap)
        column = int(np.argmax(sums[: 2 * reach + 1]))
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
    full = np.array([own.max() for own in variance[0]])  # each segment's weight
    best, where = best_sums(power[0], variance[0], full, offsets, pair)
    found = [0.0 for _ in range(0)]
    for top in summits(best, _APART):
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
        linear = weights[0].sum()
        if linear <= _LEAST_EXPOSURE * full[segments].max() or not is_even(values, weights[0]):
            continue
        # A louder binary that crosses the track lights up a few segments, at any site.
        values = np.minimum(values, (_CAP[0] + _CAP[1] * values.sum() / linear) * full[segments])
        most = (_CAP[0] + _CAP[1] * values.sum() / linear) * full[segments]
        distant, kx, ky = _best_direction(power, places, segments, arms, most)
        excess, square = np.minimum(values, most).sum() + distant, (weights * weights).sum()
        sigmas = in_sigmas(excess, weights.sum(), square)
        if sigmas > network:
            count = max(linear * linear / (weights[0] * weights[0]).sum(), 1.0)
            excess *= weights.sum() / square
            found.extend([float(position), float(row), excess, sigmas, count, kx, ky])
    return np.array(found).reshape(-1, len(COLUMNS))
