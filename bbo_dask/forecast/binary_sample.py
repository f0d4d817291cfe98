"""A few thousand weighted binaries that stand for a whole sky.

A forecast needs sums over up to 1e7 binaries, and the sum that matters most is over the faintest
millionth: distant, edge-on binaries that are seen for a short time. Importance sampling draws from
a density q that favours those, and gives each draw the weight

    w = (expected number of binaries per unit of the parameters) / (q × number of draws),

so that Σ w g estimates the sum of any g over the sky. A population is drawn at scrambled Sobol
points. A large catalog is thinned, with w = 1/(probability of being kept).

Orbits decay at leading order: a binary at GW frequency f merges after

    τ = (5/256) M_c^(−5/3) (πf)^(−8/3),

with the redshifted chirp mass M_c in seconds (Peters 1964).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bbo_dask.arrays import Array, ratio
from bbo_dask.constants import SOLAR_MASS_SECONDS
from bbo_dask.forecast.quadrature import Band
from bbo_dask.seeding import generator
from bbo_dask.sources.cosmology import LARGEST_REDSHIFT, luminosity_distance, redshift_density
from bbo_dask.sources.gwtc import POPULATIONS, source_masses
from bbo_dask.sources.population import Columns
from bbo_dask.sources.precession import Precession
from bbo_dask.sources.waveform import chirp_mass_and_eta

REPLICATES = 8  # independent parts of a sample, whose scatter gives the sampling error
CATALOG_SAMPLE = 6000  # binaries; a catalog up to this size is used whole

# Draws in each replicate. The faint tail is all neutron stars.
_DRAWS = {"bns": 512, "nsbh": 128, "bbh": 128}
_ORIENTATIONS = 32  # for each draw; they share its response, and so cost almost nothing
_GOLDEN_RATIO = (5**0.5 - 1) / 2
_STRATUM_WIDTH = 0.25  # in ln SNR
_STRATIFIED_SNRS = (2.0, 2e3)
_ORBIT = ("mass_1", "mass_2", "luminosity_distance", "coalescence_time")
_POSITION = ("ecliptic_latitude", "ecliptic_longitude")


class BinarySample(NamedTuple):
    """Binaries, each in one or more orientations."""

    columns: Columns  # a catalog's masses, distance, merger time and position, each (binary,)
    iota: Array  # (binary, orientation)
    psi: Array  # (binary, orientation)
    weight: Array  # (binary, orientation): how many binaries of the sky each stands for
    replicate: Array  # (binary,), below REPLICATES; −1 for a binary that was certain to be taken
    population: Array  # (binary,), an index into POPULATIONS; 0 in a catalog


def chirp_seconds(columns: Columns) -> Array:
    """The redshifted chirp mass as a time, G M_c/c³ in s, from a catalog's masses in M☉."""
    return SOLAR_MASS_SECONDS * chirp_mass_and_eta(columns["mass_1"], columns["mass_2"])[0]


def time_to_merger(chirp_mass: Array, frequency: Array | float) -> Array:
    """The leading-order time to merger in s, (5/256) M_c^(−5/3) (πf)^(−8/3).

    `chirp_mass` is redshifted and in s, and `frequency` is the GW frequency in Hz.
    """
    return 5 / 256 * chirp_mass ** (-5 / 3) * (np.pi * frequency) ** (-8 / 3)


def frequency_before_merger(chirp_mass: Array, time_left: Array) -> Array:
    """The leading-order GW frequency in Hz, `time_left` s before the merger.

    `chirp_mass` is redshifted and in s. The result is very large once the binary has merged.
    """
    return (time_to_merger(chirp_mass, 1.0) / np.maximum(time_left, 1e-30)) ** (3 / 8)


def sampling_error(sample: BinarySample, values: Array) -> float:
    """The standard error of the sum of `values`, `(binary,)`, which include their weights.

    It comes from the scatter between the sample's independent replicates. Binaries that were
    certain to be taken add no error.
    """
    drawn = sample.replicate >= 0
    parts = np.bincount(sample.replicate[drawn], values[drawn], REPLICATES)
    return float(parts.std(ddof=1) * REPLICATES**0.5)


def population_sample(
    seed: int, names: tuple[str, ...], duration: float, band: Band, lowest: float
) -> BinarySample:
    """An importance sample of the binaries whose GW frequency is above `lowest` Hz in `duration` s.

    `names` are some of POPULATIONS. The draws favour faint binaries near the `band` (Hz).

    The weights are for one observed merger per second in each population.
    """
    parts = [
        _replicate(seed, name, index, duration, band, lowest)
        for name in names
        for index in range(REPLICATES)
    ]
    columns = {
        name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns
    }
    return BinarySample(columns, *map(np.concatenate, zip(*(p[1:] for p in parts), strict=True)))


def _replicate(
    seed: int, name: str, index: int, duration: float, band: Band, lowest: float
) -> BinarySample:
    from scipy.stats import qmc  # slow to import

    rng, count = generator(seed, "forecast", name, index), _DRAWS[name]
    points = qmc.Sobol(8, seed=rng).random(count).T.clip(1e-9, 1 - 1e-9)
    # Uniform in ln(1 + z), which serves both the near binaries' power and the far ones' faintness.
    folds = np.log1p(LARGEST_REDSHIFT)
    redshift = np.expm1(folds * points[1])
    weight = redshift_density(redshift) * (1 + redshift) * folds / (count * REPLICATES)
    quantiles = points[2:4].copy()
    if name == "bbh":  # the few heavy ones have much of the power
        quantiles[0], weight = 1 - points[2] ** 3, weight * 3 * points[2] ** 2
    mass_1, mass_2 = source_masses(name, quantiles) * (1 + redshift)
    columns = {
        "mass_1": mass_1,
        "mass_2": mass_2,
        "luminosity_distance": luminosity_distance(redshift),
        "ecliptic_latitude": np.arcsin(2 * points[4] - 1),
        "ecliptic_longitude": 2 * np.pi * points[5],
    }
    merger, density = _merger_times(points[0], chirp_seconds(columns), duration, band, lowest)

    # A shifted lattice in (u, ψ), with cos ι = u|u| to favour edge-on binaries.
    steps = np.arange(_ORIENTATIONS)
    u = 2 * (steps + points[6, :, None]) / _ORIENTATIONS - 1
    psi = np.pi / 2 * ((steps * _GOLDEN_RATIO + points[7, :, None]) % 1)
    return BinarySample(
        columns | {"coalescence_time": merger},
        np.arccos(u * np.abs(u)),
        psi,
        (weight / density)[:, None] * np.abs(u) / np.abs(u).sum(axis=1, keepdims=True),
        np.full(count, index),
        np.full(count, POPULATIONS.index(name)),
    )


def _merger_times(
    quantile: Array, chirp_mass: Array, duration: float, band: Band, lowest: float
) -> tuple[Array, Array]:
    """Merger times in s, and the density per second that they are drawn from.

    It mixes a uniform part with three that are uniform in ln τ: for binaries that are in the band
    at the start, in the band at the end, and still below it at the end. Those are the faint ones.
    """
    gone, leaves, enters, appears = (
        time_to_merger(chirp_mass, frequency)
        for frequency in (2 * band[1], band[1], band[0], lowest)
    )
    uniform = 0.4
    # Share of the draws, the time that τ counts from, and the range of τ.
    parts = (
        (0.15, 0.0, gone, enters),
        (0.25, duration, leaves, enters),
        (0.2, duration, enters, appears),
    )
    merger, used = (duration + enters) * quantile / uniform, uniform
    for share, origin, least, most in parts:
        place = np.clip((quantile - used) / share, 0, 1)
        merger = np.where(quantile > used, origin + least * (most / least) ** place, merger)
        used += share
    density = uniform * (merger <= duration + enters) / (duration + enters)
    for share, origin, least, most in parts:
        inside = (merger >= origin + least) & (merger <= origin + most)
        density += ratio(share * inside, (merger - origin) * np.log(most / least))
    return merger, density


def systematic_draw(expected: Array, rng: np.random.Generator) -> Array:
    """Ascending indices into `expected`, drawn by systematic sampling.

    Index i occurs `expected[i]` times on average, and always within 1 of that.
    """
    totals = np.cumsum(expected)
    return np.searchsorted(totals, np.arange(rng.random(), totals[-1]))


def catalog_sample(
    seed: int, catalog: Columns, rough: Callable[[Columns], tuple[Array, Array]]
) -> BinarySample:
    """A weighted sample of a catalog: all of it, or about CATALOG_SAMPLE of its binaries.

    `rough` gives each binary's approximate SNR and its power in the band. Each step in ln SNR gets
    an equal part of the sample, so that any threshold is served; within a step, most of that part
    goes by power.
    """
    size = len(catalog["iota"])
    rows, chance = np.arange(size), np.ones(size)
    if size > CATALOG_SAMPLE:
        snr, power = rough(catalog)
        rows = np.flatnonzero(snr > 0)
        rows = rows[np.argsort(snr[rows])]
        steps = np.log(snr[rows].clip(*_STRATIFIED_SNRS) / _STRATIFIED_SNRS[0]) / _STRATUM_WIDTH
        stratum, power = steps.astype(int), power[rows]
        priority = ratio(power, np.bincount(stratum, power)[stratum])
        priority += 0.25 / np.bincount(stratum)[stratum]
        chance = np.ones(len(rows))
        if len(rows) > CATALOG_SAMPLE:
            chance = _chances(priority)
            kept = systematic_draw(chance, generator(seed, "forecast", "catalog"))
            rows, chance = rows[kept], chance[kept]
    return BinarySample(
        {
            name: catalog[name][rows]
            for name in _ORBIT + _POSITION + Precession.COLUMNS
            if name in catalog
        },
        catalog["iota"][rows, None],
        catalog["psi"][rows, None],
        1 / chance[:, None],
        np.where(chance < 1, np.cumsum(chance < 1) % REPLICATES, -1),
        np.zeros(len(rows), dtype=int),
    )


def _chances(priority: Array) -> Array:
    """min(1, λ × priority), with the λ for which they sum to CATALOG_SAMPLE."""
    ordered = -np.sort(-priority)
    rest = np.cumsum(ordered[::-1])[::-1][:CATALOG_SAMPLE]
    scales = (CATALOG_SAMPLE - np.arange(CATALOG_SAMPLE)) / rest
    return np.minimum(1, priority * scales[np.argmax(scales * ordered[:CATALOG_SAMPLE] <= 1)])
