"""`signal.evaluate`, compiled: the same formulas, on the nodes of one panel at a time.

Tables:

    sources (binary, 11)   k, u and v; the reference time, and the time left then
    lines   (panel, 5)     complex: plus and cross; their unit; its slope in the main amplitudes
    orbits  (detector, 36, 2·harmonic), each as from `yearly_series`

A vector of nodes may overhang its panel, so the times and the results end in spare ones.
"""

import math
from typing import Any

import numpy as np

from bbo_dask.arrays import Array, aligned_zeros
from bbo_dask.constants import ORBITAL_RATE
from bbo_dask.instrument import response_kernel as response
from bbo_dask.instrument.nulls import TOLERATED
from bbo_dask.instrument.orbits import ORBIT_RADIUS
from bbo_dask.instrument.response_kernel import VELOCITY, K, dot, wave_row
from bbo_dask.numerics.compilation import compiled, inlined
from bbo_dask.numerics.simd import DOUBLES, filled, item, load, store, store_complex
from bbo_dask.numerics.vector_math import get, mixed, phasor, rounded, times
from bbo_dask.sources import waveform_kernel as waveform
from bbo_dask.sources.harmonics import MAIN

_SOURCE_COLUMNS, _LINE_COLUMNS = 11, 5
_TINY = float(np.finfo(float).tiny)


@compiled
def _place(orbits: Array, slot: int, turn: Any, powers: Array, waves: Array) -> None:
    """`periodic_constellation`, at the angle `turn` of the year."""
    rows, count = orbits.shape[1:]
    power = filled(waves, 1), filled(waves, 0)
    for order in range(count // 2):
        store(powers, order * DOUBLES, power[0])
        store(powers, (count // 2 + order) * DOUBLES, power[1])
        power = times(power, turn)
    # Three rows at once, whose sums do not wait for one another.
    for row in range(0, rows, 3):
        x = y = z = filled(waves, 0)
        for term in range(count):
            value, at = wave_row(powers, term), (slot * rows + row) * count + term
            x += item(orbits, at) * value
            y += item(orbits, at + count) * value
            z += item(orbits, at + 2 * count) * value
        for place, value in enumerate((x, y, z)):
            store(waves, (row + place) * DOUBLES, value)


@inlined
def _equalise(
    frequency: Any, light_time: float, null: float, mismatch: float, waves: Array
) -> None:
    """`equalised`."""
    cosine, sine = phasor(frequency * (math.pi / 2 / null))
    factor = 2 * TOLERATED * sine * sine * cosine
    off = rounded(frequency * (1 / null)) * (math.pi * mismatch)
    off, factor = off * off, factor * factor
    nearness = off * off / (off * off + factor * factor + _TINY)
    for row in range(response.LIGHT_TIMES, VELOCITY):
        own = wave_row(waves, row)
        store(waves, row * DOUBLES, own - nearness * (own - light_time))


@inlined
def _scaled(number: complex, factor: Any) -> Any:
    return number.real * factor, number.imag * factor


@inlined
def _keep(results: Array, row: int, where: Any, value: Any) -> None:
    """`where` is the place of the nodes in one row of the results, and the length of a row."""
    store_complex(results, row * where[1] + where[0], value[0], value[1])


@inlined
def _keep_pair(jacobian: Array, row: int, stride: int, where: Any, value: Any) -> None:
    """The derivatives by the real and the imaginary part of an amplitude."""
    _keep(jacobian, row, where, value)
    _keep(jacobian, row + stride, where, (-1 * value[1], value[0]))


@compiled
def _derivatives(
    place: Any, line: Any, terms: Any, envelope: Any, tables: Any, jacobian: Array, by_omega: Array
) -> None:
    """Of one channel."""
    (row, results, where), (order, unit_plus, unit_cross, by_main) = place, line
    (growth, per_time, drift, advances), (scratch, chirp, size) = terms, tables
    stride, zero = jacobian.shape[1] * jacobian.shape[2], 0 * drift
    to_plus, to_cross = get(scratch, results), get(scratch, results + 1)
    slope = get(scratch, results + 2)
    _keep(by_omega, row, where, slope)
    for column, unit in enumerate((to_plus, to_cross)):
        value = times(unit, _scaled(by_main, growth))
        _keep_pair(jacobian, row + 2 * column * stride, stride, where, value)
    by_time = mixed(times(envelope, per_time), zero + 1, slope, drift)
    for axis in range(2):
        value = mixed(get(scratch, results + 3 + axis), zero + 1, by_time, advances[axis])
        _keep(jacobian, row + (4 + axis) * stride, where, value)
    multiple, decay = order / MAIN, 1 + abs(order - MAIN) / 2
    for column in range(size):
        at = column * DOUBLES
        change = (
            load(chirp, waveform.BY_AMPLITUDE + at) * decay,
            load(chirp, waveform.BY_PHASE + at) * multiple,
        )
        rate = load(chirp, waveform.BY_RATE + at) * multiple
        value = mixed(times(envelope, change), zero + 1, slope, rate)
        _keep(jacobian, row + (6 + column) * stride, where, value)
    plus, cross = _scaled(unit_plus, growth), _scaled(unit_cross, growth)
    own = mixed(times(to_plus, plus), zero + 1, times(to_cross, cross), zero + 1)
    for pair in range((len(jacobian) - 6 - size) // 2):
        value = own if order == pair + 1 + (pair > 0) else (zero, zero)
        _keep_pair(jacobian, row + (6 + size + 2 * pair) * stride, stride, where, value)


@compiled
def evaluate(panels: Any, binaries: Any, site: Any, arms: Any, work: Any, signal: Any) -> None:
    """Fill in as much of the `signal` as has any rows. `Waves.at` makes the arguments."""
    (moments, owners, orders, lines), (sources, phases, tables) = panels, binaries
    (orbits, start, light_time, cavities, wiring), (waves, scratch, chirp, powers) = site, work
    phase_out, frequency_out, advance_out, envelopes, jacobian, by_omega, detuning = signal
    nodes, derivatives, size = moments.shape[1], len(jacobian) > 0, tables[2].shape[1]
    width, lead = envelopes.shape[1], 2 * light_time
    for panel in range(len(owners)):
        binary, order = item(owners, panel), item(orders, panel)
        source, line = binary * _SOURCE_COLUMNS, panel * _LINE_COLUMNS
        for row in range(9):
            store(waves, (K + row) * DOUBLES, filled(waves, item(sources, source + row)))
        reference, time_left = item(sources, source + 9), item(sources, source + 10)
        for block in range(0, nodes, DOUBLES):
            at = panel * nodes + max(min(block, nodes - DOUBLES), 0)
            where, middle = (at, phase_out.size), load(moments, at) - lead
            turn = phasor(middle * ORBITAL_RATE)
            east, north = times(turn, _scaled(start, filled(waves, ORBIT_RADIUS)))
            delay = item(sources, source) * east + item(sources, source + 1) * north
            x = ((middle - delay) - reference) / time_left
            phase, omega, inverse = waveform.evolve(phases, binary, time_left, x, chirp)
            phase, omega, growth = phase * (order / MAIN), omega * (order / MAIN), inverse * inverse
            for _ in range(abs(order - MAIN)):
                growth *= inverse
            store(phase_out, at, phase)
            store(advance_out, at, omega * delay)
            if not len(orbits):
                continue
            plus, cross = _scaled(item(lines, line), growth), _scaled(item(lines, line + 1), growth)
            for row, value in enumerate((omega, *plus, *cross)):
                store(waves, (response.OMEGA + row) * DOUBLES, value)
            per_left = 1 / (time_left * (1 - x))
            per_time = (0.25 + abs(order - MAIN) / 8) * per_left, omega
            drift = 3 / 8 * omega * per_left
            advances = (
                -item(sources, source + 3) * east - item(sources, source + 4) * north,
                -item(sources, source + 6) * east - item(sources, source + 7) * north,
            )
            if derivatives:
                waveform.tangents(tables, binary, time_left, x, chirp)
            for slot in range(len(orbits)):
                _place(orbits, slot, turn, powers, waves)
                doppler = 1 - dot(waves, VELOCITY, K)
                frequency = omega * doppler * (0.5 / math.pi)
                store(frequency_out, at, frequency)
                if arms[1]:
                    _equalise(frequency, light_time, arms[0], arms[1], waves)
                response.respond(waves, lead, cavities, wiring, derivatives, scratch)
                for channel in range(width):
                    results, row = response.RESULTS + 5 * channel, slot * width + channel
                    first = times(plus, get(scratch, results))
                    second = times(cross, get(scratch, results + 1))
                    envelope = first[0] + second[0], first[1] + second[1]
                    _keep(envelopes, row, where, envelope)
                    if derivatives:
                        _derivatives(
                            (row, results, where),
                            (
                                order,
                                item(lines, line + 2),
                                item(lines, line + 3),
                                item(lines, line + 4),
                            ),
                            (growth, per_time, drift, advances),
                            envelope,
                            (scratch, chirp, size),
                            jacobian,
                            by_omega,
                        )
            if derivatives:
                for axis in range(2):
                    speed = dot(waves, VELOCITY, K + 3 * (axis + 1)) / (1 - dot(waves, VELOCITY, K))
                    store(
                        detuning, (4 + axis) * where[1] + at, advances[axis] * drift - omega * speed
                    )
                for column in range(size):
                    rate = load(chirp, waveform.BY_RATE + column * DOUBLES) * (order / MAIN)
                    store(detuning, (6 + column) * where[1] + at, rate)


def work_tables(orbits: Array) -> tuple[Array, ...]:
    """The `work` of `evaluate`."""
    rows = response.WAVE_ROWS, 2 * response.SCRATCH_ROWS, waveform.CHIRP_SIZE // DOUBLES
    return tuple(aligned_zeros((each * DOUBLES,), float) for each in (*rows, orbits.shape[2]))
