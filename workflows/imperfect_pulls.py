"""Pulls of `analyze` on simulated data that hold gaps, glitches, lines, drift and binaries.

python workflows/imperfect_pulls.py REALIZATIONS FILE.csv [SECTION.KEY=VALUE ...]

Seeds alternate between Ω = 0 and 1e-13. Each adds a row to the file, from which a later call goes
on. The best possible σ is that of weights that know the true gaps and levels, and need no ramp,
taper, gate, notch or projection.

The control is a plain correlation of the same noise and background, with no binaries, glitches or
lines, and with the true gaps and levels as its weights. Ω̂ less the control scatters far less than
Ω̂, so it tells a bias of the analysis from a fluctuation of the draws.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal.windows import tukey

from bbo_dask import Config, load_config, simulate
from bbo_dask.analysis.data.weights import merged, outside
from bbo_dask.analysis.estimate.correlation import FLAT, Correlator
from bbo_dask.api.analyze import analysis_wiring
from bbo_dask.api.inputs import Inputs, catalog_columns
from bbo_dask.api.observed import Observed
from bbo_dask.api.planning import experiment
from bbo_dask.graph.forecast.overlap import band_overlap
from bbo_dask.graph.runners import Eager
from bbo_dask.instrument.noise import channel_psd
from bbo_dask.io.catalogs.reading import read_catalog

OMEGAS = 0.0, 1e-13
SETTINGS = [
    "observation.duration=2e4",
    "observation.sample_rate=1.3",
    "foreground.count=24",
    "artefacts.gap_duration=600",
    "artefacts.gap_interval=9000",
    "artefacts.glitch_rate=8",
    "artefacts.line_count=2",
    "artefacts.drift_depth=0.3",
    "artefacts.drift_time_scale=2000",
]
PLAIN = {
    "foreground.count": 0,
    "artefacts.gap_duration": 0,
    "artefacts.gap_interval": Config().artefacts.gap_interval,
    "artefacts.glitch_rate": 0,
    "artefacts.line_count": 0,
}


def known_truth(config: Config) -> dict[str, float]:
    """The control's Ω̂, and the best possible σ.

    σ⁻² = 2 Σ_pairs ∫∫ c²/(P₀P₁ + c²Ω²) df dt, for the cross-spectrum c of Ω = 1.
    """
    plain = config.updated(PLAIN)
    data, drawn = simulate(plain).data, experiment(Inputs.read(plain)).injection.realization(0)
    artefacts = experiment(Inputs.read(config.updated({"foreground.count": 0}))).injection.artefacts
    times, omega, band = data["time"].to_numpy(), config.background.omega, config.correlation.band
    both = outside(merged(np.vstack([artefacts.gaps(drawn, d) for d in (0, 1)])), times)
    levels = np.exp([2 * artefacts.log_amplitude(drawn, d)(times) for d in (0, 1)])

    network, step = config.network.build(), times[1] - times[0]
    correlator = Correlator(network, band_overlap(config), FLAT, band)
    f = np.fft.rfftfreq(len(times), step)
    inside = (f >= band[0]) & (f < band[1])
    auto, cross = (each[..., :2, :] / FLAT.omega for each in correlator.over_noise(FLAT, f[inside]))

    few = np.linspace(0, inside.sum() - 1, 101).astype(int)
    powers = levels[:, ::10, None, None] + omega * auto[:, None][..., few]
    density = cross[:, few] ** 2 / (powers.prod(axis=0) + (omega * cross[:, few]) ** 2)
    rate = np.trapezoid(density.sum(axis=1), f[inside][few]) * both[::10]
    best_sigma = float(2 * np.trapezoid(rate, times[::10])) ** -0.5

    # Each detector takes the root of the filter c/S, and the pair's product is summed over time.
    root, taper = np.zeros((2, len(f))), tukey(len(times), config.observation.taper)
    root[:, inside] = np.sqrt(cross / channel_psd(network, f[inside])[:2])
    pair = np.fft.irfft(np.fft.rfft(data["tdi"].to_numpy()[:2, :2] * taper) * root, len(times))
    background = omega * np.average(auto.mean(axis=0), weights=cross**2)
    weight = both / (levels + background).prod(axis=0)
    mean_product = np.average(pair.prod(axis=0).sum(axis=0), weights=weight)
    unit = np.sum(cross**2) * f[1] * np.average(taper**2, weights=weight)
    return {"best_sigma": best_sigma, "control": mean_product / unit}


def realization(config: Config) -> dict[str, float]:
    data, truth = simulate(config)
    observed = Observed.open(data, config.updated({"fit.method": "refined"}))
    catalog = catalog_columns(read_catalog(truth, observed.config), config.catalog_effects)
    inputs = observed.inputs(catalog)
    with Eager() as runner:
        result = analysis_wiring(observed, inputs, observed.plan(inputs), runner)
    sizes = {name: result[name].sizes if name in result else {} for name in ("glitches", "lines")}
    return {
        "seed": config.seed,
        "omega": config.background.omega,
        **{name: result[name].item() for name in ("omega_hat", "omega_sigma", "duty_cycle")},
        **known_truth(config),
        "glitches": sizes["glitches"].get("glitch", 0),
        "lines": sizes["lines"].get("line", 0),
        "excess_snr": result["excess_snr"].item(),
        "failed_checks": " ".join(result["checks"]["check"][result["checks"]["failed"]].values),
    }


def main() -> None:
    count, path = int(sys.argv[1]), Path(sys.argv[2])
    config = load_config(None, SETTINGS + sys.argv[3:])
    for seed in range(len(pd.read_csv(path)) if path.exists() else 0, count):
        row = realization(config.updated({"seed": seed, "background.omega": OMEGAS[seed % 2]}))
        pd.DataFrame([row]).to_csv(path, mode="a", header=not path.exists(), index=False)
    for omega, rows in pd.read_csv(path).groupby("omega"):
        pulls, size = (rows["omega_hat"] - omega) / rows["omega_sigma"], len(rows)
        paired = (rows["omega_hat"] - rows["control"]) / rows["omega_sigma"]
        print(
            f"Ω = {omega:g}, {size} realisations: mean {pulls.mean():.3f} ± {pulls.sem():.3f}, "
            f"width {pulls.std():.3f} ± {pulls.std() / (2 * size) ** 0.5:.3f}, "
            f"mean less the control {paired.mean():.3f} ± {paired.sem():.3f}, "
            f"σ/best {(rows['omega_sigma'] / rows['best_sigma']).mean():.3f}, "
            f"duty cycle {rows['duty_cycle'].mean():.3f}, "
            f"{rows['failed_checks'].count()} with a failed check"
        )


if __name__ == "__main__":
    main()
