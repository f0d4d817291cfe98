"""The Ω that each effect leaves after projection if the signals have it and the templates do not.

python workflows/missing_effects.py [CASE ...] [SECTION.KEY=VALUE ...]

A sample of workflows/sky.toml is run for each case, in this process. Each population's residual is
scaled to the whole sky by its raw Ω, which takes out most of the sample's scatter.
"""

import sys
import warnings
from pathlib import Path

from bbo_dask import Config, load_config, run_graph

EFFECTS = ("spins", "eccentricity", "harmonics", "precession")
WHOLE_SKY = {"bns": 1.57e-12, "nsbh": 3.95e-12, "bbh": 3.08e-11}  # omega_raw at the default rates
SAMPLE = ["foreground.count=1500", "foreground.snr_threshold=0", "background.omega=0"]


def case(config: Config, missing: str) -> Config:
    """The signals have only the `missing` effect; for "none", they and the templates have all.

    Precession comes with aligned spins, which the templates then have too.
    """
    if missing == "none":
        return config
    signals = {f"waveform.{name}": name == missing for name in EFFECTS}
    signals["waveform.spins"] |= missing == "precession"
    # Without spins a few templates stay a radian off, and their last steps would take many passes.
    tolerance = 1.0 if missing in ("spins", "precession") else config.fit.tolerance
    return config.updated(signals | {f"fit.{missing}": False, "fit.tolerance": tolerance})


def main() -> None:
    settings = [each for each in sys.argv[1:] if "=" in each]
    cases = [each for each in sys.argv[1:] if "=" not in each] or ["none", *EFFECTS]
    if unknown := set(cases) - {"none", *EFFECTS}:
        sys.exit(f"unknown case {unknown.pop()!r}; choose from none, {', '.join(EFFECTS)}")
    config = load_config(Path(__file__).with_name("sky.toml"), SAMPLE + settings)
    warnings.filterwarnings("ignore", "the foreground's residual")
    print(f"{'missing':14}{''.join(f'{name:>10}' for name in (*WHOLE_SKY, 'all', 'passes'))}")
    for missing in cases:
        result = run_graph(case(config, missing)).compute(scheduler="synchronous")
        parts = result["populations"].to_dataset().sel(population=list(WHOLE_SKY))
        left = (parts["omega_residual"] / parts["omega_raw"]).values * list(WHOLE_SKY.values())
        figures = "".join(f"{each:10.1e}" for each in (*left, left.sum()))
        print(f"{missing:14}{figures}{result['fit_iterations'].item():10}", flush=True)


if __name__ == "__main__":
    main()
