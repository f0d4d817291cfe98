"""The terms that aligned spins add to the phase.

They are published for the stationary phase in the frequency domain (TaylorF2), with v = (πMf)^⅓:

    Ψ(f) = 2πf t_c + 3/(128η) Σ_k ψ_k v^(k−5) + constant.

The phase in time is its Legendre transform, φ(t) = 2πft − Ψ(f) at 2πt = dΨ/df. Expanding that in
the Newtonian velocity τ^(−1/8)/2 gives the TaylorT3 coefficients p_k of `waveform`, in which
products of the ψ_k appear from 3PN on.

The ψ_k are those of LAL's TaylorF2, with which a test compares them.
"""

import math

import numpy as np

from bbo_dask.arrays import Array

_PI = math.pi


def spin_terms(eta: Array, spins: Array) -> Array:
    """What aligned spins add to the PN coefficients of the TaylorT3 phase, `(binary, 10)`.

    The columns are p₀ … p₇ and the factors of the logarithms in p₅ and p₆, like the rows of
    `TAYLOR_T3`. `spins`, `(3, binary)`, holds χ_eff, δ·χ_a and χ_a², with δ = (m₁ − m₂)/M and
    χ_a = (χ₁ − χ₂)/2. The arguments may be complex. The terms are LAL's for black holes: spin-orbit
    to 3.5PN and spin-spin to 3PN.
    """
    effective, skew, contrast = spins
    mean = effective - skew
    mixed, square = skew * mean, mean * mean
    # The non-spinning terms that mix with the spins'.
    plain_2, plain_3 = 3715 / 756 + 55 / 9 * eta, -16 * _PI
    plain_4 = 15293365 / 508032 + eta * (27145 / 504 + 3085 / 72 * eta)

    psi_3 = 113 / 3 * effective - 76 / 3 * eta * mean
    psi_4 = (200 * eta - 405 / 8) * contrast - 405 / 4 * mixed + (2.5 * eta - 405 / 8) * square
    log_5 = -732985 / 756 * effective + eta * ((24260 / 27 + 340 / 3 * eta) * mean - 140 / 3 * skew)
    psi_6 = (
        _PI * (2270 / 3 * effective - 520 * eta * mean)
        + (75515 / 288 - eta * (263245 / 252 + 480 * eta)) * contrast
        + (75515 / 144 - 8225 / 18 * eta) * mixed
        + (75515 / 288 - eta * (232415 / 504 - 1255 / 9 * eta)) * square
    )
    psi_7 = -25150083775 / 3048192 * effective + eta * (
        (26804935 / 6048 - 1985 / 48 * eta) * skew
        + (10566655595 / 762048 - eta * (1042165 / 3024 - 5345 / 36 * eta)) * mean
    )

    terms = np.zeros((len(psi_3), 10), dtype=psi_3.dtype)
    terms[:, 3], terms[:, 4], terms[:, 8] = psi_3, psi_4, -log_5 / 8
    terms[:, 6] = psi_6 - psi_3 * (2 * plain_3 + psi_3) / 20 - 3 / 40 * plain_2 * psi_4
    terms[:, 7] = (
        psi_7
        - (psi_3 * (plain_4 + psi_4) + plain_3 * psi_4) / 20
        + plain_2 * (3 / 40 * log_5 + 27 / 800 * plain_2 * psi_3)
    )
    return terms * (3 / 8 / 2.0 ** np.array([0, 1, 2, 3, 4, 5, 6, 7, 5, 6]))
