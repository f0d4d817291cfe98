"""Two binaries on nearly one track, fitted together.

Fitted in turn, each adapts to the other's errors: the fit creeps, and neither goes to the
ecliptic's other side alone. Here a joint Gauss–Newton step predicts both signals, and each binary
is then fitted to the data less its partner's prediction. All four pairs of sides are tried. So
are the directions in which the two have swapped one distant site, which fit nearly as well.
"""

import numpy as np

from bbo_dask.analysis.search.acquisition import seen_as
from bbo_dask.analysis.search.blocks import Blocks
from bbo_dask.analysis.search.found import Found
from bbo_dask.analysis.search.local_fit import SKY, LocalFit, Point, mirror_images, solve
from bbo_dask.analysis.search.modes import sites_of
from bbo_dask.analysis.search.scan import TRIGGER
from bbo_dask.arrays import Array
from bbo_dask.constants import ORBITAL_RATE
from bbo_dask.instrument.network import Network
from bbo_dask.sources.binaries import FitCoordinates

BLEND_BLOCKS = 96

_SIDES = np.array([[False, True, False, True], [False, False, True, True]])  # mirrored or not
_STEPS = 30
_SETTLED = 0.05  # of χ²
_SKY_DAMPING = 1e-3  # of the SNR², at first


def unblended(network: Network, louder: Found, fainter: Found, blocks: Blocks) -> Found:
    """Both of each pair of subtracted binaries, from the `louder` one's `blocks`."""
    members = louder, fainter
    starts = [[own.binaries] for own in members]
    if louder.phases.shape[1] == 3:
        for start, crossed in zip(starts, _crossed(network, louder, fainter), strict=True):
            start.append(crossed)
    count, cases = louder.size, _SIDES.shape[1] * len(starts[0])
    rows = np.tile(np.arange(count), cases)
    fit = LocalFit(network, louder.binaries.take(rows), blocks.take(rows))
    templates = [fit.template(own.phases[rows], own.binaries.take(rows)) for own in members]
    total, points = fit.data + sum(templates), []
    for own, other, sides in zip(starts, templates[::-1], _SIDES, strict=True):
        start = FitCoordinates.join(
            mirror_images(each) if side else each for each in own for side in sides
        )
        fit.data = total - other
        points.append(fit.at(fit.at(start).binaries))

    caution, cost = np.ones(len(rows)), _cost(total, points)
    for _ in range(_STEPS):
        trials = []
        for own, other in zip(points, _predicted(total, points, caution)[::-1], strict=True):
            fit.data = total - other
            trials.append(fit.descend(fit.at(own.binaries), _SETTLED, steps=2))
        gain = cost - _cost(total, trials)
        better = np.flatnonzero(gain > 0)
        points = [
            own.with_rows(better, new.take(better)) for own, new in zip(points, trials, strict=True)
        ]
        cost, caution = _cost(total, points), np.where(gain > 0, caution / 3, caution * 10)
        if np.all((np.abs(gain) < _SETTLED) | (caution > 1e5)):
            break

    best = cost.reshape(cases, count).argmin(axis=0) * count + np.arange(count)
    parts = []
    for own, point, template in zip((louder, fainter), points, templates, strict=True):
        figures = own.figures.copy()
        figures["change"] = np.square(np.abs(point.signal - template)[best]).sum(axis=(1, 2, 3))
        parts.append(Found(point.binaries.take(best), point.phases[best], figures))
    return Found.join(parts)


def _crossed(network: Network, one: Found, other: Found) -> list[FitCoordinates]:
    """The two as the pair and site 1 see them, but each with the other's lag at site 2."""
    angles = np.array([network.orbit_phases[site.detector] for site in sites_of(network)])
    tracks, crossed = [own.tracks(network, 1) for own in (one, other)], []
    time, (frequency,), (drift,), *_ = tracks[0]
    places = np.exp(1j * (angles + ORBITAL_RATE * time[:, None]))
    levers = (places[:, 1:] - places[:, :1]) * (drift + 1j * ORBITAL_RATE * frequency)[:, None]
    matrix = np.stack([levers.real, levers.imag], axis=2)
    lags = [np.einsum("bsx,xb->bs", matrix, own.binaries.sky.k[:2]) for own in (one, other)]
    for own, first, second in zip(tracks, lags, lags[::-1], strict=True):
        triggers = np.zeros(one.size, TRIGGER)
        triggers["time"], (triggers["frequency"],), (triggers["drift"],) = own[:3]
        wanted = np.column_stack([first[:, 0], second[:, 1]])[..., None]
        triggers["kx"], triggers["ky"] = (np.linalg.pinv(matrix) @ wanted)[..., 0].T
        crossed.append(seen_as(triggers, network, spins=one.binaries.chirp.spins is not None))
    return crossed


def _cost(total: Array, points: list[Point]) -> Array:
    return np.square(np.abs(total - points[0].signal - points[1].signal)).sum(axis=(1, 2, 3))


def _predicted(total: Array, points: list[Point], caution: Array) -> list[Array]:
    """Both signals after one linear step, which `caution` damps."""
    count, tables, damping = len(total), [], []
    for point in points:
        # The step stays in the sky's tangent plane.
        table = np.delete(point.tangents(), SKY.stop - 1, axis=1)
        tables.append(table.reshape(count, table.shape[1], -1).view(float))
        own = np.zeros(table.shape[:2])
        own[:, SKY.start : SKY.stop - 1] = (
            _SKY_DAMPING * (caution * point.site_powers.sum(axis=1))[:, None]
        )
        own[:, SKY.stop + 1 : point.binaries.dimension] = 100 * np.maximum(caution, 1)[:, None]
        damping.append(own)
    table, held = np.concatenate(tables, axis=1), np.hstack(damping)
    left = (total - points[0].signal - points[1].signal).reshape(count, -1).view(float)
    matrix = table @ table.swapaxes(1, 2) + held[..., None] * np.eye(held.shape[1])
    steps = np.split(solve(matrix, table @ left[..., None]).swapaxes(1, 2), 2, axis=2)
    changes = (
        (step @ own).view(complex).reshape(total.shape)
        for step, own in zip(steps, tables, strict=True)
    )
    return [point.signal + change for point, change in zip(points, changes, strict=True)]
