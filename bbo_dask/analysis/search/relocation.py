"""Seeking a subtracted binary's direction again.

A binary that was found under confusion may have taken noise, or a neighbour, for its signal at some
site. No fit leaves such a minimum. So its track is kept at one site, and the others are searched
over the whole sky, now that all other binaries are out of the way.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bbo_dask.analysis.search.acquisition import acquired_again, all_over_the_sky
from bbo_dask.analysis.search.follow_up import FollowUp
from bbo_dask.analysis.search.found import Found
from bbo_dask.analysis.search.local_fit import BLOCKS
from bbo_dask.analysis.search.reading import Reader
from bbo_dask.analysis.search.residual import Residual
from bbo_dask.arrays import Array

_BETTER = 6.0  # of `_merit`, by which another direction must win
_MISFIT_WEIGHT = 3.0
_SCATTER = 0.1  # of a misfit, which changes so much with the pieces that it is taken over
_LOST = 0.15  # of `Found.contradicted`


def _merit(found: Found) -> Array:
    """The SNR² less a multiple of the misfit, since a louder neighbour's signal adds to both."""
    return found.figures["power"] * (1 - _MISFIT_WEIGHT * found.contradicted)


def relocated(
    follow_up: FollowUp, limits: Array, found: Found, chunks: Sequence[Sequence[Residual]]
) -> tuple[Found, Array]:
    """Those that fit better elsewhere in the `chunks`, between the `limits` in s, and their rows.

    Each keeps its track at its loudest site. One that the data contradict tries every site, and
    also looks only at what no binary explains, since it may hold a louder neighbour's signal.
    If it is far off, the other sites may be too faint to show the way, and a grid is tried.
    """
    plain, spoilt = Reader(chunks, follow_up.network, found), found.contradicted > 0
    within = found.over(found.spans.clip(*limits))

    def fitted(trials: Found, rows: Array) -> Found:
        blocks = plain.blocks(rows, trials.binaries, trials.spans, BLOCKS)[0]
        return follow_up.fitted(trials, blocks, first=True)

    trials, origins = [follow_up.nothing()], [np.zeros(0, dtype=int)]
    for site in plain.sites:
        loudest = found.figures["loudest"] == site
        for wanted, search in (
            (spoilt | loudest, partial(acquired_again, bare=False)),
            (spoilt, partial(acquired_again, bare=True)),
            (loudest & (found.contradicted > _LOST), all_over_the_sky),
        ):
            if len(rows := np.flatnonzero(wanted)):
                reader = plain.led_by(site)._replace(subtracted=found.take(rows))
                moved = search(reader, follow_up.window, within.take(rows))
                trials.append(follow_up.new(moved.binaries, moved.spans))
                origins.append(rows[moved.rows])
    if not len(rows := np.concatenate(origins)):
        return trials[0], rows
    new = fitted(Found.join(trials), rows)
    order = np.argsort(-_merit(new), kind="stable")
    rows, best = np.unique(rows[order], return_index=True)
    new, old = new.take(order[best]), fitted(within.take(rows), rows)
    better = (
        _merit(new)
        > _merit(old) + _BETTER + _SCATTER * old.figures["excess"].clip(0) * spoilt[rows]
    )
    better &= new.figures["power"] > old.figures["power"] / 3
    figures = new.figures
    figures["change"] = figures["located"] = figures["power"]
    figures["weeded"] = found.figures["weeded"][rows]
    return new.take(better), rows[better]
