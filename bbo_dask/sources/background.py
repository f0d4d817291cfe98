"""The isotropic stochastic background."""

from dataclasses import dataclass

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.constants import HUBBLE_CONSTANT, REFERENCE_OMEGA


@dataclass(frozen=True)
class PowerLaw:
    """Ω(f) = omega · (f/reference_frequency)^spectral_index."""

    omega: float = REFERENCE_OMEGA
    spectral_index: float = 0.0
    reference_frequency: float = 0.25

    def strain_psd(self, frequencies: Array) -> Array:
        """S_b = 3H₀²Ω(f)/(4π²f³); times γ it is a channel's one-sided spectrum."""
        energy = self.omega * (frequencies / self.reference_frequency) ** self.spectral_index
        return 3 * HUBBLE_CONSTANT**2 * energy / (4 * np.pi**2 * frequencies**3)
