"""Two binaries on nearly one track, fitted together.

Fitted in turn, each adapts to the other's errors, and the fit creeps. Here a joint Gauss–Newton
step predicts both signals, and each is then fitted to the data less its partner's prediction.

A blend has many false minima, as when the two have swapped a distant site, or one lies on the wrong
side of the ecliptic. So a blend that the data contradict is also fitted from scattered starts.
"""

import numpy as np

from bbo_dask.analysis.search.acquisition import seen_as
from bbo_dask.analysis.search.blocks import Blocks
from bbo_dask.analysis.search.found import Found
from bbo_dask.analysis.search.local_fit import SKY, LocalFit, Point, mirror_images, solve
from bbo_dask.analysis.search.modes import site_longitudes, sites_of
from bbo_dask.analysis.search.scan import TRIGGER
from bbo_dask.arrays import Array
from bbo_dask.constants import ORBITAL_RATE
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.orbits import ORBIT_RADIUS
from bbo_dask.seeding import generator
from bbo_dask.sources.binaries import FitCoordinates

BLEND_BLOCKS = 48

_STARTS, _KEPT = 96, 6  # scattered ones; and those that go on after the first steps
_STEPS = 4, 25  # before that choice, and after it
_SCATTER = 0.3, 0.6  # in 1/span Hz: of a start's frequency at the pair, and of its lags
_CANCELLING = 10.0  # their powers over their sum's: such a pair only mimics one binary's gradient
_SETTLED = 0.05  # of χ²
_SKY_DAMPING = 1e-3  # of the SNR², at first


def unblended(network: Network, louder: Found, fainter: Found, blocks: Blocks) -> Found:
    """Both of each pair of subtracted binaries, from the `louder` one's `blocks`."""
    parts = []
    for row in range(louder.size):
        members = Found.join([louder.take(slice(row, row + 1)), fainter.take(slice(row, row + 1))])
        blend = _Blend(network, members, blocks.take(slice(row, row + 1)))
        starts = [members.binaries.take(slice(own, own + 1)) for own in range(2)]
        if members.contradicted.any():
            scattered = zip(starts, _scattered(network, members), strict=True)
            starts = blend.best([FitCoordinates.join(own) for own in scattered], _STEPS[0], _KEPT)[
                0
            ]
        binaries, points = blend.best(starts, _STEPS[1], 1)
        signals = np.concatenate([point.signal for point in points])
        figures = members.figures.copy()
        figures["change"] = np.square(np.abs(signals - blend.templates)).sum(axis=(1, 2, 3))
        figures["stale"] = 0
        if _power(signals) > _CANCELLING * _power(signals.sum(axis=0)):
            figures["change"] = 0
            parts.append(members._replace(figures=figures))
            continue
        phases = np.concatenate([point.phases for point in points])
        parts.append(Found(FitCoordinates.join(binaries), phases, figures))
    return Found.join(parts)


class _Blend:
    """The data of two `members`, with both put back, on the carrier of the first."""

    def __init__(self, network: Network, members: Found, blocks: Blocks) -> None:
        self._network, self._carrier, self._blocks = (
            network,
            members.binaries.take(slice(1)),
            blocks,
        )
        fit = self._fit(2)
        self.templates = fit.template(members.phases, members.binaries)
        self._total = fit.data[:1] + self.templates.sum(axis=0)

    def _fit(self, count: int) -> LocalFit:
        rows = np.zeros(count, dtype=int)
        return LocalFit(self._network, self._carrier.take(rows), self._blocks.take(rows))

    def best(
        self, starts: list[FitCoordinates], steps: int, kept: int
    ) -> tuple[list[FitCoordinates], list[Point]]:
        """Of each member's `starts`, the `kept` cases that fit best after so many `steps`."""
        fit, total = self._fit(starts[0].size), self._total.repeat(starts[0].size, axis=0)
        points: list[Point] = []
        for own in starts:
            fit.data = total - sum(point.signal for point in points)
            points.append(fit.at(fit.at(own).binaries))
        caution, cost = np.ones(len(total)), _cost(total, points)
        for _ in range(steps):
            trials = []
            for point, other in zip(points, _predicted(total, points, caution)[::-1], strict=True):
                fit.data = total - other
                trials.append(fit.descend(fit.at(point.binaries), _SETTLED, steps=1))
            gain = cost - _cost(total, trials)
            better = np.flatnonzero(gain > 0)
            points = [
                a.with_rows(better, b.take(better)) for a, b in zip(points, trials, strict=True)
            ]
            cost, caution = _cost(total, points), np.where(gain > 0, caution / 3, caution * 10)
            if np.all((np.abs(gain) < _SETTLED) | (caution > 1e5)):
                break
        points = [point.take(np.argsort(cost)[:kept]) for point in points]
        return [point.binaries for point in points], points


def _scattered(network: Network, members: Found) -> list[FitCoordinates]:
    """Starts for each member, at which each site sees it about where it sees either of the two."""
    rng, sites = generator(0, "blends"), sites_of(network)
    time, frequency, drift, start, stop = members.tracks(network, len(sites))
    frequency = frequency + drift * (time[0] - time)
    places = ORBIT_RADIUS * np.exp(1j * (site_longitudes(network) + ORBITAL_RATE * time[0]))
    levers = (places[0] - places[1:]) * (drift[0, 0] + 1j * ORBITAL_RATE * frequency[0, 0])
    to_sky, starts = np.linalg.pinv(np.column_stack([levers.real, levers.imag])), []
    for _ in range(2):
        seen = np.take_along_axis(frequency, rng.integers(2, size=(len(sites), _STARTS)), axis=1)
        widths = np.repeat(_SCATTER, [1, len(levers)])[:, None] / (stop[0] - start[0])
        seen = seen + widths * rng.normal(size=seen.shape)
        triggers = np.zeros(_STARTS, TRIGGER)
        triggers["time"], triggers["frequency"], triggers["drift"] = time[0], seen[0], drift[0, 0]
        triggers["kx"], triggers["ky"] = to_sky @ (seen[1:] - seen[0])
        own = seen_as(triggers, network, spins=members.binaries.chirp.spins is not None)
        south = rng.random(_STARTS) < 0.5
        starts.append(own.with_rows(south, mirror_images(own.take(south))))
    return starts


def _power(signal: Array) -> float:
    return float(np.square(np.abs(signal)).sum())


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
