"""Spread chirps onto the time-frequency grid of `segments`, and gather from it.

With `gather`, each function does its own conjugate transpose. Arrays of complex64 end in lanes,
which are the channels of all parts and make a few machine vectors. All are contiguous:

    stretches (stretch, 3)              as in a `Rung`
    scales    (panel, 2)                sample n of the chunk lies at x = scales[0] + n·scales[1]
    phases    (panel, degree)           polynomials in x
    envelopes (panel, degree, lane)     the same
    grid      (segment, bin, lane)
    samples   (sample, lane)
"""

from typing import Any

import numpy as np

from bbo_dask.arrays import Array, aligned_zeros
from bbo_dask.numerics.compilation import compiled, inlined
from bbo_dask.numerics.simd import (
    GROUP,
    SINGLES,
    TWO_GROUPS,
    item,
    load_lanes,
    no_lanes,
    prefetch,
    store,
    times_i,
)
from bbo_dask.signals.ladder import MOST_BINS
from bbo_dask.signals.segment_spectra import (
    BATCH,
    COUNT,
    FIRST,
    expand,
    fill_lines,
    fill_powers,
    scratch,
    start_lines,
)

# In a panel of more segments, straight lines follow the envelope to 1e-4 even through a fade.
_CURVED_SEGMENTS = 48


_AHEAD = 3  # stretches; their panels lie anywhere in memory


@inlined
def _spread(
    lanes: Any, envelopes: Array, grid: Array, lines: Array, powers: Array, task: Any
) -> None:
    """One segment of the batch. `task` is as in `_batch`."""
    (envelope, cell, line, count, b, curved), width = task, grid.shape[2]
    value = slope = curvature = no_lanes(lanes)
    for degree in range(len(powers)):
        coefficient = load_lanes(envelopes, envelope + width * degree, lanes)
        value += item(powers, 3 * BATCH * degree + b) * coefficient
        slope += item(powers, (3 * degree + 1) * BATCH + b) * coefficient
        if curved:
            curvature += item(powers, (3 * degree + 2) * BATCH + b) * coefficient
    value_i, slope_i, curvature_i = times_i(value), times_i(slope), times_i(curvature)
    for j in range(count):
        at, place = line + 6 * BATCH * j, cell + width * j
        total = load_lanes(grid, place, lanes) + item(lines, at) * value
        total = total + item(lines, at + BATCH) * value_i + item(lines, at + 2 * BATCH) * slope
        total += item(lines, at + 3 * BATCH) * slope_i
        if curved:
            total += item(lines, at + 4 * BATCH) * curvature
            total += item(lines, at + 5 * BATCH) * curvature_i
        store(grid, place, total)


@inlined
def _gather(
    lanes: Any, envelopes: Array, grid: Array, lines: Array, powers: Array, task: Any
) -> None:
    (envelope, cell, line, count, b, curved), width = task, grid.shape[2]
    value = slope = curvature = value_i = slope_i = curvature_i = no_lanes(lanes)
    for j in range(count):
        at, data = line + 6 * BATCH * j, load_lanes(grid, cell + width * j, lanes)
        value += item(lines, at) * data
        value_i += item(lines, at + BATCH) * data
        slope += item(lines, at + 2 * BATCH) * data
        slope_i += item(lines, at + 3 * BATCH) * data
        if curved:
            curvature += item(lines, at + 4 * BATCH) * data
            curvature_i += item(lines, at + 5 * BATCH) * data
    value -= times_i(value_i)
    slope -= times_i(slope_i)
    curvature -= times_i(curvature_i)
    for degree in range(len(powers)):
        at, place = 3 * BATCH * degree + b, envelope + width * degree
        total = load_lanes(envelopes, place, lanes) + item(powers, at) * value
        total += item(powers, at + BATCH) * slope
        if curved:
            total += item(powers, at + 2 * BATCH) * curvature
        store(envelopes, place, total)


@inlined
def _either(
    gather: bool, lanes: Any, envelopes: Array, grid: Array, lines: Array, powers: Array, task: Any
) -> None:
    if gather:
        _gather(lanes, envelopes, grid, lines, powers, task)
    else:
        _spread(lanes, envelopes, grid, lines, powers, task)


@compiled
def _batch(gather: bool, size: int, tables: Any, envelopes: Array, grid: Array) -> None:
    """The `size` segments in `taylor`; `places` has each one's panel, row and whether it curves."""
    places, taylor, state, lines, powers = tables
    bins, width = grid.shape[1:]
    start_lines(taylor, state)
    for start in range(0, size, SINGLES):
        stop, longest = min(start + SINGLES, size), 0
        for b in range(start, stop):
            longest = max(longest, int(item(taylor, COUNT + b)))
        longest = min(longest, MOST_BINS, bins)
        fill_lines(lines, state, start, longest)
        fill_powers(powers, state, start)
        for b in range(start, stop):
            count, first = min(int(item(taylor, COUNT + b)), longest), int(item(taylor, FIRST + b))
            if not 0 <= first < bins:
                first %= bins
            # Flat indices of its first coefficient, and of its row.
            envelope = item(places, 3 * b) * len(powers) * width
            row, curved, line = item(places, 3 * b + 1) * bins, item(places, 3 * b + 2) > 0, b
            # A second round takes the bins that wrap around the grid's end.
            while count > 0:
                now = min(count, bins - first)
                for pair in range(-(-width // len(TWO_GROUPS))):
                    lane = pair * len(TWO_GROUPS)
                    task = envelope + lane, (row + first) * width + lane, line, now, b, curved
                    if width - lane > len(GROUP):
                        _either(gather, TWO_GROUPS, envelopes, grid, lines, powers, task)
                    else:
                        _either(gather, GROUP, envelopes, grid, lines, powers, task)
                first, count, line = 0, count - now, line + 6 * BATCH * now


@compiled
def whole_segments(
    gather: bool,
    stretches: Array,
    scales: Array,
    phases: Array,
    envelopes: Array,
    grid: Array,
    offset: int,
    tables: Any,
) -> None:
    """Add the stretches to `grid`, whose first segment is number `offset` of the chunk."""
    size, places, taylor = grid.shape[1] // 2, tables[0], tables[1]
    degrees, width = phases.shape[1], envelopes.shape[1] * envelopes.shape[2]
    held: Any = np.int64(0)  # for a literal 0, numba would compile `_batch` twice
    for stretch in range(len(stretches)):
        coming = item(stretches, 3 * min(stretch + _AHEAD, len(stretches) - 1))
        prefetch(scales, 2 * coming, 2)
        prefetch(phases, degrees * coming, degrees)
        prefetch(envelopes, width * coming, width)
        panel, first = (
            np.int64(item(stretches, 3 * stretch)),
            np.int64(item(stretches, 3 * stretch + 1)),
        )
        end, step = item(stretches, 3 * stretch + 2), item(scales, 2 * panel + 1)
        while first < end:
            count, dx = min(end - first, BATCH - held), size * step
            x = item(scales, 2 * panel) + (first * size + size // 2) * step
            expand(taylor, held, count, phases, panel, x, dx)
            for b in range(count):
                places[held + b, 0], places[held + b, 1] = panel, first - offset + b
                places[held + b, 2] = dx * _CURVED_SEGMENTS > 2
            first, held = first + count, held + count
            if held == BATCH:
                _batch(gather, held, tables, envelopes, grid)
                held = 0
    _batch(gather, held, tables, envelopes, grid)


def scratch_tables(degrees: int) -> tuple[Array, ...]:
    """The `tables` of `whole_segments`."""
    lines = aligned_zeros((MOST_BINS, 6, BATCH), np.float32)
    powers = aligned_zeros((degrees, 3, BATCH), np.float32)
    return np.zeros((BATCH, 3), dtype=np.int64), *scratch(), lines, powers
