"""The 3.5PN TaylorT3 phase of an inspiral, and its analytic derivatives.

With the total mass M in seconds and the symmetric mass ratio η, the GW phase is

    φ = −(2/η) Σ_{k=0}^{7} p_k τ^((5−k)/8),      τ = η (t_c − t)/(5M)

(Harms et al. 2008, arXiv:0803.0226, eqs. 9 and 10, with p5 and p7 as corrected in 2005 and used in
LAL). `spins` and `phase_terms` add to it.

Phases reach 1e9 rad, so all is computed relative to a reference time, at which t_c − t is
`time_left`. With x = (t − reference time)/time_left and y = 1 − x, the phase and each of its
derivatives is a sum over a `PhaseBasis`, in which θ stands for y d/dy.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from bbo_dask.arrays import Array, batches, taken
from bbo_dask.constants import SOLAR_MASS_SECONDS
from bbo_dask.sources.phase_basis import SERIES_TERMS, PhaseBasis
from bbo_dask.sources.phase_terms import PhaseTerm
from bbo_dask.sources.spins import spin_terms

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
_basis_with = cache(PhaseBasis)

# Inside this |x| the phase's derivatives come from their Taylor series, where nothing cancels.
SERIES_REACH = 0.05
_CACHE_BATCH = 1024  # binaries at once in an iteration, to stay in the cache
_MEMORY_BATCH = 16_384  # otherwise; their coefficients take far more memory than the catalog
SPIN = 3  # the index of χ_eff among a chirp's parameters, and of its coordinate
_COMPLEX_STEP = 1e-30j  # a complex step gives a polynomial's derivative exactly

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _in_batches(size: int, axis: int = 0) -> Callable[[_Method], _Method]:
    """Make a method of `Chirp` work on at most `size` binaries at once.

    Its positional arguments, and the array or arrays that it returns, have the binary on `axis`.
    """

    def decorate(method: _Method) -> _Method:
        @wraps(method)
        def batched(chirp: "Chirp", *arrays: Array, **options: Any) -> Any:
            if len(chirp.eta) <= size:
                return method(chirp, *arrays, **options)
            parts = []
            for rows in batches(len(chirp.eta), size):
                own = (each.swapaxes(0, axis)[rows].swapaxes(0, axis) for each in arrays)
                parts.append(method(chirp.take(rows), *own, **options))
            if isinstance(parts[0], tuple):
                return tuple(np.concatenate(each, axis) for each in zip(*parts, strict=True))
            return np.concatenate(parts, axis)

        return cast(_Method, batched)

    return decorate


class Chirp(NamedTuple):
    """The intrinsic parameters of binaries at a reference time, which fix their phase.

    Each field ends in `(binary,)`, and an effect that is off is None. Derivatives are taken by one
    of two sets of `dimension` variables, whose last ones exist only with their effect:

        parameters    ln time_left    ln M_c      ln η    χ_eff           each term's strength
        coordinates   ln f            ln df/dt    ln η    ln(f f̈/ḟ²)      the same

    Fits use the coordinates, in which the phase is nearly linear. Spins and η change the phase
    almost alike, and at a fixed braking index f f̈/ḟ² their degeneracy is a straight line.
    """

    time_left: Array  # s, from the reference time to coalescence
    chirp_mass: Array  # redshifted, as G M_c/c³ in s
    eta: Array
    spins: Array | None = None  # (3, binary), as in `spin_terms`
    terms: tuple[PhaseTerm, ...] = ()  # in the order of `EFFECTS`

    @property
    def dimension(self) -> int:
        """How many variables fix the phase: 3, plus 1 for spins and 1 for each fitted term."""
        return self.first_term + len(self.fitted_terms)

    @property
    def first_term(self) -> int:
        """The index among the variables at which the strengths of the `fitted_terms` begin."""
        return SPIN + (self.spins is not None)

    @property
    def fitted_terms(self) -> list[PhaseTerm]:
        """The `terms` whose strength is a variable."""
        return [term for term in self.terms if term.FITTED]

    @property
    def total_mass(self) -> Array:
        """The redshifted total mass in s."""
        return self.chirp_mass / self.eta**0.6

    @property
    def tau(self) -> Array:
        """The dimensionless time τ = η (t_c − t)/(5M) at the reference time."""
        return self.eta**1.6 * (self.time_left / (5 * self.chirp_mass))

    @property
    def velocity(self) -> Array:
        """The Newtonian orbital velocity over c, v = (πMf)^⅓, at the reference time."""
        return self.tau**-0.125 / 2

    @property
    def _basis(self) -> PhaseBasis:
        return _basis_with(tuple(each for term in self.terms for each in term.EXPONENTS))

    def take(self, rows: Array | slice) -> "Chirp":
        left, mass, eta, spins = taken(
            (self.time_left, self.chirp_mass, self.eta, self.spins), rows
        )
        return Chirp(left, mass, eta, spins, tuple(term.take(rows) for term in self.terms))

    def _scaled(self, terms: Array) -> Array:
        """Values of p_k, `(..., binary, function)` → the coefficients of the basis."""
        tau = self.tau
        scaled = self._basis.powers(tau, -2 / self.eta) * terms
        scaled[..., 6] += scaled[..., 9] * np.log(tau / 256)
        return scaled

    def _terms(self, powers: Array, table: Array, of_spins: Array | None) -> Array:
        """The p_k, `(binary, function)`, from the `powers` 1, η, η², η³ and the effects' terms."""
        terms = powers @ table.T if of_spins is None else powers @ table.T + of_spins
        if not self.terms:
            return terms
        terms = np.pad(terms, [(0, 0), (0, len(self._basis.exponents) - len(table))])
        for term, unit in zip(self.terms, self._units(powers), strict=True):
            terms += unit * term.strength[:, None]
        return terms

    def _units(self, powers: Array) -> Iterator[Array]:
        """What each of the `terms` adds to the p_k for a strength of 1, `(binary, function)`."""
        place = len(TAYLOR_T3)
        for term in self.terms:
            unit = np.zeros((len(powers), len(self._basis.exponents)))
            own = slice(place, place + len(term.EXPONENTS))
            unit[:, : len(TAYLOR_T3)], unit[:, own] = term.coefficients(powers)
            place = own.stop
            yield unit

    def _coefficients(self, table: Array = TAYLOR_T3) -> Array:
        of_spins = None if self.spins is None else spin_terms(self.eta, self.spins)
        return self._terms(np.vander(self.eta, 4, increasing=True), table, of_spins)

    def _phase(self, table: Array = TAYLOR_T3) -> Array:
        """The coefficients of φ in the basis, up to a constant phase, `(binary, function)`."""
        return self._scaled(self._coefficients(table))

    def _partials(self, phase: Array, table: Array = TAYLOR_T3) -> Array:
        """`_phase`'s derivatives by the parameters from ln η on, `(binary, n − 2, function)`."""
        powers, of_spins = np.vander(self.eta, 4, increasing=True), None
        terms = np.zeros((self.dimension - 2, *phase.shape))
        if self.spins is not None:
            shifted = spin_terms(self.eta * (1 + _COMPLEX_STEP), self.spins)
            of_spins = shifted.imag / _COMPLEX_STEP.imag - shifted.real
            shifted = spin_terms(self.eta, self.spins + np.array([[_COMPLEX_STEP], [0], [0]]))
            terms[1, :, : len(table)] = shifted.imag / _COMPLEX_STEP.imag
        pairs = zip(self.terms, self._units(powers), strict=True)
        for row, unit in enumerate((u for term, u in pairs if term.FITTED), self.first_term - 2):
            terms[row] = unit
        terms[0] = self._terms(powers * (np.arange(4) - 1), table, of_spins)
        partials = self._scaled(terms)
        partials[0] += 1.6 * phase @ self._basis.theta
        partials[0, :, 0] = 0  # the Newtonian term depends on the chirp mass alone
        return partials.swapaxes(0, 1)

    @_in_batches(_MEMORY_BATCH)
    def absolute_phase(
        self, coalescence_time: Array, /, *, table: Array = TAYLOR_T3
    ) -> tuple[Array, Array]:
        """The GW phase φ without φ_c at the reference time, in rad, `(binary,)`, and its gradient.

        The gradient, `(binary, dimension)`, is by t_c in s, ln M_c and ln η, and then by any χ_eff
        and strengths. `coalescence_time` in s counts from t = 0, to which the 2.5PN term's
        logarithm is referred. `table` has the PN coefficients.
        """
        basis, phase = self._basis, self._phase(table)
        partials = self._partials(phase, table)
        log = np.log(self.time_left / coalescence_time)
        theta, tail = phase @ basis.theta @ basis.at_reference, phase[:, 8]
        # p5's logarithm is referred to τ(0), which moves with every parameter.
        others = partials @ basis.at_reference + partials[..., 8] * log[:, None]
        others[:, 0] -= 1.6 * tail
        gradient = [theta / self.time_left - tail / coalescence_time, tail - theta, others]
        return phase @ basis.at_reference + tail * log, np.column_stack(gradient)

    @_in_batches(_MEMORY_BATCH)
    def evolve(self, elapsed: Array, /) -> tuple[Array, Array]:
        """The GW phase φ and dφ/dt at the times `elapsed` s after the reference time.

        Returns φ − φ(reference time) in rad and dφ/dt in rad/s. All three are `(binary, node)`.
        """
        basis, phase = self._basis, self._phase()
        values = basis(elapsed / self.time_left[:, None])
        rate = ((phase @ basis.theta)[:, None] @ values)[:, 0] / (elapsed - self.time_left[:, None])
        values -= basis.at_reference[:, None]
        values[:, 0] = np.expm1(basis.exponents[0] * values[:, 8])
        return (phase[:, None] @ values)[:, 0], rate

    @_in_batches(_MEMORY_BATCH)
    def frequency_and_drift(self) -> tuple[Array, Array]:
        """The GW frequency f in Hz and df/dt in Hz/s at the reference time, each `(binary,)`."""
        return self._frequency_and_drift(self._phase())

    def _frequency_and_drift(self, phase: Array) -> tuple[Array, Array]:
        series = phase @ self._basis.series[:, 1:3]
        return series[:, 0] / (2 * _PI * self.time_left), series[:, 1] / (_PI * self.time_left**2)

    def limit(self) -> Array:
        """The GW frequency in Hz at which the waveform ends, `(binary,)`.

        It is the `inspiral_limit`, lowered for spins, with which TaylorT3's frequency peaks
        earlier.
        """
        plain = inspiral_limit(self.chirp_mass / SOLAR_MASS_SECONDS, self.eta)
        if self.spins is None:
            return plain
        return plain / (1 + np.abs(self.spins[0]) + np.sqrt(self.spins[2]))

    def time_left_at(self, frequency: Array | float) -> Array:
        """Seconds to coalescence at GW frequencies in Hz, `(..., binary)`; NaN past `limit`."""
        target = np.where(frequency <= self.limit() * (1 + 1e-14), frequency, np.nan)
        return self._time_left_at(target)

    @_in_batches(_CACHE_BATCH, axis=-1)
    def _time_left_at(self, target: Array, /) -> Array:
        """Solve ln f(time_left) = ln `target` by Newton's method, from the leading order."""
        chirp = self.take(np.broadcast_to(np.arange(len(self.eta)), target.shape).ravel())
        shape, target = target.shape, target.ravel()
        time_left = 5 / 256 * chirp.chirp_mass ** (-5 / 3) * (_PI * target) ** (-8 / 3)
        if chirp.terms:  # The limit acts only where no binary may be observed.
            tau = chirp._replace(time_left=time_left).tau
            chirp = chirp._replace(terms=tuple(term.limited(tau) for term in chirp.terms))
        terms = chirp._coefficients()
        for _ in range(50):
            trial = chirp._replace(time_left=time_left)
            reached, drift = trial._frequency_and_drift(trial._scaled(terms))
            step = np.log(reached / target) * reached / (drift * time_left)
            time_left = time_left * np.exp(np.clip(step, -0.3, 0.3))
            # Newton's method squares the error, so this step leaves none.
            if not (np.abs(step) > 1e-8).any():
                break
        return time_left.reshape(shape)

    def _linearised(self) -> tuple[Array, Array, Array]:
        """The phase's derivatives by the n parameters, in three forms.

        functions  (binary, n − 1, function): θφ and then the `_partials`, in the basis
        series     (binary, n, term): the Taylor coefficients in x of ∂φ/∂parameter
        jacobian   (binary, n, n): ∂coordinate/∂parameter
        """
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
        """∂coordinate_i/∂parameter_j at the reference time, `(binary, i, j)`.

        The coordinates are ln f, ln df/dt and ln η, and the parameters ln time_left, ln M_c and
        ln η. Spins add ln(f f̈/ḟ²) and χ_eff to them, and each fitted term its strength to both.
        """
        return self._linearised()[2]

    @property
    def _observable_indices(self) -> list[int]:
        return [0, 1] if self.spins is None else [0, 1, SPIN]

    def _observables(self) -> Array:
        """f, df/dt and, with spins, the braking index, up to constant factors, `(binary, 2|3)`."""
        if self.spins is None:
            return np.stack(self.frequency_and_drift(), axis=1)
        first, second, third = (self._phase() @ self._basis.series[:, 1:4]).T
        left = self.time_left
        return np.stack([first / left, second / left**2, first * third / second**2], axis=1)

    def _inverse(self, jacobian: Array) -> Array:
        """Invert `jacobian` by blocks, which keeps small entries precise.

        Only the rows of the `_observables` differ from those of the identity.
        """
        own = self._observable_indices
        block = np.linalg.inv(jacobian[:, own][:, :, own])
        inverse, rows = jacobian.copy(), -block @ jacobian[:, own]
        rows[:, :, own] = block
        inverse[:, own] = rows
        return inverse

    def _changed(self, change: Array) -> "Chirp":
        """The chirp whose parameters are larger by `change`, `(parameter, binary)`."""
        left, mass, eta = np.array(self[:3]) * np.exp(change[:3])
        spins = None if self.spins is None else self.spins + np.outer([1, 0, 0], change[SPIN])
        steps = iter(change[self.first_term :])
        terms = (t.with_strength(t.strength + next(steps)) if t.FITTED else t for t in self.terms)
        return Chirp(left, mass, eta, spins, tuple(terms))

    def moved(self, step: Array) -> "Chirp":
        """The chirp whose coordinates are larger by `step`, `(binary, dimension)`.

        They are ln f, ln df/dt and ln η, then ln(f f̈/ḟ²) with spins, and the fitted terms'
        strengths. The parameters follow by Newton's iteration, with the starting Jacobian.
        """
        origin, inverse = self._observables(), self._inverse(self.jacobian())
        chirp, missing, own = self, step, self._observable_indices
        for _ in range(30):
            chirp = chirp._changed(np.einsum("bij,bj->ib", inverse, missing))
            missing = np.zeros_like(step)
            missing[:, own] = step[:, own] - np.log(chirp._observables() / origin)
            if np.abs(missing).max(initial=0) < 3e-15:
                break
        return chirp

    @property
    def exponents(self) -> Array:
        """Those of the `PhaseBasis` that the `phase_table` and `derivative_tables` refer to."""
        return self._basis.exponents

    def phase_table(self) -> Array:
        """The `PhaseBasis` coefficients of the GW phase φ and of y dφ/dy, `(binary, 2, function)`.

        y is the time to coalescence over `time_left`. φ is in rad, up to a constant.
        """
        phase = self._phase()
        return np.stack([phase, phase @ self._basis.theta], axis=1)

    def derivative_tables(self) -> tuple[Array, Array, Array]:
        """The three tables from which `tangents` and its compiled form differentiate the phase φ.

        With n = `dimension`, x = (t − reference time)/time_left and θ = (x − 1) d/dx, they are

            (binary, 2(n − 1), function)   `PhaseBasis` coefficients of θφ and of ∂φ/∂parameter from
                                           ln η on; and then those of θ applied to each
            (binary, n, term)              the Taylor coefficients in x of ∂φ/∂coordinate
            (binary, n, n)                 ∂parameter/∂coordinate, with the coordinate first
        """
        functions, series, jacobian = self._linearised()
        inverse_jacobian = np.ascontiguousarray(np.swapaxes(self._inverse(jacobian), 1, 2))
        series = inverse_jacobian @ series
        # These vanish by the coordinates' definition; only rounding errors would be left.
        series[:, :, 0] = series[:, 1:, 1] = series[:, 0, 2] = series[:, 2:, 2] = 0
        if self.spins is not None:
            series[:, 2, 3] = series[:, SPIN + 1 :, 3] = 0
        return (
            np.concatenate([functions, functions @ self._basis.theta], axis=1),
            series,
            inverse_jacobian,
        )

    def tangents(self, elapsed: Array) -> tuple[Array, Array, Array]:
        """The derivatives of φ − φ(reference time), dφ/dt and ln amplitude by the coordinates.

        The coordinates are ln f, ln df/dt and ln η, then ln(f f̈/ḟ²) with spins, and the fitted
        terms' strengths. `elapsed`, `(binary, node)`, is in s since the reference time. The
        results, in rad, rad/s and 1, are each `(coordinate, binary, node)`. The phase's first three
        are nearly t, t² and t³; by (t_c, M_c, η) they would agree to twelve digits.
        """
        basis, time_left = self._basis, self.time_left[:, None, None]
        x = elapsed[:, None] / time_left
        functions, series, inverse_jacobian = self.derivative_tables()
        powers = np.cumprod(np.repeat(x, SERIES_TERMS - 1, axis=1), axis=1)
        phase = series[:, :, 1:] @ powers
        rate = series[:, :, 1:2] + (series[:, :, 2:] * np.arange(2, SERIES_TERMS)) @ powers[:, :-1]

        far = np.abs(x) > SERIES_REACH
        if far.any():
            values, by_rate = np.split(functions @ basis(x[:, 0]), 2, axis=1)
            origin = (functions[:, : self.dimension - 1] @ basis.at_reference)[..., None]
            by_phase, theta, y = values - origin, values[:, :1], 1 - x
            by_time = theta / y - origin[:, :1]
            by_phase = np.concatenate([by_time, -by_phase[:, :1], by_phase[:, 1:]], axis=1)
            by_rate = np.concatenate(
                [(theta - by_rate[:, :1]) / y, by_rate[:, :1], -by_rate[:, 1:]], 1
            )
            phase = np.where(far, inverse_jacobian @ by_phase, phase)
            rate = np.where(far, inverse_jacobian @ by_rate / y, rate)
        amplitude = inverse_jacobian[:, :, :1] * (x / (4 * (x - 1)))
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
    """The GW frequency in Hz at which the waveform ends, for a chirp mass in M☉.

    It is a third of the GW frequency of the last stable orbit, 1/(6^(3/2) πM). TaylorT3's frequency
    peaks at 0.38 of that orbit's, and then falls.
    """
    return eta**0.6 / (3 * 6**1.5 * _PI * SOLAR_MASS_SECONDS * chirp_mass)


def time_to_coalescence(chirp_mass: Array, eta: Array, frequency: Array | float) -> Array:
    """t_c − t in s at a GW frequency in Hz, for a circular binary without spins.

    The chirp mass is in M☉, and the arguments broadcast. The result is NaN past `inspiral_limit`.
    """
    mass, eta, target = np.broadcast_arrays(chirp_mass, eta, frequency)
    chirp = Chirp(np.empty(mass.size), mass.ravel() * SOLAR_MASS_SECONDS, eta.ravel())
    return chirp.time_left_at(target.ravel()).reshape(mass.shape)
