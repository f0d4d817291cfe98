"""One detector's six link streams through TDI, against pytdi."""

from collections.abc import Iterator

import numpy as np
from peer_rows import NETWORK, SAMPLE_RATE, TIMES, Check, Row, best, duration, largest_difference
from pytdi.michelson import X1_ETA, Y1_ETA, Z1_ETA

from bbo_dask.instrument.delays import KERNEL_REACH, history
from bbo_dask.instrument.network import LINKS
from bbo_dask.instrument.orbits import periodic_constellation
from bbo_dask.instrument.streams import links_through_tdi
from bbo_dask.instrument.tdi import AET_FROM_MICHELSON

ORDER = 31
# Hz. Lagrange polynomials of this order are good to rounding only below it.
HIGHEST_FREQUENCY = 0.6


def compare() -> Iterator[Row]:
    count = len(TIMES)
    spectra = np.fft.rfft(np.random.default_rng(0).standard_normal((len(LINKS), count)))
    kept = np.fft.rfftfreq(count, 1 / SAMPLE_RATE) < HIGHEST_FREQUENCY
    links = np.fft.irfft(spectra * kept, count)
    our_seconds, ours = best(lambda: links_through_tdi(NETWORK, 0, links, SAMPLE_RATE), 5)

    names = [f"{receiver}{sender}" for receiver, sender in LINKS]
    light_times = periodic_constellation(NETWORK, 0, TIMES).light_times
    delays = {f"d_{name}": row for name, row in zip(names, light_times, strict=True)}
    streams = {f"eta_{name}": row for name, row in zip(names, links, strict=True)}
    build_seconds, michelsons = best(
        lambda: [each.build(delays, SAMPLE_RATE) for each in (X1_ETA, Y1_ETA, Z1_ETA)], 1
    )
    apply_seconds, theirs = best(
        lambda: (
            AET_FROM_MICHELSON
            @ [each(streams, order=ORDER, unit="frequency") for each in michelsons]
        ),
        2,
    )

    valid = slice(history(NETWORK, 3, SAMPLE_RATE) + ORDER, -KERNEL_REACH)
    yield Row(
        "One detector's six link streams through TDI",
        "pytdi",
        f"order {ORDER}",
        apply_seconds,
        our_seconds,
        20,
        # The Doppler factors are 1e-12 each, so this limit checks them too.
        [Check("samples", largest_difference(ours[:, valid], theirs[:, valid]), 1e-13)],
        f"TDI: pytdi's time leaves out the light times and the {duration(build_seconds)} in which "
        "it nests the delays, as they serve any streams on one orbit; ours includes both.",
    )
