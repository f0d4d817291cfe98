"""The paper's experiment, blind, against the same data with the true binaries as candidates.

Each seed's two results are kept in the folder, so the script resumes.
"""

import argparse
from pathlib import Path

import numpy as np

import bbo_dask
from bbo_dask.execution.clients import connect

ROW = "{:>4}  {:5}  {:6}  {:5}  {:9.2g}  {:9.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    options = parser.parse_args()
    base = bbo_dask.load_config(None, ["fit.method=refined", *options.set])

    gaps, counts = [], np.zeros(3, dtype=int)
    print("seed  found  missed  false  (blind − known)/σ, and the same less what was missed")
    with connect(workers=options.workers) as client:
        for seed in range(options.seeds):
            blind, known = (
                bbo_dask.run(
                    base.updated({"seed": seed, "search.enabled": name == "blind"}),
                    client,
                    out=options.folder / f"{name}-{seed}",
                )
                for name in ("blind", "known")
            )
            omegas = blind["omega_hat"], blind.get("omega_hat_corrected", np.nan)
            gaps.append(
                [float((each - known["omega_hat"]) / known["omega_sigma"]) for each in omegas]
            )
            counts += (own := [int(blind[name]) for name in ("n_found", "n_missed", "n_false")])
            print(ROW.format(seed, *own, *gaps[-1]), flush=True)
    spreads = np.sqrt(np.mean(np.square(gaps), axis=0))
    print(ROW.format("all", *counts, *spreads), "(root mean square)")


if __name__ == "__main__":
    main()
