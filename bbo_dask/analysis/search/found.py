"""The binaries that a search holds between its rounds."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bbo_dask.analysis.search.merging import Tracks, close_pairs, distinct
from bbo_dask.analysis.search.modes import sites_of
from bbo_dask.analysis.search.spans import centred
from bbo_dask.arrays import Array
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.response import phasor
from bbo_dask.signals.window import wave_time
from bbo_dask.sources.binaries import FitCoordinates

FIGURES = np.dtype(
    [
        ("start", float),  # of the span that is fitted, barycentric, in s
        ("stop", float),
        ("power", float),  # SNR² over the measured noise
        ("weakest", float),  # the same at the site that has the least
        ("false_alarm_rate", float),
        ("persistence", float),
        ("excess", float),  # of the misfit's χ²
        ("misfit", float),  # the same in σ
        ("side", float),  # χ² by which this side of the ecliptic is preferred
        ("change", float),  # SNR² of the template's last change
        ("stale", float),  # the SNR² by which others' changes since then may have moved its fit
        ("loudest", float),  # the site that has the most power
        ("located", float),  # its power when its direction was last sought
        ("tries", float),  # times that this was done in vain, with its neighbours as they are
        ("weeded", float),  # times that fainter ones on its track were put back
    ]
)

_CONTRADICTED = 5.0  # σ of the misfit, from which the data contradict a template
_DOUBTED = 3.0  # the same, from which its direction is sought again
_SURE_SITE = 45.0  # SNR², below which the search over the sky may take noise for a site's signal
_CLEARER = 1.6  # the factor on its power that calls for a new search

_SAME = 1.5, 0.03  # in 1/span Hz, and in rad on the sky
_SHARED, _BLENDED = 2.5, 10.0  # in 1/span Hz: at the pair, and at all sites
_NEIGHBOURS, _SIDE_LOBES = 12.0, 0.02  # in 1/span Hz; and the power that such tracks share
_SPOILT, _SPLIT, _MOST_WEEDED = 0.02, 4.0, 2  # of `contradicted`; in 1/span Hz; and times
_CELLS = 16, 0.02  # of `crowding`: in time, and in ln f
_DENSEST = 0.6  # beyond which that estimate does not hold
_POINTS = 8  # on a track


class Found(NamedTuple):
    """Binaries whose phase at each site is free."""

    binaries: FitCoordinates
    phases: Array  # (binary, site), in rad, by which each site's signal is advanced
    figures: Array  # (binary,), of `FIGURES`

    @property
    def size(self) -> int:
        return len(self.figures)

    @property
    def spans(self) -> Array:
        """`(2, binary)`, in s."""
        return np.array([self.figures["start"], self.figures["stop"]])

    def take(self, rows: Array | slice) -> "Found":
        return Found(self.binaries.take(rows), self.phases[rows], self.figures[rows])

    @classmethod
    def join(cls, parts: Iterable["Found"]) -> "Found":
        binaries, phases, figures = zip(*parts, strict=True)
        return cls(FitCoordinates.join(binaries), np.concatenate(phases), np.concatenate(figures))

    def over(self, spans: Array) -> "Found":
        """The same signals, to be fitted over other `spans`."""
        figures = self.figures.copy()
        figures["start"], figures["stop"] = spans
        return self._replace(binaries=centred(self.binaries, spans), figures=figures)

    def at_site(self, site: int) -> FitCoordinates:
        """The binaries whose plain signal is these ones' at that site."""
        binaries, factor = self.binaries, phasor(self.phases[:, site])
        return binaries._replace(plus=binaries.plus * factor, cross=binaries.cross * factor)

    def arrays(self) -> dict[str, Array]:
        """Plain tables, from which `from_arrays` makes the same again."""
        figures = {name: self.figures[name].copy() for name in FIGURES.names or ()}
        return {"binaries": self.binaries.pack(), "phases": self.phases, **figures}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "Found":
        figures = np.empty(len(arrays["phases"]), FIGURES)
        for name in FIGURES.names or ():
            figures[name] = arrays.get(name, 0)  # an earlier release stored fewer
        return cls(FitCoordinates.unpack(arrays["binaries"]), arrays["phases"], figures)

    @property
    def contradicted(self) -> Array:
        """The share of each one's SNR² that is left along its track, where that is not noise."""
        figures = self.figures
        return (figures["misfit"] > _CONTRADICTED) * figures["excess"] / figures["power"].clip(1)

    def loudest_first(self) -> "Found":
        return self.take(np.argsort(-self.figures["power"], kind="stable"))

    def tracks(self, network: Network, sites: int) -> Tracks:
        """As the first so many `sites` see them."""
        binaries, (start, stop) = self.binaries, self.spans
        time, seen = (start + stop) / 2, []
        times = time[:, None] + (stop - start)[:, None] * [-0.01, 0.01]
        for site in sites_of(network)[:sites]:
            waves, later = (
                wave_time(network, site.detector, binaries.sky.k, times + dt) for dt in (0, 1)
            )
            rate = binaries.chirp.evolve(waves - binaries.reference_time[:, None])[1] / (2 * np.pi)
            seen.append(rate * (later - waves))
        drift = np.diff(seen)[..., 0] / np.diff(times)[:, 0]
        return Tracks(time, np.mean(seen, axis=2), drift, start, stop)

    def _pairs(self, network: Network, cells: float, sites: int = 1) -> Array:
        """`close_pairs`, to so many `cells` of 1/span Hz at the first so many `sites`."""
        return close_pairs(self.tracks(network, sites), cells / np.ptp(self.spans, axis=0))

    def distinct(self, network: Network, cells: float) -> "Found":
        """Without those that the pair sees within so many `cells` of a louder one's track."""
        ordered = self.loudest_first()
        return ordered.take(distinct(self.size, ordered._pairs(network, cells)))

    def without_duplicates(self, network: Network) -> "Found":
        """Without those that have a louder one's track at all sites, and its kx and ky."""
        ordered = self.loudest_first()
        pairs, k = ordered._pairs(network, _SAME[0], self.phases.shape[1]), ordered.binaries.sky.k
        # One site alone tells no direction.
        alike = np.linalg.norm(k[:2, pairs[0]] - k[:2, pairs[1]], axis=0) < _SAME[1]
        pairs = pairs.compress(alike | (self.phases.shape[1] == 1), axis=1)
        ordered.figures["stale"][pairs[1]] += ordered.figures["power"][pairs[0]]
        return ordered.take(distinct(self.size, pairs))

    def repeats(self, others: "Found", network: Network, cells: float) -> Array:
        """A mask of those whose track at the pair is one of the `others'`, to so many `cells`."""
        own, other = Found.join([others, self])._pairs(network, cells)
        return np.isin(np.arange(self.size) + others.size, own[other < others.size])

    def doubtful(self) -> Array:
        """A mask of those whose direction is worth seeking again."""
        figures, sites = self.figures, self.phases.shape[1]
        clearer = figures["power"] > _CLEARER * figures["located"]
        faint = figures["weakest"] * figures["located"] < _SURE_SITE * figures["power"]
        misfit = (figures["misfit"] > _DOUBTED) & (clearer | (figures["tries"] < 1))
        return (misfit | (clearer & faint)) & (sites > 1)

    def sharing(self, network: Network, cells: float = _SHARED) -> list[Array]:
        """For each site, the rows `(2, pair)` of those within so many `cells` of each other."""
        tracks, width = (
            self.tracks(network, self.phases.shape[1]),
            cells / np.ptp(self.spans, axis=0),
        )
        own = (tracks._replace(frequency=f, drift=d) for f, d in zip(*tracks[1:3], strict=True))
        return [close_pairs(each, width) for each in own]

    def partners(self, network: Network) -> Array:
        """With how many others each one shares its track, at the site where those are most."""
        counts = [np.bincount(each.ravel(), minlength=self.size) for each in self.sharing(network)]
        return np.max(counts, axis=0)

    def weeds(self, network: Network) -> Array:
        """The rows `(2, pair)` of a fainter and a louder one that seem to split one binary.

        They share a site's track, the data contradict both, and neither has a better direction.
        """
        rows = np.flatnonzero((self.contradicted > _SPOILT) & (self.figures["tries"] > 0))
        rows = rows[np.argsort(-self.figures["power"][rows], kind="stable")]
        pairs = rows[np.hstack(self.take(rows).sharing(network, _SPLIT))]
        return pairs[:, self.figures["weeded"][pairs[1]] < _MOST_WEEDED]

    def stirred(self, network: Network, duration: float, changes: Array) -> Array:
        """The SNR² by which each one's fit would move, if all templates make those `changes`.

        All around it add to its noise, of which each parameter takes a unit. A close neighbour's
        change reaches it through the side lobes.
        """
        moved = self._parameters * self._density(duration, changes)
        for pairs in self.sharing(network, _NEIGHBOURS):
            moved += _SIDE_LOBES * np.bincount(
                pairs.ravel(), changes[pairs[::-1].ravel()], self.size
            )
        return moved

    def blends(self, network: Network, unsettled: Array) -> Array:
        """The rows `(2, blend)` of an earlier and a later one that are near at all sites.

        One of each is `unsettled`, and none is in two blends.
        """
        pairs, blends = self._pairs(network, _BLENDED, self.phases.shape[1]), []
        taken: set[int] = set()
        shared = set(zip(*self._pairs(network, _SHARED).tolist(), strict=True))
        for later, earlier in pairs[:, unsettled[pairs].any(axis=0)].T.tolist():
            if (later, earlier) in shared and not {later, earlier} & taken:
                taken |= {later, earlier}
                blends.append((earlier, later))
        return np.array(blends, dtype=int).reshape(-1, 2).T

    def crowding(self, duration: float) -> Array:
        """Along each track, the fitted parameters of all binaries for each real number of the data.

        Fits that share the data pull on each other by about this much, and take up as much noise.
        """
        return np.minimum(self._density(duration, np.full(self.size, self._parameters)), _DENSEST)

    @property
    def _parameters(self) -> int:
        return self.binaries.dimension + self.phases.shape[1] - 1

    def _density(self, duration: float, values: Array) -> Array:
        """Along each track, the sum of all binaries' `values` for each real number of the data."""
        if not self.size:
            return np.zeros(0)
        binaries, (start, stop), sites = self.binaries, self.spans, self.phases.shape[1]
        times = start[:, None] + (stop - start)[:, None] * (np.arange(_POINTS) + 0.5) / _POINTS
        frequency = binaries.chirp.evolve(times - binaries.reference_time[:, None])[1] / (2 * np.pi)
        pieces = min(_CELLS[0], _POINTS // 2 * round(duration / np.median(stop - start)))
        piece = np.clip((times / duration * pieces).astype(int), 0, pieces - 1)
        cell = (np.log(frequency / frequency.min()) / _CELLS[1]).astype(int) * pieces + piece
        sums = np.bincount(cell.ravel(), values.repeat(_POINTS))[cell] / _POINTS
        return np.mean(sums / (4 * sites * duration / pieces * _CELLS[1] * frequency), axis=1)
