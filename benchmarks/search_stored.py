"""The cost and the completeness of `simulate`, `search` and `analyze`, on one core.

Long data go this way, since their analysis can then use tracks. Each step is kept in the folder,
so the script resumes. Example:
`python benchmarks/search_stored.py results/long observation.duration=2e6 foreground.count=50`
"""

import argparse
import resource
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from distributed import Client

import bbo_dask
from bbo_dask.api.inputs import Inputs, catalog_columns, observation_window
from bbo_dask.signals.tracks import tracks_by_site
from bbo_dask.sources.binaries import SourceParameters

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("settings", nargs="*", metavar="SECTION.KEY=VALUE")
options = parser.parse_args()
config, data = bbo_dask.load_config(None, options.settings), options.folder / "data"


def timed(function: Callable[..., Any], *arguments: Any, out: Path) -> Any:
    start = time.process_time()
    result = function(*arguments, config, client, out=out)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{function.__name__}: {time.process_time() - start:.0f} CPU s, {peak:.1f} GB so far")
    return result


def score(truth: xr.Dataset, found: xr.Dataset) -> str:
    """A candidate is a binary if both have the same frequency and chirp mass, within 5σ."""
    effects = config.signal_effects
    true, own = (
        SourceParameters.from_masses(**catalog_columns(each, effects), effects=effects).main_line()
        for each in (truth, found)
    )
    is_found = np.zeros(len(true.phase), dtype=bool)
    for row, candidate in found.to_pandas().iterrows():
        alive = np.flatnonzero(true.coalescence_time > candidate["middle_time"])
        frequency, _ = true.take(alive).chirp(candidate["middle_time"]).frequency_and_drift()
        misses = (
            (frequency - candidate["middle_frequency"]) / candidate["sigma_middle_frequency"],
            (true.chirp_mass[alive] - own.chirp_mass[row]) / candidate["sigma_chirp_mass"],
        )
        is_found[alive[np.abs(misses).max(axis=0) < 5]] = True

    network, window = Inputs.read(config).network, observation_window(config)
    (low, high), power = config.correlation.band, np.zeros(len(is_found))
    for track in tracks_by_site(
        window.fit_coordinates(true), network, window, network.sensitive_channels
    ):
        inside = (track.signal.frequency > low) & (track.signal.frequency < high)
        shares = (track.power(network, window) * inside).sum(axis=1)
        power += track.panels.sum_by_binary(shares, len(power))
    return (
        f"{is_found.sum()} of {len(power)} found, with {power[is_found].sum() / power.sum():.2%} "
        f"of the SNR² in the band; {len(own.phase) - is_found.sum()} other candidates; the "
        f"loudest missed has SNR {power[~is_found].max(initial=0) ** 0.5:.1f} in the band"
    )


loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
with Client(processes=False, n_workers=1, threads_per_worker=1, **loopback) as client:
    truth = timed(bbo_dask.simulate, out=data).truth
    found = timed(bbo_dask.search, data, out=options.folder / "search")
    print(score(truth, found), flush=True)
    result = timed(bbo_dask.analyze, data, found, out=options.folder / "analysis")
pull = (result["omega_hat"] - config.background.omega) / result["omega_sigma"]
print(f"(omega_hat − Ω)/σ = {float(pull):.2f}")
