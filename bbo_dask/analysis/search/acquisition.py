"""From a trigger to a chirp that is coherent at every site.

A trigger knows its chirp and direction only as well as one segment resolves them. So the sum of the
segments' powers, each with amplitudes of its own,

    P(x) = Σ_sites Σ_segments Σ_modes |Σ_blocks sums · e^{−i G·x}|² / Σ_blocks norms,

is maximised by Newton's method, then the segments are joined in pairs, and so on down to one. The
phase is linear in x: the direction's (kx, ky) in the ecliptic, and the chirp's coordinates.
"""

from collections.abc import Sequence

import numpy as np

from bbo_dask.analysis.search import shape
from bbo_dask.analysis.search.bank import EQUAL_MASSES, newtonian_drift
from bbo_dask.analysis.search.blocks import heterodyned
from bbo_dask.analysis.search.climb_kernel import ECLIPTIC, climb
from bbo_dask.analysis.search.modes import sites_of
from bbo_dask.analysis.search.residual import Residual
from bbo_dask.analysis.search.spans import within_band
from bbo_dask.arrays import Array
from bbo_dask.constants import ORBITAL_RATE, SOLAR_MASS_SECONDS
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.orbits import centre
from bbo_dask.instrument.response import SkyFrame
from bbo_dask.signals.window import Window, wave_time
from bbo_dask.sources.binaries import FitCoordinates
from bbo_dask.sources.waveform import Chirp

_BLOCKS = 128
_MOST_SEGMENTS = 32
_SEGMENT_POWER = 40.0  # SNR² in the network, down to which a loud trigger's segments are cut
_LOST = 35.0  # SNR² at a site
_REPEATS = 4  # for chirps whose η has moved far
_FAR = 0.1  # in ln η
_SKY_WIDTH = 0.5  # of the prior on a step in kx and ky, which holds them if one site is alone
_CHIRP_WIDTH = 0.1  # of that in ln f and ln df/dt


def _frame(kx: Array, ky: Array) -> SkyFrame:
    """The direction on the ecliptic's northern side; the fit tries the other too."""
    radius = np.minimum(np.hypot(kx, ky), ECLIPTIC)
    return SkyFrame.at(np.arccos(radius), np.arctan2(-ky, -kx))


def seen_as(triggers: Array, network: Network, *, spins: bool) -> FitCoordinates:
    """Equal-mass binaries, of arbitrary amplitudes, that the pair would see as the `triggers`."""
    sky, time = _frame(triggers["kx"], triggers["ky"]), triggers["time"]
    detector = sites_of(network)[0].detector
    x, y, _ = centre(network, detector, time)
    doppler = 1 - ORBITAL_RATE * (sky.k[1] * x - sky.k[0] * y)
    frequency = triggers["frequency"] / doppler
    orbital = frequency * ORBITAL_RATE**2 * (sky.k[0] * x + sky.k[1] * y)
    drift = np.maximum(triggers["drift"] - orbital, triggers["drift"] / 2) / doppler**2
    mass = (drift / newtonian_drift(1, frequency)) ** 0.6 * SOLAR_MASS_SECONDS
    chirp = Chirp(3 / 8 * frequency / drift, mass, np.full(len(time), EQUAL_MASSES))
    step = np.log(np.divide([frequency, drift], chirp.frequency_and_drift())).T
    chirp = chirp.moved(np.column_stack([step, 0 * time]))
    if spins:
        chirp = chirp._replace(spins=np.zeros((3, len(time))))
    reference = wave_time(network, detector, sky.k, time[:, None])[:, 0]
    return FitCoordinates(reference, np.full(len(time), 1e-24 + 0j), 0j * time, sky, chirp)


class Acquisition:
    """Triggers on their way to coherence, in `chunks[chunk][site]`. Its arrays change in place."""

    def __init__(
        self,
        chunks: Sequence[Sequence[Residual]],
        network: Network,
        window: Window,
        triggers: Array,
        *,
        spins: bool,
    ) -> None:
        self._chunks, self._network, self._window = chunks, network, window
        self.binaries = seen_as(triggers, network, spins=spins)
        ends, k = np.column_stack([triggers["start"], triggers["stop"]]), self.binaries.sky.k
        self.spans = wave_time(network, sites_of(network)[0].detector, k, ends).T
        wanted = np.maximum(triggers["segments"], triggers["power"] / _SEGMENT_POWER)
        self._segments = np.minimum(2 ** np.ceil(np.log2(wanted) - 0.3), _MOST_SEGMENTS).astype(int)
        self.powers = np.zeros((len(triggers), len(sites_of(network))))  # SNR² at each site

    def cohere(self) -> None:
        """Climb from all triggers, and again wherever η has moved far."""
        rows = np.arange(self.binaries.size)
        for _ in range(_REPEATS):
            eta = self.binaries.chirp.eta
            rows = self._climb(rows, self._segments)
            rows = rows[np.abs(np.log(self.binaries.chirp.eta / eta))[rows] > _FAR]

    def reacquire(self, wanted: Array) -> None:
        """Seek a distant site anew where it shows no more than noise could, for the `wanted` ones.

        A site may get a hundredth of a binary's power. Its noise then holds the direction in a wrong
        place, from which the other sites alone can free it.
        """
        if self.powers.shape[1] == 1:
            return
        weakest = 1 + self.powers[:, 1:].argmin(axis=1)
        rows = np.flatnonzero(wanted & (self.powers[:, 1:].min(axis=1) < _LOST))
        before, powers = self.binaries, self.powers.copy()
        rows = self._climb(rows, self._segments, ignored=weakest)
        self._climb(rows, np.ones_like(weakest), sought=weakest)
        worse = self.powers.sum(axis=1) < powers.sum(axis=1)
        self.binaries, self.powers[worse] = (
            self.binaries.with_rows(worse, before.take(worse)),
            powers[worse],
        )

    def _climb(
        self,
        rows: Array,
        segments: Array,
        ignored: Array | None = None,
        sought: Array | None = None,
    ) -> Array:
        """Move those `rows`, and return the ones that are still in the band."""
        if len(rows):
            self.spans[:, rows] = within_band(
                self._window, self.binaries.take(rows), self.spans[:, rows]
            )
            self.powers[rows] = 0
        if not len(rows := rows[self.spans[1, rows] > self.spans[0, rows]]):
            return rows
        own, network = self.binaries.take(rows), self._network
        blocks = heterodyned(self._chunks, network, own, self.spans[:, rows], _BLOCKS)
        if ignored is not None:
            blocks.table[np.arange(len(rows)), ignored[rows]] = 0
        sites = 0 * rows if sought is None else sought[rows]
        slopes = _slopes(own, blocks.times(own, network), network)
        steps, powers = climb(blocks.table, slopes, _priors(own), segments[rows], sites)
        with np.errstate(all="ignore"):
            chirp = own.chirp.moved(shape.along_eta(own.chirp, steps[:, 2:]))
            sound = shape.is_sound(chirp)
        moved = own._replace(sky=_frame(*own.sky.k[:2] + steps[:, :2].T), chirp=chirp)
        self.binaries = self.binaries.with_rows(rows[sound], moved.take(sound))
        self.powers[rows[sound]] = powers[sound]
        return rows[sound]


def _slopes(binaries: FitCoordinates, times: Array, network: Network) -> Array:
    """G at the sites' `times` `(binary, site, block)`, as `(binary, site, parameter, block)`."""
    sites, chirp = enumerate(sites_of(network)), binaries.chirp
    places = np.stack([centre(network, site.detector, times[:, i])[:2] for i, site in sites], 2)
    waves = times - np.einsum("xbsn,xb->bsn", places, binaries.sky.k[:2]) - 2 * network.light_time
    elapsed = waves.reshape(binaries.size, -1) - binaries.reference_time[:, None]
    by_sky = -places.reshape(2, *elapsed.shape) * chirp.evolve(elapsed)[1]
    slopes = np.concatenate([by_sky, chirp.tangents(elapsed)[0]])
    return np.ascontiguousarray(np.moveaxis(slopes.reshape(-1, *times.shape), 0, 2))


def _priors(binaries: FitCoordinates) -> tuple[Array, Array, Array]:
    chirp, k = binaries.chirp, binaries.sky.k
    rows = np.pad(shape.prior_rows(chirp), [(0, 0), (0, 0), (2, 0)])
    widths = np.full(rows.shape[2], np.inf)
    widths[:4] = _SKY_WIDTH, _SKY_WIDTH, _CHIRP_WIDTH, _CHIRP_WIDTH
    precision = rows.swapaxes(1, 2) @ rows + np.diag(widths**-2)
    pull = np.einsum("bri,br->bi", rows, shape.prior_misfits(chirp))
    return precision, pull, np.column_stack([k[0], k[1], *shape.eta_bounds(chirp)])
