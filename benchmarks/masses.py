"""CPU time of a whole run of black holes, against one of as many neutron stars.

python benchmarks/masses.py [DURATION [COUNT [METHOD]]]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from distributed import Client

import bbo_dask
from bbo_dask.execution.clients import connect
from bbo_dask.sources.population import cosmological_population


def clock(client: Client) -> float:
    """The CPU time of the driver and the workers."""
    return time.process_time() + sum(client.run(time.process_time).values())


def seconds(client: Client, sky: pd.DataFrame, duration: float, method: str) -> float:
    config = bbo_dask.Config(
        observation={"duration": duration, "taper": 0},
        foreground={"catalog": sky, "snr_threshold": 8},
        fit={"method": method},
        projection={"representation": "tracks"},
    )
    start = clock(client)
    bbo_dask.run(config, client)
    return clock(client) - start


def main(duration: str = "1e7", count: str = "10000", method: str = "refined") -> None:
    rng, stop, size = np.random.default_rng(0), float(duration), int(count)
    stars = pd.DataFrame(cosmological_population(rng, 1e6, size, stop, (0.2, 0.5)))
    # Black holes are in the band only for hours, so all of them merge within the observation.
    holes = stars.assign(
        mass_1=25 * stars["mass_1"],
        mass_2=20 * stars["mass_2"],
        coalescence_time=rng.uniform(0.01 * stop, stop, size),
    )
    with connect(workers=1) as client:
        seconds(client, stars[:10], 1e5, method)  # loads the kernels
        light, heavy = (seconds(client, sky, stop, method) for sky in (stars, holes))
    print(f"Neutron stars {light:.1f} s, black holes {heavy:.1f} s: a ratio of {heavy / light:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main(*sys.argv[1:])
