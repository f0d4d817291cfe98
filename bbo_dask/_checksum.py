"""A checksum of the package's own physics, which tells when its compiled kernels are stale."""

import zlib
from functools import cache
from pathlib import Path

_PHYSICS = ("constants.py", "numerics/*.py", "instrument/*.py", "sources/*.py", "signals/*.py")


@cache
def physics_checksum() -> int:
    """Of all that a kernel may take in. numba watches only the kernel's own file."""
    package = Path(__file__).parent
    files = sorted(path for name in _PHYSICS for path in package.glob(name))
    return zlib.crc32(b"".join(path.read_bytes() for path in files))
