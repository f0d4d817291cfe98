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

from typing import TYPE_CHECKING

import numpy as np

from bbo_dask.arrays import Array, ratio
from bbo_dask.sources.lines import MAIN, Amplitude, Effect, Family, Line

if TYPE_CHECKING:
    from bbo_dask.sources.binaries import SourceParameters
    from bbo_dask.sources.waveform import Chirp

ORDERS = np.array([1, 3, 4])  # which are also the numbers of their lines
_NEARLY_EQUAL = 1e-3  # |δ| below which δ counts as fixed, since dδ/dη = −2/δ diverges


class Harmonics(Effect):
    """It holds harmonic 1's h₊ and h× for an amplitude of 1."""

    NAME, RECORD, HELD = "harmonics", "mass_asymmetry", 2
    AMPLITUDES = tuple(Amplitude(f"a{m}", m - MAIN, abs(m - MAIN)) for m in ORDERS.tolist())
    LINES = (Line(1, ("a1",), own_polarisations=True), Line(3, ("a3",)), Line(4, ("a4",)))

    def added(self, binaries: "SourceParameters", columns: dict[str, Array]) -> "SourceParameters":
        asymmetry = (columns["mass_1"] - columns["mass_2"]) / binaries.total_mass
        return binaries._replace(mass_asymmetry=asymmetry)

    def family(self, binaries: "SourceParameters", chirp: "Chirp") -> Family:
        first = binaries.polarisations(chirp, *first_polarisations(binaries.iota))
        no_phases = np.empty((0, 3, len(chirp.eta)))
        return Family(amplitudes(*orbit(binaries, chirp)), np.array(first), no_phases)

    def recovered(
        self, binaries: "SourceParameters", family: Family, chirp: "Chirp"
    ) -> "SourceParameters":
        """Harmonics 3 and 4 give δ ≥ 0, and tell ψ + π/2 from φ_c + π, by least squares.

        The result has 0 ≤ ψ < π and 0 ≤ φ_c < 4π.
        """
        options = [
            binaries._replace(
                psi=binaries.psi + rotation / 2,
                phase=(binaries.phase + rotation) % (2 * np.pi),
                mass_asymmetry=np.ones(len(chirp.eta)),
            )
            for rotation in (0, np.pi)
        ]
        models = np.array([amplitudes(*orbit(each, chirp)) for each in options])
        _, third, fourth = (models.conj() * family.amplitudes).real.swapaxes(0, 1)
        asymmetries = ratio(third, np.abs(models[:, 1]) ** 2)
        gain = asymmetries * third + 2 * fourth
        second = gain[1] > gain[0]
        asymmetry = np.clip(np.where(second, asymmetries[1], asymmetries[0]), -1, 1)
        return binaries._replace(
            psi=np.where(second, options[1].psi, binaries.psi),
            phase=np.where(second, options[1].phase, binaries.phase) + 2 * np.pi * (asymmetry < 0),
            mass_asymmetry=np.abs(asymmetry),
        )


def orbit(binaries: "SourceParameters", chirp: "Chirp") -> tuple[Array, Array, Array, Array, Array]:
    """The arguments of `amplitudes` at the reference time of the binaries' `chirp`."""
    assert binaries.mass_asymmetry is not None
    turn = binaries.orbital_phasor(chirp)
    return chirp.velocity, chirp.eta, binaries.mass_asymmetry, binaries.iota, turn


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
