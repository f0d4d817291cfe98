"""Where in frequency, and at which site, each binary of a sample gathers its SNR.

A channel records Re[E(t) e^{iΦ(t)}], with E = A(t) (R₊ a₊ + R× a×). R₊ and R× are the response on
the real orbits at the instantaneous frequency, a₊ and a× depend on ι and ψ alone, and
A = (c/2r)(5 M_c⁵/τ)^¼ (docs/method/method.md). In the stationary-phase approximation,

    SNR² = Σ_channels ∫ dt |E|²/S(f(t)).

The integral is taken by the midpoint rule in ln f, one node in each frequency cell. |E|² is linear
in the four Stokes-like products of (a₊, a×), so the costly response is computed once for all
orientations, thresholds and merger rates.

A sky of binaries adds the power (1/2T) Σ ∫ dt |E|² to a channel. Its Ω is that of the isotropic
background which would add as much to A and E of the collocated pair.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bbo_dask.arrays import Array, batches
from bbo_dask.constants import MEGAPARSEC, SOLAR_MASS_SECONDS, SPEED_OF_LIGHT
from bbo_dask.forecast.binary_sample import (
    BinarySample,
    chirp_seconds,
    frequency_before_merger,
    time_to_merger,
)
from bbo_dask.forecast.quadrature import Band
from bbo_dask.forecast.snr import Overlap, over_noise
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.nulls import equalised
from bbo_dask.instrument.orbits import periodic_constellation
from bbo_dask.instrument.response import Response, SkyFrame, dot
from bbo_dask.instrument.weighting import equalised_psd
from bbo_dask.sources.background import strain_per_omega
from bbo_dask.sources.population import Columns
from bbo_dask.sources.waveform import chirp_mass_and_eta, inspiral_limit

# Of the cells in ln f: far below the band, in the octave below it, in it, and above it.
_WIDTHS = (0.2, 0.1, 0.05, 0.2)
_BELOW_BAND = 10  # the cells start this many times below the band
_SLAB = 2048  # nodes at once, so that their arrays stay in the cache
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


@dataclass(frozen=True, eq=False)
class FrequencyCells:
    """The frequencies over which binaries are searched for, in cells that end at the band's."""

    edges: Array  # (cell + 1,), in Hz
    band: Band
    sensitivity: Array  # (cell,): γ S_b/S for Ω = 1, the mean over a cell and the pair's A and E

    @classmethod
    def of(cls, network: Network, overlap: Overlap, band: Band, top: float) -> "FrequencyCells":
        """Cells from a tenth of the band's lower edge to `top` Hz, or its upper edge if higher."""
        low, high = band
        breaks = [low / _BELOW_BAND, low / 2, low, high, max(top, high)]
        pieces = [
            np.geomspace(first, last, 1 + math.ceil(math.log(last / first) / width))
            for first, last, width in zip(breaks, breaks[1:], _WIDTHS, strict=False)
        ]
        edges = np.unique(np.concatenate(pieces))
        nodes = edges[:-1, None] + np.diff(edges)[:, None] * (1 + _NODES) / 2
        level = over_noise(network, overlap.auto, nodes.ravel()).mean(axis=(0, 1))
        return cls(edges, band, level.reshape(nodes.shape) @ _WEIGHTS / 2)

    @property
    def centres(self) -> Array:
        """The geometric mean of each cell's edges in Hz, `(cell,)`."""
        return np.sqrt(self.edges[:-1] * self.edges[1:])

    @property
    def in_band(self) -> Array:
        """The mask of the cells inside the correlation band, `(cell,)`."""
        return (self.centres > self.band[0]) & (self.centres < self.band[1])

    def omega(self, snr_squared: Array, duration: float) -> Array:
        """The Ω of an isotropic background with the same power as some binaries, `(..., cell)`.

        `snr_squared` `(..., cell)` is their SNR² in `duration` s, summed over A and E of the
        collocated pair. Ω = SNR²/(8 T Δf · `sensitivity`).
        """
        return snr_squared / (8 * duration * np.diff(self.edges) * self.sensitivity)

    def noise_factor(self, omega: Array, detectors: int) -> Array:
        """(S + nB)/S in each cell, for a sky of spectrum `omega` at a site of n `detectors`.

        The sky's power B is common to the detectors of one site, and independent between sites.
        """
        return 1 + detectors * self.sensitivity * omega


def frequency_range(columns: Columns, duration: float, limits: Band) -> tuple[Array, Array]:
    """Each binary's first and last GW frequency in Hz, in an observation of `duration` s.

    Both are `(binary,)` and clipped to `limits`, so they are equal for a binary that is never
    inside. `columns` are a catalog's. The chirp is of leading order, and ends with the inspiral.
    """
    mass, merger = chirp_seconds(columns), columns["coalescence_time"]
    eta = chirp_mass_and_eta(columns["mass_1"], columns["mass_2"])[1]
    end = inspiral_limit(mass / SOLAR_MASS_SECONDS, eta)
    first = frequency_before_merger(mass, merger).clip(*limits)
    last = np.minimum(frequency_before_merger(mass, merger - duration), end)
    return first, last.clip(first, limits[1])


def _amplitude_squared(columns: Columns) -> Array:
    """A² √τ, which does not change as a binary chirps."""
    distance = columns["luminosity_distance"] * MEGAPARSEC / SPEED_OF_LIGHT
    return (5 * chirp_seconds(columns) ** 5) ** 0.5 / (2 * distance) ** 2


def sky_averaged_snr(
    network: Network, cells: FrequencyCells, duration: float, catalog: Columns
) -> tuple[Array, Array]:
    """Each binary's network SNR in `duration` s, and its SNR² in the band; both `(binary,)`.

    The response is averaged over the sky and ψ. The results are good to tens of per cent, and only
    decide which binaries of a catalog are sampled.
    """
    # ∫ dt γ/(S √τ) = ∫ df (8/3) (√τ/f) γ/S, for a chirp mass of 1 s.
    centres = cells.centres
    density = 8 / 3 * time_to_merger(np.array(1.0), centres) ** 0.5 / centres
    density *= cells.sensitivity / strain_per_omega(centres)
    totals = np.append(0, np.cumsum(density * np.diff(cells.edges)))
    cosine = np.cos(catalog["iota"]) ** 2
    scale = _amplitude_squared(catalog) * chirp_seconds(catalog) ** (-5 / 6)
    scale *= sum(map(len, network.sites())) * ((1 + cosine) ** 2 + 4 * cosine)
    limits = np.array(frequency_range(catalog, duration, (cells.edges[0], cells.edges[-1])))
    whole, in_band = (
        scale * np.diff(np.interp(ends, cells.edges, totals), axis=0)[0].clip(0)
        for ends in (limits, limits.clip(*cells.band))
    )
    return np.sqrt(whole), in_band


@dataclass(frozen=True, eq=False)
class BinaryPower:
    """A sample's SNR² against the instrument's noise alone, in an observation of `duration` s."""

    sample: BinarySample
    cells: FrequencyCells
    duration: float
    site_sizes: tuple[int, ...]  # detectors at each site; the first site is the correlated pair
    by_site: Array  # (binary, stokes=4, site, cell), in A, E and T
    in_pair: Array  # (binary, stokes=4, cell), in the pair's A and E

    @classmethod
    def of(
        cls, sample: BinarySample, network: Network, cells: FrequencyCells, duration: float
    ) -> "BinaryPower":
        """Integrate each binary's SNR² over each frequency cell, on the network's real orbits."""
        columns, edges, sites = sample.columns, cells.edges, network.sites()
        first, last = frequency_range(columns, duration, (edges[0], edges[-1]))
        lower, upper = np.maximum(first[:, None], edges[:-1]), np.minimum(last[:, None], edges[1:])
        binary, cell = np.nonzero(upper > lower)
        lower, upper = lower[binary, cell], upper[binary, cell]
        frequency = np.sqrt(lower * upper)
        left = time_to_merger(chirp_seconds(columns)[binary], frequency)
        times = columns["coalescence_time"][binary] - left
        # A² dt, with dt = (8/3) τ d ln f.
        energy = _amplitude_squared(columns)[binary] * 8 / 3 * left**0.5 * np.log(upper / lower)
        sky = SkyFrame.at(columns["ecliptic_latitude"], columns["ecliptic_longitude"])

        by_site = np.zeros((len(first), 4, len(sites), len(edges) - 1))
        in_pair = np.zeros((len(first), 4, len(edges) - 1))
        for own in batches(len(binary), _SLAB):
            rows, frame = binary[own], SkyFrame(*(axis[:, binary[own]] for axis in sky))
            weight = energy[own] / equalised_psd(network, frequency[own])
            for index, site in enumerate(sites):
                products = weight * np.sum(
                    [_products(network, each, frame, times[own], frequency[own]) for each in site],
                    axis=0,
                )
                by_site[rows, :, index, cell[own]] = products.sum(axis=1).T
                if index == 0:
                    in_pair[rows, :, cell[own]] = products[:, :2].sum(axis=1).T
        return cls(sample, cells, duration, tuple(map(len, sites)), by_site, in_pair)

    @cached_property
    def _stokes(self) -> Array:
        """The `stokes_products` of the main line, `(binary, orientation, 4)`."""
        cosine = np.cos(self.sample.iota)
        return stokes_products(1 + cosine**2, -2j * cosine, self.sample.psi)

    def snr(self, omega: Array) -> Array:
        """Network SNRs, `(binary, orientation)`, if a sky of Ω `(cell,)` adds to the noise."""
        weights = [1 / self.cells.noise_factor(omega, size) for size in self.site_sizes]
        totals = np.tensordot(self.by_site, weights, 2)
        return np.sqrt(np.einsum("bos,bs->bo", self._stokes, totals).clip(0))

    def omega(self, weight: Array) -> Array:
        """Each sampled binary's share of the foreground's Ω, `(binary, cell)`.

        `weight` `(binary, orientation)` is the number of binaries in the sky that each stands for.
        """
        stokes = np.einsum("bo,bos->bs", weight, self._stokes)
        return self.cells.omega(np.einsum("bs,bsc->bc", stokes, self.in_pair), self.duration)


def stokes_products(major: Array, minor: Array, psi: Array) -> Array:
    """|a₊|², |a×|², 2 Re a₊a×* and −2 Im a₊a×*, `(..., 4)`.

    a₊ and a× are the complex amplitudes `major` and `minor`, rotated by the polarisation angle.
    """
    plus = major * np.cos(2 * psi) - minor * np.sin(2 * psi)
    cross = major * np.sin(2 * psi) + minor * np.cos(2 * psi)
    mixed = 2 * plus * cross.conj()
    return np.stack([np.abs(plus) ** 2, np.abs(cross) ** 2, mixed.real, -mixed.imag], axis=-1)


def _products(
    network: Network, detector: int, sky: SkyFrame, times: Array, frequency: Array
) -> Array:
    """|R₊|², |R×|², Re R₊R×* and Im R₊R×*, `(4, channel=3, node)`."""
    geometry = equalised(network, periodic_constellation(network, detector, times), frequency)
    # `frequency` is that received, so that the response has its nulls where the noise has.
    emitted = frequency / (1 - dot(geometry.velocity[None], sky.k)[0])
    plus, cross = Response(geometry, sky, 2 * np.pi * emitted).polarizations()
    mixed = plus * cross.conj()
    return np.stack(
        [(plus * plus.conj()).real, (cross * cross.conj()).real, mixed.real, mixed.imag]
    )
