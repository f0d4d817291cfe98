"""From a trigger to a chirp that is coherent at every site.

A trigger knows its chirp and direction only as well as one segment resolves them. So the sum of the
segments' powers, each with amplitudes of its own,

    P(x) = Σ_sites Σ_segments Σ_modes |Σ_blocks sums · e^{−i G·x}|² / Σ_blocks norms,

is maximised by Newton's method, then the segments are joined in pairs, and so on down to one. The
phase is linear in x: the direction's (kx, ky) in the ecliptic, and the chirp's coordinates.

The pair goes first. With its phase, `sky_kernel` searches the distant sites coherently, which finds
a site that single segments hardly show. Then all sites climb together.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bbo_dask.analysis.search import shape, sky_kernel
from bbo_dask.analysis.search.bank import EQUAL_MASSES, newtonian_drift
from bbo_dask.analysis.search.blocks import heterodyned
from bbo_dask.analysis.search.climb_kernel import ECLIPTIC, climb
from bbo_dask.analysis.search.modes import site_longitudes, sites_of
from bbo_dask.analysis.search.residual import Residual
from bbo_dask.analysis.search.spans import within_band
from bbo_dask.arrays import Array
from bbo_dask.constants import ORBITAL_RATE, SOLAR_MASS_SECONDS
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.orbits import ORBIT_RADIUS, centre
from bbo_dask.instrument.response import SkyFrame, phasor
from bbo_dask.numerics import multichannel_fft
from bbo_dask.signals.window import Window, wave_time
from bbo_dask.sources.binaries import FitCoordinates
from bbo_dask.sources.waveform import Chirp

_BLOCKS = 128
_MOST_SEGMENTS = 32
_SEGMENT_POWER = 40.0  # SNR² in the network, down to which a loud trigger's segments are cut
_LAST_SEGMENTS = 2  # with which all sites begin
# P must reach so much, and such a share of the trigger's; most that fail only cross loud binaries.
_PAIR, _NETWORK = (32.0, 0.1), (50.0, 0.4)
_SURE = 8.0  # σ of a trigger that goes on however little the pair shows of it
_LOUD = 60.0  # P, below which η is not measured
_FAST = 0.08  # cycles in a hop, by which 1 AU of light time shifts a chirp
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


def acquired(
    chunks: Sequence[Sequence[Residual]],
    network: Network,
    window: Window,
    triggers: Array,
    *,
    spins: bool,
) -> tuple[FitCoordinates, Array]:
    """The `triggers` that become coherent in `chunks[chunk][site]`, with their spans."""
    binaries = seen_as(triggers, network, spins=spins)
    ends = np.column_stack([triggers["start"], triggers["stop"]])
    spans = wave_time(network, sites_of(network)[0].detector, binaries.sky.k, ends).T
    wanted = np.maximum(triggers["segments"], triggers["power"] / _SEGMENT_POWER)
    segments = np.minimum(2 ** np.ceil(np.log2(wanted) - 0.3), _MOST_SEGMENTS).astype(int)
    tracks = _Tracks(network, window, binaries, spans, triggers)
    tracks = tracks.climbed([chunk[:1] for chunk in chunks], segments, _PAIR)
    if len(chunks[0]) > 1 and len(tracks.triggers):
        tracks = tracks.located(chunks)
        tracks = tracks.climbed(chunks, np.full(len(tracks.triggers), _LAST_SEGMENTS), _NETWORK)
    return tracks.binaries, tracks.spans


class _Tracks(NamedTuple):
    network: Network
    window: Window
    binaries: FitCoordinates
    spans: Array
    triggers: Array
    following: Any = None  # (binary, 2, 2): ∂(ln f, ln df/dt)/∂(kx, ky) that keeps the phase

    def take(self, rows: Array) -> "_Tracks":
        own = self.binaries.take(rows), self.spans[:, rows], self.triggers[rows]
        return _Tracks(
            self.network,
            self.window,
            *own,
            None if self.following is None else self.following[rows],
        )

    def moved(self, steps: Array) -> tuple["_Tracks", Array]:
        """After the steps x, and a mask of those that are still sound."""
        binaries = self.binaries
        sky = _frame(*binaries.sky.k[:2] + steps[:, :2].T)
        # The pair meets the reference time when it did before, as `_slopes` has it.
        place = centre(self.network, sites_of(self.network)[0].detector, binaries.reference_time)
        later = ((binaries.sky.k - sky.k) * place).sum(axis=0)
        with np.errstate(all="ignore"):
            chirp = binaries.chirp.moved(shape.along_eta(binaries.chirp, steps[:, 2:]))
            sound = shape.is_sound(chirp)
        moved = binaries._replace(
            reference_time=binaries.reference_time + later, sky=sky, chirp=chirp
        )
        moved = moved.with_rows(~sound, binaries.take(~sound))
        spans = within_band(self.window, moved, self.spans + later)
        return self._replace(binaries=moved, spans=spans), sound & (spans[1] > spans[0])

    def climbed(
        self, chunks: Sequence[Sequence[Residual]], segments: Array, least: tuple[float, float]
    ) -> "_Tracks":
        """Those whose P reaches `least`: so much, and such a share of the trigger's power."""
        tracks, sound = self.moved(np.zeros((len(segments), 2 + self.binaries.chirp.dimension)))
        tracks, segments, done = tracks.take(sound), segments[sound], []
        for left in range(_REPEATS, 0, -1):
            binaries, network = tracks.binaries, self.network
            blocks = heterodyned(chunks, network, binaries, tracks.spans, _BLOCKS)
            slopes = _slopes(binaries, blocks.times(binaries, network), network)
            steps, power, curvature = climb(blocks.table, slopes, _priors(binaries), segments)
            following = -np.linalg.solve(curvature[:, 2:4, 2:4], curvature[:, 2:4, :2])
            tracks, sound = tracks._replace(following=following).moved(steps)
            far = np.abs(np.log(tracks.binaries.chirp.eta / binaries.chirp.eta)) > _FAR
            again = sound & far & (power > _LOUD) & (left > 1)
            floor = least[0] * (tracks.triggers["significance"] < _SURE)
            coherent = sound & (power > np.maximum(floor, least[1] * tracks.triggers["power"]))
            done.append(tracks.take(coherent & ~again))
            tracks, segments = tracks.take(again), segments[again]
            if not again.any():
                break
        _, _, binaries, spans, triggers, following = zip(*done, strict=True)
        joined = np.hstack(spans), np.concatenate(triggers), np.concatenate(following)
        return _Tracks(self.network, self.window, FitCoordinates.join(binaries), *joined)

    def located(self, chunks: Sequence[Sequence[Residual]]) -> "_Tracks":
        """Moved to the direction in which the distant sites have the pair's chirp."""
        binaries, network = self.binaries, self.network
        k = binaries.sky.k[0] + 1j * binaries.sky.k[1]
        # A fast chirp leaves a short transform's bins within the light time between the sites, so
        # it is sought about its trigger's direction.
        grid, drift = chunks[0][0].grid, binaries.chirp.frequency_and_drift()[1]
        origins = k * (drift * grid.hop * grid.step * ORBIT_RADIUS > _FAST)
        orbits = np.exp(1j * site_longitudes(network))
        directions = origins + (k - origins) * (orbits / orbits[0])[:, None]
        blocks = heterodyned(chunks, network, binaries, self.spans, sky_kernel.BLOCKS, directions)
        times = blocks.times(binaries, network)[:, 1:]
        places = ORBIT_RADIUS * phasor(ORBITAL_RATE * times)
        waves = times - (places * (orbits[1:, None] * directions[1:].T[..., None].conj())).real
        elapsed = waves.reshape(len(k), -1) - binaries.reference_time[:, None]
        rate = binaries.chirp.evolve(elapsed)[1].reshape(times.shape)
        slopes = -rate * places * (orbits[1:] - orbits[0])[:, None]
        plan = tuple(multichannel_fft.plan(sky_kernel.LENGTH))
        best = sky_kernel.best_directions(blocks.table[:, 1:].copy(), slopes, origins, plan)
        change = best / np.maximum(np.abs(best) / ECLIPTIC, 1) - k
        steps = np.zeros((len(k), 2 + binaries.chirp.dimension))
        steps[:, 0], steps[:, 1] = change.real, change.imag
        steps[:, 2:4] = np.einsum("bij,bj->bi", self.following, steps[:, :2])
        tracks, sound = self.moved(steps)
        return tracks.take(sound)


def _slopes(binaries: FitCoordinates, times: Array, network: Network) -> Array:
    """G at the sites' `times` `(binary, site, block)`, as `(binary, site, parameter, block)`."""
    sites, chirp = sites_of(network)[: times.shape[1]], binaries.chirp
    places = [centre(network, site.detector, times[:, i])[:2] for i, site in enumerate(sites)]
    place = np.stack(places, 2).reshape(2, binaries.size, times.shape[1] * times.shape[2])
    waves = times.reshape(place.shape[1:]) - np.einsum("xbn,xb->bn", place, binaries.sky.k[:2])
    elapsed = waves - 2 * network.light_time - binaries.reference_time[:, None]
    place -= centre(network, sites[0].detector, binaries.reference_time)[:2, :, None]
    slopes = np.concatenate([-place * chirp.evolve(elapsed)[1], chirp.tangents(elapsed)[0]])
    return np.ascontiguousarray(np.moveaxis(slopes.reshape(len(slopes), *times.shape), 0, 2))


def _priors(binaries: FitCoordinates) -> tuple[Array, Array, Array]:
    chirp, k = binaries.chirp, binaries.sky.k
    rows = np.pad(shape.prior_rows(chirp), [(0, 0), (0, 0), (2, 0)])
    widths = np.full(rows.shape[2], np.inf)
    widths[:4] = _SKY_WIDTH, _SKY_WIDTH, _CHIRP_WIDTH, _CHIRP_WIDTH
    precision = rows.swapaxes(1, 2) @ rows + np.diag(widths**-2)
    pull = np.einsum("bri,br->bi", rows, shape.prior_misfits(chirp))
    return precision, pull, np.column_stack([k[0], k[1], *shape.eta_bounds(chirp)])
