"""The overlap function γ at 100 frequencies, against segwo."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from peer_rows import NETWORK, REFERENCE_TABLES, Check, Row, best
from pytdi.michelson import X1_ETA, Y1_ETA, Z1_ETA
from segwo.cov import construct_mixing_from_pytdi
from segwo.geometry import Geometry
from segwo.response import compute_isotropic_signal_cov

from bbo_dask import overlap_reduction
from bbo_dask.arrays import Array
from bbo_dask.constants import SPEED_OF_LIGHT
from bbo_dask.instrument.network import LINKS
from bbo_dask.instrument.orbits import constellation
from bbo_dask.instrument.tdi import AET_FROM_MICHELSON

NSIDE = 12  # segwo's default


def _segwo(geometry: Geometry, frequencies: Array) -> Array:
    """γ of one detector, `(channel, channel, frequency)`."""
    streams = [f"eta_{receiver}{sender}" for receiver, sender in LINKS]
    michelsons = construct_mixing_from_pytdi(
        frequencies, streams, [X1_ETA, Y1_ETA, Z1_ETA], geometry.ltts
    )
    covariance = compute_isotropic_signal_cov(
        frequencies, geometry, nside=NSIDE, mixings=AET_FROM_MICHELSON @ michelsons
    )
    # segwo takes the mean of the two polarisations, and γ is their sum.
    return 2 * np.moveaxis(covariance[0].real, 0, -1)


def compare() -> Iterator[Row]:
    table = pd.read_csv(REFERENCE_TABLES / "spectra.csv")
    frequencies = np.union1d(table["frequency"], np.geomspace(0.01, 2.6, 100 - len(table)))
    tabulated = np.searchsorted(frequencies, table["frequency"])
    reference = table[["gamma_A0A0", "gamma_T0T0"]].to_numpy().T

    def error(gamma: Array) -> float:
        return float(np.abs(gamma[[0, 2], [0, 2]][:, tabulated] / reference - 1).max())

    frozen = constellation(NETWORK, 0, np.zeros(()), frozen=True)
    geometry = Geometry(
        links=np.array(LINKS)[:, ::-1] - 1,  # (sender, receiver), counted from 0
        positions=frozen.offsets[None] * SPEED_OF_LIGHT,
        ltts=frozen.light_times[None],
    )
    peer_seconds, theirs = best(lambda: _segwo(geometry, frequencies), 5)
    our_seconds, ours = best(lambda: overlap_reduction(frequencies), 5)
    yield Row(
        f"γ at {len(frequencies)} frequencies",
        "segwo",
        f"nside {NSIDE}",
        peer_seconds,
        our_seconds,
        5,
        [
            Check("segwo's error", error(theirs), 1e-3),
            Check("ours", error(ours.to_numpy()), error(theirs)),
        ],
        "γ: segwo computes one detector's 3 × 3 matrix, and we the collocated pair's 6 × 6. Errors "
        f"are those of γ_AA and γ_TT at the {len(table)} frequencies of tests/data/spectra.csv.",
    )
