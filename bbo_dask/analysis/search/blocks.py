"""The residual along binaries' tracks, heterodyned and binned.

A track from one barycentric time to another is cut into blocks of equal width in ln(t_c − t). With
the binary's own phase Φ at a site, and the weights w of `residual`, each block has

    sums = ∫ w r e^{−iΦ} dt,      norms = ∫ w dt,

so a signal E e^{iΦ}/√S gives sums = norms · E/√S, and noise gives each real part the variance
`norms`. Both add up over time chunks, which is how a track goes on across chunks and gaps.

Under a Gaussian window, a linear chirp's spectrum is a Gaussian of complex width. So the integral
takes about five bins of each short transform (as in Tenorio and Gerosa 2025, arXiv:2502.11823).
Near coalescence a chirp is not linear for so long, and is summed sample by sample.
"""

import cmath
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bbo_dask.analysis.search.modes import sites_of
from bbo_dask.analysis.search.residual import HOPS, Residual
from bbo_dask.arrays import Array
from bbo_dask.constants import ORBITAL_RATE
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.orbits import ORBIT_RADIUS, delay
from bbo_dask.numerics.compilation import compiled, inlined
from bbo_dask.numerics.vector_math import complex_exp
from bbo_dask.sources.binaries import FitCoordinates
from bbo_dask.sources.phase_basis import PhaseBasis

_LINEAR_HOPS = 50  # to coalescence; from there on, the cubic phase under a window nears 0.1 rad
_REACH = 2.6  # σ of a chirp's Gaussian spectrum
_BASIS = PhaseBasis()


class Blocks(NamedTuple):
    """`table` is `(binary, site, block, 6)`: the modes' sums as four reals, norms, ∫ w t dt."""

    table: Array

    @property
    def sums(self) -> Array:
        """`(binary, site, mode, block)`."""
        return np.ascontiguousarray(self.table[..., :4]).view(complex).swapaxes(2, 3)

    @property
    def norms(self) -> Array:
        """`(binary, site, block)`, in s."""
        return self.table[..., 4]

    def times(
        self, binaries: FitCoordinates, network: Network, sites: Sequence[int] | None = None
    ) -> Array:
        """Each block's mean time at its site in s; for an empty one, a time on the track.

        The blocks are of those `sites`, by default of all in their order.
        """
        reference, sky = binaries.reference_time, binaries.sky.k
        arrivals = [
            reference + delay(network, sites_of(network)[site].detector, sky, reference)
            for site in sites or range(self.table.shape[1])
        ]
        times = np.broadcast_to(np.transpose(arrivals)[..., None], self.norms.shape).copy()
        return np.divide(self.table[..., 5], self.norms, out=times, where=self.norms > 0)

    def take(self, rows: Array | slice) -> "Blocks":
        return Blocks(self.table[rows])


def heterodyned(
    chunks: Sequence[Sequence[Residual]],
    network: Network,
    binaries: FitCoordinates,
    spans: Array,
    count: int,
    directions: Array | None = None,
) -> Blocks:
    """`count` blocks of each binary from `chunks[chunk][site]`, within its `spans` `(2, binary)`.

    The sites are the `chunks`' own, in their order. `directions` are kx + i ky for each site's
    carrier, `(site, binary)`, in the place of the binaries' own.
    """
    phases = binaries.chirp.phase_table()
    phases = np.concatenate([phases, phases[:, 1:] @ _BASIS.theta], axis=1)
    phases[:, 0, 5] -= phases[:, 0] @ _BASIS.at_reference
    sites, k = [sites_of(network)[own.site] for own in chunks[0]], binaries.sky.k
    if directions is None:
        directions = np.broadcast_to(k[0] + 1j * k[1], (len(sites), binaries.size))
    table = np.zeros((len(sites), binaries.size, count, 6))
    for index, (site, own) in enumerate(zip(sites, directions, strict=True)):
        chirp = binaries.reference_time, binaries.chirp.time_left
        sources = np.column_stack([*chirp, own.real, own.imag, *spans])
        orbit = float(network.orbit_phases[site.detector]), 2.0 * network.light_time
        for chunk in chunks:
            cells, series, grid = chunk[index].cells, chunk[index].series, tuple(chunk[index].grid)
            _heterodyne(cells, series, grid, orbit, sources, phases, table[index])
    return Blocks(np.ascontiguousarray(table.swapaxes(0, 1)))


@inlined
def _chirp(phases: Array, y: float, log: float) -> Any:
    """φ, θφ and θ²φ of one binary, at y = (time to coalescence)/time_left; `log` is ln y."""
    root = math.sqrt(math.sqrt(math.sqrt(y)))
    inverse = 1 / root
    return (
        _basis_sum(phases, 0, root, inverse, log),
        _basis_sum(phases, 1, root, inverse, log),
        _basis_sum(phases, 2, root, inverse, log),
    )


@inlined
def _basis_sum(a: Array, n: int, root: float, inverse: float, log: float) -> float:
    rising = (((a[n, 0] * root + a[n, 1]) * root + a[n, 2]) * root + a[n, 3]) * root + a[n, 4]
    falling = a[n, 6] + a[n, 7] * inverse + a[n, 9] * log
    return rising * root + a[n, 5] + falling * inverse + a[n, 8] * log


@inlined
def _seen(source: Array, phases: Array, wave: float, doppler: float) -> Any:
    """Φ in rad, f in Hz, df/dt in Hz/s and ln y, at the barycentric time `wave`."""
    left = source[0] + source[1] - wave
    log = math.log(left / source[1])
    phase, first, second = _chirp(phases, left / source[1], log)
    scale = doppler / left
    return phase, -first * scale / (2 * np.pi), (second - first) * scale**2 / (2 * np.pi), log


@compiled
def _heterodyne(
    cells: Array, series: Array, grid: Any, orbit: Any, sources: Array, phases: Array, out: Array
) -> None:
    start, step, _, hop = grid
    length = hop * step
    times = start + length * (np.arange(len(cells)) - 1)
    angles = ORBITAL_RATE * (times - orbit[1]) + orbit[0]
    centres = ORBIT_RADIUS * np.exp(1j * angles)
    work = np.empty((12, len(cells)))
    for row in range(len(sources)):
        source = sources[row]
        merger, k = source[0] + source[1], complex(source[2], -source[3])
        # The transforms take over at a whole hop, so that no time is counted twice.
        last = min(source[5], merger - _LINEAR_HOPS * length)
        first = max(math.ceil(_place(source[4], k, start, length, orbit)), 0)
        handover = math.floor(_place(last, k, start, length, orbit)) + 1
        end = min(handover, len(cells))
        if end > first:
            own = slice(first, end)
            _kernels(source, phases[row], times[own], centres[own], grid, orbit[1], work)
            _transforms(cells[own], times[own], source, grid, work, out[row])
        if last < source[5]:
            begin = max(handover - 0.5, _place(source[4], k, start, length, orbit))
            limits = begin - 1, _place(source[5], k, start, length, orbit) - 1
            _samples(cells, series, grid, orbit, source, phases[row], limits, out[row])


@inlined
def _place(wave: float, k: complex, start: float, length: float, orbit: Any) -> float:
    """The number of the transform, with its fraction, in which a barycentric time arrives."""
    lag = ORBIT_RADIUS * (k * cmath.exp(1j * (ORBITAL_RATE * wave + orbit[0]))).real
    return (wave + lag + orbit[1] - start) / length + 1


@inlined
def _block(source: Array, count: int) -> Any:
    """a and b such that a track's block is a + b ln y."""
    merger = source[0] + source[1]
    upper, lower = (
        math.log((merger - source[4]) / source[1]),
        math.log((merger - source[5]) / source[1]),
    )
    return count * upper / (upper - lower), -count / (upper - lower)


@compiled
def _kernels(
    source: Array, phases: Array, times: Array, centres: Array, grid: Any, lead: float, work: Array
) -> None:
    """For each transform: ln y; the first bin and the count; and there the conjugate of the chirp's
    spectrum G, its ratio to the next bin's, and the ratio of successive ratios.

        G(ν) = e^{iΦ} √(π/a) exp(−π²(ν − f)²/a)/Δt,      a = 1/hop² − iπ df/dt.

    The loops are apart so that the second, which calls no library, is vectorised.
    """
    start, step, base, hop = grid
    length, kx, ky = hop * step, source[2], source[3]
    logs, firsts, counts = work[0], work[1], work[2]
    angles, places, rates = work[9], work[10], work[11]
    for s in range(len(times)):
        centre = centres[s]
        wave = times[s] - lead - (kx * centre.real + ky * centre.imag)
        doppler = 1 - ORBITAL_RATE * (ky * centre.real - kx * centre.imag)
        phase, frequency, drift, logs[s] = _seen(source, phases, wave, doppler)
        angles[s] = phase - 2 * np.pi * base * (times[s] - start)
        places[s], rates[s] = (frequency - base) * HOPS * length, np.pi * drift * length**2
    values, ratios, seconds = work[3:5], work[5:7], work[7:9]
    for s in range(len(times)):
        angle, place, rate = angles[s], places[s], rates[s]
        size = 1 + rate * rate
        reach = _REACH * HOPS / (np.pi * math.sqrt(2)) * math.sqrt(size)
        first = np.ceil(place - reach)
        firsts[s], counts[s], off = first, np.floor(place + reach) - first + 1, first - place
        # conj(π²/a) in bins, and conj √(1/(a hop²)).
        real = -((np.pi / HOPS) ** 2) / size
        imaginary, modulus = -rate * real, 1 / math.sqrt(size)
        half = math.sqrt((modulus + 1 / size) / 2)
        value = complex(half, -rate / size / (2 * half))
        # The FFT counts time from a window's start, which gives every other bin a minus sign.
        value *= complex_exp(real * off * off, imaginary * off * off - angle + np.pi * first)
        ratio = -complex_exp(real * (2 * off + 1), imaginary * (2 * off + 1))
        second = complex_exp(2 * real, 2 * imaginary)
        values[0, s], values[1, s] = value.real, value.imag
        ratios[0, s], ratios[1, s] = ratio.real, ratio.imag
        seconds[0, s], seconds[1, s] = second.real, second.imag


@compiled
def _transforms(
    cells: Array, times: Array, source: Array, grid: Any, work: Array, out: Array
) -> None:
    _, step, _, hop = grid
    # With c Σ g² = 1 over the transforms, and Parseval's 1/(HOPS · hop).
    scale = math.sqrt(2 * step) / HOPS
    norm_scale = scale * math.sqrt(np.pi * step) * hop
    offset, slope = _block(source, len(out))
    for s in range(len(times)):
        first, end = int(work[1, s]), int(work[1, s] + work[2, s])
        if first < 0 or end > cells.shape[1]:
            continue
        value, ratio = complex(work[3, s], work[4, s]), complex(work[5, s], work[6, s])
        second = complex(work[7, s], work[8, s])
        one = other = 0j
        norm = 0.0
        for place in range(first, end):
            one += complex(cells[s, place, 0], cells[s, place, 1]) * value
            other += complex(cells[s, place, 2], cells[s, place, 3]) * value
            norm += cells[s, place, 4] * (value.real**2 + value.imag**2)
            value *= ratio
            ratio *= second
        block = min(max(int(offset + slope * work[0, s]), 0), len(out) - 1)
        _add(out, block, one * scale, other * scale, norm * norm_scale, times[s])


@inlined
def _add(out: Array, block: int, one: complex, other: complex, norm: float, time: float) -> None:
    out[block, 0] += one.real
    out[block, 1] += one.imag
    out[block, 2] += other.real
    out[block, 3] += other.imag
    out[block, 4] += norm
    out[block, 5] += norm * time


@compiled
def _samples(
    cells: Array,
    series: Array,
    grid: Any,
    orbit: Any,
    source: Array,
    phases: Array,
    limits: Any,
    out: Array,
) -> None:
    """Add the samples between the `limits`, in hops, in pieces over which the chirp is linear."""
    start, step, base, hop = grid
    place, end = max(round(limits[0] * hop), 0), min(round(limits[1] * hop), series.shape[1])
    offset, slope = _block(source, len(out))
    k, left = complex(source[2], -source[3]), source[0] + source[1] - source[4]
    while place < end:
        # A cubic phase of 0.02 rad at 1 Hz, and at most half a block.
        seconds = min(0.6 * left ** (2 / 3), -0.5 * left / slope, hop * step / 2)
        count = min(max(int(seconds / step), 1), end - place)
        middle = place + (count - 1) / 2
        time = start + step * middle
        along = ORBIT_RADIUS * k * cmath.exp(1j * (ORBITAL_RATE * (time - orbit[1]) + orbit[0]))
        wave = time - orbit[1] - along.real
        left = source[0] + source[1] - wave
        if left <= 0:
            break
        phase, frequency, drift, log = _seen(source, phases, wave, 1 + ORBITAL_RATE * along.imag)
        linear, square = 2 * np.pi * (frequency - base) * step, np.pi * drift * step * step
        n = place - middle
        phase += n * (linear + n * square) - 2 * np.pi * base * step * middle
        value, ratio = cmath.exp(-1j * phase), cmath.exp(-1j * (linear + (2 * n + 1) * square))
        second = cmath.exp(-2j * square)
        one = other = 0j
        for sample in range(place, place + count):
            one += series[0, sample] * value
            other += series[1, sample] * value
            value *= ratio
            ratio *= second
        column = round((frequency - base) * HOPS * hop * step)
        if 0 <= column < cells.shape[1]:
            row, share = int(middle / hop) + 1, middle / hop % 1
            weight = (1 - share) * cells[row, column, 4] + share * cells[row + 1, column, 4]
            block, root = min(max(int(offset + slope * log), 0), len(out) - 1), math.sqrt(step)
            if weight > 0:
                _add(out, block, one * root, other * root, weight * count * step, time)
        place += count
