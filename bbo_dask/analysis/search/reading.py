"""The residual along trial tracks, with a subtracted binary put back where one is sought again.

Putting it back into the data would raise the noise for all others. So its template is added to the
blocks, on the trial track's carrier Φ. With its own phase Φ₀ and envelope E, a block of length Δt
gains

    norms · (E/√S) e^{i(Φ₀ − Φ)} sinc((f₀ − f) Δt).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bbo_dask.analysis.search.blocks import Blocks, heterodyned
from bbo_dask.analysis.search.found import Found
from bbo_dask.analysis.search.modes import sites_of
from bbo_dask.analysis.search.residual import Residual
from bbo_dask.arrays import Array
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.response import phasor
from bbo_dask.instrument.weighting import weighting_psd
from bbo_dask.signals.waves import Waves
from bbo_dask.sources.binaries import FitCoordinates


class Reader(NamedTuple):
    """Reads `chunks[chunk][site]`. Track i has row i of the `subtracted` binaries put back."""

    chunks: Sequence[Sequence[Residual]]
    network: Network
    subtracted: Found | None = None

    @property
    def sites(self) -> list[int]:
        return [own.site for own in self.chunks[0]]

    def at(self, sites: Sequence[int]) -> "Reader":
        """Of those places in its list of `sites`."""
        return self._replace(chunks=[[chunk[own] for own in sites] for chunk in self.chunks])

    def led_by(self, first: int) -> "Reader":
        """With all its sites, from that place on."""
        return self.at(np.roll(range(len(self.sites)), -first).tolist())

    def blocks(
        self,
        rows: Array,
        binaries: FitCoordinates,
        spans: Array,
        count: int,
        directions: Array | None = None,
    ) -> tuple[Blocks, Array]:
        """`heterodyned` blocks of the tracks in those `rows`, and their times in s."""
        blocks = heterodyned(self.chunks, self.network, binaries, spans, count, directions)
        times = blocks.times(binaries, self.network, self.sites)
        if self.subtracted is None:
            return blocks, times
        before, after = binaries.reference_time + binaries.chirp.time_left - spans
        lengths = before[:, None] * -np.diff(
            (after / before)[:, None] ** np.linspace(0, 1, count + 1)
        )
        for place, site in enumerate(self.sites):
            carrier = binaries
            if directions is not None:
                k = np.array([directions[place].real, directions[place].imag, 0 * before])
                carrier = binaries._replace(sky=binaries.sky._replace(k=k))
            own = self.subtracted.take(rows).at_site(site)
            means = _means(self.network, site, own, carrier, times[:, place], lengths)
            sums = blocks.table[:, place, :, :4].view(complex)
            sums += np.moveaxis(means, 0, -1) * blocks.norms[:, place, :, None]
        return blocks, times


def _means(
    network: Network,
    index: int,
    binaries: FitCoordinates,
    carriers: FitCoordinates,
    times: Array,
    lengths: Array,
) -> Array:
    """Over blocks of those `lengths` in s, `(mode, binary, block)`; 0 after coalescence."""
    site, rows = sites_of(network)[index], np.arange(binaries.size)
    own, other = Waves(binaries, network), Waves(carriers, network)

    def phase(waves: Waves, at: Array) -> Array:
        return waves.at(site.channels, at, rows, responds=False).phase

    with np.errstate(all="ignore"):
        signal, later = own.at(site.channels, times, rows), times + lengths / 100
        lag = signal.phase - phase(other, times)
        turns = (phase(own, later) - phase(other, later) - lag) * 100 / (2 * np.pi)
        factor = phasor(lag) * np.sinc(turns) / np.sqrt(weighting_psd(network, signal.frequency)[0])
        return np.nan_to_num(site.mixed(signal.envelope) * factor, posinf=0, neginf=0)
