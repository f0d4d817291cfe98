"""The search's work on a batch of binaries: following triggers, and fitting again what is found.

Both read a residual that does not change, so all batches run at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bbo_dask.analysis.search import fringes, shape, significance
from bbo_dask.analysis.search.acquisition import acquired, seen_as
from bbo_dask.analysis.search.bank import Bank
from bbo_dask.analysis.search.blocks import Blocks, heterodyned
from bbo_dask.analysis.search.found import FIGURES, Found
from bbo_dask.analysis.search.local_fit import BLOCKS, LocalFit, Point
from bbo_dask.analysis.search.reading import Reader
from bbo_dask.analysis.search.residual import Residual
from bbo_dask.analysis.search.scan import TRIGGER
from bbo_dask.analysis.search.spans import grown, within_band
from bbo_dask.arrays import Array, batches
from bbo_dask.instrument.network import Network
from bbo_dask.signals.window import Window
from bbo_dask.sources.binaries import FIRST_CHIRP, FitCoordinates

PERSISTENT = 0.5  # the least `significance.persistence` of a binary

_BATCH = 128  # binaries at once, to stay in the cache
_ACQUIRED = 256  # triggers at once, of which few go far
_RETRIED = 12.0, 12.0  # σ and segments, from which a trigger is tried at every site
_HOPELESS = 1e4  # times the false-alarm rate wanted, at which a growing track is given up
_TOLERANCE = 1e-3, 0.5  # of χ²: for a binary that has settled, and for a new one
_UPSET = 15.0  # of `stale`
_NEARLY_AS_GOOD = 16.0  # χ²
_SURE_SIDE = 60.0  # χ², from which the ecliptic's other side is not tried again
_FIRST_ERROR = 0.02  # of a new binary's SNR²: the change to expect, once it is out of the noise


@dataclass(frozen=True, eq=False)
class FollowUp:
    network: Network
    window: Window  # with the passband
    bank: Bank
    false_alarm_rate: float  # the most that a binary may have

    def follow(self, limits: Array, triggers: Array, chunks: Sequence[Sequence[Residual]]) -> Found:
        """The binaries that the `triggers` become in these `chunks`, between the `limits` in s."""
        reader = Reader(chunks, self.network)
        parts = [
            self._acquired(reader, site, triggers[triggers["site"] == site])[0]
            for site in reader.sites[1:]
        ]
        # A loud, fast chirp may show too little at the pair to be made coherent there.
        left = triggers[triggers["site"] == 0]
        for site in reader.sites:
            own, left = self._acquired(reader, site, left)
            parts.append(own)
            left = left[(left["significance"] > _RETRIED[0]) & (left["segments"] > _RETRIED[1])]
        found, done, first = Found.join(parts), [], True
        while found.size:
            blocks = heterodyned(chunks, self.network, found.binaries, found.spans, BLOCKS)
            found, whole = self.extended(limits, found, blocks, first=first)
            done.append(found.take(whole))
            found, first = found.take(~whole), False
        return Found.join([found, *done])

    def _acquired(self, reader: Reader, site: int, triggers: Array) -> tuple[Found, Array]:
        """The binaries that become coherent from that `site` on, and the `triggers` that do not."""
        spins, left = self.bank.spins, np.ones(len(triggers), dtype=bool)
        parts = [self.nothing()]
        for rows in batches(len(triggers), _ACQUIRED):
            own = acquired(reader.led_by(site), self.window, triggers[rows], spins=spins)
            parts.append(self.new(own.binaries, own.spans))
            left[rows][own.rows] = False
        return Found.join(parts), triggers[left]

    def nothing(self) -> Found:
        """No binaries, in the form that this search gives them."""
        binaries = seen_as(np.empty(0, TRIGGER), self.network, spins=self.bank.spins)
        return self.new(binaries, np.empty((2, 0)))

    def new(self, binaries: FitCoordinates, spans: Array) -> Found:
        """Binaries that are not yet fitted, over those `spans`."""
        figures = np.zeros(binaries.size, FIGURES)
        figures["start"], figures["stop"] = spans
        return Found(binaries, np.zeros((binaries.size, len(self.network.sites()))), figures)

    def extended(
        self, limits: Array | None, found: Found, blocks: Blocks, *, first: bool = False
    ) -> tuple[Found, Array]:
        """Fit binaries that are not yet subtracted, and lengthen their spans up to the `limits`.

        Returns those that hold, and a mask of the ones that were fitted over all of that time.
        `first` says that their amplitudes are not known.
        """
        found = self.fitted(found, blocks, first=first)
        figures, spans = found.figures, found.spans
        figures["change"] = (_FIRST_ERROR + found.contradicted) * figures["power"]
        figures["located"] = figures["power"]
        longer = within_band(self.window, found.binaries, limits)
        whole = np.maximum(spans[0] - longer[0], longer[1] - spans[1]) < 0.01 * np.ptp(
            spans, axis=0
        )
        merger = found.binaries.reference_time + found.binaries.chirp.time_left
        whole &= merger - spans[1] < 1.1 * (merger - longer[1])
        most = self.false_alarm_rate * np.where(whole, 1, _HOPELESS)
        holds = (found.figures["false_alarm_rate"] < most) & (merger > spans[1])
        holds &= (found.figures["persistence"] > PERSISTENT) & (longer[1] > longer[0])
        holds &= (longer[0] < spans[1]) & (longer[1] > spans[0])
        found = found.take(holds)
        spans = grown(found.binaries, found.spans).clip(*longer[:, holds])
        return found.over(spans), whole[holds]

    def fitted(self, found: Found, blocks: Blocks, *, first: bool) -> Found:
        """Binaries that the `blocks` hold, at their best fits; `first` is as for `extended`."""
        parts = []
        for rows in batches(found.size, _BATCH):
            fit = LocalFit(self.network, found.binaries.take(rows), blocks.take(rows))
            point = fit.at(fit.at().binaries) if first else fit.at()
            point, side = fit.on_better_side(point, np.arange(point.binaries.size))
            point = fit.descend(point, _TOLERANCE[1])
            parts.append(self._judged(found.take(rows), fit, point, fit.data, side))
        return Found.join(parts)

    def _judged(self, old: Found, fit: LocalFit, point: Point, data: Array, side: Array) -> Found:
        figures, powers = old.figures.copy(), point.site_powers
        matrix, _ = fit.equations(point, np.arange(old.size))
        figures["power"], figures["weakest"] = powers.sum(axis=1), powers.min(axis=1)
        figures["false_alarm_rate"] = significance.false_alarm_rate(self.bank, point, matrix)
        figures["persistence"] = significance.persistence(data, point.signal)
        figures["excess"], figures["misfit"] = significance.misfit(data, point.signal)
        figures["side"], figures["loudest"] = side, powers.argmax(axis=1)
        return Found(point.binaries, point.phases, figures)

    def _restored(self, found: Found, blocks: Blocks, share: Array) -> tuple[LocalFit, Array]:
        """The fit of subtracted binaries to themselves plus a `share` of the residual, and they."""
        fit = LocalFit(self.network, found.binaries, blocks)
        template = fit.template(found.phases)
        fit.data = template + share[:, None, None, None] * fit.data
        return fit, template

    def refitted(self, found: Found, crowding: Array, blocks: Blocks) -> Found:
        """One pass of the joint fit: each subtracted binary is fitted while the others stand still.

        All move at once, so each takes only 1/(1 + `crowding`) of the residual, which is the best
        damping for random overlaps. A partner on the same track adds 1 to it.
        """
        parts = []
        for rows in batches(found.size, _BATCH):
            own, share = found.take(rows), 1 / (1 + crowding[rows])
            fit, template = self._restored(own, blocks.take(rows), share)
            data = template + (fit.data - template) / share[:, None, None, None]
            side, change = own.figures["side"].copy(), own.figures["change"]
            unsure = np.flatnonzero((side < _SURE_SIDE) | (change > side) | (own.contradicted > 0))
            point, side[unsure] = fit.on_better_side(fit.at(), unsure)
            point = fit.descend(point, np.clip(0.01 * change, *_TOLERANCE))
            judged = self._judged(own, fit, point, data, side)
            judged.figures["change"] = np.square(np.abs(point.signal - template)).sum(
                axis=(1, 2, 3)
            )
            # One whose own subtraction has lowered the noise that much is as good as new.
            risen = judged.figures["power"] > 2 * own.figures["power"]
            judged.figures["change"] += risen * _FIRST_ERROR * judged.figures["power"]
            # So much has changed around it that another direction may now fit better.
            judged.figures["tries"] *= judged.figures["stale"] < _UPSET
            judged.figures["stale"] = 0
            parts.append(judged)
        found = Found.join(parts)
        # One that was moved in a part of its track takes in the rest step by step.
        spans = grown(found.binaries, found.spans).clip(*within_band(self.window, found.binaries))
        found.figures["stale"] += found.figures["power"] * (
            np.ptp(spans, axis=0) > 1.1 * np.ptp(found.spans, axis=0)
        )
        seen = spans[1] > spans[0]
        return found.take(seen).over(spans[:, seen])

    def snrs(self, found: Found, blocks: Blocks) -> Array:
        """The SNR over the measured noise that decides whether each binary is found, as it is.

        A trigger needs both the pair and the network, so this is the geometric mean of the
        network's SNR and of what the pair's would make it in an average direction.
        """
        snrs = []
        for rows in batches(found.size, _BATCH):
            template = self._restored(found.take(rows), blocks.take(rows), np.zeros(1))[1]
            powers = np.square(np.abs(template)).sum(axis=(2, 3))
            pair = powers[:, 0] * len(self.network.detectors) / len(self.network.pair)
            snrs.append((pair * powers.sum(axis=1)) ** 0.25)
        return np.concatenate(snrs)

    def finished(self, found: Found, blocks: Blocks) -> tuple[FitCoordinates, Array]:
        """Subtracted binaries on their best fringes, and their covariances over all fringes."""
        binaries, covariances = [], []
        for rows in batches(found.size, _BATCH):
            own = found.take(rows)
            fit, _ = self._restored(own, blocks.take(rows), np.zeros(own.size))
            other = _towards_equal_masses(fit, point := fit.at())
            binaries.append(fringes.tied(fit, point))
            # At the very amplitudes that are reported: their common phase has errors of many turns,
            # which must not leak into their size.
            fit, _ = self._restored(
                self.new(binaries[-1], own.spans), blocks.take(rows), np.zeros(1)
            )
            point = fit.at()
            matrix = fit.equations(point, np.arange(own.size))[0]
            covariances.append(
                significance.covariance(point, matrix) + other[:, None] * other[..., None]
            )
        return FitCoordinates.join(binaries), np.concatenate(covariances)


def _towards_equal_masses(fit: LocalFit, point: Point) -> Array:
    """The step in the fit coordinates to a best fit near η = 1/4, where that is nearly as good.

    In a fast chirp the 1PN and 1.5PN terms pull against each other, so two values of η give almost
    the same phase. Elsewhere, and where both fits are one, the step `(binary, coordinate)` is 0.
    """
    binaries, chirp = point.binaries, point.binaries.chirp
    start = binaries._replace(chirp=shape.with_equal_masses(chirp))
    other = fit.descend(fit.at(fit.at(start).binaries), _TOLERANCE[1])
    there, here = (
        np.log([*own.frequency_and_drift(), own.eta]) for own in (other.binaries.chirp, chirp)
    )
    step = np.zeros((binaries.size, binaries.dimension))
    step[:, FIRST_CHIRP : FIRST_CHIRP + 3] = (there - here).T
    return step * (other.cost < point.cost + _NEARLY_AS_GOOD)[:, None]
