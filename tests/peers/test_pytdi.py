"""TDI of link streams against pytdi, which interpolates every sample with Lagrange polynomials."""

import numpy as np
import pytest
from pytdi import michelson

from bbo_dask.instrument.delays import KERNEL_REACH, history
from bbo_dask.instrument.network import LINKS, Network
from bbo_dask.instrument.orbits import constellation
from bbo_dask.instrument.streams import links_through_tdi
from bbo_dask.instrument.tdi import AET_FROM_MICHELSON

MICHELSONS = {
    "modified-first": (michelson.X1_ETA, michelson.Y1_ETA, michelson.Z1_ETA),
    "second": (michelson.X2_ETA, michelson.Y2_ETA, michelson.Z2_ETA),
}


@pytest.mark.parametrize("generation", MICHELSONS)
@pytest.mark.parametrize(
    ("network", "detector", "start", "count"),
    [(Network(), 0, 0.0, 17001), (Network(eccentricity=0.04), 3, 5e6, 4000)],
)
def test_channels_equal_pytdis(generation, network, detector, start, count):
    rate = 5.24288
    # Order 31 is good to rounding only up to about a quarter of the Nyquist frequency.
    spectra = np.fft.rfft(np.random.default_rng(0).standard_normal((6, count)))
    links = np.fft.irfft(spectra * (np.fft.rfftfreq(count, 1 / rate) < 0.6), count)
    ours = links_through_tdi(network, detector, links, rate, start=start, generation=generation)

    names = [f"{receiver}{sender}" for receiver, sender in LINKS]
    light_times = constellation(network, detector, start + np.arange(count) / rate).light_times
    delays = {f"d_{name}": row for name, row in zip(names, light_times, strict=True)}
    streams = {f"eta_{name}": row for name, row in zip(names, links, strict=True)}
    theirs = AET_FROM_MICHELSON @ [
        combination.build(delays, rate)(streams, order=31, unit="frequency")
        for combination in MICHELSONS[generation]
    ]

    valid = slice(history(network, 7, rate), -KERNEL_REACH)
    # The Doppler factors alone change the result by 1e-11; pytdi's carry a rounding of 1e-15 each.
    assert np.abs(ours - theirs)[:, valid].max() < 1e-13 * links.std()
