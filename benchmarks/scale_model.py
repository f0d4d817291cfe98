"""A scale model of a `gwtc` workflow: as crowded as the real one, with far fewer binaries.

python benchmarks/scale_model.py workflows/sky.toml 10 [SECTION.KEY=VALUE ...] [--memory 1.5e9]

A binary's time in the band falls as its chirp mass to the power −5/3. With masses s^(3/5) times
larger, and T and the chunks s times shorter, the same mergers per second fill each part of time and
frequency as before, and distances keep the SNRs. So the solvers take about as many passes, with s
times fewer binaries. The tracks are shorter too, so passes count for less than in the real run.
"""

import argparse
import resource
import time
import warnings
from unittest.mock import patch

import pandas as pd
from distributed import Worker, get_task_stream
from gauges import measured
from mission import task_costs

import bbo_dask
from bbo_dask.api.run import preview_run
from bbo_dask.execution.clients import connect
from bbo_dask.execution.placement import Placement
from bbo_dask.sources.gwtc import gwtc_population

HEAVIEST = 500  # M☉; such a binary crosses the band in minutes, and heavier ones would merge in it
SHOWN = ["omega_hat", "omega_sigma", "omega_residual", "power_kept", "n_selected"]
SHOWN += ["fit_iterations", "projection_iterations"]


def scaled(config: bbo_dask.Config, factor: float) -> bbo_dask.Config:
    duration, (low, high) = config.observation.duration, config.correlation.band
    main = (low / 2, 2 * high) if config.waveform.harmonics else (low, high)
    rates = {name: rate / factor for name, rate in config.foreground.local_rates.items()}
    sky = pd.DataFrame(gwtc_population(config.seed, rates, None, duration, main))
    heavier = (HEAVIEST / (sky["mass_1"] + sky["mass_2"])).clip(1, factor**0.6)
    for name, power in [("mass_1", 1), ("mass_2", 1), ("luminosity_distance", 5 / 6)]:
        sky[name] *= heavier**power
    sky["coalescence_time"] /= factor
    sky["eccentricity"] = config.foreground.eccentricity
    return config.updated(
        {
            "foreground.catalog": sky.drop(columns="population"),
            "foreground.population": bbo_dask.Config().foreground.population,
            "observation.duration": duration / factor,
            "projection.chunk_duration": config.projection.chunk_duration / factor,
        }
    )


def worker_usage(dask_worker: Worker) -> tuple[float, float]:
    """Its CPU seconds, and the GB that it has written to disk."""
    usage, metrics = resource.getrusage(resource.RUSAGE_SELF), dask_worker.data.cumulative_metrics
    return usage.ru_utime + usage.ru_stime, metrics["disk-write", "bytes"] / 1e9


def run(config: bbo_dask.Config) -> tuple[dict, float]:
    """Print the result and its costs on one worker; return it with the CPU time."""
    with measured(own_memory=False) as usage, connect(workers=1) as client:
        driver = time.process_time()
        with get_task_stream(client) as stream:
            result = bbo_dask.run(config, client)
        driver = time.process_time() - driver
        ((seconds, written),) = client.run(worker_usage).values()
    numbers = {name: result[name].item() for name in SHOWN}
    print(task_costs(stream.data).nlargest(10, "sum").round(1), numbers, sep="\n")
    print(f"Worker: {seconds:.0f} s of CPU, {usage.gigabytes:.2f} GB, {written:.1f} GB written")
    print(f"Driver: {driver:.0f} s of CPU\n", flush=True)
    return numbers, seconds + driver


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    parser.add_argument("factor", type=float)
    parser.add_argument("settings", nargs="*")
    parser.add_argument("--memory", type=float, help="repeat on a worker with so many bytes")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # about a catalog that the user did not write
    config = scaled(bbo_dask.load_config(options.config, options.settings), options.factor)
    print(preview_run(Placement(workers=1), config))
    numbers, seconds = run(config)
    if options.memory:
        with patch("bbo_dask.execution.local_size.MEMORY_LIMIT", int(options.memory)):
            repeated, longer = run(config)
        print(f"The smaller worker takes {longer / seconds:.2f} times the CPU time")
        print(f"The results are {'identical' if repeated == numbers else 'DIFFERENT'}")


if __name__ == "__main__":
    main()
