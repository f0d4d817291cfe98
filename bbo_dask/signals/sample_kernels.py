"""The compiled steps of `segments` that go sample by sample.

`single_samples` evaluates Σ_k a_k xᵏ exp(iΦ(x)) directly, where no whole segment fits a panel or
repays its FFT. `unwindow` takes the time-frequency grid to samples. Arrays are as in
`segment_kernels`, and `gather` again selects the conjugate transpose.
"""

from typing import Any

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.numerics.compilation import compiled, inlined
from bbo_dask.numerics.multichannel_fft import transform
from bbo_dask.numerics.simd import (
    DOUBLES,
    GROUP,
    TWO_GROUPS,
    filled,
    item,
    load,
    load_channels,
    store,
    times_i,
    zero_channels,
)
from bbo_dask.numerics.vector_math import complex_exp

_BLOCK = 32  # samples whose carriers are computed at once
_OFFSETS = np.arange(_BLOCK, dtype=float)


@compiled
def _carriers(table: Array, angles: Array, phases: Array, panel: int, x0: float, dx: float) -> None:
    """Write x, cos Φ and sin Φ at x0, x0 + dx, … to the three rows of the flat `table`."""
    degrees = phases.shape[1]
    for b in range(0, _BLOCK, DOUBLES):
        x, angle = load(_OFFSETS, b) * dx + x0, filled(angles, 0)
        for degree in range(degrees - 1, -1, -1):
            angle = angle * x + item(phases, panel * degrees + degree)
        store(angles, b, angle)
        store(angles, _BLOCK + b, x)
    for b in range(_BLOCK):
        carrier = complex_exp(0.0, angles[b])
        table[b], table[_BLOCK + b] = angles[_BLOCK + b], carrier.real
        table[2 * _BLOCK + b] = carrier.imag


@inlined
def _block(
    gather: bool, group: Any, task: Any, table: Array, envelopes: Array, samples: Array
) -> None:
    """Spread or gather the samples whose `_carriers` are in `table`, in one `group` of channels.

    `task` has the flat indices at which to start in `envelopes` and `samples`, and their number.
    """
    (envelope, first, count), (degrees, width) = task, envelopes.shape[1:]
    for b in range(count):
        x, here = item(table, b), first + b * width
        cosine, sine = item(table, _BLOCK + b), item(table, 2 * _BLOCK + b)
        data, value = load_channels(samples, here, group), zero_channels(group)
        if gather:
            value = cosine * data - sine * times_i(data)
            for degree in range(degrees):
                place = envelope + width * degree
                store(envelopes, place, load_channels(envelopes, place, group) + value)
                value *= x
            continue
        for degree in range(degrees - 1, -1, -1):
            value = x * value + load_channels(envelopes, envelope + width * degree, group)
        store(samples, here, data + cosine * value + sine * times_i(value))


@compiled
def single_samples(
    gather: bool, runs: Array, scales: Array, phases: Array, envelopes: Array, samples: Array
) -> None:
    """Add the chirps Σ_k a_k xᵏ exp(iΦ(x)) to `samples`, `(sample, channel)`, sample by sample.

    With `gather`, add the moments Σ_n samples[n] xᵏ exp(−iΦ(x)) to `envelopes` instead.

        runs       (run, 3): a panel of time, its first sample, and its last sample + 1
        scales     (panel, 2): sample n lies at x = scales[panel, 0] + n·scales[panel, 1]
        phases     (panel, degree): Φ in rad, as polynomials in x
        envelopes  (panel, degree, channel): the a_k; complex64, with a multiple of four channels
    """
    table, angles = np.empty(3 * _BLOCK, dtype=np.float32), np.empty(2 * _BLOCK)
    degrees, width = envelopes.shape[1:]
    for run in range(len(runs)):
        panel, end = np.int64(item(runs, 3 * run)), item(runs, 3 * run + 2)
        dx = item(scales, 2 * panel + 1)
        for first in range(item(runs, 3 * run + 1), end, _BLOCK):
            _carriers(table, angles, phases, panel, item(scales, 2 * panel) + first * dx, dx)
            for channel in range(0, width, len(TWO_GROUPS)):
                envelope, sample = panel * degrees * width + channel, first * width + channel
                task = envelope, sample, min(_BLOCK, end - first)
                if width - channel > len(GROUP):
                    _block(gather, TWO_GROUPS, task, table, envelopes, samples)
                else:
                    _block(gather, GROUP, task, table, envelopes, samples)


@compiled
def unwindow(gather: bool, grid: Array, factors: Array, plan: Any, samples: Array) -> None:
    """Add the inverse of a short-time Fourier transform `grid` to `samples`, `(sample, channel)`.

    `grid` is `(segment, bin, channel)`, with twice as many bins as a segment has samples, and
    `plan` is the FFT's for that length. The central half of each inverse FFT is kept, times
    `factors`, the inverse window `(sample of a segment,)`. The grid is left at zero. With `gather`,
    the conjugate transpose fills it from the samples instead.
    """
    size, width, (steps, twiddles, positions) = len(factors), samples.shape[1], plan
    for segment in range(len(grid)):
        row = grid[segment]
        if gather:
            row[:] = 0
        else:
            transform(gather, row, steps, twiddles)
        for sample in range(size):
            lag, factor = sample - size // 2, item(factors, sample)
            there = item(positions, lag if lag >= 0 else lag + 2 * size) * width
            here = (segment * size + sample) * width
            for group in range(width // len(GROUP)):
                channel = len(GROUP) * group
                data = load_channels(samples, here + channel, GROUP)
                if gather:
                    store(row, there + channel, factor * data)
                else:
                    store(
                        samples,
                        here + channel,
                        data + factor * load_channels(row, there + channel, GROUP),
                    )
        if gather:
            transform(gather, row, steps, twiddles)
        else:
            row[:] = 0
