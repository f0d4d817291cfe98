"""The search's joint fit: passes in which every binary is fitted to itself plus the residual."""

from functools import partial

import numpy as np

from bbo_dask.analysis.search.blends import BLEND_BLOCKS, unblended
from bbo_dask.analysis.search.follow_up import PERSISTENT
from bbo_dask.analysis.search.found import Found
from bbo_dask.arrays import Array
from bbo_dask.graph.search.passes import Maps, Passes

_RESTING = 1.0  # SNR² of a template's change, below which a binary has come to rest
_OWN_SHARE = 0.3  # of its own last change, which a binary's next fit is expected to make
_BLEND_PASSES = 3  # blends and doubtful directions have their turn in every third pass
_MOVING = 0.01  # of the binaries, which may still move at the end
_LEEWAY = 500  # binaries; a larger crowd stops sooner, since the final fit goes over it anyway


def settled(passes: Passes, found: Found, most: int, tolerance: float) -> Found:
    """After `most` passes, or once no fit is expected to change by an SNR² above the `tolerance`.

    A crowd gets fewer passes, each over only the binaries that are expected to change.
    """
    for number in range(max(round(most / (1 + found.size / _LEEWAY) ** 0.5), _BLEND_PASSES)):
        moving = _expected_change(found) > tolerance
        turn = number % _BLEND_PASSES == 1
        if moving.sum() <= _MOVING * found.size:
            if not found.doubtful().any():
                break
            turn = True
        maps = passes.residual(found)
        waiting, done = found, found.take(slice(0))
        if turn:
            waiting, done = _relocated(passes, found, maps)
            waiting, blends = _unblended(passes, waiting, maps)
            done = Found.join([done, blends])
        moving = _expected_change(waiting) > tolerance
        moving |= found.size <= _LEEWAY
        done = Found.join([done, *_refitted(passes, waiting.take(moving), maps)])
        found = _pruned(passes, waiting.take(~moving), done)
    return found


def _expected_change(found: Found) -> Array:
    """The SNR² by which another fit would move each template."""
    return found.figures["stale"] + _OWN_SHARE * found.figures["change"]


def weeded(passes: Passes, found: Found) -> Found:
    """Without the fainter of the `Found.weeds`, which are put back into the data.

    The louder one then has the whole signal to fit, and a real neighbour is found again.
    """
    fainter, louder = found.weeds(passes.follow_up.network)
    figures, weeds = found.figures.copy(), np.isin(np.arange(found.size), fainter)
    figures["weeded"][louder] += 1
    figures["stale"][louder], figures["tries"][louder] = figures["power"][louder], 0
    return found._replace(figures=figures).take(~weeds)


def with_changes(passes: Passes, resting: Found, changed: Found, changes: Array) -> Found:
    """Both together, with what the `changes` in SNR² of the second do to all others' fits."""
    found, follow_up = Found.join([resting, changed]), passes.follow_up
    changes = np.append(np.zeros(resting.size), changes)
    found.figures["stale"] += found.stirred(follow_up.network, follow_up.window.stop, changes)
    return found


def _refitted(passes: Passes, found: Found, maps: Maps) -> list[Found]:
    if not found.size:
        return []
    follow_up = passes.follow_up
    crowding = found.crowding(follow_up.window.stop) + found.partners(follow_up.network)

    def work(own: Found, rows: Array) -> partial:
        return partial(follow_up.refitted, own, crowding[rows])

    return passes.over(found, maps, work)[0]


def _pruned(passes: Passes, resting: Found, fitted: Found) -> Found:
    """Both together, without those that no longer hold."""
    follow_up, figures = passes.follow_up, fitted.figures
    holds = figures["false_alarm_rate"] < follow_up.false_alarm_rate
    holds &= figures["persistence"] > PERSISTENT
    # Two that have taken the same signal both fail, but the louder may be right.
    failed = np.flatnonzero(~holds)
    failed = failed[np.argsort(-figures["power"][failed], kind="stable")]
    fainter, louder = failed[np.hstack(fitted.take(failed).sharing(follow_up.network))]
    holds[spared := np.setdiff1d(louder, fainter)] = True
    figures["stale"][spared] = figures["power"][spared]
    found = with_changes(
        passes, resting, fitted, np.where(holds, figures["change"], figures["power"])
    )
    found = found.take(np.append(np.ones(resting.size, dtype=bool), holds))
    return found.without_duplicates(follow_up.network)


def _relocated(passes: Passes, found: Found, maps: Maps) -> tuple[Found, Found]:
    """The binaries that keep their directions, and those that have found better ones."""
    rows, figures = np.flatnonzero(found.doubtful()), found.figures.copy()
    if not len(rows):
        return found, found.take(slice(0))
    moved, own = passes.relocated(found.take(rows), maps)
    figures["tries"][rows] += 1
    figures["located"][rows] = figures["power"][rows]
    return found._replace(figures=figures).take(~np.isin(np.arange(found.size), rows[own])), moved


def _unblended(passes: Passes, found: Found, maps: Maps) -> tuple[Found, Found]:
    """The binaries that are in no unsettled blend, and the others after their joint fits."""
    network = passes.follow_up.network
    unsettled = (found.figures["change"] > _RESTING) | (found.contradicted > 0)
    louder, fainter = found.blends(network, unsettled)

    def work(own: Found, rows: Array) -> partial:
        return partial(unblended, network, own, found.take(fainter[rows]))

    blends, _ = passes.over(found.take(louder), maps, work, BLEND_BLOCKS, 1)
    others = found.take(~np.isin(np.arange(found.size), [louder, fainter]))
    return others, Found.join([found.take(slice(0)), *blends])
