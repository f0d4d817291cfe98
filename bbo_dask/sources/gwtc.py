"""The three populations of merging binaries that LIGO and Virgo see, at their local rates."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from bbo_dask.arrays import Array
from bbo_dask.constants import YEAR
from bbo_dask.errors import InputError
from bbo_dask.seeding import generator
from bbo_dask.sources.cosmology import mergers_per_year, redshift_table, running_integral
from bbo_dask.sources.population import (
    MASS_SPREAD,
    MEAN_MASS,
    MOST_BINARIES,
    Columns,
    crosses_band,
    isotropic_angles,
)
from bbo_dask.sources.precession import Precession
from bbo_dask.sources.waveform import chirp_mass_and_eta, time_to_coalescence

# "Power law + peak", with masses in M☉.
PRIMARY_SLOPE, RATIO_SLOPE = 3.4, 1.1
LIGHTEST_HOLE, HEAVIEST_HOLE, SMOOTHING = 5.1, 86.9, 4.8
PEAK_SHARE, PEAK_MASS, PEAK_WIDTH = 0.039, 33.7, 3.6
MIXED_HOLES = (5.0, 12.0)

_DEVIATIONS = 6.0  # normal draws end here, which keeps every component of a spin below 1
_SLICE = 20_000


def _normal(share: Array, mean: Array | float, spread: Array | float) -> Array:
    return mean + spread * np.clip(ndtri(share), -_DEVIATIONS, _DEVIATIONS)


def _neutron_stars(shares: Array) -> Array:
    return -np.sort(-_normal(shares, MEAN_MASS, MASS_SPREAD), axis=0)


def _mixed(shares: Array) -> Array:
    hole = np.interp(shares[0], (0, 1), MIXED_HOLES)
    return np.stack([hole, _normal(shares[1], MEAN_MASS, MASS_SPREAD)])


@cache
def _hole_table() -> tuple[Array, Array, Array]:
    """Masses, and the unnormalised distributions of primaries and secondaries up to each.

    p(m₁) ∝ [(1 − λ) power law + λ peak] S(m₁) and p(m₂ | m₁) ∝ m₂^β S(m₂) for m₂ < m₁, where S
    rises smoothly from 0 to 1 over the first δ of the range.
    """
    mass = np.linspace(LIGHTEST_HOLE, HEAVIEST_HOLE, 20_001)
    rise = np.clip((mass - LIGHTEST_HOLE) / SMOOTHING, 1e-9, 1 - 1e-9)
    smooth = expit(1 / (1 - rise) - 1 / rise)
    parts = mass**-PRIMARY_SLOPE, np.exp(-(((mass - PEAK_MASS) / PEAK_WIDTH) ** 2) / 2)
    power_law, peak = (part / np.trapezoid(part, mass) for part in parts)
    primary = ((1 - PEAK_SHARE) * power_law + PEAK_SHARE * peak) * smooth
    return mass, running_integral(primary, mass), running_integral(mass**RATIO_SLOPE * smooth, mass)


def _black_holes(shares: Array) -> Array:
    mass, primaries, secondaries = _hole_table()
    primary = np.interp(shares[0] * primaries[-1], primaries, mass)
    secondary = np.interp(shares[1] * np.interp(primary, mass, secondaries), secondaries, mass)
    return np.stack([primary, np.minimum(secondary, primary)])


class _Population(NamedTuple):
    """`masses` turns shares in [0, 1] into source-frame masses `(2, binary)`, heavier first."""

    masses: Callable[[Array], Array]
    mean_spin: float
    spin_spreads: tuple[float, float]  # of each component; those in the plane have no mean


_POPULATIONS = {
    "bns": _Population(_neutron_stars, 0.0, (0.02, 0.02)),
    "nsbh": _Population(_mixed, 0.0, (0.1, 0.02)),
    "bbh": _Population(_black_holes, 0.05, (0.15, 0.15)),
}
POPULATIONS = tuple(_POPULATIONS)


def source_masses(name: str, quantiles: Array) -> Array:
    """Source-frame masses in M☉ of one of POPULATIONS, `(2, binary)`, the heavier first.

    `quantiles`, `(2, binary)`, that are uniform in [0, 1] give the population's distribution.
    """
    return _POPULATIONS[name].masses(quantiles)


def in_plane_variances() -> Array:
    """The mean of |χ⊥|² for each of POPULATIONS and each body, `(population, 2)`."""
    return 2 * np.square([each.spin_spreads for each in _POPULATIONS.values()])


def gwtc_population(
    seed: int,
    rates: Mapping[str, float],
    cap: int | None,
    duration: float,
    band: tuple[float, float],
    wider: tuple[float, float] | None = None,
) -> Columns:
    """Draw the BNS, NSBH and BBH binaries that are in `band` (Hz) within `duration` s.

    `rates` are local, in Gpc⁻³ yr⁻¹, by the names in POPULATIONS. A `cap` keeps a fair sample of at
    most so many. Returns columns `(binary,)`, in the order of the mergers: the redshifted `mass_1`
    and `mass_2` in M☉, `luminosity_distance` in Mpc, `coalescence_time` in s, the five
    `isotropic_angles`, the aligned spins `chi_1` and `chi_2`, those in the plane from `chi_1x` to
    `chi_2y`, and `population`, an index into POPULATIONS.

    A `wider` band leaves those rows as they are. After them come the binaries that cross only the
    rest of it, from streams of their own, and thinned as the `cap` thinned the first.
    """
    columns, share = _sky(seed, rates, cap, duration, band, None)
    if wider is None:
        return columns
    thinned = {name: share * rate for name, rate in rates.items()}
    added, _ = _sky(seed, thinned, None, duration, wider, band)
    return {name: np.concatenate([columns[name], added[name]]) for name in columns}


def _sky(
    seed: int,
    rates: Mapping[str, float],
    cap: int | None,
    duration: float,
    band: tuple[float, float],
    without: tuple[float, float] | None,
) -> tuple[Columns, float]:
    """Those that cross `band` but not `without`, and the share of the sky that the `cap` keeps."""
    if min(np.inf if cap is None else cap, expected_count(rates, duration, band)) > MOST_BINARIES:
        raise InputError(
            "the gwtc population has over 1e7 binaries in the band; set foreground.count, lower "
            "foreground.bns_rate and the other rates, or raise "
            + ("the widest band's lower edge" if without else "correlation.band")
        )
    slices = [
        piece
        for name in POPULATIONS
        for piece in _draw(seed, name, rates[name], cap, duration, band, without)
    ]

    def joined(column: str) -> Array:
        return np.concatenate([piece.pop(column) for piece in slices])

    ranks, times = joined("rank"), joined("coalescence_time")
    kept = np.argsort(ranks)[:cap]
    share = ranks[kept].max(initial=0) if len(kept) == cap else 1.0
    kept = kept[np.argsort(times[kept])]
    columns = {column: joined(column)[kept] for column in list(slices[0])}
    return columns | {"coalescence_time": times[kept]}, share


def _draw(
    seed: int,
    name: str,
    rate: float,
    cap: int | None,
    duration: float,
    band: tuple[float, float],
    without: tuple[float, float] | None,
) -> list[Columns]:
    """One population, in slices, so that memory goes with the result.

    Mergers are a Poisson process along a `rank` from 0 to 1 that is independent of all else. So
    the lowest ranks of all populations are a fair sample of the sky.
    """
    stream = "wider population" if without else "population"
    population, rng = _POPULATIONS[name], generator(seed, stream, name)
    in_plane = generator(seed, stream, name, "spins in the plane")
    lightest = chirp_mass_and_eta(*population.masses(np.zeros((2, 1))))
    horizon = duration + np.nan_to_num(time_to_coalescence(*lightest, band[0])).item()
    expected = rate * mergers_per_year() * horizon / YEAR
    redshifts, distances, below = redshift_table()
    slices: list[Columns] = []
    reached, found = 0.0, 0
    while not slices or (reached < expected and (cap is None or found < cap)):
        arrivals = reached + np.cumsum(rng.exponential(size=_SLICE))
        redshift = np.interp(rng.random(_SLICE), below, redshifts)
        masses = population.masses(rng.random((2, _SLICE))) * (1 + redshift)
        spreads = np.reshape(population.spin_spreads, (2, 1))
        spins = _normal(rng.random((2, _SLICE)), population.mean_spin, spreads)
        merger = horizon * rng.random(_SLICE)
        columns = {
            "mass_1": masses[0],
            "mass_2": masses[1],
            "luminosity_distance": np.interp(redshift, redshifts, distances),
            **isotropic_angles(rng, _SLICE),
            "coalescence_time": merger,
            "chi_1": spins[0],
            "chi_2": spins[1],
            "population": np.full(_SLICE, POPULATIONS.index(name), np.int8),
            "rank": arrivals / max(expected, np.finfo(float).eps),
        }
        rows = np.flatnonzero(arrivals < expected)
        rows = rows[crosses_band(masses[:, rows], merger[rows], duration, band, without)]
        across = _normal(in_plane.random((len(rows), 4)).T, 0, spreads.repeat(2, axis=0))
        kept = {column: values[rows] for column, values in columns.items()}
        slices.append(kept | dict(zip(Precession.COLUMNS, across, strict=True)))
        reached, found = arrivals[-1], found + len(rows)
    return slices


def expected_count(rates: Mapping[str, float], duration: float, band: tuple[float, float]) -> float:
    """The mean number of binaries in `band` (Hz) within `duration` s, for local merger `rates`.

    It is Σ observed rate × (duration + mean time in the band): the mean size of `gwtc_population`
    without a cap. `rates` are in Gpc⁻³ yr⁻¹, by the names in POPULATIONS.
    """
    redshifts, _, below = redshift_table()
    # At leading order, the time between two frequencies falls as (1 + z)^(−5/3).
    shortening = np.trapezoid((1 + redshifts) ** (-5 / 3), below)
    shares = (np.arange(64) + 0.5) / 64
    grid = np.reshape(np.meshgrid(shares, shares), (2, -1))
    count = 0.0
    for name, population in _POPULATIONS.items():
        masses = chirp_mass_and_eta(*population.masses(grid))
        enters, leaves = np.nan_to_num(time_to_coalescence(*masses, np.reshape(band, (2, 1))))
        count += rates[name] * (duration + shortening * np.mean(enters - leaves))
    return count * mergers_per_year() / YEAR
