"""The matrix U of all tangent vectors, applied to the samples of one time chunk.

The projection of a long observation is d − U x with UᵀU x = Uᵀd, in each correlated channel. The
columns of U are the selected binaries' orthonormal vectors (`tangents`), and x are their *amounts*.
U is too large to form, and conjugate gradients need only U x and Uᵀd, which add over the chunks.

Each vector is a smooth envelope on its binary's carrier, u(t) = E(t) e^{iΦ(t)}, and E is stored as
a polynomial on each panel of time. U x first sums a binary's envelopes (`vector_kernel`), and then
puts the sum on its carrier (`signals.segments`). See docs/method/mission.md, "Tracks".
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bbo_dask.analysis.data.chunks import SiteChunk
from bbo_dask.analysis.data.weights import ChunkWeights
from bbo_dask.analysis.projection.tangents import expanded
from bbo_dask.arrays import Array, batches
from bbo_dask.instrument.network import Network
from bbo_dask.numerics.footprint import array_bytes
from bbo_dask.numerics.panels import ENVELOPE_NODES, Panels, to_polynomial
from bbo_dask.signals.segments import Carriers, channel_zeros, channels_first, channels_last
from bbo_dask.signals.waves import Waves
from bbo_dask.sources.binaries import FitCoordinates
from bbo_dask.sources.lines import MAIN

_BATCH = 1000  # binaries whose derivatives are held at once
_LEVELS = np.iinfo(np.int16).max


class _Envelopes(NamedTuple):
    """The envelopes of the vectors on some panels of one line.

    They take most of a long run's memory. In 16 bits they are right to 1e-9 of their power.
    """

    rows: Array  # each panel's index among the chunk's panels
    owners: Array  # each panel's binary, as an index among the selected ones
    places: Array  # which of a binary's vectors are stored
    vectors: Array  # (panel, vector, degree, detector · channel, real and imaginary), int16
    units: Array  # (panel, vector): the value of one step of the integers


def _panel_groups(panels: Panels, fitted: FitCoordinates) -> Iterator[tuple[Array, Array]]:
    """Groups of panels, as masks, each with the indices of the vectors that are not zero on it."""
    shared = np.arange(fitted.own_amplitudes.start)
    if panels.order is None or fitted.further is None:
        yield np.ones(len(panels.owner), dtype=bool), shared
        return
    faint = fitted.is_faint(panels.owner, panels.order)
    yield panels.order == MAIN, shared
    for order in np.setdiff1d(panels.order, MAIN):
        own = len(shared) + fitted.further.own_coordinates(order)
        yield (panels.order == order) & ~faint, np.append(shared, own)
        yield (panels.order == order) & faint, own


def _rounded(polynomials: Array) -> tuple[Array, Array]:
    """`(panel, detector, channel, vector, degree)` → the vectors and units of `_Envelopes`."""
    ordered = np.ascontiguousarray(polynomials.transpose(0, 3, 4, 1, 2), dtype=np.complex64)
    numbers = ordered.view(np.float32).reshape(*ordered.shape[:2], -1)
    units = np.maximum(np.abs(numbers).max(axis=-1), np.float32(1e-30)) / np.float32(_LEVELS)
    return np.rint(numbers / units[..., None]).astype(np.int16), units


def _envelopes(
    site: SiteChunk, waves: Waves, among: Array, own: slice, bases: Array, first: int
) -> Iterator[_Envelopes]:
    """The envelopes of the chunk's binaries `own`, whose waveforms are `waves`.

    `among` gives each binary's index among the selected ones, or −1. `bases` start at the selected
    binary `first`.
    """
    rows = site.rows_of(own)
    panels = site.panels.take(rows)
    for mask, places in _panel_groups(
        panels._replace(owner=panels.owner - own.start), waves.binaries
    ):
        chosen = rows.start + np.flatnonzero(mask & (among[site.panels.owner[rows]] >= 0))
        if not len(chosen):
            continue
        (_, panels, signal, *_), factor = site.evaluate(
            waves, chosen, own.start, derivatives=0 in places
        )
        if 0 in places:
            columns = signal.jacobian[places] * factor
        else:
            line = waves.binaries.lines(panels.owner, panels.order, derivatives=True)
            shares = line.relative_gradient()[places - waves.binaries.own_amplitudes.start]
            columns = shares[:, None, None, :, None] * (signal.envelope * factor)
        owners = among[panels.owner + own.start]
        mixing = bases[..., places[:, None], places][owners - first].swapaxes(-1, -2)
        mixed = mixing @ columns.view(float).transpose(3, 1, 2, 0, 4)
        polynomials = to_polynomial(np.ascontiguousarray(mixed).view(complex))
        yield _Envelopes(chosen.astype(np.int32), owners, places, *_rounded(polynomials))


@dataclass(frozen=True)
class TangentChunk:
    """One time chunk's rows of U.

    Amounts are `(selected binary, detector, channel, part, vector)`. Samples are the chunk's
    whitened, complex ones, `(part, detector, channel, sample)`.
    """

    selected: Array  # which of the chunk's binaries
    stored: list[_Envelopes]
    carriers: Carriers
    fitted: FitCoordinates  # all of the chunk's binaries
    weights: ChunkWeights | None = None  # of imperfect data

    @classmethod
    def at_fit(
        cls,
        site: SiteChunk,
        fitted: FitCoordinates,
        network: Network,
        selected: Array,
        bases: Iterable[Array],
    ) -> "TangentChunk":
        """Evaluate the vectors at the `fitted` parameters, on the carriers of the pair's `site`.

        `selected` is a mask over `fitted`. The selected binaries' `compact` bases arrive in
        consecutive pieces, so that they are never all in memory.
        """
        among = np.where(selected, np.cumsum(selected) - 1, -1).astype(np.int32)
        rows, done = np.flatnonzero(selected), 0
        stored: list[_Envelopes] = []
        for piece in bases:
            for batch in batches(len(piece), _BATCH):
                own = slice(rows[done + batch.start], rows[done + batch.stop - 1] + 1)
                waves = Waves(fitted.take(own), network)
                stored += _envelopes(
                    site, waves, among, own, expanded(piece[batch]), done + batch.start
                )
            done += len(piece)
        return cls(selected, stored, site.carriers, fitted)

    def __sizeof__(self) -> int:
        return self.carriers.nbytes + array_bytes([self.selected, self.stored, self.fitted])

    def _mix(self, gather: bool, amounts: Array, envelopes: Array) -> None:
        # Imported late: runs without tracks need not wait for numba.
        from bbo_dask.analysis.projection.vector_kernel import mix

        for each in self.stored:
            mix(gather, *each, amounts, envelopes)

    def _spread(self, amounts: Array) -> Array:
        lanes = 4 * amounts.shape[-2]
        envelopes = channel_zeros(len(self.carriers.scales), ENVELOPE_NODES, lanes)
        self._mix(False, np.ascontiguousarray(amounts, dtype=np.float32), envelopes)
        return self.carriers.spread(envelopes)

    def _gather(self, samples: Array, parts: int) -> Array:
        shape = self.selected.sum(), 2, 2, parts, self.fitted.dimension
        amounts = np.zeros(shape, dtype=np.float32)
        self._mix(True, amounts, self.carriers.gather(samples))
        return amounts

    def combine(self, amounts: Array) -> Array:
        """The sum U x of the tangent vectors, as untapered `(part, detector, channel, sample)`.

        The `amounts` x are `(selected binary, detector, channel, part, vector)`.
        """
        return channels_first(self._spread(amounts), (amounts.shape[-2], 2, 2))

    def products(self, samples: Array) -> Array:
        """The inner products Uᵀd of the tangent vectors with `samples` d: `combine` transposed.

        `(part, detector, channel, sample)` → `(selected binary, detector, channel, part, vector)`.
        """
        return self._gather(channels_last(samples.reshape(-1, samples.shape[-1])), len(samples))

    def normal_products(self, amounts: Array, weights: Array) -> Array:
        """UᵀW U x, for the tangent vectors U and the `weights` W in time, `(sample,)`.

        The `amounts` x and the result are `(selected binary, detector, channel, part, vector)`.
        """
        samples = self._spread(amounts)
        samples *= weights[:, None]
        return self._gather(samples, amounts.shape[-2])
