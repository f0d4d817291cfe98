"""The two combinations of a site's channels that hold a long wave.

A lone detector's are its A and E. For the collocated pair they are nearly (A₀ + A₁)/√2 and
(E₀ + E₁)/√2. The differences hold little but noise, so the search leaves them out. Neither a
background nor the confusion of other binaries then correlates what it uses.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.instrument.alignment import align
from bbo_dask.instrument.network import Channels, Network
from bbo_dask.instrument.orbits import constellation
from bbo_dask.instrument.response import Response, SkyFrame

_DIRECTIONS = 100


class Site(NamedTuple):
    """Detectors that share a centre."""

    channels: Channels
    mixing: Array  # (mode=2, detector · channel), with orthonormal rows

    @property
    def detector(self) -> int:
        """The first, which stands for the centre."""
        return self.channels.detectors[0]

    def mixed(self, values: Array) -> Array:
        """Complex `(..., detector, channel, a, b)` → `(..., mode, a, b)`."""
        flat = np.ascontiguousarray(values).reshape(*values.shape[:-4], self.mixing.shape[1], -1)
        real = flat.view(flat.real.dtype)
        mixed = (self.mixing.astype(real.dtype) @ real).view(flat.dtype)
        return mixed.reshape(*values.shape[:-4], 2, *values.shape[-2:])


@lru_cache(maxsize=8)
def sites_of(network: Network) -> tuple[Site, ...]:
    """The network's sites, the pair first, with the leading modes of their sky-averaged power."""
    place = np.arange(_DIRECTIONS) + 0.5
    sky = SkyFrame.at(np.arcsin(2 * place / _DIRECTIONS - 1), place * np.pi * (3 - 5**0.5))
    omega, sites = np.array([0.01 / network.light_time]), []
    for detectors in network.sites():
        geometries = [constellation(network, each, np.zeros(1)) for each in detectors]
        responses = [Response(each, sky, omega).polarizations()[:, :2] for each in geometries]
        rows = np.stack(responses).swapaxes(1, 2)
        align(network, detectors, rows)
        rows = rows.reshape(2 * len(detectors), -1)
        _, vectors = np.linalg.eigh((rows @ rows.conj().T).real)
        sites.append(Site(Channels(detectors, 2), vectors.T[::-1][:2].copy()))
    return tuple(sites)


def site_longitudes(network: Network) -> Array:
    """The ecliptic longitude of each site's centre at t = 0 in rad, `(site,)`."""
    return np.array([network.orbit_phases[site.detector] for site in sites_of(network)])
