"""Drawn populations of neutron-star binaries, as the columns of a catalog."""

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.constants import YEAR
from bbo_dask.errors import InputError
from bbo_dask.sources.cosmology import redshift_table
from bbo_dask.sources.waveform import chirp_mass_and_eta, time_to_coalescence

Columns = dict[str, Array]

MEAN_MASS, MASS_SPREAD = 1.4, 0.07  # M☉, in the source's frame
MOST_BINARIES = 10_000_000


def neutron_star_masses(rng: np.random.Generator, count: int) -> Array:
    """Draw source-frame masses of 1.4 ± 0.07 M☉ (normal), `(2, count)`, the heavier first."""
    return -np.sort(-rng.normal(MEAN_MASS, MASS_SPREAD, (2, count)), axis=0)


def isotropic_angles(rng: np.random.Generator, count: int) -> Columns:
    """Draw isotropic sky positions and orientations, and uniform phases; each `(count,)`, in rad.

    The keys are `ecliptic_latitude`, `ecliptic_longitude`, `psi`, `iota` and `phase`.
    """
    return {
        "ecliptic_latitude": np.arcsin(rng.uniform(-1, 1, count)),
        "ecliptic_longitude": rng.uniform(0, 2 * np.pi, count),
        "psi": rng.uniform(0, np.pi, count),
        "iota": np.arccos(rng.uniform(-1, 1, count)),
        "phase": rng.uniform(0, 2 * np.pi, count),
    }


def crosses_band(
    masses: Array,
    merger: Array,
    duration: float,
    band: tuple[float, float],
    without: tuple[float, float] | None = None,
) -> Array:
    """A mask of the binaries whose GW frequency is in `band` (Hz) between t = 0 and `duration` s.

    `masses`, `(2, binary)`, are redshifted and in M☉. `merger` has the coalescence times in s.
    Those that also cross the band `without` are left out.
    """
    edges = np.reshape(band, (2, 1))
    enters, leaves = merger - time_to_coalescence(*chirp_mass_and_eta(*masses), edges)
    # A NaN is an edge past the inspiral's end: the binary merges inside the band.
    crosses = (enters < duration) & ~(leaves <= 0)
    return crosses & ~crosses_band(masses, merger, duration, without) if without else crosses


def cosmological_population(
    rng: np.random.Generator,
    merger_rate: float,
    cap: int | None,
    duration: float,
    band: tuple[float, float],
    wider: tuple[float, float] | None = None,
) -> Columns:
    """Draw the neutron-star binaries that are in `band` (Hz) at some time within `duration` s.

    Mergers are a Poisson process, of which `merger_rate` reach us each year. A `cap` keeps a fair
    sample of at most so many. Candidates are drawn in slices, so memory goes with the result.

    Returns columns `(binary,)`, in the order of the mergers: the redshifted `mass_1` and `mass_2`
    in M☉, `luminosity_distance` in Mpc, `coalescence_time` in s, and the five `isotropic_angles`.

    A `wider` band leaves those rows as they are. After them come the binaries that cross only the
    rest of it, from a stream of their own, and thinned as the `cap` thinned the first.
    """
    columns, share = _neutron_stars(rng, merger_rate, cap, duration, band, None)
    if wider is None:
        return columns
    added, _ = _neutron_stars(rng.spawn(1)[0], share * merger_rate, None, duration, wider, band)
    return {name: np.concatenate([columns[name], added[name]]) for name in columns}


def _neutron_stars(
    rng: np.random.Generator,
    merger_rate: float,
    cap: int | None,
    duration: float,
    band: tuple[float, float],
    without: tuple[float, float] | None,
) -> tuple[Columns, float]:
    """Those that cross `band` but not `without`, and the share of the sky that the `cap` keeps."""
    lightest = np.array(MEAN_MASS - 6 * MASS_SPREAD)
    horizon = duration + time_to_coalescence(*chirp_mass_and_eta(lightest, lightest), band[0])
    left = mergers = int(rng.poisson(merger_rate * float(horizon) / YEAR))
    redshifts, distances, below = redshift_table()
    kept = [np.empty((4, 0))]
    found, share = 0, 1.0
    while left and (cap is None or found < cap):
        count = min(left, 50_000)
        redshift = np.interp(rng.uniform(size=count), below, redshifts)
        masses = neutron_star_masses(rng, count) * (1 + redshift)
        merger = rng.uniform(0, horizon, count)
        seen = np.flatnonzero(crosses_band(masses, merger, duration, band, without))
        distance = np.interp(redshift, redshifts, distances)
        kept.append(np.stack([*masses, distance, merger])[:, seen])
        if cap is not None and found + len(seen) >= cap:
            share = (mergers - left + seen[cap - found - 1] + 1) / mergers
        left, found = left - count, found + len(seen)
        if cap is None and found > MOST_BINARIES:
            raise InputError(
                "the cosmological population has over 1e7 binaries in the band; set "
                "foreground.count, lower foreground.merger_rate or raise "
                + ("the widest band's lower edge" if without else "correlation.band")
            )
    table = np.concatenate(kept, axis=1)[:, :cap]
    table = table[:, np.argsort(table[3])]
    names = ("mass_1", "mass_2", "luminosity_distance", "coalescence_time")
    return {**dict(zip(names, table, strict=True)), **isotropic_angles(rng, table.shape[1])}, share
