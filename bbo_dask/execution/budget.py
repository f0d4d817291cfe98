"""What a job will need, estimated before it starts."""

from typing import NamedTuple

DRIVER_BYTES_PER_BINARY = 2500  # the catalog, the fits and the result


class Budget(NamedTuple):
    """Bytes are estimates from the sizes of the arrays."""

    tasks: int
    worker_bytes: float  # the peak of one task thread, with the task's inputs
    held_bytes: float  # kept between tasks, spread over all workers
    way_out: str  # if that is too much
    spills: bool = False  # whether what is held comes in pieces that may wait on disk
    driver_bytes: float = 0.0  # for the binaries, where they can be many
