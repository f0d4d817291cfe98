"""The Ω that the binaries missed by a search mimic, from the data alone.

A binary is missed for being edge-on, in a poor direction, or in the band for only a short time.
Directions, orientations and times of coalescence are random, so each binary that was found stands
for *twins* with its masses and distance and any values of those. A twin of SNR ρ is found with the
probability c(ρ), which injections into the residual measure. Then

    Ω_missed = Σ_found ⟨Ω_twin (1 − c)⟩/⟨c⟩,

as in the estimator of Horvitz and Thompson (1952, JASA 47, 663). It needs no model of masses or
distances, and cannot know of binaries so far away that none of their kind is ever found.
"""

from typing import NamedTuple

import numpy as np
import scipy

from bbo_dask.analysis.estimate.correlation import Correlator
from bbo_dask.analysis.search.bank import EQUAL_MASSES
from bbo_dask.arrays import Array, batches
from bbo_dask.constants import REFERENCE_OMEGA
from bbo_dask.instrument.spectrum import band_bins
from bbo_dask.signals.tracks import tracks_by_site
from bbo_dask.signals.window import Window
from bbo_dask.sources.binaries import FitCoordinates, SourceParameters
from bbo_dask.sources.population import isotropic_angles
from bbo_dask.sources.waveform import inspiral_limit, time_to_coalescence

INJECTED_SNRS = 7.0, 24.0  # over the measured noise

_MASS_STEP = 0.15  # in ln M_c, between the kinds of twins
_TWINS = 3000, 1200  # in all, at least; and of each kind, at most
_CURVE, _CURVE_WIDTHS = np.log([12.0, 0.2]), np.array([0.4, 0.7])  # ln ρ½ and ln width: the prior
_LAPSE, _LAPSE_WIDTH = -4.0, 1.0  # the prior on the log odds that an injection fails by accident
_DISTANCES, _DISTANCE_STEP = 40, 0.07  # at which each kind is tabulated; and in ln D
_DECONVOLUTIONS = 50
_INCLINATIONS = (np.arange(40) + 0.5) / 40  # |cos ι|
_RARE = 0.25  # ⟨c⟩, below which a kind is seldom found
_LEAST_CHANCE = 0.02
_RESAMPLES = 30
_FILTER_DURATION = 2e4  # s; the filter is summed on this grid


class Missed(NamedTuple):
    """`sigma` holds the curve's shape, and the scatter of injections, twins and binaries."""

    omega: float
    sigma: float
    caution: str = ""


class Twins(NamedTuple):
    """Binaries at 1 Mpc, of which each kind has as many."""

    masses: Array  # (kind,): the chirp mass in M☉
    binaries: SourceParameters  # (kind · twin,)

    @classmethod
    def draw(cls, rng: np.random.Generator, found: SourceParameters, window: Window) -> "Twins":
        """Of the kinds that were `found`, passing through the `window`'s passband."""
        assert window.passband is not None
        logs = np.log(found.chirp_mass)
        kind = np.unique(np.rint(logs / _MASS_STEP), return_inverse=True)[1]
        masses = np.exp(np.bincount(kind, logs) / np.bincount(kind))
        mass = np.repeat(
            masses, max(_TWINS[0] // len(masses), min(len(found.phase) // 10, _TWINS[1]))
        )
        eta = np.full(len(mass), EQUAL_MASSES)
        edges = np.minimum(np.array(window.passband[1:3])[:, None], inspiral_limit(mass, eta))
        longest, shortest = time_to_coalescence(mass, eta, edges)
        merger = rng.uniform(shortest, longest + window.stop)
        total, angles = mass / eta**0.6, isotropic_angles(rng, len(mass))
        own = {"coalescence_time": merger, "total_mass": total, "reduced_mass": total * eta}
        return cls(masses, SourceParameters(np.ones(len(mass)), **angles, **own))


def mimicked(binaries: SourceParameters, correlator: Correlator, window: Window) -> Array:
    """The Ω̂ that each binary adds if it stays in the data, `(binary,)`.

    It is Ω_ref ∫ q Re(E₀ E₁*)/S dt over ⟨C⟩, with the filter q of the `correlator`.
    """
    low, high = correlator.band
    inside = Window(window.stop, window.nyquist, passband=(low * 0.9999, low, high, high * 1.0001))
    mean = correlator.on(band_bins(correlator.band, _FILTER_DURATION), _FILTER_DURATION).mean[0]
    first, last = inside.span(binaries)
    seen, network, sums = np.flatnonzero(last > first), correlator.network, np.zeros(len(first))
    for rows in batches(len(seen), 2000):
        own = inside.fit_coordinates(binaries.take(seen[rows]))
        (track,) = tracks_by_site(own, network, inside, network.correlated_channels, nodes=8)
        one, other = track.signal.envelope * track.whitening(network, inside)
        products = (one * other.conj()).real * correlator.weights(track.signal.frequency)
        sums[seen[rows]] = track.panels.sum_by_binary(products.sum(axis=(0, 2)), own.size)
    return REFERENCE_OMEGA * sums / (mean * window.stop / _FILTER_DURATION)


def completeness(curve: Array, snr: Array) -> Array:
    """c(ρ), a normal distribution function of ln ρ. `curve` has ln ρ at ½, and ln of the width."""
    return scipy.special.ndtr((np.log(np.maximum(snr, 1e-9)) - curve[0]) / np.exp(curve[1]))


def fitted_curve(snr: Array, recovered: Array) -> Array:
    """The most probable `completeness` curve, from injections and a mask of those recovered.

    A share of the injections fails at any SNR, by meeting a neighbour. The search's later rounds
    mend such accidents, so that share is fitted too, and is no part of the curve.
    """
    centre, widths = np.append(_CURVE, _LAPSE), np.append(_CURVE_WIDTHS, _LAPSE_WIDTH)

    def cost(values: Array) -> float:
        chance = completeness(values, snr) * scipy.special.expit(-values[2])
        likelihoods = np.where(recovered, chance, 1 - chance) + 1e-12
        return np.sum(((values - centre) / widths) ** 2) / 2 - np.log(likelihoods).sum()

    return scipy.optimize.minimize(cost, centre).x[:2]


def distances(binaries: FitCoordinates, covariance: Array) -> tuple[Array, Array]:
    """Each binary's distance in Mpc at each of `_INCLINATIONS`, and the likelihood of each.

    The circular polarisations are A (1 ± cos ι)². The weaker is mostly noise in a binary that is
    nearly face-on, whose best fit is therefore too near by a third.
    """
    hands = np.array([[1, 1j, 1j, -1], [1, 1j, -1j, 1]])
    values = hands @ binaries.linear_part()[:, :4].T
    weaker, (small, large) = np.abs(values).argmin(axis=0), np.sort(np.abs(values), axis=0)
    rows = np.arange(binaries.size)
    radial = (hands[weaker] * np.exp(-1j * np.angle(values[weaker, rows]))[:, None]).real
    variance = np.abs(np.einsum("bi,bij,bj->b", radial, covariance[:, :4, :4], radial))[:, None]
    expected = large[:, None] * ((1 - _INCLINATIONS) / (1 + _INCLINATIONS)) ** 2
    # Rice's distribution, widened by the step between the inclinations.
    variance = variance + np.gradient(expected, axis=1) ** 2 / 4
    weights = np.exp(-((small[:, None] - expected) ** 2) / (2 * variance)) + 1e-300
    weights *= scipy.special.i0e(small[:, None] * expected / variance) / variance
    best = binaries.parameters().luminosity_distance * (large**0.5 + small**0.5) ** 2 / (4 * large)
    return best[:, None] * (1 + _INCLINATIONS) ** 2, weights / weights.sum(axis=1, keepdims=True)


class Census:
    """The candidates, sorted into the kinds of their twins and a grid of distances."""

    def __init__(
        self, binaries: FitCoordinates, covariance: Array, twins: Twins, snr: Array, omega: Array
    ) -> None:
        """The twins have that `snr` over the measured noise and mimic that `omega`, at 1 Mpc."""
        mass = binaries.parameters().chirp_mass
        kind = np.abs(np.log(mass[:, None] / twins.masses)).argmin(axis=1)
        distance, weights = distances(binaries, covariance)
        places = np.log(distance * (twins.masses[kind] / mass)[:, None] ** (5 / 6))
        # The near ones have no faint twins, and share a kind's first cell.
        farthest = np.full(len(twins.masses), -np.inf)
        np.maximum.at(farthest, kind, places.max(axis=1))
        steps = ((farthest[kind, None] - places) / _DISTANCE_STEP).astype(int)
        cells = kind[:, None] * _DISTANCES + np.maximum(_DISTANCES - 1 - steps, 0)
        below = _DISTANCE_STEP * (np.arange(_DISTANCES)[::-1] + 0.5)
        self._distances = np.exp(np.nan_to_num(farthest, neginf=0)[:, None] - below)
        self._snr, self._omega = (each.reshape(len(twins.masses), 1, -1) for each in (snr, omega))

        # The distances' errors would spread the population outwards, where much more is missed. So
        # its own distribution is their prior, by expectation and maximisation.
        found = self._sums(_CURVE, slice(None))[0].clip(_LEAST_CHANCE).ravel()
        prior = np.ones(len(found))
        for _ in range(_DECONVOLUTIONS):
            shares = weights * prior[cells]
            shares /= shares.sum(axis=1, keepdims=True)
            counts = np.bincount(cells.ravel(), shares.ravel(), len(found))
            prior = counts / found + 1e-100
        self._counts = counts.reshape(self._distances.shape)

    def importance(self) -> Array:
        """Each twin's share in what is missed, by a poor curve, `(kind · twin,)`."""
        chance = completeness(_CURVE + _CURVE_WIDTHS / 2, self._snr / self._distances[..., None])
        weights = self._counts / chance.mean(axis=2).clip(_LEAST_CHANCE) / self._distances**2
        return (weights[..., None] * (1 - chance) * self._omega.clip(0)).sum(axis=1).ravel()

    def _sums(self, curve: Array, twins: Array | slice) -> tuple[Array, Array, Array]:
        """For one candidate in each cell: ⟨c⟩, and the Σ Ω and Σ Ω² of those missed beside it."""
        chance = completeness(curve, self._snr[..., twins] / self._distances[..., None])
        omega, found = (
            self._omega[..., twins] / self._distances[..., None] ** 2,
            chance.mean(axis=2),
        )
        missed = (1 - chance) / found.clip(_LEAST_CHANCE)[..., None]
        return found, (missed * omega).mean(axis=2), (missed * omega**2).mean(axis=2)

    def missed(self, rng: np.random.Generator, snr: Array, recovered: Array) -> Missed:
        """The estimate, from the injections' `snr` and the mask of those `recovered`."""
        best = fitted_curve(snr, recovered)
        found, omega, squares = self._sums(best, slice(None))
        total, resampled = float(np.sum(self._counts * omega)), []
        for _ in range(_RESAMPLES):
            own, twins = (rng.integers(size, size=size) for size in (len(snr), self._snr.shape[2]))
            curve = fitted_curve(snr[own], recovered[own])
            resampled.append(np.sum(self._counts * self._sums(curve, twins)[1]))
        # The curve's upper tail holds injections that further rounds would have found, so all that
        # it adds to a sharp threshold is in doubt.
        tail = total - np.sum(self._counts * self._sums(np.array([best[0], -4.0]), slice(None))[1])
        sigma = np.sqrt(tail**2 + np.var(resampled) + np.sum(self._counts * (omega**2 + squares)))
        caution = ""
        if np.sum((self._counts * omega)[found < _RARE]) > total / 2:
            caution = (
                "most of the estimate of the missed binaries rests on kinds that are seldom found, "
                "so there may be others too far away to be found at all; take "
                "omega_missed_estimate as a lower limit, and omega_hat_corrected as an upper one"
            )
        return Missed(total, float(sigma), caution)
