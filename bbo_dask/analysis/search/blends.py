"""Binaries so close in frequency all along that they are fitted together.

Two such binaries give two lines at each site, and a fit that starts with the wrong ones matched
across the sites stays there. `rematched` tries the other matchings.
"""

from collections.abc import Sequence
from itertools import combinations, product

import numpy as np

from bbo_dask.analysis.search.blocks import BLOCKS, Blocks, whole_span
from bbo_dask.analysis.search.following import (
    centred,
    follow_up,
    lightest_fitted,
    received_frequencies,
    triggers_along,
)
from bbo_dask.analysis.search.local_fit import LocalFit
from bbo_dask.analysis.search.residual import Found, Residual
from bbo_dask.analysis.search.sky import locate
from bbo_dask.arrays import Array, ratio

SETTLED = 1.0  # a gain in χ² that is not worth a new subtraction

_LARGEST_GROUP = 4
_PIECES = 8
_MISFIT = 4.0  # in standard deviations of its χ²


def end_bins(residual: Residual, found: Found) -> Array:
    """Where each site sees it at the observation's start and stop."""
    ends = np.array([0, residual.window.stop])
    detectors = (site.channels.detectors[0] for site in residual.sites)
    tracks = [received_frequencies(residual, found.binary, each, ends)[0] for each in detectors]
    return np.concatenate(tracks) * residual.window.stop


def groups(ends: Sequence[Array], leaders: Sequence[int]) -> list[list[int]]:
    """Rows of binaries with these `end_bins`: each leader in no earlier group, with companions."""
    bins, free, result = np.array(ends), np.ones(len(ends), dtype=bool), []
    for leader in leaders:
        if free[leader]:
            free[leader] = False
            gaps = np.abs(bins - bins[leader]).max(axis=1)
            close = np.flatnonzero(free & (gaps < BLOCKS / 4))
            close = close[np.argsort(gaps[close])[: _LARGEST_GROUP - 1]]
            free[close] = False
            result.append(sorted([leader, *close.tolist()]))
    return result


def standing_fit(residual: Residual, members: Sequence[Found]) -> LocalFit:
    """Binaries that have been subtracted, against the residual with them put back."""
    span = whole_span(residual, members[0].binary)
    members = [centred(each, span) for each in members]
    blocks = Blocks(residual, members[0].binary, span)
    fit = LocalFit(blocks, blocks.data, members, lightest_fitted(residual))
    fit.data = blocks.data + sum(model.signal for model in fit.models)
    return fit


def fits_badly(fit: LocalFit) -> bool:
    """Whether more than noise is left on the members' tracks, in any mode and part of the time."""
    sums = []
    for model in fit.models:
        carrier = ratio(model.signal.conj(), np.abs(model.signal))
        pieces = (carrier * fit.left_over).reshape(len(carrier), _PIECES, -1)
        sums.append(np.abs(pieces.sum(axis=-1)) ** 2 / pieces.shape[-1])
    degrees = 2 * sums[0].size
    return bool(max(each.sum() for each in sums) > degrees + _MISFIT * np.sqrt(2 * degrees))


def rematched(residual: Residual, fit: LocalFit) -> LocalFit:
    """The best fit in which two members have traded their lines at some sites.

    `fit` is a `standing_fit`. The residual is left as it was.
    """
    best = fit
    for first, second in combinations(range(len(fit.members)), 2):
        for traded in product((1, 0), repeat=len(residual.sites) - 1):
            members = list(fit.members)
            for own, other in ((first, second), (second, first)):
                members[own] = _alone(residual, fit.members[own], fit.members[other], traded)
            trial = fit.of(members).converge(SETTLED / 3)
            if trial.gain > best.gain + SETTLED:
                best = trial
                if not fits_badly(best):
                    return best
    return best


def _alone(residual: Residual, own: Found, other: Found, traded: tuple[int, ...]) -> Found:
    """The single binary that best gives the lines of `own`, and at `traded` sites of `other`."""
    mask = np.array([0, *traded])
    lines = own._replace(turns=own.turns * (1 - mask)), other._replace(turns=other.turns * mask)
    if not (triggers := triggers_along(residual, own, np.array([residual.window.stop / 2]))):
        return own
    (trigger,) = triggers
    residual.restore(lines)
    fit = follow_up(residual, trigger, locate(residual, trigger)[1])
    residual.subtract(lines)
    return fit.members[0] if fit else own
