"""The TDI signal of a catalog as a labelled time series."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bbo_dask.api.inputs import catalog_columns
from bbo_dask.api.limits import check_waveform
from bbo_dask.config import Config, checked_config
from bbo_dask.errors import InputError
from bbo_dask.instrument.alignment import align
from bbo_dask.instrument.network import CHANNELS
from bbo_dask.io.catalogs.reading import read_catalog
from bbo_dask.signals.series import sample
from bbo_dask.sources.binaries import SourceParameters
from bbo_dask.variables import Variable, describe
from bbo_dask.variables.data import COORDINATES

_LATEST = 1e10  # s; beyond it, doubles no longer resolve the phase


def tdi_signal(catalog: Any, times: ArrayLike, config: Config | None = None) -> xr.DataArray:
    """The catalog's summed, untapered signal in each detector's A, E and T.

    Each binary fades out between 0.9 and 1 times the configured Nyquist frequency, and is zero
    from then on. No cluster is needed.

    Parameters
    ----------
    catalog
        Anything that `read_catalog` takes.
    times
        Seconds from the start, in any order: a number or a one-dimensional sequence.
    config
        Its `network`, `waveform` and `observation.sample_rate` apply; by default, the paper's.

    Returns
    -------
    `(detector, channel, time)`. BBO's channels are modified first-generation TDI, in fractional
    frequency. DECIGO's are in strain.

    Examples
    --------
    >>> import bbo_dask
    >>> short = bbo_dask.Config(observation={"duration": 1e3}, foreground={"count": 2})
    >>> catalog = bbo_dask.simulate(short).truth
    >>> bbo_dask.tdi_signal(catalog, [0.0, 0.5]).shape
    (4, 3, 2)
    """
    config = checked_config(config)
    try:
        values = np.array(times, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim > 1 or not (np.abs(values) < _LATEST).all():
        raise InputError(
            f"times should be a number or a flat list of them, in s and within ±{_LATEST:g}"
        )
    effects = config.signal_effects
    columns = catalog_columns(read_catalog(catalog, config), effects)
    parameters = SourceParameters.from_masses(**columns, effects=effects)
    check_waveform(parameters, values.min(initial=_LATEST))
    order = None if (np.diff(values) >= 0).all() else np.argsort(values)
    network, nyquist = config.network.build(), config.observation.sample_rate / 2
    series = sample(parameters, network, nyquist, values if order is None else values[order])
    align(network, network.detectors, series, inverse=True)
    if order is not None:
        series = series[..., np.argsort(order)]
    coordinates = {"detector": list(network.detectors), "channel": list(CHANNELS), "time": values}
    signal = xr.Dataset({"signal": (list(coordinates), series)}, coordinates)
    meaning = Variable("1", f"gravitational-wave signal, as {network.channel_unit}")
    return describe(signal, {"signal": meaning, **COORDINATES})["signal"]
