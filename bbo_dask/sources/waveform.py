"""The 3.5PN TaylorT3 phase of a circular binary, and its analytic derivatives.

    φ = −(2/η) Σ_k p_k τ^((5−k)/8),   τ = η (t_c − t)/(5M)

(Harms et al. 2008, eqs. 9 and 10, with p5 and p7 as corrected in 2005). Phases reach 1e9 rad, so
all is referred to a time at which s = t_c − t is `time_left`. With y = s/time_left = 1 − x, the
phase and each of its derivatives is a sum over ten functions: y^((5−k)/8) for k = 0 … 7, ln y
and y^(−1/8) ln y. The operator θ = y d/dy maps their coefficients linearly.
"""

import math
from typing import NamedTuple

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.constants import SOLAR_MASS_SECONDS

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
_EXPONENTS = np.array([5, 4, 3, 2, 1, 0, -1, -2, 0, -1]) / 8
_THETA = np.diag(_EXPONENTS)
_THETA[8, 5] = _THETA[9, 6] = 1
_AT_REFERENCE = np.array([1.0] * 8 + [0.0] * 2)

# Inside this |x| the tangents come from their Taylor series, where nothing cancels.
_SERIES_REACH = 0.05
_SERIES_TERMS = 15


def _basis_series() -> Array:
    """Taylor coefficients in x of the ten functions, from (n + 1) c_{n+1} = (n − θ) c_n."""
    series = [_AT_REFERENCE]
    for n in range(_SERIES_TERMS - 1):
        series.append((n * series[-1] - _THETA @ series[-1]) / (n + 1))
    return np.stack(series, axis=1)


_SERIES = _basis_series()


def _basis(x: Array) -> Array:
    """The ten functions at `(binary, node)`, as `(binary, 10, node)`."""
    log = np.log1p(-x)
    root = np.exp(log / 8)
    basis = np.ones((len(x), 10, x.shape[1]))
    for k in range(4, -1, -1):
        basis[:, k] = basis[:, k + 1] * root
    basis[:, 6] = 1 / root
    basis[:, 7] = basis[:, 6] ** 2
    basis[:, 8] = log
    basis[:, 9] = log * basis[:, 6]
    return basis


class Chirp(NamedTuple):
    """The intrinsic parameters, each `(binary,)`."""

    time_left: Array  # s, from the reference time to coalescence
    chirp_mass: Array  # s
    eta: Array

    def _coefficients(self, table: Array = TAYLOR_T3) -> tuple[Array, Array]:
        """φ and ∂φ/∂ln η at fixed chirp mass and t_c, each `(binary, 10)`, up to constants."""
        eta = self.eta[:, None]
        tau = eta**1.6 * (self.time_left / (5 * self.chirp_mass))[:, None]
        scale = -2 / eta * tau**_EXPONENTS
        powers = eta ** np.arange(4)
        phase = scale * (powers @ table.T)
        explicit = scale * (powers * (np.arange(4) - 1) @ table.T)
        for terms in (phase, explicit):
            terms[:, 6] += terms[:, 9] * np.log(tau[:, 0] / 256)
        by_eta = explicit + 1.6 * phase @ _THETA
        by_eta[:, 0] = 0  # the Newtonian term depends on the chirp mass alone
        return phase, by_eta

    def absolute_phase(
        self, coalescence_time: Array, table: Array = TAYLOR_T3
    ) -> tuple[Array, Array]:
        """φ at the reference time, and its gradient in (t_c, ln M_c, ln η), `(binary, 3)`."""
        phase, by_eta = self._coefficients(table)
        log = np.log(self.time_left / coalescence_time)
        theta, tail = phase @ _THETA @ _AT_REFERENCE, phase[:, 8]
        # p5's logarithm is referred to τ(0), which moves with every parameter.
        gradient = [
            theta / self.time_left - tail / coalescence_time,
            tail - theta,
            by_eta @ _AT_REFERENCE + by_eta[:, 8] * log - 1.6 * tail,
        ]
        return phase @ _AT_REFERENCE + tail * log, np.stack(gradient, axis=1)

    def evolve(self, elapsed: Array) -> tuple[Array, Array]:
        """The phase gained `elapsed` s after the reference, and dφ/dt; all `(binary, node)`."""
        x = elapsed / self.time_left[:, None]
        phase, _ = self._coefficients()
        basis = _basis(x)
        rate = ((phase @ _THETA)[:, None] @ basis)[:, 0] / (elapsed - self.time_left[:, None])
        basis -= _AT_REFERENCE[:, None]
        basis[:, 0] = np.expm1(_EXPONENTS[0] * basis[:, 8])
        return (phase[:, None] @ basis)[:, 0], rate

    def frequency_and_drift(self) -> tuple[Array, Array]:
        """The GW frequency f and df/dt at the reference time."""
        series = self._coefficients()[0] @ _SERIES[:, 1:3]
        return series[:, 0] / (2 * _PI * self.time_left), series[:, 1] / (_PI * self.time_left**2)

    def _linearised(self) -> tuple[Array, Array, Array]:
        """θφ and ∂φ/∂ln η, the series of ∂φ/∂ln(s, M_c, η), and ∂ln(f, df/dt, η)/∂ln(s, M_c, η)."""
        phase, by_eta = self._coefficients()
        functions = np.stack([phase @ _THETA, by_eta], axis=1)
        theta, eta = np.moveaxis(functions @ _SERIES, 1, 0)
        series = np.stack([np.cumsum(theta, axis=1), -theta, eta], axis=1)
        jacobian = np.zeros((len(phase), 3, 3))
        jacobian[:, :2] = (
            np.swapaxes(series[:, :, 1:3], 1, 2) / (phase @ _SERIES[:, 1:3])[..., None]
        )
        jacobian[:, 2, 2] = 1
        return functions, series, jacobian

    def jacobian(self) -> Array:
        """∂ln(f, df/dt, η)/∂ln(time_left, M_c, η) at the reference time, `(binary, 3, 3)`."""
        return self._linearised()[2]

    def moved(self, step: Array) -> "Chirp":
        """The chirp whose ln f, ln df/dt and ln η are larger by `step`, `(binary, 3)`."""
        origin = np.stack(self.frequency_and_drift(), axis=1)
        inverse = np.linalg.inv(self.jacobian())
        chirp, missing = self, step
        for _ in range(30):
            factors = np.exp(np.einsum("bij,bj->ib", inverse, missing))
            chirp = Chirp(*(value * factor for value, factor in zip(chirp, factors, strict=True)))
            missing = np.zeros_like(step)
            missing[:, :2] = step[:, :2] - np.log(np.stack(chirp.frequency_and_drift(), 1) / origin)
            if np.abs(missing).max(initial=0) < 3e-15:
                break
        return chirp

    def tangents(self, elapsed: Array) -> tuple[Array, Array, Array]:
        """Derivatives by (ln f, ln df/dt, ln η) of `evolve`'s two results and of ln amplitude.

        Each is `(3, binary, node)`. In these coordinates the columns are nearly t, t² and t³;
        in (t_c, M_c, η) they would agree to twelve digits.
        """
        time_left = self.time_left[:, None, None]
        x = elapsed[:, None] / time_left
        functions, series, jacobian = self._linearised()
        mixing = np.swapaxes(np.linalg.inv(jacobian), 1, 2)

        series = mixing @ series
        series[:, :, 0] = series[:, 1:, 1] = series[:, ::2, 2] = 0
        powers = np.cumprod(np.repeat(x, _SERIES_TERMS - 1, axis=1), axis=1)
        phase = series[:, :, 1:] @ powers
        rate = series[:, :, 1:2] + (series[:, :, 2:] * np.arange(2, _SERIES_TERMS)) @ powers[:, :-1]

        far = np.abs(x) > _SERIES_REACH
        if far.any():
            y = 1 - x[:, 0]
            values = np.concatenate([functions, functions @ _THETA], axis=1) @ _basis(x[:, 0])
            theta, eta, theta_theta, theta_eta = np.moveaxis(values, 1, 0)
            theta_0, eta_0 = (functions @ _AT_REFERENCE).T[..., None]
            gains = np.stack([theta / y - theta_0, theta_0 - theta, eta - eta_0], axis=1)
            slopes = np.stack([(theta - theta_theta) / y, theta_theta, -theta_eta], axis=1)
            phase = np.where(far, mixing @ gains, phase)
            rate = np.where(far, mixing @ slopes / (1 - x), rate)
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
    shape = mass.shape
    mass, eta, target = mass.ravel(), eta.ravel(), target.ravel()
    target = np.where(target <= inspiral_limit(mass, eta), target, np.nan)
    mass = mass * SOLAR_MASS_SECONDS
    time_left = 5 / 256 * mass ** (-5 / 3) * (_PI * target) ** (-8 / 3)
    for _ in range(50):
        reached, drift = Chirp(time_left, mass, eta).frequency_and_drift()
        step = np.log(reached / target) * reached / (drift * time_left)
        time_left = time_left * np.exp(np.clip(step, -0.3, 0.3))
        # Newton's method squares the error, so this step leaves none.
        if not (np.abs(step) > 1e-8).any():
            break
    return time_left.reshape(shape)
