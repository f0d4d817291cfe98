"""Functions of `simd` vectors. A complex number is a pair of them."""

import math
from typing import Any

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.numerics.compilation import inlined
from bbo_dask.numerics.simd import DOUBLES, item, load, root, store

_ROUNDER = 1.5 * 2.0**52  # adding it leaves no digit behind the point
_PI_REST = 1.2246467991473532e-16  # π less its double
_TERMS = 12
_SINE, _COSINE = (
    np.array([(-1) ** n / math.factorial(2 * n + odd) for n in range(_TERMS)]) for odd in (1, 0)
)


@inlined
def times(a: Any, b: Any) -> Any:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inlined
def mixed(a: Any, x: Any, b: Any, y: Any) -> Any:
    """a x + b y, for real x and y."""
    return a[0] * x + b[0] * y, a[1] * x + b[1] * y


@inlined
def get(table: Array, row: int) -> Any:
    """From a flat table of doubles, each of whose rows is one complex vector."""
    return load(table, 2 * row * DOUBLES), load(table, (2 * row + 1) * DOUBLES)


@inlined
def put(table: Array, row: int, value: Any) -> None:
    store(table, 2 * row * DOUBLES, value[0])
    store(table, (2 * row + 1) * DOUBLES, value[1])


@inlined
def rounded(value: Any) -> Any:
    return (value + _ROUNDER) - _ROUNDER


@inlined
def phasor(angle: Any) -> Any:
    turns = rounded(angle * (1 / math.pi))
    rest = (angle - turns * math.pi) - turns * _PI_REST
    odd = turns - 2 * rounded(turns * 0.5)
    square, sign = rest * rest, 1 - 2 * (odd * odd)
    cosine = sine = 0 * rest
    for order in range(_TERMS - 1, -1, -1):
        cosine, sine = cosine * square + item(_COSINE, order), sine * square + item(_SINE, order)
    return sign * cosine, sign * rest * sine


@inlined
def eighth_root(value: Any, excess: Any) -> Any:
    """Of a `value` that is 1 + `excess`; and that root's own excess, in which nothing cancels."""
    for _ in range(3):
        value = root(value)
        excess = excess / (value + 1)
    return value, excess


@inlined
def logarithm(value: Any, excess: Any) -> Any:
    """With the arguments of `eighth_root`; to 1e-15 for values from 1/30 to 30."""
    value, excess = eighth_root(value, excess)
    ratio = excess / (value + 1)
    total = 0 * ratio
    for order in range(2 * _TERMS - 1, 0, -2):
        total = total * (ratio * ratio) + 1 / order
    return 16 * ratio * total


@inlined
def exponential(value: Any) -> Any:
    """To 1e-14, for |value| < 25."""
    total = 0 * value + 1
    for order in range(_TERMS, 0, -1):
        total = 1 + total * (value * (1 / (64 * order)))
    for _ in range(6):
        total *= total
    return total
