"""Wall time and peak memory of whole commands on two workers, the cluster's start included."""

import subprocess
import sys
import tempfile
from pathlib import Path

from gauges import measured

ROOT = Path(__file__).parent.parent
COMMANDS = [
    "run",
    "run --set fit.method=refined",
    "sweep workflows/table.toml",
    "run --set observation.duration=1e8 --set foreground.count=0",
    "run workflows/mission_small.toml",
]

print("| `bbo-dask` | Wall time | Memory |\n|---|---|---|")
for command in COMMANDS:
    with tempfile.TemporaryDirectory() as out, measured(own_memory=False) as usage:
        arguments = [sys.executable, "-m", "bbo_dask", *command.split()]
        subprocess.run(
            [*arguments, "--workers", "2", "--out", out],
            cwd=ROOT,
            check=True,
            stdout=subprocess.DEVNULL,
        )
    print(f"| `{command}` | {usage.seconds:.1f} s | {usage.gigabytes:.2f} GB |", flush=True)
