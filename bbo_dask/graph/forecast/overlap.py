"""γ as a graph: one task per batch of sky directions, then a reduction."""

import math
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.delayed import Delayed, delayed

from bbo_dask.arrays import Array
from bbo_dask.config import Config
from bbo_dask.errors import InputError
from bbo_dask.instrument.alignment import aligned_overlap
from bbo_dask.instrument.impulse import SkySums, impulse_overlap, random_directions
from bbo_dask.instrument.network import CHANNELS, Channels, Network
from bbo_dask.instrument.overlap import quadrature_overlap, ring_count
from bbo_dask.instrument.overlap_curves import PairOverlap, leading_power, table_frequencies
from bbo_dask.seeding import generator
from bbo_dask.variables import dataset
from bbo_dask.variables.overlap import VARIABLES

# The cost of a table grows as the cube of fL/c. At this limit it takes core-minutes.
MAX_WAVELENGTHS_PER_ARM = 50

_EVALUATIONS_PER_TASK = 250_000
_DIRECTIONS_PER_TASK = 25
_FAN_IN = 8


def resolvable_network(config: Config, high: float) -> Network:
    """The configured network. Raises `InputError` unless its γ can be computed up to `high` Hz."""
    network = config.network.build()
    network.require_pair()
    limit = MAX_WAVELENGTHS_PER_ARM / network.light_time
    if high > limit:
        raise InputError(
            f"γ is needed at {high:g} Hz, but arms of {network.arm_length:g} m are resolved only "
            f"to {limit:.4g} Hz ({MAX_WAVELENGTHS_PER_ARM} wavelengths per arm); lower the "
            "frequency (correlation.band, observation.sample_rate) or network.arm_length"
        )
    return network


def labelled(frequencies: Array, detectors: tuple[int, ...], **arrays: Any) -> xr.Dataset:
    """A Dataset of `arrays`, each `(channel_1, channel_2, frequency)` over the `detectors`."""
    names = list(Channels(detectors, len(CHANNELS)).names)
    return dataset(VARIABLES, channel_1=names, channel_2=names, frequency=frequencies, **arrays)


def _quadrature_sample(network: Network, frequencies: Array, batch: int, count: int) -> xr.Dataset:
    gamma = quadrature_overlap(network, frequencies, batch, count)
    return labelled(frequencies, network.pair, gamma=gamma)


def _impulse_sample(
    network: Network, frequencies: Array, directions: Array, detectors: tuple[int, ...]
) -> xr.Dataset:
    sums = impulse_overlap(network, frequencies, directions, detectors)
    return labelled(frequencies, detectors, **sums._asdict())


def _add(*parts: xr.Dataset) -> xr.Dataset:
    sums = {name: np.sum([part[name].data for part in parts], axis=0) for name in parts[0]}
    return parts[0].copy(data=sums)


def _total(parts: list[Delayed], token: str) -> Delayed:
    """The sum of `parts`, by a fixed tree, so that rounding does not depend on the scheduling."""
    level = 0
    while len(parts) > 1:
        parts = [
            delayed(_add)(
                *parts[start : start + _FAN_IN],
                dask_key_name=(f"overlap-sum-{token}", level, start),
            )
            for start in range(0, len(parts), _FAN_IN)
        ]
        level += 1
    return parts[0]


def _quadrature(network: Network, frequencies: Array) -> Delayed:
    evaluations = 2 * np.sum(ring_count(network, frequencies) ** 2)
    batches = max(2, math.ceil(evaluations / _EVALUATIONS_PER_TASK))
    token = tokenize(repr(network), frequencies)
    parts = [
        delayed(_quadrature_sample)(
            network, frequencies, batch, batches, dask_key_name=(f"overlap-sky-{token}", batch)
        )
        for batch in range(batches)
    ]
    return _total(parts, token)


def _impulses(config: Config, frequencies: Array, detectors: tuple[int, ...]) -> Delayed:
    network = config.network.build()
    count = config.overlap.directions
    directions = random_directions(generator(config.seed, "overlap"), count)
    token = tokenize(repr(network), frequencies, directions, detectors)
    batches = np.array_split(directions, math.ceil(count / _DIRECTIONS_PER_TASK), axis=1)
    parts = [
        delayed(_impulse_sample)(
            network,
            frequencies,
            batch,
            detectors,
            dask_key_name=(f"overlap-impulse-{token}", index),
        )
        for index, batch in enumerate(batches)
    ]
    return _total(parts, token)


def _sky_sums(total: xr.Dataset) -> SkySums:
    return SkySums(int(total["directions"]), total["total"].data, total["squares"].data)


def _gamma(total: xr.Dataset) -> Array:
    return total["gamma"].to_numpy() if "gamma" in total else _sky_sums(total).mean


def impulse_sums(config: Config, frequencies: Array, detectors: tuple[int, ...]) -> Delayed:
    """The `SkySums` of the impulse method. All calls with one seed see the same directions."""
    total = _impulses(config, frequencies, detectors)
    return delayed(_sky_sums)(total, dask_key_name=f"overlap-sums-{tokenize(total.key)}")


def overlap_matrix(config: Config, frequencies: Array) -> Delayed:
    """γ of the physical channels by the configured method, `(6, 6, frequency)`."""
    network = config.network.build()
    if config.overlap.method == "quadrature":
        total = _quadrature(network, frequencies)
    else:
        total = _impulses(config, frequencies, network.pair)
    return delayed(_gamma)(total, dask_key_name=f"overlap-mean-{tokenize(total.key)}")


def _table(network: Network, frequencies: Array, gamma: Array) -> PairOverlap:
    return PairOverlap(frequencies, aligned_overlap(network, gamma), leading_power(network))


def overlap_table(config: Config, low: float, high: float) -> Delayed:
    """A `PairOverlap` of the aligned channels that holds on [low, high] Hz."""
    network = resolvable_network(config, high)
    frequencies = table_frequencies(network, low, high)
    gamma = overlap_matrix(config, frequencies)
    key = f"overlap-table-{tokenize(gamma.key)}"
    return delayed(_table)(network, frequencies, gamma, dask_key_name=key)


def band_overlap(config: Config, band: tuple[float, float] | None = None) -> PairOverlap:
    """γ in a `band` in Hz, by default the correlated one, by quadrature in this process."""
    quick = config.without_tables().updated({"overlap.method": "quadrature"})
    return overlap_table(quick, *(band or config.correlation.band)).compute(scheduler="synchronous")
