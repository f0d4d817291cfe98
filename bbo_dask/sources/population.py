"""Drawn populations of neutron-star binaries, as the columns of a catalog."""

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.constants import (
    HUBBLE_CONSTANT,
    MEGAPARSEC,
    SOLAR_MASS_SECONDS,
    SPEED_OF_LIGHT,
    YEAR,
)
from bbo_dask.errors import InputError
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.orbits import ORBIT_RADIUS
from bbo_dask.sources.binaries import Parameters
from bbo_dask.sources.tracks import observed_snr
from bbo_dask.sources.waveform import Chirp, chirp_mass_and_eta, time_to_coalescence
from bbo_dask.sources.window import FADE_START, Window

Columns = dict[str, Array]

MEAN_MASS, MASS_SPREAD = 1.4, 0.07  # M☉, in the source's frame

LOWEST_START = 0.052  # Hz
PAPER_BAND = (0.2, 0.5)
PAPER_SHARE_IN_BAND = 0.17
PAPER_SNR = (100.0, 800.0)
# No drawn binary comes nearer to an edge of the band; the default taper leaks over 4 mHz.
_EDGE_MARGIN = 0.005

MATTER_DENSITY = 0.3
LARGEST_REDSHIFT = 8.0


def _masses(rng: np.random.Generator, count: int) -> Array:
    """`(2, count)`, the heavier first."""
    return -np.sort(-rng.normal(MEAN_MASS, MASS_SPREAD, (2, count)), axis=0)


def _isotropic_angles(rng: np.random.Generator, count: int) -> Columns:
    return {
        "ecliptic_latitude": np.arcsin(rng.uniform(-1, 1, count)),
        "ecliptic_longitude": rng.uniform(0, 2 * np.pi, count),
        "psi": rng.uniform(0, np.pi, count),
        "iota": np.arccos(rng.uniform(-1, 1, count)),
        "phase": rng.uniform(0, 2 * np.pi, count),
    }


def paper_population(
    rng: np.random.Generator, count: int, network: Network, window: Window
) -> Columns:
    """Start frequencies ∝ 1/f, with 17 % of the binaries inside 0.2–0.5 Hz for the whole time.

    Distances are set to give network SNRs that are uniform in the logarithm.
    """
    mass_1, mass_2 = _masses(rng, count)
    chirp_mass, eta = chirp_mass_and_eta(mass_1, mass_2)
    start = _start_frequencies(rng.uniform(size=count), chirp_mass, eta, window)
    columns = {
        "mass_1": mass_1,
        "mass_2": mass_2,
        "luminosity_distance": np.ones(count),
        "coalescence_time": time_to_coalescence(chirp_mass, eta, start),
        **_isotropic_angles(rng, count),
    }
    at_one_mpc = observed_snr(Parameters.from_masses(**columns), network, window)
    faintest, loudest = np.log(PAPER_SNR)
    columns["luminosity_distance"] = at_one_mpc / np.exp(rng.uniform(faintest, loudest, count))
    return columns


def _start_frequencies(quantiles: Array, chirp_mass: Array, eta: Array, window: Window) -> Array:
    def log_start_ending_at(frequency: float) -> Array:
        left = time_to_coalescence(chirp_mass, eta, frequency) + window.stop + 2 * ORBIT_RADIUS
        return np.log(Chirp(left, chirp_mass * SOLAR_MASS_SECONDS, eta).frequency_and_drift()[0])

    bottom, top = np.log(LOWEST_START), log_start_ending_at(min(FADE_START * window.nyquist, 10))
    if (top <= bottom).any():
        raise InputError(
            "the paper's binaries start at 52 mHz and would all pass the Nyquist frequency; raise "
            "observation.sample_rate, or set foreground.population to 'cosmological'"
        )
    low, high = PAPER_BAND
    below = np.clip(log_start_ending_at(low - _EDGE_MARGIN), bottom, top) - bottom
    above = np.maximum(top - np.log(high + _EDGE_MARGIN), 0)
    along = quantiles * (below + above)
    outside = np.where(along < below, bottom + along, top - (along - below))
    entry = np.log(low + _EDGE_MARGIN)
    within = np.minimum(log_start_ending_at(high - _EDGE_MARGIN), top) - entry
    chosen = np.arange(len(top)) < round(PAPER_SHARE_IN_BAND * len(top))
    stratified = np.where(chosen, entry + quantiles * within, outside)
    # Beyond about 3e7 s no binary stays inside the band, and the plain 1/f law is left.
    return np.exp(np.where(within > 0, stratified, bottom + quantiles * (top - bottom)))


def redshift_table() -> tuple[Array, Array, Array]:
    """Redshifts, their luminosity distances in Mpc, and the share of observed mergers below each.

    The rate per comoving volume follows the star-formation history of Madau & Dickinson (2014),
    (1 + z)^2.7/(1 + ((1 + z)/2.9)^5.6), in a flat ΛCDM universe.
    """
    redshift = np.linspace(0, LARGEST_REDSHIFT, 8001)

    def integral(values: Array) -> Array:
        steps = (values[1:] + values[:-1]) / 2 * np.diff(redshift)
        return np.concatenate([[0], np.cumsum(steps)])

    stretch = 1 + redshift
    hubble = HUBBLE_CONSTANT * np.sqrt(MATTER_DENSITY * stretch**3 + 1 - MATTER_DENSITY)
    depth = SPEED_OF_LIGHT / MEGAPARSEC / hubble
    comoving = integral(depth)
    rate = stretch**2.7 / (1 + (stretch / 2.9) ** 5.6)
    below = integral(rate / stretch * comoving**2 * depth)
    return redshift, stretch * comoving, below / below[-1]


def cosmological_population(
    rng: np.random.Generator,
    merger_rate: float,
    cap: int | None,
    duration: float,
    band: tuple[float, float],
) -> Columns:
    """A Poisson process of mergers per year, less those never in `band` during the observation.

    A `cap` keeps a fair sample. Candidates are drawn in slices, so memory goes with the result.
    """
    lightest = np.array(MEAN_MASS - 6 * MASS_SPREAD)
    horizon = duration + time_to_coalescence(*chirp_mass_and_eta(lightest, lightest), band[0])
    left = int(rng.poisson(merger_rate * float(horizon) / YEAR))
    redshifts, distances, below = redshift_table()
    kept = [np.empty((4, 0))]
    found = 0
    while left and (cap is None or found < cap):
        count = min(left, 50_000)
        left -= count
        redshift = np.interp(rng.uniform(size=count), below, redshifts)
        masses = _masses(rng, count) * (1 + redshift)
        merger = rng.uniform(0, horizon, count)
        edges = np.reshape(band, (2, 1))
        enters, leaves = merger - time_to_coalescence(*chirp_mass_and_eta(*masses), edges)
        # A NaN is an edge past the inspiral's end: the binary merges inside the band.
        seen = (enters < duration) & ~(leaves <= 0)
        distance = np.interp(redshift, redshifts, distances)
        kept.append(np.stack([*masses, distance, merger])[:, seen])
        found += int(seen.sum())
        if cap is None and found > 10_000_000:
            raise InputError(
                "the cosmological population has over 1e7 binaries in the band; set "
                "foreground.count, lower foreground.merger_rate or raise correlation.band"
            )
    table = np.concatenate(kept, axis=1)[:, :cap]
    table = table[:, np.argsort(table[3])]
    names = ("mass_1", "mass_2", "luminosity_distance", "coalescence_time")
    return {**dict(zip(names, table, strict=True)), **_isotropic_angles(rng, table.shape[1])}
