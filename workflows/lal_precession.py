"""Write the reference for precession from LAL's SpinTaylorT4. It needs lalsuite.

python workflows/lal_precession.py > tests/data/precession.csv

Each row has the circular polarisations h₊ ± i h× of the quadrupole at one time after 0.2 Hz, both
turned so that the first is real. `phase` is the first one's, less the GW phase of the same binary
without its spins in the plane. The line of sight lies in the x–z plane at ι = 1. The times are
random, up to where the binary reaches 0.5 Hz.
"""

import lal
import lalsimulation
import numpy as np

STEP, IOTA, SAMPLES = 10.0, 1.0, 32
CASES = [  # the masses, and each spin's x, y and z
    (35, 12, 0.4, 0, 0, 0, 0, 0),
    (35, 12, 0.4, 0, 0.3, 0, 0.5, -0.2),
    (35, 30, 0.15, 0.1, 0.1, -0.1, 0.2, -0.1),
    (35, 33, 0.15, 0.1, 0.1, -0.1, 0.2, -0.1),
    (35, 34.5, 0.15, 0.1, 0.1, -0.1, 0.2, -0.1),
    (30, 30, 0.4, 0, 0.3, 0, 0.5, -0.2),
    (30, 4, 0.6, 0, 0.1, 0, 0, 0),
]


def orbit(mass_1: float, mass_2: float, *spins: float) -> tuple[np.ndarray, np.ndarray]:
    """The orbital phase, and e₁ − i e₂ for the axes of the orbit's plane, `(xyz, time)`."""
    masses, axes = (mass_1 * lal.MSUN_SI, mass_2 * lal.MSUN_SI), (0, 0, 1, 1, 0, 0)
    # No tides, black holes' quadrupoles, all spin orders and the 3.5PN phase.
    options = 0, 0, 1, 1, -1, 0, 7, 0, lalsimulation.SpinTaylorT4
    series = lalsimulation.SimInspiralSpinTaylorPNEvolveOrbit(
        STEP, *masses, 0.2, 0.5, *spins, *axes, *options
    )
    values = np.array([each.data.data for each in series])
    return values[1], values[11:14] - 1j * np.cross(values[8:11], values[11:14], axis=0)


def main() -> None:
    print(f"# From workflows/lal_precession.py, with LALSimulation {lalsimulation.__version__}")
    spins = ",".join(f"chi_{body}{axis}" for body in "12" for axis in ("x", "y", ""))
    print(f"mass_1,mass_2,{spins},time,phase,right,left_real,left_imag")
    rng = np.random.default_rng(0)
    for case in CASES:
        (phase, plane), aligned = orbit(*case), orbit(*case * np.array([1, 1, 0, 0, 1, 0, 0, 1]))[0]
        at = np.sort(rng.choice(min(len(phase), len(aligned)), SAMPLES, replace=False))
        p, q = np.array([np.cos(IOTA), 0, -np.sin(IOTA)]) @ plane, plane[1]
        angle = np.unwrap(np.angle(p + 1j * q))[at]
        right, left = (np.array([p + 1j * q, p - 1j * q])[:, at] * np.exp(-1j * angle)) ** 2
        table = [2 * (phase[at] - aligned[at] + angle), right.real, left.real, left.imag]
        for time, row in zip(at * STEP, np.transpose(table), strict=True):
            print(*case, f"{time:.0f}", *(f"{each:.6f}" for each in row), sep=",")


if __name__ == "__main__":
    main()
