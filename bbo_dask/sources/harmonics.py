"""Harmonics 1, 3 and 4 of the orbital frequency, each at its leading post-Newtonian order.

The main signal is harmonic 2, with the amplitude A. With the orbital phase Ψ (half the GW phase),
c = cos ι, s = sin ι, δ = (m₁ − m₂)/M and the Newtonian velocity v, the others add

    h₊/A = (δ v s/8) [(5 + c²) cos Ψ − 9 (1 + c²) cos 3Ψ] + (4/3)(1 − 3η) v² s² (1 + c²) cos 4Ψ,
    h×/A = (δ v s/8) [6c sin Ψ − 18c sin 3Ψ] + (4/3)(1 − 3η) v² s² · 2c sin 4Ψ.

A test compares these with LAL's `SimInspiralPNPolarizationWaveforms`.

Harmonics 3 and 4 are polarised like the main one, so each is the main (h₊, h×) times a complex
amplitude. Harmonic 1 is a complex amplitude times polarisations of its own. A fit varies the three
amplitudes freely.
"""

from typing import NamedTuple

import numpy as np

from bbo_dask.arrays import Array, ratio

MAIN = 2
ORDERS = np.array([1, 3, 4])
_NEARLY_EQUAL = 1e-3  # |δ| below which δ counts as fixed, since dδ/dη = −2/δ diverges

ALL_LINES = 0b1111  # the `bit` of each of the harmonics 1 to 4
MAIN_FITTED = 1 << 8  # a flag in `Harmonics.lines`: the main harmonic crosses `fit.band`

Orbit = tuple[Array, Array, Array, Array, Array]  # v, η, δ, ι and e^{iΨ}


def bit(order: Array | int) -> Array:
    """2^(order − 1): the flag in `Harmonics.lines` that the orbital harmonic is computed."""
    return np.left_shift(1, order - 1)


def faint_bit(order: Array | int) -> Array:
    """2^(order + 3): the flag in `Harmonics.lines` that a harmonic is too faint to steer a fit."""
    return bit(order + ORDERS[-1])


class Harmonics(NamedTuple):
    """The further harmonics of binaries, at the reference time."""

    amplitudes: Array  # (3, binary), complex: of the harmonics in `ORDERS`
    first: Array  # (2, binary), complex: harmonic 1's h₊ and h× for an amplitude of 1
    lines: Array  # (binary,): a mask of each computed harmonic's `bit`, and any `faint_bit`

    def take(self, rows: Array | slice) -> "Harmonics":
        return Harmonics(self.amplitudes[:, rows], self.first[:, rows], self.lines[rows])

    def pack(self) -> Array:
        """All fields as one real table, `(11, binary)`, which `unpack` reads.

        The rows are the real parts of `amplitudes` and `first`, their imaginary parts, and `lines`.
        """
        values = np.vstack([self.amplitudes, self.first])
        return np.vstack([values.real, values.imag, self.lines])

    @classmethod
    def unpack(cls, table: Array) -> "Harmonics":
        """The harmonics in a table `(11, binary)` from `pack`."""
        real, imaginary = np.split(table[:-1], 2)
        amplitudes, first = np.split(real + 1j * imaginary, [len(ORDERS)])
        return cls(amplitudes, first, table[-1].astype(int))

    def moved(self, step: Array) -> "Harmonics":
        """A copy with `step`, `(binary, 6)`, added to the amplitudes of harmonics 1, 3 and 4.

        Its columns are the real and the imaginary part for each harmonic in turn.
        """
        return self._replace(amplitudes=self.amplitudes + (step[:, ::2] + 1j * step[:, 1::2]).T)

    def nearest(self, models: Array) -> tuple[Array, Array]:
        """Fit the amplitudes of harmonics 3 and 4 with each of two models, by least squares in δ.

        δ = (m₁ − m₂)/M, and `models` has their `amplitudes` at δ = 1, `(2, 3, binary)`. Returns
        whether the second model fits better, and the better one's δ in [−1, 1], each `(binary,)`.
        """
        _, third, fourth = (models.conj() * self.amplitudes).real.swapaxes(0, 1)
        asymmetry = ratio(third, np.abs(models[:, 1]) ** 2)
        gain = asymmetry * third + 2 * fourth
        second = gain[1] > gain[0]
        return second, np.clip(np.where(second, asymmetry[1], asymmetry[0]), -1, 1)


def first_polarisations(iota: Array) -> tuple[Array, Array]:
    """The factors (5 + cos²ι)/4 and −(3/2)i cos ι of the first orbital harmonic on h₊ and h×.

    The inclination ι is in rad. The main harmonic's factors are 1 + cos²ι and −2i cos ι.
    """
    return (5 + np.cos(iota) ** 2) / 4, -1.5j * np.cos(iota)


def _edge_on_amplitudes(v: Array, eta: Array) -> Array:
    """The amplitudes for δ = 1, edge-on and at Ψ = 0, `(3, binary)`."""
    return np.stack([v / 2, -9 / 8 * v, 4 / 3 * (1 - 3 * eta) * v**2])


def amplitudes(v: Array, eta: Array, asymmetry: Array, iota: Array, phasor: Array) -> Array:
    """The complex amplitudes of orbital harmonics 1, 3 and 4 over the main one's, `(3, binary)`.

    With s = sin ι, they are (δvs/2) e^{−iΨ}, −(9δvs/8) e^{iΨ} and (4/3)(1 − 3η) v²s² e^{2iΨ}. Here
    v = (πMf)^⅓, `asymmetry` is δ = (m₁ − m₂)/M, and `phasor` is e^{iΨ} for the orbital phase Ψ at
    the reference time.
    """
    tilted = np.sin(iota) * phasor
    return _edge_on_amplitudes(v, eta) * np.stack(
        [asymmetry * tilted.conj(), asymmetry * tilted, tilted**2]
    )


def amplitude_gradient(
    v: Array, eta: Array, asymmetry: Array, iota: Array, phasor: Array, latitude: Array
) -> Array:
    """The gradient of the `amplitudes` of harmonics 1, 3 and 4, complex, `(binary, 3, 9)`.

    It is by the main harmonic's ln amplitude, ecliptic latitude and longitude, ψ, ι, the GW phase,
    ln(t_c − t), ln M_c and ln η. The arguments are those of `amplitudes`, and the ecliptic
    `latitude` in rad. Of a change in harmonic 1's polarisations, only the part parallel to them is
    kept.
    """
    values = amplitudes(v, eta, asymmetry, iota, phasor)
    cos, sin = np.cos(iota), np.sin(iota)
    plus, cross = (5 + cos**2) / 4, 1.5 * cos
    norm, powers = plus**2 + cross**2, np.abs(ORDERS - MAIN)[:, None]
    rotated = 4j * plus * cross / norm * values[0]
    zero = np.zeros_like(values)
    first = np.array([[1], [0], [0]])

    by_iota = _edge_on_amplitudes(v, eta) * cos
    by_iota = by_iota * np.stack(
        [asymmetry * phasor.conj(), asymmetry * phasor, 2 * sin * phasor**2]
    )
    by_iota[0] -= values[0] * sin * (plus * cos / 2 + 1.5 * cross) / norm
    by_phase = values * 1j * (ORDERS[:, None] / 2 - 1 + first)
    by_time = -powers / 8 * values
    odd = -2 * eta / np.where(np.abs(asymmetry) < _NEARLY_EQUAL, np.inf, asymmetry**2)
    by_eta = 1.6 * by_time + values * np.stack([odd, odd, -3 * eta / (1 - 3 * eta)])
    by_extrinsic = first * values, zero, -np.sin(latitude) * first * rotated, first * rotated
    return np.stack([*by_extrinsic, by_iota, by_phase, by_time, -by_time, by_eta], -1).swapaxes(
        0, 1
    )
