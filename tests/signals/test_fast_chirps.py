"""The fast form against a chirp that goes through the TDI combination link by link."""

from itertools import pairwise

import numpy as np
import pytest
from catalogs import NETWORK, binary, catalog, parameters

from bbo_dask.instrument.network import LINKS
from bbo_dask.instrument.orbits import centre, constellation, spacecraft_offset
from bbo_dask.signals.signal import Channels, evaluate


def direct_channels(binaries, time):
    """A and E of detector 0, as analytic signals."""
    (k, u, v), chirp = (axis[:, 0] for axis in binaries.sky), binaries.chirp
    tensor = binaries.plus * (np.outer(u, u) - np.outer(v, v))
    tensor += binaries.cross * (np.outer(u, v) + np.outer(v, u))

    def wave(spacecraft, when):
        position = centre(NETWORK, 0, when) + spacecraft_offset(NETWORK, 0, spacecraft, when)
        elapsed = when - k @ position - binaries.reference_time
        phase = chirp.evolve(elapsed[None])[0][0]
        return ((1 - elapsed / chirp.time_left) ** -0.25 * np.exp(1j * phase))[0]

    def beam(*visited):
        total, when = 0, np.array(time)
        for receiver, sender in pairwise(visited):
            geometry, link = constellation(NETWORK, 0, when), LINKS.index((receiver, sender))
            n, sent = geometry.directions[link], np.array(when - geometry.light_times[link])
            total += n @ tensor @ n * (wave(sender, sent) - wave(receiver, when)) / (2 - 2 * k @ n)
            when = sent
        return total

    x1, x2, x3 = (
        beam(a, c, a, b, a) - beam(a, b, a, c, a) for a, b, c in ((1, 2, 3), (2, 3, 1), (3, 1, 2))
    )
    return np.array([(x3 - x1) / 2**0.5, (x1 - 2 * x2 + x3) / 6**0.5])


@pytest.mark.parametrize(
    ("mass", "frequency", "most"), [(30.0, 0.5, 2e-10), (100.0, 0.25, 1.5e-9), (100.0, 0.5, 1e-8)]
)
def test_the_change_of_frequency_within_a_combination_costs_little(mass, frequency, most):
    row = binary(frequency, mass_1=mass, mass_2=mass, ecliptic_longitude=np.pi / 2)
    binaries = parameters(catalog(row)).referred_to(np.zeros(1))
    signal = evaluate(binaries, NETWORK, Channels((0,), 2), np.zeros((1, 1)), derivatives=False)
    fast, direct = (
        (signal.envelope * np.exp(1j * signal.phase)).ravel(),
        direct_channels(binaries, 0.0),
    )
    share = np.sum(np.abs(fast - direct) ** 2) / np.sum(np.abs(direct) ** 2)
    assert share < most
