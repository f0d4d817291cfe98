"""The signal Re[E(t) e^{iΦ(t)}] of binaries in the TDI channels, and its derivatives, compiled.

The formulas and results are those of `signal.evaluate`, which is the one to read first; a test
holds the two equal. Here one SIMD vector takes up to `DOUBLES` nodes of a panel. A vector may reach
past its panel, so the times and the results must end in spare panels. `Waves` prepares the tables:

    sources    (binary, 11)    the sky frame k, u, v; the reference time and t_c minus it, in s
    lines      (panel, ...)    the `LineTables` of each panel's line
    orbits     (detector, 36, 2·order)    each detector's Fourier series, from `yearly_series`

Names like `by_omega` are derivatives: ∂/∂ω.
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
from bbo_dask.numerics.vector_math import get, mixed, multiply_add, phasor, rounded, times
from bbo_dask.sources import waveform_kernel as waveform
from bbo_dask.sources.binaries import AMPLITUDES, FIRST_CHIRP, SKY, FitCoordinates

_SOURCE_COLUMNS = 11
_MAIN_AMPLITUDES, _FIRST_TILT = AMPLITUDES.stop, SKY.start
_TINY = float(np.finfo(float).tiny)


@compiled
def _constellation(orbits: Array, slot: int, year_phasor: Any, powers: Array, waves: Array) -> None:
    """Sum the Fourier series of detector `slot`'s geometry into the first rows of `waves`.

    This is `orbits.periodic_constellation`, at `year_phasor` = exp(2πi t/year).
    """
    rows, count = orbits.shape[1:]
    power = filled(waves, 1), filled(waves, 0)
    for order in range(count // 2):
        store(powers, order * DOUBLES, power[0])
        store(powers, (count // 2 + order) * DOUBLES, power[1])
        power = times(power, year_phasor)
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
    """Draw the light times in `waves` to equal arms near a TDI null, as `nulls.equalised` does."""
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
def _store_row(results: Array, row: int, where: Any, value: Any) -> None:
    """Write a complex vector; `where` has the nodes' offset within a row, and a row's length."""
    store_complex(results, row * where[1] + where[0], value[0], value[1])


@compiled
def _phase_gradient(panel: int, lines: Any, terms: Any, size: int, chirp: Array) -> None:
    """Turn the main line's `waveform.tangents` in `chirp` into those of one panel's line.

    Those by its slow coordinates follow the `size` of the chirp's own.
    """
    (multiples, growths, slow, _, _), (slow_rate, per_left) = lines, terms
    multiple, decay = item(multiples, panel), 1 + item(growths, panel) / 2
    for column in range(size):
        at = column * DOUBLES
        by_amplitude = load(chirp, waveform.BY_AMPLITUDE + at)
        by_phase = load(chirp, waveform.BY_PHASE + at) * multiple + by_amplitude * (4 * slow_rate)
        store(chirp, waveform.BY_PHASE + at, by_phase)
        store(chirp, waveform.BY_RATE + at, load(chirp, waveform.BY_RATE + at) * multiple)
        store(chirp, waveform.BY_AMPLITUDE + at, by_amplitude * decay)
    for column in range(1, slow.shape[1]):
        at = (size + column - 1) * DOUBLES
        by_phase, by_rate = waveform.slow_phase(slow, panel * slow.shape[1] + column, chirp)
        store(chirp, waveform.BY_PHASE + at, by_phase)
        store(chirp, waveform.BY_RATE + at, by_rate * per_left)
        store(chirp, waveform.BY_AMPLITUDE + at, 0 * per_left)


@compiled
def _derivatives(
    place: Any,
    line: Any,
    terms: Any,
    envelope: Any,
    tables: Any,
    jacobian: Array,
    by_omega: Array,
) -> None:
    """Write one channel's rows of `jacobian`, e^{−iΦ} ∂(E e^{iΦ})/∂coordinate, and its ∂E/∂ω."""
    (row, results, where), (panel, gradient) = place, line
    (growth, per_time, omega_dot, delay_gradient), (scratch, chirp, size) = terms, tables
    stride, one = jacobian.shape[1] * jacobian.shape[2], 0 * omega_dot + 1
    to_plus, to_cross = get(scratch, results), get(scratch, results + 1)
    envelope_by_omega = get(scratch, results + 2)
    _store_row(by_omega, row, where, envelope_by_omega)
    for index in range(gradient.shape[1]):
        at = 2 * (panel * gradient.shape[1] + index)
        plus, cross = _scaled(item(gradient, at), growth), _scaled(item(gradient, at + 1), growth)
        column = (
            index if index < _MAIN_AMPLITUDES else index - _MAIN_AMPLITUDES + FIRST_CHIRP + size
        )
        value = multiply_add(to_plus, plus, times(to_cross, cross))
        _store_row(jacobian, row + column * stride, where, value)
    by_time = mixed(times(envelope, per_time), one, envelope_by_omega, omega_dot)
    for axis in range(2):
        value = mixed(get(scratch, results + 3 + axis), one, by_time, delay_gradient[axis])
        _store_row(jacobian, row + (_FIRST_TILT + axis) * stride, where, value)
    for column in range(size):
        at = column * DOUBLES
        change = load(chirp, waveform.BY_AMPLITUDE + at), load(chirp, waveform.BY_PHASE + at)
        rate = load(chirp, waveform.BY_RATE + at)
        value = mixed(times(envelope, change), one, envelope_by_omega, rate)
        _store_row(jacobian, row + (FIRST_CHIRP + column) * stride, where, value)


@compiled
def evaluate(panels: Any, binaries: Any, site: Any, arms: Any, work: Any, signal: Any) -> None:
    """Fill in the arrays of a blank `Signal`, given as the tuple `signal`.

        panels    node times (panel, node) in s; each panel's binary; `lines`
        binaries  `sources`; the chirps' `phase_table` and `exponents`; their `derivative_tables`
        site      `orbits`; the orbit's phase factor at t = 0; the arms' light time in s; whether
                  the arms are cavities; the TDI terms from `response_kernel.tdi_tables`
        arms      the first TDI null in Hz; the arms' relative mismatch, or 0 to keep the real arms
        work      from `work_tables`

    Derivatives are skipped if the Jacobian has no rows, and the response if `orbits` has none.
    """
    (node_times, owners, lines), (sources, (phases, exponents), tables) = panels, binaries
    multiples, growths, slow, polarisations, gradient = lines
    (orbits, start, light_time, cavities, wiring), (waves, scratch, chirp, powers) = site, work
    phase_out, frequency_out, doppler_phase_out, envelopes, jacobian, by_omega, detuning = signal
    nodes, derivatives, size = node_times.shape[1], len(jacobian) > 0, tables[2].shape[1]
    width, lead, of_phase = envelopes.shape[1], 2 * light_time, size + slow.shape[1] - 1
    for panel in range(len(owners)):
        binary, multiple, faster = item(owners, panel), item(multiples, panel), item(growths, panel)
        source = binary * _SOURCE_COLUMNS
        for row in range(9):
            store(waves, (K + row) * DOUBLES, filled(waves, item(sources, source + row)))
        reference, time_left = item(sources, source + 9), item(sources, source + 10)
        for block in range(0, nodes, DOUBLES):
            at = panel * nodes + max(min(block, nodes - DOUBLES), 0)
            where, middle = (at, phase_out.size), load(node_times, at) - lead
            year_phasor = phasor(middle * ORBITAL_RATE)
            east, north = times(year_phasor, _scaled(start, filled(waves, ORBIT_RADIUS)))
            delay = item(sources, source) * east + item(sources, source + 1) * north
            x = ((middle - delay) - reference) / time_left
            phase, omega, inverse = waveform.evolve(phases, exponents, binary, time_left, x, chirp)
            slow_phase, slow_rate = waveform.slow_phase(slow, panel * slow.shape[1], chirp)
            per_left, growth = 1 / (time_left * (1 - x)), inverse * inverse
            phase, omega = phase * multiple + slow_phase, omega * multiple + slow_rate * per_left
            if faster:
                growth *= waveform.power(-faster / 8, chirp)
            store(phase_out, at, phase)
            store(doppler_phase_out, at, omega * delay)
            if not len(orbits):
                continue
            plus, cross = (
                _scaled(item(polarisations, 2 * panel), growth),
                _scaled(item(polarisations, 2 * panel + 1), growth),
            )
            for row, value in enumerate((omega, *plus, *cross)):
                store(waves, (response.OMEGA + row) * DOUBLES, value)
            per_time = (2 + faster) / 8 * per_left, omega
            omega_dot = 3 / 8 * omega * per_left
            delay_gradient = (
                -item(sources, source + 3) * east - item(sources, source + 4) * north,
                -item(sources, source + 6) * east - item(sources, source + 7) * north,
            )
            if derivatives:
                waveform.tangents(tables, binary, time_left, x, chirp)
                _phase_gradient(panel, lines, (slow_rate, per_left), size, chirp)
            for slot in range(len(orbits)):
                _constellation(orbits, slot, year_phasor, powers, waves)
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
                    _store_row(envelopes, row, where, envelope)
                    if derivatives:
                        _derivatives(
                            (row, results, where),
                            (panel, gradient),
                            (growth, per_time, omega_dot, delay_gradient),
                            envelope,
                            (scratch, chirp, of_phase),
                            jacobian,
                            by_omega,
                        )
            if derivatives:
                for axis in range(2):
                    speed = dot(waves, VELOCITY, K + 3 * (axis + 1)) / (1 - dot(waves, VELOCITY, K))
                    store(
                        detuning,
                        (_FIRST_TILT + axis) * where[1] + at,
                        delay_gradient[axis] * omega_dot - omega * speed,
                    )
                for column in range(of_phase):
                    rate = load(chirp, waveform.BY_RATE + column * DOUBLES)
                    store(detuning, (FIRST_CHIRP + column) * where[1] + at, rate)


def work_tables(orbits: Array, binaries: FitCoordinates) -> tuple[Array, ...]:
    """Allocate the four flat scratch tables `work` of `evaluate`, for its table `orbits`.

    They are for the response's input and its results, the chirp, and the orbit's Fourier terms.
    """
    assert len(binaries.chirp.exponents) <= waveform.MOST_FUNCTIONS
    assert binaries.slow_coordinates.stop - FIRST_CHIRP <= waveform.MOST_VARIABLES
    rows = response.WAVE_ROWS, 2 * response.SCRATCH_ROWS, waveform.CHIRP_SIZE // DOUBLES
    return tuple(aligned_zeros((each * DOUBLES,), float) for each in (*rows, orbits.shape[2]))
