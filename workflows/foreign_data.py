"""The paper's sky in data that `simulate` did not make, analysed blind and with the true binaries.

The signals are `tdi_signal`'s, sample by sample, and the noise is drawn here. The data have another
sample rate, start late in the orbit and carry no attributes.
"""

import argparse

import numpy as np
import xarray as xr

import bbo_dask
from bbo_dask.execution.clients import connect
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.noise import channel_psd

DURATION, START = 1e5, 3e6


def recording(truth: xr.Dataset, rate: float, rng: np.random.Generator) -> xr.Dataset:
    count = round(DURATION * rate)
    frequencies = np.fft.rfftfreq(2 * count, 1 / rate)[1:]
    spectrum = rng.normal(size=(4, 3, 2 * count)).view(complex)
    spectrum *= np.sqrt(channel_psd(Network(), frequencies) * count * rate / 2)
    # Half of a longer series, so that it is not periodic.
    noise = np.fft.irfft(np.pad(spectrum, [(0, 0), (0, 0), (1, 0)]))[..., :count]
    fading = bbo_dask.Config(observation={"sample_rate": rate})
    signal = bbo_dask.tdi_signal(truth, START + np.arange(count) / rate, fading)
    return xr.Dataset({"tdi": signal + noise}).drop_attrs()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rates", type=float, nargs="+", default=[1.3], help="in Hz")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()

    print("rate  projected, known  projected, blind  candidates  (blind − known)/σ")
    with connect(workers=options.workers) as client:
        for seed, rate in enumerate(options.rates):
            sky = bbo_dask.Config(seed=seed, noise={"method": "spectrum"})
            truth = bbo_dask.simulate(sky, client).truth
            truth["coalescence_time"] = truth["coalescence_time"] + START
            data = recording(truth, rate, np.random.default_rng(seed))
            blind, known = (bbo_dask.analyze(data, each, client=client) for each in (None, truth))
            gap = float((blind["omega_hat"] - known["omega_hat"]) / known["omega_sigma"])
            counts = int(known["n_selected"]), int(blind["n_selected"]), int(blind["n_candidates"])
            print(
                f"{rate:4}  {counts[0]:16}  {counts[1]:16}  {counts[2]:10}  {gap:+.2g}", flush=True
            )


if __name__ == "__main__":
    main()
