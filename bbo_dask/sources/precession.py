"""Spins in the orbit's plane: the side lines of a slightly precessing orbit.

The orbit's axis circles the total angular momentum J at a small opening angle β. Its component
across J, as a complex number, is the sum of two *modes* ℓ_k exp(iα_k), one for each spin unless the
masses are nearly equal. Each grows as v. Seen at the angle θ from J, the circular polarisations are
those of an aligned binary at the inclination θ, times

    [1 ± z/(2(1 ± cos θ))]⁴ cos⁴(β/2),        z = sin θ Σ_k ℓ_k* exp(−iα_k)

(as in Fairhurst et al., arXiv:1908.05707). The lines are the terms of this up to second order in
z, and those of first order for harmonics 1 and 3. The tilted orbit also gains the phase ∫ β² dα,
whose mean is a 2PN term; the rest of it gives two lines at ±(α₁ − α₂) from the main one.

The modes are those of the orbit-averaged equations of precession, with black holes' quadrupoles, as
in LAL's SpinTaylorT4, with which a test compares them. In units of the total mass, with S_i =
m_i²χ_i,

    dS₁/dt = (w₁ L̂ + v⁶ S₂/2) × S₁,     w₁ = (2η + 3m₂²/2) v⁵ − (3/2) v⁶ (S₂ + m₂S₁/m₁)·L̂ + O(v⁷).

Linearised about J, they are a 2 × 2 eigenproblem. Near equal masses that is not enough, since the
spins then exchange their tilts. The sum x of the spins in the plane is a quartic oscillator there,
and harmonic balance gives the modes' frequencies as

    Ω_± = Ω̄ ± [w² + (g²/2)(|x₊|² + |x₋|² + |x_∓|² − |x₀|²)]^½,        g = 3v⁶,

where Ω̄ ± w are the eigenvalues, and x₀ = x₊ + x₋ is the sum at 0.2 Hz.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.sources.lines import Amplitude, Effect, Family, Line, anchors, slow_phases
from bbo_dask.sources.phase_terms import PhaseTerm

if TYPE_CHECKING:
    from bbo_dask.sources.binaries import SourceParameters

# β at 0.2 Hz. The lines that are left out then hold 4e-6 of the power, and 6 % at the second.
LARGEST_OPENING, REFUSED_OPENING = 0.2, 1.0
FIRST_SIDE_LINES = (7, 8)
_LEAST_ANGLE = 1e-6  # rad between J and the line of sight, which keeps z and 1/sin θ finite
_TINY = 1e-100
_BISECTIONS = 45


class Spins(NamedTuple):
    """Two bodies at 0.2 Hz in units of the total mass, each field `(body, binary)`."""

    masses: Array
    along: Array  # S_i·L̂
    across: Array  # complex: S_ix + i S_iy

    def orbital_momentum(self, v: Array) -> Array:
        """L at the velocity `v`, to 1PN."""
        eta = self.masses.prod(axis=0)
        return eta / v * (1 + (1.5 + eta / 6) * v**2)

    def matrix(self, v: Array) -> tuple[Array, Array]:
        """The diagonal and the other entries, `(body, binary)`, of M in dS/dt = i M S across J."""
        own, other, eta = self.masses, self.masses[::-1], self.masses.prod(axis=0)
        next_order = 9 / 16 + eta * (5 / 4 - eta / 24) + (own - other) * (5 / 8 * eta - 9 / 16)
        by_spins = 1.5 * (self.along[::-1] + other / own * self.along)
        rate = v**5 * (2 * eta + 1.5 * other**2 - by_spins * v + next_order * v**2)
        reaction = self.along * rate / self.orbital_momentum(v)
        return rate + reaction + v**6 / 2 * self.along[::-1], reaction - v**6 / 2 * self.along

    def eigenvalues(self, v: Array) -> tuple[Array, Array]:
        """Ω̄ and w², `(binary,)`, for the eigenvalues Ω̄ ± w of the `matrix`."""
        diagonal, coupling = self.matrix(v)
        return diagonal.mean(axis=0), (diagonal[0] - diagonal[1]) ** 2 / 4 + coupling.prod(axis=0)

    def modes(self, v: Array) -> tuple[Array, Array]:
        """The slower and the faster mode: x_∓, `(2, binary)`, and M Ω_∓, `(2, node, binary)`.

        `v` is `(node, binary)`, and starts with the velocity at which the spins are given.
        """
        (diagonal, coupling), (mean, square) = self.matrix(v[0]), self.eigenvalues(v[0])
        total, g = self.across.sum(axis=0), 3 * v[0] ** 6
        across_j = self.across - self.along * total / self.axial_momentum(v[0])
        # −i dx/dt, beyond the mean rotation.
        slope = ((diagonal + coupling[::-1] - mean) * across_j).sum(axis=0)
        slope *= self.axial_momentum(v[0]) / self.orbital_momentum(v[0])

        def half_split(shift: Array) -> Array:
            """(Ω₊ − Ω₋)/2 if their mean is Ω̄ + `shift`, from the sum of the two balances."""
            linear = square - (g * np.abs(total)) ** 2 / 8 - shift**2
            cubic = 3 / 8 * (g * np.abs(slope - shift * total)) ** 2
            return np.sqrt(linear / 2 + np.sqrt(linear**2 / 4 + cubic)) + 1e-6 * g**2

        # Their difference fixes the shift.
        sign = np.where((total.conj() * slope).real > 0, -1, 1)
        low, high = 0 * g, sign * g * np.hypot(self.along, np.abs(self.across)).sum(axis=0)
        for _ in range(_BISECTIONS):
            shift = (low + high) / 2
            imbalance = g**2 * (total.conj() * (slope - shift * total)).real
            beyond = sign * (8 * shift * half_split(shift) ** 2 + imbalance) > 0
            low, high = np.where(beyond, low, shift), np.where(beyond, shift, high)
        split = np.array([[-1], [1]]) * half_split(shift)
        sizes = total / 2 + (slope - shift * total) / (2 * split)

        rates = []
        for own in v:
            own_mean, own_square = self.eigenvalues(own)
            squares = own_square + ((shift + split) ** 2 - square) * (own / v[0]) ** 12
            rate = own_mean + np.sign(shift + split) * np.sqrt(np.maximum(squares, 0))
            tilt = np.linalg.norm(sizes, axis=0) / self.axial_momentum(own)
            rates.append(rate * np.hypot(1, tilt))  # J is longer than its part along L
        return sizes, np.stack(rates, axis=1)

    def axial_momentum(self, v: Array) -> Array:
        """J·L̂ at the velocity `v`."""
        return self.orbital_momentum(v) + self.along.sum(axis=0)


class InPlaneTerm(PhaseTerm):
    """What the spins in the plane add to the main line: a 2PN phase, and the factor cos⁴(β/2)."""

    FIELDS, FITTED = ("in_plane_phase", "opening_angle"), False

    def coefficients(self, powers: Array) -> tuple[Array, Array]:
        return powers[:, :1] * (np.arange(10) == 4), powers[:, :0]

    @property
    def decay(self) -> float:
        return -0.5

    @property
    def amplitude_factor(self) -> Array:
        return np.cos(self.values[1] / 2) ** 4


def _from_j(binaries: "SourceParameters", tilt: Array) -> tuple["SourceParameters", Array]:
    """The `binaries` with ι, ψ and the phase referred to J; and the line of sight's azimuth there.

    `tilt` is Ĵ_x + i Ĵ_y in LAL's frame, in which the line of sight has the azimuth π/2 − phase/2.
    """
    azimuth, cos, sin = (np.pi - binaries.phase) / 2, np.cos(binaries.iota), np.sin(binaries.iota)
    tilt, axial = tilt * np.exp(-1j * azimuth), np.sqrt(1 - np.abs(tilt) ** 2)
    along = sin * tilt.real + cos * axial
    # The line of sight across J, after the shortest rotation that takes J to the z axis.
    across = sin - tilt * (along + cos) / (1 + axial)
    inclination = np.arctan2(np.abs(across), along).clip(_LEAST_ANGLE, np.pi - _LEAST_ANGLE)
    on_sky = np.arctan2(-tilt.imag, sin * axial - cos * tilt.real)
    turned = np.angle(across)
    referred = binaries._replace(
        iota=inclination, psi=binaries.psi + on_sky, phase=binaries.phase - 2 * turned
    )
    return referred, azimuth + turned


def _first(c: Array, held: Array) -> Array:
    return 2 / (1 + c)


def _square(c: Array, held: Array) -> Array:
    return 1.5 / (1 + c) ** 2


def _of_third(c: Array, held: Array) -> Array:
    return (2 - 3 * c) * held[0].real


def _below_first(c: Array, held: Array) -> Array:
    return (1 - c) * (3 + (1 + c) / (5 + c)) / 2 * held[0].real


def _above_first(c: Array, held: Array) -> Array:
    return (1 + c) * ((1 - c) / (5 + c) - 1) / 2 * held[0].real


class Precession(Effect):
    """The amplitudes are the two terms of z. It holds 1/sin²θ and (Ω₁ + Ω₂)/(Ω₁ − Ω₂)."""

    NAME, COLUMNS = "precession", ("chi_1x", "chi_1y", "chi_2x", "chi_2y")
    TERM, RECORD, HELD, SLOW, FITS_SLOW = InPlaneTerm, "side_lines", 2, True, True
    AMPLITUDES = (Amplitude("z1", shift=0, growth=1), Amplitude("z2", shift=0, growth=1))
    LINES = (
        Line(FIRST_SIDE_LINES[0], ("z1",), _first, -1),
        Line(FIRST_SIDE_LINES[1], ("z2",), _first, -1),
        Line(9, ("z1", "z1"), _square),
        Line(10, ("z1", "z2"), lambda c, held: 2 * _square(c, held)),
        Line(11, ("z2", "z2"), _square),
        Line(12, ("z1*", "z2"), lambda c, held: (held[0] * (held[1] - 1)).real / 2),
        Line(13, ("z1", "z2*"), lambda c, held: -(held[0] * (held[1] + 1)).real / 2),
        Line(14, ("a3", "z1"), _of_third, -1),
        Line(15, ("a3", "z2"), _of_third, -1),
        Line(16, ("a1", "z1"), _below_first, -1, own_polarisations=True),
        Line(17, ("a1", "z2"), _below_first, -1, own_polarisations=True),
        Line(18, ("a1", "z1*"), _above_first, -1, own_polarisations=True),
        Line(19, ("a1", "z2*"), _above_first, -1, own_polarisations=True),
    )

    def added(self, binaries: "SourceParameters", columns: dict[str, Array]) -> "SourceParameters":
        """Their ι, ψ and phase then refer to J."""
        masses = np.array([columns["mass_1"], columns["mass_2"]]) / binaries.total_mass
        x, y, z = (np.array([columns[f"chi_{i}{axis}"] for i in "12"]) for axis in ("x", "y", ""))
        spins, eta = Spins(masses, masses**2 * z, masses**2 * (x + 1j * y)), binaries.eta
        v, time_left = anchors(binaries)
        sizes, rates = spins.modes(v)

        total, axial = spins.across.sum(axis=0), spins.axial_momentum(v[0])
        length = np.hypot(np.abs(total), axial)
        binaries, azimuth = _from_j(binaries, total / length)
        squares, own = np.abs(sizes) ** 2, np.abs(spins.across) ** 2
        opening = np.arctan2(np.sqrt(squares.sum(axis=0)), axial)
        # The mean of the spin-spin coefficient σ of the 2PN phase, and of the tilted orbit's gain.
        product = (squares - own).sum(axis=0) / 2
        sigma = -247 / 48 * product / eta - 233 / 96 * (own / masses**2).sum(axis=0)
        gain = (squares * rates[:, 0]).sum(axis=0) / (v[0] ** 7 * length * (length + axial) / 2)
        binaries = binaries._replace(
            in_plane_phase=5 / 32 * gain - 15 / 64 * sigma, opening_angle=opening
        )

        sin = np.sin(binaries.iota)
        tilts = -2 * sizes * np.exp(-1j * azimuth) / (length + axial)
        slower, faster = rates[:, 0]
        held = np.array([sin**-2, (slower + faster) / np.minimum(slower - faster, -_TINY)]) + 0j
        seconds = binaries.chirp(binaries.coalescence_time).total_mass
        family = Family(tilts.conj() * sin, held, slow_phases(-rates / seconds, time_left))
        return self.recorded(binaries, family, time_left[0])
