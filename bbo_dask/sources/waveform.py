"""The 3.5PN TaylorT3 phase of a binary, and its analytic derivatives.

    φ = −(2/η) Σ_k p_k τ^((5−k)/8),   τ = η (t_c − t)/(5M)

(Harms et al. 2008, eqs. 9 and 10, with p5 and p7 as corrected in 2005). Phases reach 1e9 rad, so
all is referred to a time at which s = t_c − t is `time_left`. With y = s/time_left = 1 − x, the
phase and each of its derivatives is a sum over a `PhaseBasis`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bbo_dask.arrays import Array, batches, taken
from bbo_dask.constants import SOLAR_MASS_SECONDS
from bbo_dask.sources.effects import ECCENTRIC_DECAY, ECCENTRIC_EXPONENTS, ECCENTRIC_T3, spin_terms
from bbo_dask.sources.phase_basis import SERIES_TERMS, PhaseBasis

_PI = math.pi
# Row k holds the coefficients of 1, η, η², η³ in p_k, without logarithms; the last two rows
# multiply ln(τ/τ(0)) in p5 and ln(τ/256) in p6.
TAYLOR_T3 = np.array(
    [
        [1, 0, 0, 0],
        [0, 0, 0, 0],
        [3715 / 8064, 55 / 96, 0, 0],
        [-3 * _PI / 4, 0, 0, 0],
        [9275495 / 14450688, 284875 / 258048, 1855 / 2048, 0],
        [0, 0, 0, 0],
        [
            831032450749357 / 57682522275840 - 53 / 40 * _PI**2 - 107 / 56 * np.euler_gamma,
            -126510089885 / 4161798144 + 2255 / 2048 * _PI**2,
            154565 / 1835008,
            -1179625 / 1769472,
        ],
        [188516689 / 173408256 * _PI, 488825 / 516096 * _PI, -141769 / 516096 * _PI, 0],
        [-38645 / 172032 * _PI, 65 / 2048 * _PI, 0, 0],
        [107 / 448, 0, 0, 0],
    ]
)
_CIRCULAR, _ECCENTRIC = PhaseBasis(), PhaseBasis(ECCENTRIC_EXPONENTS)

# Inside this |x| the tangents come from their Taylor series, where nothing cancels.
SERIES_REACH = 0.05
_SLAB = 1024  # binaries at once, to stay in the cache
_PART = 16_384  # the same, to bound the memory
SPIN = 3  # its place among the parameters and the coordinates
_TINY = 1e-30j  # a complex step gives a polynomial's derivative exactly
_MOST_ECCENTRIC = 0.04  # e², up to which the phase of first order in it surely rises

Pair = tuple[Array, Array]


class Chirp(NamedTuple):
    """The intrinsic parameters, each ending in `(binary,)`; an effect that is off is None.

    Its parameters are ln time_left, ln M_c, ln η and, where they are on, χ_eff and `eccentric`.
    Its coordinates are the same, with ln f and ln df/dt in the place of the first two, and the
    logarithm of the braking index f f̈/ḟ² in that of χ_eff. Spins and η hardly differ in their
    effect; at a fixed braking index, the valley between them is straight.
    """

    time_left: Array  # s, from the reference time to coalescence
    chirp_mass: Array  # s
    eta: Array
    spins: Array | None = None  # (3, binary), as in `spin_terms`
    eccentric: Array | None = None  # e² times `eccentric_strength`

    @property
    def dimension(self) -> int:
        return sum(each is not None for each in self)

    @property
    def tau(self) -> Array:
        return self.eta**1.6 * (self.time_left / (5 * self.chirp_mass))

    @property
    def velocity(self) -> Array:
        """The Newtonian v = (πMf)^⅓."""
        return self.tau**-0.125 / 2

    @property
    def _basis(self) -> PhaseBasis:
        return _CIRCULAR if self.eccentric is None else _ECCENTRIC

    def take(self, rows: Array | slice) -> "Chirp":
        return Chirp(*taken(self, rows))

    def _in_parts(self, method: Callable[..., Pair], *columns: Array) -> Pair:
        """For a large catalog, whose tables of coefficients would take far more memory than it."""
        parts = [
            method(self.take(own), *(c[own] for c in columns))
            for own in batches(len(self.eta), _PART)
        ]
        first, second = map(np.concatenate, zip(*parts, strict=True))
        return first, second

    def _scaled(self, terms: Array) -> Array:
        """Values of p_k, `(..., binary, function)` → the coefficients of the basis."""
        tau = self.tau
        scaled = self._basis.powers(tau, -2 / self.eta) * terms
        scaled[..., 6] += scaled[..., 9] * np.log(tau / 256)
        return scaled

    def _terms(self, powers: Array, table: Array, of_spins: Array | None) -> Array:
        terms = powers @ table.T if of_spins is None else powers @ table.T + of_spins
        if self.eccentric is None:
            return terms
        return np.hstack([terms, powers @ ECCENTRIC_T3.T * self.eccentric[:, None]])

    def _coefficients(self, table: Array = TAYLOR_T3) -> Array:
        of_spins = None if self.spins is None else spin_terms(self.eta, self.spins)
        return self._terms(np.vander(self.eta, 4, increasing=True), table, of_spins)

    def _phase(self, table: Array = TAYLOR_T3) -> Array:
        """φ up to a constant, `(binary, function)`."""
        return self._scaled(self._coefficients(table))

    def _partials(self, phase: Array, table: Array = TAYLOR_T3) -> Array:
        """Its derivatives by the parameters from ln η on, `(binary, parameter, function)`."""
        powers, of_spins = np.vander(self.eta, 4, increasing=True), None
        terms = np.zeros((self.dimension - 2, *phase.shape))
        if self.spins is not None:
            shifted = spin_terms(self.eta * (1 + _TINY), self.spins)
            of_spins = shifted.imag / _TINY.imag - shifted.real
            shifted = spin_terms(self.eta, self.spins + np.array([[_TINY], [0], [0]]))
            terms[1, :, : len(table)] = shifted.imag / _TINY.imag
        if self.eccentric is not None:
            terms[-1, :, len(table) :] = powers @ ECCENTRIC_T3.T
        terms[0] = self._terms(powers * (np.arange(4) - 1), table, of_spins)
        partials = self._scaled(terms)
        partials[0] += 1.6 * phase @ self._basis.theta
        partials[0, :, 0] = 0  # the Newtonian term depends on the chirp mass alone
        return partials.swapaxes(0, 1)

    def absolute_phase(
        self, coalescence_time: Array, table: Array = TAYLOR_T3
    ) -> tuple[Array, Array]:
        """φ at the reference time, and its gradient in t_c and the other parameters."""
        if len(self.eta) > _PART:
            return self._in_parts(partial(Chirp.absolute_phase, table=table), coalescence_time)
        basis, phase = self._basis, self._phase(table)
        partials = self._partials(phase, table)
        log = np.log(self.time_left / coalescence_time)
        theta, tail = phase @ basis.theta @ basis.at_reference, phase[:, 8]
        # p5's logarithm is referred to τ(0), which moves with every parameter.
        others = partials @ basis.at_reference + partials[..., 8] * log[:, None]
        others[:, 0] -= 1.6 * tail
        gradient = [theta / self.time_left - tail / coalescence_time, tail - theta, others]
        return phase @ basis.at_reference + tail * log, np.column_stack(gradient)

    def evolve(self, elapsed: Array) -> tuple[Array, Array]:
        """The phase gained `elapsed` s after the reference, and dφ/dt; all `(binary, node)`."""
        if len(self.eta) > _PART:
            return self._in_parts(Chirp.evolve, elapsed)
        basis, phase = self._basis, self._phase()
        values = basis(elapsed / self.time_left[:, None])
        rate = ((phase @ basis.theta)[:, None] @ values)[:, 0] / (elapsed - self.time_left[:, None])
        values -= basis.at_reference[:, None]
        values[:, 0] = np.expm1(basis.exponents[0] * values[:, 8])
        return (phase[:, None] @ values)[:, 0], rate

    def frequency_and_drift(self) -> tuple[Array, Array]:
        """The GW frequency f and df/dt at the reference time."""
        if len(self.eta) > _PART:
            return self._in_parts(Chirp.frequency_and_drift)
        return self._rates(self._phase())

    def _rates(self, phase: Array) -> tuple[Array, Array]:
        series = phase @ self._basis.series[:, 1:3]
        return series[:, 0] / (2 * _PI * self.time_left), series[:, 1] / (_PI * self.time_left**2)

    def limit(self) -> Array:
        """The GW frequency at which the waveform ends; spins make TaylorT3 turn earlier."""
        plain = inspiral_limit(self.chirp_mass / SOLAR_MASS_SECONDS, self.eta)
        if self.spins is None:
            return plain
        return plain / (1 + np.abs(self.spins[0]) + np.sqrt(self.spins[2]))

    def time_left_at(self, frequency: Array | float) -> Array:
        """Seconds left at GW frequencies `(..., binary)`; NaN past the `limit`."""
        target = np.where(frequency <= self.limit() * (1 + 1e-14), frequency, np.nan)
        for own in batches(len(self.eta), _SLAB):
            target[..., own] = self.take(own)._time_left_at(target[..., own])
        return target

    def _time_left_at(self, target: Array) -> Array:
        chirp = self.take(np.broadcast_to(np.arange(len(self.eta)), target.shape).ravel())
        shape, target = target.shape, target.ravel()
        time_left = 5 / 256 * chirp.chirp_mass ** (-5 / 3) * (_PI * target) ** (-8 / 3)
        if chirp.eccentric is not None:
            # Only long before any binary may be seen.
            most = _MOST_ECCENTRIC * chirp._replace(time_left=time_left).tau ** -ECCENTRIC_DECAY
            chirp = chirp._replace(eccentric=np.clip(chirp.eccentric, -most, most))
        terms = chirp._coefficients()
        for _ in range(50):
            trial = chirp._replace(time_left=time_left)
            reached, drift = trial._rates(trial._scaled(terms))
            step = np.log(reached / target) * reached / (drift * time_left)
            time_left = time_left * np.exp(np.clip(step, -0.3, 0.3))
            # Newton's method squares the error, so this step leaves none.
            if not (np.abs(step) > 1e-8).any():
                break
        return time_left.reshape(shape)

    def _linearised(self) -> tuple[Array, Array, Array]:
        """θφ with the `_partials`, the series of ∂φ/∂parameter, and ∂coordinate/∂parameter."""
        basis, phase = self._basis, self._phase()
        functions = np.concatenate([(phase @ basis.theta)[:, None], self._partials(phase)], axis=1)
        own = functions @ basis.series
        series = np.concatenate([np.cumsum(own[:, :1], axis=2), -own[:, :1], own[:, 1:]], axis=1)
        jacobian = np.tile(np.eye(self.dimension), (len(phase), 1, 1))
        logs = np.swapaxes(series[:, :, 1:4], 1, 2) / (phase @ basis.series[:, 1:4])[..., None]
        jacobian[:, :2] = logs[:, :2]
        if self.spins is not None:
            jacobian[:, SPIN] = logs[:, 0] - 2 * logs[:, 1] + logs[:, 2]
        return functions, series, jacobian

    def jacobian(self) -> Array:
        """∂coordinate/∂parameter at the reference time, `(binary, n, n)`."""
        return self._linearised()[2]

    @property
    def _measured_places(self) -> list[int]:
        return [0, 1] if self.spins is None else [0, 1, SPIN]

    def _measured(self) -> Array:
        """f, df/dt and the braking index, as far as their logarithms are coordinates."""
        if self.spins is None:
            return np.stack(self.frequency_and_drift(), axis=1)
        first, second, third = (self._phase() @ self._basis.series[:, 1:4]).T
        left = self.time_left
        return np.stack([first / left, second / left**2, first * third / second**2], axis=1)

    def _inverse(self, jacobian: Array) -> Array:
        """By blocks, which keeps small entries; the rows of no `_measured` are the identity's."""
        own = self._measured_places
        block = np.linalg.inv(jacobian[:, own][:, :, own])
        inverse, rows = jacobian.copy(), -block @ jacobian[:, own]
        rows[:, :, own] = block
        inverse[:, own] = rows
        return inverse

    def _changed(self, change: Array) -> "Chirp":
        """By `(parameter, binary)`."""
        left, mass, eta = np.array(self[:3]) * np.exp(change[:3])
        spins = None if self.spins is None else self.spins + np.outer([1, 0, 0], change[SPIN])
        return Chirp(
            left, mass, eta, spins, None if self.eccentric is None else self.eccentric + change[-1]
        )

    def moved(self, step: Array) -> "Chirp":
        """The chirp whose coordinates are larger by `step`, `(binary, n)`."""
        origin, inverse = self._measured(), self._inverse(self.jacobian())
        chirp, missing, own = self, step, self._measured_places
        for _ in range(30):
            chirp = chirp._changed(np.einsum("bij,bj->ib", inverse, missing))
            missing = np.zeros_like(step)
            missing[:, own] = step[:, own] - np.log(chirp._measured() / origin)
            if np.abs(missing).max(initial=0) < 3e-15:
                break
        return chirp

    def phase_table(self) -> Array:
        """The coefficients of φ and of θφ, `(binary, 2, function)`."""
        phase = self._phase()
        return np.stack([phase, phase @ self._basis.theta], axis=1)

    def tangent_tables(self) -> tuple[Array, Array, Array]:
        """What `tangents` needs of each binary: the functions of `_linearised` and θ of them, the
        series in x of ∂φ/∂coordinate, and ∂parameter/∂coordinate transposed.
        """
        functions, series, jacobian = self._linearised()
        mixing = np.ascontiguousarray(np.swapaxes(self._inverse(jacobian), 1, 2))
        series = mixing @ series
        series[:, :, 0] = series[:, 1:, 1] = series[:, 0, 2] = series[:, 2:, 2] = 0
        if self.spins is not None:
            series[:, 2, 3] = series[:, SPIN + 1 :, 3] = 0
        return np.concatenate([functions, functions @ self._basis.theta], axis=1), series, mixing

    def tangents(self, elapsed: Array) -> tuple[Array, Array, Array]:
        """Derivatives by the coordinates of `evolve`'s two results and of ln amplitude.

        Each is `(coordinate, binary, node)`. The first three columns are nearly t, t² and t³;
        in (t_c, M_c, η) they would agree to twelve digits.
        """
        basis, time_left = self._basis, self.time_left[:, None, None]
        x = elapsed[:, None] / time_left
        functions, series, mixing = self.tangent_tables()
        powers = np.cumprod(np.repeat(x, SERIES_TERMS - 1, axis=1), axis=1)
        phase = series[:, :, 1:] @ powers
        rate = series[:, :, 1:2] + (series[:, :, 2:] * np.arange(2, SERIES_TERMS)) @ powers[:, :-1]

        far = np.abs(x) > SERIES_REACH
        if far.any():
            values, slopes = np.split(functions @ basis(x[:, 0]), 2, axis=1)
            origin = (functions[:, : self.dimension - 1] @ basis.at_reference)[..., None]
            gains, theta, y = values - origin, values[:, :1], 1 - x
            by_time = theta / y - origin[:, :1]
            gains = np.concatenate([by_time, -gains[:, :1], gains[:, 1:]], axis=1)
            slopes = np.concatenate([(theta - slopes[:, :1]) / y, slopes[:, :1], -slopes[:, 1:]], 1)
            phase = np.where(far, mixing @ gains, phase)
            rate = np.where(far, mixing @ slopes / y, rate)
        amplitude = mixing[:, :, :1] * (x / (4 * (x - 1)))
        return (
            np.moveaxis(phase, 1, 0),
            np.moveaxis(rate / time_left, 1, 0),
            np.moveaxis(amplitude, 1, 0),
        )


def chirp_mass_and_eta(mass_1: Array, mass_2: Array) -> tuple[Array, Array]:
    """The chirp mass, in the unit of the masses, and the symmetric mass ratio."""
    total = mass_1 + mass_2
    eta = mass_1 * mass_2 / total**2
    return total * eta**0.6, eta


def inspiral_limit(chirp_mass: Array, eta: Array) -> Array:
    """The GW frequency at which the waveform ends, for a chirp mass in M☉.

    It is a third of the last stable orbit's; from 0.38 of that, TaylorT3's frequency falls again.
    """
    return eta**0.6 / (3 * 6**1.5 * _PI * SOLAR_MASS_SECONDS * chirp_mass)


def time_to_coalescence(chirp_mass: Array, eta: Array, frequency: Array | float) -> Array:
    """Seconds left at a GW frequency, for a chirp mass in M☉; NaN past `inspiral_limit`."""
    mass, eta, target = np.broadcast_arrays(chirp_mass, eta, frequency)
    chirp = Chirp(np.empty(mass.size), mass.ravel() * SOLAR_MASS_SECONDS, eta.ravel())
    return chirp.time_left_at(target.ravel()).reshape(mass.shape)
