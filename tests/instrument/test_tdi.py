from collections import Counter

import numpy as np
import pytest

from bbo_dask.instrument.network import LINKS
from bbo_dask.instrument.tdi import AET_FROM_MICHELSON, MICHELSON_BEAMS, michelson_terms


def spelled(generation, rotation):
    """Terms such as (1, "D13 y31")."""
    names = [f"{receiver}{sender}" for receiver, sender in LINKS]
    return sorted(
        (sign, " ".join([*(f"D{names[delay]}" for delay in delays), f"y{names[link]}"]))
        for sign, link, delays in michelson_terms(generation, rotation)
    )


@pytest.mark.parametrize(("rotation", "labels"), [(0, "123"), (1, "231"), (2, "312")])
def test_modified_first_generation_is_the_papers_michelson(rotation, labels):
    beam = ["y13", "D13 y31", "D13 D31 y12", "D13 D31 D12 y21"]
    mirror = str.maketrans("23", "32")
    x1 = [(1, term) for term in beam] + [(-1, term.translate(mirror)) for term in beam]
    turn = str.maketrans("123", labels)
    expected = sorted((sign, term.translate(turn)) for sign, term in x1)
    assert spelled("modified-first", rotation) == expected


@pytest.mark.parametrize("generation", MICHELSON_BEAMS)
@pytest.mark.parametrize("rotation", range(3))
def test_only_a_commutator_of_the_central_laser_is_left(generation, rotation):
    lasers = Counter()
    for sign, link, delays in michelson_terms(generation, rotation):
        receiver, sender = LINKS[link]
        lasers[sender, (*delays, link)] += sign
        lasers[receiver, delays] -= sign
    left = {term: weight for term, weight in lasers.items() if weight}
    assert sorted(left.values()) == [-1, 1]
    (one_laser, one), (other_laser, other) = left
    assert one_laser == other_laser == rotation + 1
    assert sorted(one) == sorted(other)
    # A link's rate enters with the number of delays before it; the second generation balances them.
    balanced = all(
        sum(place for place, hop in enumerate(one) if hop == link)
        == sum(place for place, hop in enumerate(other) if hop == link)
        for link in range(6)
    )
    assert balanced == (generation == "second")


def test_channels_are_the_papers_orthonormal_mixtures():
    x1, x2, x3 = michelsons = np.array([2.0, -3.0, 7.0])
    expected = [(x3 - x1) / 2**0.5, (x1 - 2 * x2 + x3) / 6**0.5, (x1 + x2 + x3) / 3**0.5]
    np.testing.assert_allclose(AET_FROM_MICHELSON @ michelsons, expected)
    np.testing.assert_allclose(AET_FROM_MICHELSON @ AET_FROM_MICHELSON.T, np.eye(3), atol=1e-15)
