"""The search's joint fit: passes in which every binary is fitted to itself plus the residual."""

from functools import partial

import numpy as np

from bbo_dask.analysis.search.blends import BLEND_BLOCKS, unblended
from bbo_dask.analysis.search.follow_up import PERSISTENT
from bbo_dask.analysis.search.found import Found
from bbo_dask.arrays import Array
from bbo_dask.graph.search.passes import Maps, Passes

RESTING = 1.0  # SNR² of a template's change, below which a binary has come to rest

_BLEND_PASSES = 3  # blends are fitted together in every third pass
_RUNAWAY = 0.7  # of a binary's SNR²
_MOVING = 0.01  # of the binaries, which may still move at the end
_LEEWAY = 500  # binaries; a larger crowd stops sooner, since the final fit goes over it anyway


def refitted(passes: Passes, found: Found, maps: Maps, wanted: Array) -> Found:
    """After one pass over the `wanted` binaries, and without those that no longer hold."""
    follow_up = passes.follow_up
    crowding = (found.crowding(follow_up.window.stop) + found.partners(follow_up.network))[wanted]

    def work(own: Found, rows: Array) -> partial:
        return partial(follow_up.refitted, own, crowding[rows])

    found = Found.join([found.take(~wanted), *passes.over(found.take(wanted), maps, work)[0]])
    fitted = np.arange(found.size) >= np.sum(~wanted)
    holds = found.figures["false_alarm_rate"] < follow_up.false_alarm_rate
    holds &= found.figures["persistence"] > PERSISTENT
    # A template that a pass changes by nearly all of itself is feeding on its neighbours' errors.
    holds &= ~fitted | (found.figures["change"] < _RUNAWAY * found.figures["power"])
    return found.take(holds).without_duplicates(follow_up.network)


def settled(passes: Passes, found: Found, most: int, tolerance: float) -> Found:
    """After `most` passes, or once the templates change by an SNR² below the `tolerance`."""
    before, leeway = found.size, 1 + found.size / _LEEWAY
    for number in range(max(round(most / leeway**0.5), 1)):
        moving = np.sum(found.figures["change"] > tolerance * leeway) + before - found.size
        if moving <= _MOVING * found.size:
            break
        before, maps, wanted = found.size, passes.residual(found), np.ones(found.size, dtype=bool)
        if number % _BLEND_PASSES == 1:
            found, wanted = _unblended(passes, found, maps)
        found = refitted(passes, found, maps, wanted)
    return found


def _unblended(passes: Passes, found: Found, maps: Maps) -> tuple[Found, Array]:
    """After joint fits of the blends that have not settled, and a mask of all other binaries."""
    network = passes.follow_up.network
    unsettled = (found.figures["change"] > RESTING) | (found.contradicted > 0)
    louder, fainter = found.blends(network, unsettled)

    def work(own: Found, rows: Array) -> partial:
        return partial(unblended, network, own, found.take(fainter[rows]))

    others = found.take(~np.isin(np.arange(found.size), [louder, fainter]))
    blends, _ = passes.over(found.take(louder), maps, work, BLEND_BLOCKS)
    joined = Found.join([others, *blends])
    return joined, np.arange(joined.size) < others.size
