"""Each binary's own fit to its `Blocks`, for many binaries at once.

The model at site s is e^{iψ_s} (h₊ F₊ + h× F×) e^{iΦ}, with the exact response and phase. The
sites' phases ψ_s are free. That takes the interference fringes, of which the sky has 1e4, out of
the likelihood, so Gauss–Newton steps cannot get stuck on a wrong one. `fringes` ties them at last.

Amplitudes and ψ_s are solved exactly at every point. A step's columns are, in order: the four
amplitudes; the change of k along u, v and k itself; the chirp's coordinates; and ψ_s from s = 1 on.
The phase is linear in all three components of k, and the step is held on the unit sphere.
"""

from typing import Any, NamedTuple

import numpy as np

from bbo_dask.analysis.search import shape
from bbo_dask.analysis.search.blocks import Blocks
from bbo_dask.analysis.search.modes import sites_of
from bbo_dask.analysis.search.sphere import step_on_sphere
from bbo_dask.arrays import Array, ratio
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.response import SkyFrame, phasor
from bbo_dask.instrument.weighting import weighting_psd
from bbo_dask.signals.waves import Waves
from bbo_dask.sources.binaries import FitCoordinates

BLOCKS = 32
SKY = slice(4, 7)
CHIRP = 7  # the first of its columns

_SKY_DAMPING = 0.02  # of the SNR²: the antenna patterns are linear only over some tenths of a rad
_CHIRP_DAMPING = 100.0  # on steps in ln f and ln df/dt


class Point(NamedTuple):
    """Binaries, their whitened templates, and how well those fit. Arrays start with `(binary,)`."""

    binaries: FitCoordinates
    phases: Array  # (binary, site): ψ in rad
    signal: Array  # (binary, site, mode, block)
    columns: Array  # (binary, column, site, mode, block)
    cost: Array  # χ² with the priors

    def take(self, rows: Array) -> "Point":
        return Point(self.binaries.take(rows), *(each[rows] for each in self[1:]))

    def with_rows(self, rows: Array, others: "Point") -> "Point":
        """The arrays change in place."""
        for own, new in zip(self[1:], others[1:], strict=True):
            own[rows] = new
        return self._replace(binaries=self.binaries.with_rows(rows, others.binaries))

    @property
    def site_powers(self) -> Array:
        """The SNR² at each site, `(binary, site)`."""
        return _squares(self.signal).sum(axis=(2, 3))

    def tangents(self) -> Array:
        """`columns`, and those of the sites' phases."""
        sites = np.eye(self.phases.shape[1])[1:, :, None, None]
        return np.concatenate([self.columns, 1j * sites * self.signal[:, None]], axis=1)


def _squares(values: Array) -> Array:
    return values.real**2 + values.imag**2


class _Waves(NamedTuple):
    carrier: Array  # (binary, site, block): Φ
    columns: Array  # (binary, fit coordinate + 1, site, mode, block), whitened, without e^{iΦ}


class LocalFit:
    """The whitened data `(binary, site, mode, block)` of binaries, on the carriers of `start`."""

    def __init__(self, network: Network, start: FitCoordinates, blocks: Blocks) -> None:
        self._network, self.start = network, start
        self._times, self._roots = blocks.times(start, network), np.sqrt(blocks.norms)
        scale = ratio(np.ones_like(self._roots), self._roots)[:, :, None]
        self.data = np.ascontiguousarray(blocks.sums * scale)
        self._first = self._waves(start, np.arange(start.size))

    def _waves(self, binaries: FitCoordinates, rows: Array) -> _Waves:
        waves, sites = Waves(binaries, self._network), sites_of(self._network)
        times, size = self._times[rows], binaries.dimension
        carrier = np.empty(times.shape)
        columns = np.empty((binaries.size, size + 1, len(sites), 2, times.shape[2]), dtype=complex)
        for index, site in enumerate(sites):
            signal = waves.at(site.channels, times[:, index], np.arange(binaries.size), None, True)
            noise = weighting_psd(self._network, signal.frequency)[0]
            weight = self._roots[rows, index] / np.sqrt(noise)
            jacobian, own = site.mixed(signal.jacobian), columns[:, :, index].transpose(1, 2, 0, 3)
            np.multiply(jacobian[:6], weight, out=own[:6])
            np.multiply(jacobian[6:], weight, out=own[CHIRP:])
            own[6] = site.mixed(signal.envelope) * (-1j * signal.doppler_phase * weight)
            carrier[:, index] = signal.phase
        return _Waves(carrier, columns)

    def template(self, phases: Array, binaries: FitCoordinates | None = None) -> Array:
        """The whitened signal of `binaries`, by default `start`, with the sites' `phases`."""
        rows = np.arange(self.start.size)
        carrier, columns = self._first if binaries is None else self._waves(binaries, rows)
        plus, cross = np.array((binaries or self.start)[1:3])[..., None, None, None]
        shift = phasor(carrier - self._first.carrier + phases[..., None])[:, :, None]
        return (columns[:, 0] * plus + columns[:, 2] * cross) * shift

    def at(self, binaries: FitCoordinates | None = None, rows: Array | None = None) -> Point:
        """The best amplitudes and ψ of `binaries` for those `rows`; by default, of `start`."""
        rows = np.arange(self.start.size) if rows is None else rows
        carrier, columns = self._first if binaries is None else self._waves(binaries, rows)
        binaries = self.start if binaries is None else binaries
        shift = phasor(carrier - self._first.carrier[rows])[:, :, None]
        data, patterns = self.data[rows], columns[:, 0:4:2]
        amplitudes, factors = _best_amplitudes(patterns, data * shift.conj(), binaries)
        shift *= factors[..., None, None]
        columns = columns * shift[:, None]
        signal = np.einsum("bp,bpsmn->bsmn", amplitudes, columns[:, 0:4:2])
        # The other columns were made for the old amplitudes, and are scaled to the new ones.
        old = np.array(binaries[1:3]).T
        gain = np.abs(np.sum(amplitudes * old.conj(), axis=1)) / _squares(old).sum(axis=1)
        columns[:, 4:] *= gain[:, None, None, None, None]
        cost = _squares(data - signal).sum(axis=(1, 2, 3))
        cost += np.square(shape.prior_misfits(binaries.chirp)).sum(axis=1)
        fitted = binaries._replace(plus=amplitudes[:, 0], cross=amplitudes[:, 1])
        return Point(fitted, np.angle(factors), signal, columns, np.nan_to_num(cost, nan=np.inf))

    def on_better_side(self, point: Point, rows: Array) -> tuple[Point, Array]:
        """Each of those `rows` or its mirror image in the ecliptic, and the χ² that prefers it.

        Both have the same phase everywhere, and only the antenna patterns tell them apart.
        """
        if not len(rows):
            return point, np.zeros(0)
        mirrored = self.at(mirror_images(point.binaries.take(rows)), rows)
        margin = mirrored.cost - point.cost[rows]
        if (better := margin < 0).any():
            point = point.with_rows(
                rows[better], self.at(mirrored.binaries.take(better), rows[better])
            )
        return point, np.abs(margin)

    def equations(self, point: Point, rows: Array) -> tuple[Array, Array]:
        """The normal matrix `(binary, column, column)` and the gradient, with the priors."""
        (count, size), table = point.columns.shape[:2], point.tangents()
        real = table.reshape(count, table.shape[1], -1).view(float)
        left = (self.data[rows] - point.signal).reshape(count, -1).view(float)
        matrix, gradient = real @ real.swapaxes(1, 2), (real @ left[..., None])[..., 0]
        chirp, own = point.binaries.chirp, slice(CHIRP, size)
        priors = shape.prior_rows(chirp)
        matrix[:, own, own] += priors.swapaxes(1, 2) @ priors
        gradient[:, own] += np.einsum("bri,br->bi", priors, shape.prior_misfits(chirp))
        held = np.zeros(gradient.shape)
        held[:, SKY], held[:, CHIRP : CHIRP + 2] = 1, _CHIRP_DAMPING
        return matrix + held[..., None] * np.eye(held.shape[1]), gradient

    def descend(self, point: Point, tolerance: Array | float, steps: int = 8) -> Point:
        """Levenberg–Marquardt steps, until the next would lower χ² by under the `tolerance`."""
        rows, caution = np.arange(point.binaries.size), np.ones(point.binaries.size)
        tolerance = np.broadcast_to(tolerance, rows.shape)
        for _ in range(steps):
            own = point.take(rows) if len(rows) < point.binaries.size else point
            matrix, gradient = self.equations(own, rows)
            step = _step(own, matrix, gradient, caution[rows])
            gain = np.einsum("bi,bi->b", step, 2 * gradient - np.einsum("bij,bj->bi", matrix, step))
            going = gain > tolerance[rows]
            if not len(rows := rows[going]):
                break
            trial = self.at(stepped(own.binaries.take(going), step[going]), rows)
            better = trial.cost < point.cost[rows]
            point = point.with_rows(rows[better], trial.take(better))
            caution[rows] = np.where(better, np.maximum(caution[rows] / 4, 1), caution[rows] * 16)
        return point


def mirror_images(binaries: FitCoordinates) -> FitCoordinates:
    """The binaries on the other side of the ecliptic."""
    k, u, v = (axis * [[1], [1], [-1]] for axis in binaries.sky)
    return binaries._replace(sky=SkyFrame(k, u, -v))


def _best_amplitudes(patterns: Array, data: Array, binaries: FitCoordinates) -> tuple[Array, Array]:
    """(h₊, h×) `(binary, 2)` and e^{iψ} `(binary, site)` that fit best, by iteration.

    Their common phase is that of the `binaries`' own amplitudes, as nearly as it can be.
    """
    count = len(data)
    products = np.einsum("bpsmn,bsmn->bsp", patterns.conj(), data)
    flat = patterns.reshape(count, 2, -1)
    gram = flat.conj() @ flat.swapaxes(1, 2)
    trace = np.trace(gram, axis1=1, axis2=2).real[:, None, None]
    solved = products @ np.linalg.inv(gram + (1e-9 * trace + (trace == 0)) * np.eye(2)).swapaxes(
        1, 2
    )
    overlaps = products.conj() @ solved.swapaxes(1, 2)  # the power is Σ e^{iψ_s} M_st e^{−iψ_t}
    loudest = np.einsum("bss->bs", overlaps).real.argmax(axis=1)
    factors = np.exp(-1j * np.angle(overlaps[np.arange(count), :, loudest]))
    overlaps *= 1 - np.eye(overlaps.shape[1])
    for site in 5 * list(range(overlaps.shape[1])):
        factors[:, site] = np.exp(-1j * np.angle((overlaps[:, site] * factors.conj()).sum(axis=1)))
    amplitudes = np.einsum("bs,bsp->bp", factors.conj(), solved)
    common = np.exp(1j * np.angle((amplitudes * np.array(binaries[1:3]).T.conj()).sum(axis=1)))
    amplitudes[:, 0] += 1e-40  # so that a track without data has a polarisation
    return amplitudes / common[:, None], factors * common[:, None]


def solve(matrix: Array, targets: Array) -> Array:
    """Solve positive definite systems whose columns differ by many orders of magnitude."""
    scale = 1 / np.sqrt(np.einsum("bii->bi", matrix) + 1e-100)[..., None]
    scaled = matrix * scale * scale.swapaxes(1, 2) + 1e-14 * np.eye(matrix.shape[1])
    return np.linalg.solve(scaled, targets * scale) * scale


def constrained(matrix: Array, gradients: Array) -> Array:
    """The steps x that minimise xᵀAx − 2gᵀx with k on the sphere; `(binary, column, case)`."""
    others = np.delete(np.arange(matrix.shape[1]), SKY)
    coupling = matrix[:, others, SKY]
    both = solve(
        matrix[:, others][:, :, others], np.concatenate([coupling, gradients[:, others]], 2)
    )
    reduced = np.concatenate([matrix[:, SKY, SKY], gradients[:, SKY]], 2)
    reduced -= coupling.swapaxes(1, 2) @ both
    steps = np.empty_like(gradients)
    steps[:, SKY] = step_on_sphere(reduced[:, :, :3], reduced[:, :, 3:])
    steps[:, others] = both[:, :, 3:] - both[:, :, :3] @ steps[:, SKY]
    return steps


def _step(point: Point, matrix: Array, gradient: Array, caution: Array) -> Array:
    eta, chirp = CHIRP + shape.ETA, point.binaries.chirp
    matrix, gradient = matrix.copy(), gradient.copy()
    sky = _SKY_DAMPING * caution * point.site_powers.sum(axis=1)
    matrix[:, SKY, SKY] += sky[:, None, None] * np.eye(3)
    matrix[:, eta, eta] += (caution - 1) * np.maximum(caution, 10)
    step = constrained(matrix, gradient[..., None])[..., 0]
    bounded = step[:, eta].clip(*shape.eta_bounds(chirp))
    if len(rows := np.flatnonzero(bounded != step[:, eta])):
        stiffness = 1e6 * matrix[rows, eta, eta]
        matrix[rows, eta, eta] += stiffness
        gradient[rows, eta] += stiffness * bounded[rows]
        step[rows] = constrained(matrix[rows], gradient[rows, :, None])[..., 0]
    return step


def stepped(binaries: FitCoordinates, step: Array) -> FitCoordinates:
    """The binaries after a `step` `(binary, column)`; one that it would spoil stays as it is."""
    chord: Any = np.hypot(step[:, 4], step[:, 5])
    tilts = step[:, 4:6] * ratio(np.arctan2(chord, 1 + step[:, 6]), chord)[:, None]
    chirp = shape.along_eta(binaries.chirp, step[:, CHIRP : binaries.dimension + 1])
    with np.errstate(all="ignore"):
        moved = binaries.moved(np.column_stack([0 * step[:, :4], tilts, chirp]))
        spoilt = ~shape.is_sound(moved.chirp)
    return moved.with_rows(spoilt, binaries.take(spoilt)) if spoilt.any() else moved
