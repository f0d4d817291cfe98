"""The tasks of `fisher`: each batch's Fisher blocks as a Dataset, and the rows of the total."""

import numpy as np
import xarray as xr

from bbo_dask.arrays import Array, batches
from bbo_dask.execution.budget import Budget
from bbo_dask.execution.passes import Passes
from bbo_dask.forecast.covariance import Covariances, covariances, physical_tracks
from bbo_dask.forecast.total_fisher import cross_overlaps, total_errors
from bbo_dask.instrument.network import Network
from bbo_dask.signals import status
from bbo_dask.signals.fisher_factors import factor_snr, inverse, network_factor
from bbo_dask.signals.window import Window
from bbo_dask.sources.binaries import SourceParameters
from bbo_dask.variables import dataset
from bbo_dask.variables.fisher import TASK_VARIABLES, VARIABLES

BATCH = 200  # binaries in a task
_ROWS_PER_TASK = 10  # of the total matrix


def budget(size: int, duration: float) -> Budget:
    """The tasks and memory of `fisher`, for `size` binaries that are observed for `duration` s."""
    # A panel every 2e6 s, and a dozen as a binary nears coalescence.
    panels = min(size, BATCH) * (12 + duration / 2e6)
    return Budget(-(-size // BATCH), 250e6 + 4e4 * panels, 5e3 * size, "split the catalog")


def fisher_blocks(parameters: SourceParameters, network: Network, window: Window) -> xr.Dataset:
    """The SNR, Fisher matrix, errors and Fisher factor of each binary; all must be observed."""
    binaries = window.fit_coordinates(parameters)
    tracks = physical_tracks(parameters, binaries, network, window)
    if binaries.further is None:
        factor = network_factor(tracks, binaries.size, network, window)
        snr = factor_snr(binaries, factor)
    else:
        kept = list(tracks)
        factor = network_factor(kept, binaries.size, network, window)
        powers = [(each.panels, each.power(network, window).sum(axis=1)) for each in kept]
        snr = np.sqrt(sum(panels.sum_by_binary(own, binaries.size) for panels, own in powers))
    errors = covariances(parameters, binaries.reference_time, factor)
    return dataset(TASK_VARIABLES, snr=snr, **errors._asdict(), factor=factor)


def _unseen(size: int, dimension: int) -> xr.Dataset:
    errors = Covariances.unconstrained(size, dimension)
    factor = np.zeros_like(errors.fisher)
    return dataset(TASK_VARIABLES, snr=np.zeros(size), **errors._asdict(), factor=factor)


def catalog_errors(
    parameters: SourceParameters,
    network: Network,
    window: Window,
    passes: Passes | None,
    *,
    total: bool,
) -> xr.Dataset:
    """Every binary's row of fisher.nc. Without `passes` the tasks run here, and give no total."""
    parameters = parameters.without_lines_of("eccentricity")  # they add 6e² to the SNR²
    seen, states = status.visibility(parameters, window)
    blocks = _unseen(len(states), len(parameters.free()))

    def arguments(rows: Array) -> tuple[SourceParameters, Network, Window]:
        return parameters.take(rows), network, window

    groups = [seen[batch] for batch in batches(len(seen), BATCH)]
    for rows, share in (
        passes.over("fisher", "Fisher matrices", fisher_blocks, groups, arguments)
        if passes
        else ((rows, fisher_blocks(*arguments(rows))) for rows in groups)
    ):
        for name, values in share.items():
            blocks[name].data[rows] = values.data
    inverted = blocks["digits"].to_numpy() > 0
    states[(states == status.OK) & ~inverted] = status.UNCONSTRAINED

    result = blocks.drop_vars("factor").assign(dataset(VARIABLES, status=states.astype(str)))
    if total and passes:
        factor = blocks["factor"].to_numpy()
        result = result.assign(_total(passes, parameters, factor, inverted, network, window))
    return result


def overlap_rows(
    parameters: SourceParameters, factor: Array, network: Network, window: Window, rows: range
) -> xr.Dataset:
    """The `cross_overlaps` of the binaries in `rows` with all earlier ones."""
    earlier = parameters.take(slice(rows.stop))
    tracks = list(physical_tracks(earlier, window.fit_coordinates(earlier), network, window))
    return dataset(TASK_VARIABLES, overlaps=cross_overlaps(tracks, inverse(factor), network, rows))


def _total(
    passes: Passes,
    parameters: SourceParameters,
    factor: Array,
    inverted: Array,
    network: Network,
    window: Window,
) -> xr.Dataset:
    (size, dimension, _), used = factor.shape, np.flatnonzero(inverted)
    parameters, factor = parameters.take(used), factor[used]
    overlaps = np.zeros((len(used), dimension) * 2)
    for rows, share in passes.over(
        "cross-overlaps",
        "Total Fisher matrix",
        overlap_rows,
        [range(len(used))[batch] for batch in batches(len(used), _ROWS_PER_TASK)],
        lambda rows: (parameters, factor, network, window, rows),
    ):
        overlaps[rows.start : rows.stop] = share["overlaps"].data

    matrix, sigma = np.zeros((size, dimension) * 2), np.full((size, dimension), np.inf)
    matrix[np.ix_(*(used, np.arange(dimension)) * 2)], sigma[used], lost = total_errors(
        parameters, window.fit_coordinates(parameters).reference_time, factor, overlaps
    )
    total = dataset(VARIABLES, total_fisher=matrix, total_sigma=sigma, information_lost=lost)
    return total.assign_coords(binary_2=np.arange(size))
