"""The steps of `segments` that go sample by sample. Arrays are as in `segment_kernels`."""

from typing import Any

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.numerics.compilation import compiled
from bbo_dask.numerics.lane_fft import transform
from bbo_dask.numerics.simd import exp, item, load_lanes, no_lanes, store, times_i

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
    gather: bool,
    lanes: Any,
    stretches: Array,
    scales: Array,
    phases: Array,
    envelopes: Array,
    samples: Array,
) -> None:
    """Add the stretches to `samples`."""
    table, angles = np.empty(3 * _BLOCK, dtype=np.float32), np.empty(2 * _BLOCK)
    degrees, width = envelopes.shape[1], len(lanes)
    for stretch in range(len(stretches)):
        panel, end = np.int64(item(stretches, 3 * stretch)), item(stretches, 3 * stretch + 2)
        envelope, dx = panel * degrees * width, item(scales, 2 * panel + 1)
        for first in range(item(stretches, 3 * stretch + 1), end, _BLOCK):
            _carriers(table, angles, phases, panel, item(scales, 2 * panel) + first * dx, dx)
            for b in range(min(_BLOCK, end - first)):
                x, here = item(table, b), (first + b) * width
                cosine, sine = item(table, _BLOCK + b), item(table, 2 * _BLOCK + b)
                data, value = load_lanes(samples, here, lanes), no_lanes(lanes)
                if gather:
                    value = cosine * data - sine * times_i(data)
                    for degree in range(degrees):
                        place = envelope + width * degree
                        store(envelopes, place, load_lanes(envelopes, place, lanes) + value)
                        value *= x
                    continue
                for degree in range(degrees - 1, -1, -1):
                    value = x * value + load_lanes(envelopes, envelope + width * degree, lanes)
                store(samples, here, data + cosine * value + sine * times_i(value))


@compiled
def unwindow(
    gather: bool, lanes: Any, grid: Array, factors: Array, plan: Any, samples: Array
) -> None:
    """Add each segment's transform, times `factors`, to `samples`, and leave the `grid` empty."""
    size, width, (steps, turns, places) = len(factors), len(lanes), plan
    for segment in range(len(grid)):
        row = grid[segment]
        if not gather:
            transform(gather, lanes, row, steps, turns)
        for sample in range(2 * size):
            lag = sample - size // 2
            there, value = (
                item(places, lag if lag >= 0 else lag + 2 * size) * width,
                no_lanes(lanes),
            )
            if sample < size:
                here, factor = (segment * size + sample) * width, item(factors, sample)
                data = load_lanes(samples, here, lanes)
                if gather:
                    value = factor * data
                else:
                    store(samples, here, data + factor * load_lanes(row, there, lanes))
            store(row, there, value)
        if gather:
            transform(gather, lanes, row, steps, turns)
