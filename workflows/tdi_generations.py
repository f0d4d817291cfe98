"""Which generation of TDI does BBO need? Run `python workflows/tdi_generations.py`.

Simulates each case with and without laser noise. The difference is the laser residual, whose power
is divided by the test-mass and shot noise's and averaged over the band.
"""

from dataclasses import replace

import numpy as np
from scipy.signal import welch

from bbo_dask.instrument.network import Network
from bbo_dask.instrument.noise import channel_psd
from bbo_dask.instrument.streams import generation_transfer, simulate_channels
from bbo_dask.instrument.tdi import Generation
from bbo_dask.seeding import generator

NETWORK = Network()
LASER = 30.0  # Hz/√Hz
BAND = (0.2, 0.5)  # Hz
ALLOWANCE = 0.01  # the share that the laser may add to the noise power of A or E
MONTHS = (0, 1, 2, 3)  # the arms' rates repeat every half year
SAMPLE_RATE, SAMPLE_COUNT = 5.24288, 2**17


def residual(generation: Generation, month: int) -> np.ndarray:
    """Laser over secondary noise power in A, E and T of detector 0, `month`s into the mission."""
    phases = tuple(phase + 2 * np.pi * month / 12 for phase in NETWORK.orbit_phases)
    network = replace(NETWORK, orbit_phases=phases)
    quiet, loud = (
        simulate_channels(
            network, 0, SAMPLE_COUNT, SAMPLE_RATE, generator(0), laser=laser, generation=generation
        )
        for laser in (0.0, LASER)
    )
    frequencies, psd = welch(loud - quiet, SAMPLE_RATE, nperseg=4096)
    inside = (frequencies >= BAND[0]) & (frequencies <= BAND[1])
    transfer = generation_transfer(network, generation, frequencies[inside])
    secondary = channel_psd(network, frequencies[inside]) * np.abs(transfer) ** 2
    return (psd[:, inside] / secondary).mean(axis=1)


def main() -> None:
    print(
        f"Laser residual over secondary noise, in power: {LASER:g} Hz/√Hz, {BAND[0]}–{BAND[1]} Hz"
    )
    generations: tuple[Generation, ...] = ("modified-first", "second")
    for generation in generations:
        ratios = np.array([residual(generation, month) for month in MONTHS])
        print(f"\n{generation:<16}{'A':>10}{'E':>10}{'T':>10}")
        for month, row in zip(MONTHS, ratios, strict=True):
            print(f"  month {month:<8}" + "".join(f"{ratio:10.2g}" for ratio in row))
        tolerated = LASER * np.sqrt(ALLOWANCE / ratios[:, :2].max())
        print(f"  adds {ALLOWANCE:.0%} to the noise power of A or E at {tolerated:.3g} Hz/√Hz")


if __name__ == "__main__":
    main()
