"""bbo-dask against fastlisaresponse, pytdi and segwo: the same work, side by side, on one core.

Run it with `make bench`, in the environment of requirements.txt. It prints a Markdown table, and
exits with 1 if the two sides of a row disagree. A missed speed goal is shown, and is no failure.
"""

import os
import platform
import sys
from pathlib import Path


def processor() -> str:
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def main() -> int:
    # The libraries read these as they load, so the imports come afterwards.
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    import peer_fastlisaresponse
    import peer_pytdi
    import peer_segwo
    from peer_rows import DURATION, HEADER, SAMPLE_RATE

    print(f"CPU time on one core of {processor()}; T = {DURATION:g} s at {SAMPLE_RATE} Hz.\n")
    print(HEADER, flush=True)
    rows = []
    for peer in (peer_fastlisaresponse, peer_pytdi, peer_segwo):
        for row in peer.compare():
            print(row.markdown(), flush=True)
            rows.append(row)
    print("", *(f"- {row.note}" for row in rows), sep="\n")

    failed = [check for row in rows for check in row.checks if not check.passed]
    for check in failed:
        print(f"Accuracy check failed: {check}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
