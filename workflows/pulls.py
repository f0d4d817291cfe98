"""Print the mean and width of (omega_hat − Ω)/omega_sigma in a sweep. They should be 0 and 1.

The last column is the mean pull of omega_sub, which shows the bias that the projection removes.
"""

import argparse
from pathlib import Path

import xarray as xr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="the --out of `bbo-dask sweep`")
path = parser.parse_args().folder / "sweep.nc"
if not path.is_file():
    parser.error(f"there is no {path}; run `bbo-dask sweep` first")

sweep = xr.load_dataset(path)
count = sweep.sizes["realization"]
if count < 2:
    parser.error("a width needs at least 2 realisations")
pulls = (sweep["omega_hat"] - sweep["omega"]) / sweep["omega_sigma"]
subtracted = (sweep["omega_sub"] - sweep["omega"]) / sweep["omega_sub_sigma"]

print(f"{'omega':8} {'duration':9} {'mean':15} {'width':14} mean before projection")
for (omega, duration), values in pulls.to_series().groupby(["omega", "duration"]):
    mean, width = values.mean(), values.std()
    before = subtracted.sel(omega=omega, duration=duration).to_series()
    print(
        f"{omega:<8g} {duration:<9g} {mean:6.3f} ± {width / count**0.5:.3f}  "
        f"{width:.3f} ± {width / (2 * count - 2) ** 0.5:.3f}  "
        f"{before.mean():6.3f} ± {before.sem():.3f}"
    )
