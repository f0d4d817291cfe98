"""What precession's side lines leave, where they are too faint to be found.

Spin k of a binary adds one line, whose polarisations are those of the main line with

    (1 + cos²ι, −2i cos ι)  →  2β_k sin ι (cos ι, −i),        β_k = v m_k² |χ_k⊥|/(m₁m₂)

(`sources.precession`). The main line's fit does not fix its phase, so it stays in the data unless
its own network SNR ρ in the band reaches a threshold ρ₀. For a catalog's spins that is a step. In a
drawn population each component of χ⊥ is normal, so ρ² is exponential about its mean, and the lines
below the threshold hold the share

    1 − (1 + x) e^(−x),        x = ρ₀²/⟨ρ²⟩,

of the power. The mixing of the two lines near equal masses is left out.
"""

import numpy as np
from scipy.special import gammainc

from bbo_dask.arrays import Array
from bbo_dask.constants import SOLAR_MASS_SECONDS
from bbo_dask.forecast.binary_power import BinaryPower, stokes_products
from bbo_dask.forecast.confusion import Confusion
from bbo_dask.sources.gwtc import in_plane_variances
from bbo_dask.sources.precession import Precession


def unfound_side_lines(
    power: BinaryPower, confusion: Confusion, threshold: float, *, drawn: bool
) -> Array:
    """The Ω of the resolved binaries' side lines below the SNR `threshold`, `(binary, cell)`.

    The spins are `drawn` from the gwtc population, or else are the sample's columns.
    """
    sample, cells, columns = power.sample, power.cells, power.sample.columns
    masses = np.array([columns["mass_1"], columns["mass_2"]])
    if drawn:
        squares = in_plane_variances()[sample.population].T
    else:
        parts = [columns.get(name, 0 * masses[0]) for name in Precession.COLUMNS]
        squares = np.square(parts).reshape(2, 2, -1).sum(axis=1)
    v = np.cbrt(np.pi * SOLAR_MASS_SECONDS * np.outer(masses.sum(axis=0), cells.centres))
    sin, cos = np.sin(sample.iota), np.cos(sample.iota)
    stokes = stokes_products(2 * sin * cos, -2j * sin, sample.psi)
    weights = [cells.in_band / cells.noise_factor(confusion.sky, n) for n in power.site_sizes]
    unit = np.einsum(
        "bos,bs->bo", stokes, np.einsum("bsdc,dc,bc->bs", power.by_site, weights, v**2)
    )

    counts = np.zeros_like(unit)  # the number of lines that stay, times their (β/v)²
    for tilt in (masses / masses[::-1]) ** 2 * squares:
        x = threshold**2 / np.maximum(tilt[:, None] * unit, 1e-100)
        counts += confusion.resolved * tilt[:, None] * (gammainc(2, x) if drawn else x > 1)
    in_pair = np.einsum("bo,bos,bsc->bc", counts, stokes, power.in_pair, optimize=True)
    return cells.omega(in_pair * v**2, power.duration)
