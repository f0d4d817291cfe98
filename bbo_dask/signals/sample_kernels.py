"""The steps of `segments` that go sample by sample. Arrays are as in `segment_kernels`."""

from typing import Any

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.numerics.compilation import compiled
from bbo_dask.numerics.lane_fft import transform
from bbo_dask.numerics.simd import GROUP, exp, item, load_lanes, no_lanes, store, times_i

_BLOCK = 32  # samples whose carriers are computed at once


@compiled
def _carriers(table: Array, angles: Array, phases: Array, panel: int, x0: float, dx: float) -> None:
    """x, cos Φ and sin Φ at a block of samples, as the rows of a flat `table`."""
    for b in range(_BLOCK):
        angles[b], angles[_BLOCK + b] = 0.0, x0 + b * dx
    for degree in range(phases.shape[1] - 1, -1, -1):
        coefficient = phases[panel, degree]
        for b in range(_BLOCK):
            angles[b] = angles[b] * angles[_BLOCK + b] + coefficient
    for b in range(_BLOCK):
        carrier = exp(0.0, angles[b])
        table[b], table[_BLOCK + b] = angles[_BLOCK + b], carrier.real
        table[2 * _BLOCK + b] = carrier.imag


@compiled
def single_samples(
    gather: bool, stretches: Array, scales: Array, phases: Array, envelopes: Array, samples: Array
) -> None:
    """Add the stretches to `samples`."""
    table, angles = np.empty(3 * _BLOCK, dtype=np.float32), np.empty(2 * _BLOCK)
    degrees, width = envelopes.shape[1:]
    for stretch in range(len(stretches)):
        panel, end = np.int64(item(stretches, 3 * stretch)), item(stretches, 3 * stretch + 2)
        dx = item(scales, 2 * panel + 1)
        for first in range(item(stretches, 3 * stretch + 1), end, _BLOCK):
            _carriers(table, angles, phases, panel, item(scales, 2 * panel) + first * dx, dx)
            for lane in range(0, width, len(GROUP)):
                envelope = panel * degrees * width + lane
                for b in range(min(_BLOCK, end - first)):
                    x, here = item(table, b), (first + b) * width + lane
                    cosine, sine = item(table, _BLOCK + b), item(table, 2 * _BLOCK + b)
                    data, value = load_lanes(samples, here, GROUP), no_lanes(GROUP)
                    if gather:
                        value = cosine * data - sine * times_i(data)
                        for degree in range(degrees):
                            place = envelope + width * degree
                            store(envelopes, place, load_lanes(envelopes, place, GROUP) + value)
                            value *= x
                        continue
                    for degree in range(degrees - 1, -1, -1):
                        value = x * value + load_lanes(envelopes, envelope + width * degree, GROUP)
                    store(samples, here, data + cosine * value + sine * times_i(value))


@compiled
def unwindow(gather: bool, grid: Array, factors: Array, plan: Any, samples: Array) -> None:
    """Add each segment's transform, times `factors`, to `samples`, and leave the `grid` empty."""
    size, width, (steps, turns, places) = len(factors), samples.shape[1], plan
    for segment in range(len(grid)):
        row = grid[segment]
        if gather:
            row[:] = 0
        else:
            transform(gather, row, steps, turns)
        for sample in range(size):
            lag, factor = sample - size // 2, item(factors, sample)
            there = item(places, lag if lag >= 0 else lag + 2 * size) * width
            here = (segment * size + sample) * width
            for group in range(width // len(GROUP)):
                lane = len(GROUP) * group
                data = load_lanes(samples, here + lane, GROUP)
                if gather:
                    store(row, there + lane, factor * data)
                else:
                    store(
                        samples, here + lane, data + factor * load_lanes(row, there + lane, GROUP)
                    )
        if gather:
            transform(gather, row, steps, turns)
        else:
            row[:] = 0
