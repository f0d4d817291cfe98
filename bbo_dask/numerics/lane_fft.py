"""An FFT of rows whose entries are machine vectors of lanes, for lengths of factors 2, 3 and 5.

scipy takes several times as long across lanes, since it copies each one out and back. This one
works in place, and leaves the samples in a shuffled order.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.numerics.compilation import compiled, inlined
from bbo_dask.numerics.simd import GROUP, item, load_lanes, store, times_i

_THIRD = math.sin(2 * math.pi / 3)
_COS_1, _COS_2, _SIN_1, _SIN_2 = (
    f(0.4 * math.pi * k) for f in (math.cos, math.sin) for k in (1, 2)
)


class Plan(NamedTuple):
    """For one length."""

    steps: Array  # (step, 4): radix, a block's start, its length over the radix, blocks in a row
    turns: Array  # e^{2πi n/length}, as pairs of floats
    places: Array  # of each sample


@lru_cache(maxsize=64)
def plan(length: int) -> Plan:
    def steps(start: int, size: int) -> list[tuple[int, ...]]:
        """Depth first, so that a block is finished while it is in the cache."""
        if size == 1:
            return []
        inner = size // (radix := next(each for each in (4, 5, 3, 2) if size % each == 0))
        blocks = (steps(start + part * inner, inner) for part in range(radix))
        return [
            (radix, start, inner, length // size),
            *(step for block in blocks for step in block),
        ]

    table = np.array(steps(0, length))
    places, rest = np.zeros(length, dtype=np.int64), np.arange(length)
    for radix, _, inner, _ in table[table[:, 1] == 0]:
        places, rest = places + rest % radix * inner, rest // radix
    turns = np.exp(2j * np.pi * np.arange(length) / length).astype(np.complex64)
    return Plan(table, turns.view(np.float32), places)


@inlined
def _turned(value: Any, turns: Array, index: int, sign: float) -> Any:
    return item(turns, 2 * index) * value + sign * item(turns, 2 * index + 1) * times_i(value)


@inlined
def _butterfly(radix: int, sign: float, a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    """The transform of the first `radix` values."""
    if radix == 2:
        return a + b, a - b, c, d, e
    if radix == 3:
        mean, swing = a - 0.5 * (b + c), sign * _THIRD * times_i(b - c)
        return a + (b + c), mean + swing, mean - swing, d, e
    if radix == 4:
        swing = sign * times_i(b - d)
        return (a + c) + (b + d), (a - c) + swing, (a + c) - (b + d), (a - c) - swing, e
    outer, inner, across, within = b + e, c + d, sign * times_i(b - e), sign * times_i(c - d)
    first, second = a + _COS_1 * outer + _COS_2 * inner, a + _COS_2 * outer + _COS_1 * inner
    one, two = _SIN_1 * across + _SIN_2 * within, _SIN_2 * across - _SIN_1 * within
    return a + outer + inner, first + one, second + two, second - two, first - one


@inlined
def _all_turned(radix: int, values: Any, turns: Array, index: int, sign: float) -> Any:
    a, b, c, d, e = values
    return (
        a,
        _turned(b, turns, index, sign),
        _turned(c, turns, 2 * index, sign) if radix > 2 else c,
        _turned(d, turns, 3 * index, sign) if radix > 3 else d,
        _turned(e, turns, 4 * index, sign) if radix > 4 else e,
    )


@inlined
def _step(radix: int, forward: bool, row: Array, turns: Array, block: Any) -> None:
    start, inner, pace = block
    sign, width, last = np.float32(-1 if forward else 1), row.shape[1], radix - 1
    gap = inner * width
    for n in range(inner):
        for group in range(width // len(GROUP)):
            at = (start + n) * width + len(GROUP) * group
            values = (
                load_lanes(row, at, GROUP),
                load_lanes(row, at + gap, GROUP),
                load_lanes(row, at + min(2, last) * gap, GROUP),
                load_lanes(row, at + min(3, last) * gap, GROUP),
                load_lanes(row, at + last * gap, GROUP),
            )
            if forward and n:
                values = _all_turned(radix, values, turns, n * pace, sign)
            values = _butterfly(radix, sign, values[0], values[1], values[2], values[3], values[4])
            if not forward and n:
                values = _all_turned(radix, values, turns, n * pace, sign)
            store(row, at, values[0])
            store(row, at + gap, values[1])
            if radix > 2:
                store(row, at + 2 * gap, values[2])
            if radix > 3:
                store(row, at + 3 * gap, values[3])
            if radix > 4:
                store(row, at + 4 * gap, values[4])


@compiled
def transform(forward: bool, row: Array, steps: Array, turns: Array) -> None:
    """Of `(sample, lane)`, unscaled: `forward` from shuffled samples to bins, or else back."""
    for count in range(len(steps)):
        step = 4 * (len(steps) - 1 - count if forward else count)
        radix = item(steps, step)
        block = item(steps, step + 1), item(steps, step + 2), item(steps, step + 3)
        # With a constant radix, the compiler takes the branches out of the loop.
        if radix == 2:
            _step(np.int64(2), forward, row, turns, block)
        elif radix == 3:
            _step(np.int64(3), forward, row, turns, block)
        elif radix == 4:
            _step(np.int64(4), forward, row, turns, block)
        else:
            _step(np.int64(5), forward, row, turns, block)
