"""From a trigger to a chirp that is coherent at every site.

A trigger knows its chirp and direction only as well as one segment resolves them. So the sum of the
segments' powers, each with amplitudes of its own,

    P(x) = Σ_sites Σ_segments Σ_modes |Σ_blocks sums · e^{−i G·x}|² / Σ_blocks norms,

is maximised by Newton's method, then the segments are joined in pairs, and so on down to one. The
phase is linear in x: the direction's (kx, ky) in the ecliptic, and the chirp's coordinates.

The trigger's own site goes first. With its phase, `sky_kernel` searches the others coherently,
which finds a site that single segments hardly show. Then all sites climb together.
"""

from typing import NamedTuple

import numpy as np

from bbo_dask.analysis.search import shape, sky_kernel
from bbo_dask.analysis.search.bank import EQUAL_MASSES, newtonian_drift
from bbo_dask.analysis.search.climb_kernel import ECLIPTIC, climb
from bbo_dask.analysis.search.found import Found
from bbo_dask.analysis.search.modes import site_longitudes, sites_of
from bbo_dask.analysis.search.reading import Reader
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
# P must reach a floor at the first site, after the search over the sky, and at all sites. It must
# also reach a share of the trigger's; most that fail that only cross loud binaries.
_FLOORS, _JOINED_FLOORS = np.array([32.0, 0, 50]), np.array([32.0, 70, 68])
_SHARES = 0.1, 0, 0.4
_ONE_SEGMENT = 1.3
_SURE = 8.0  # σ of a trigger that needs no floor
_DIRECTIONS = 24  # on one side of the ecliptic, 0.5 rad apart
_ELSEWHERE = 0.02  # in kx and ky: more than the step of the search over the sky
_LOUD = 60.0  # P, below which η is not measured
_FAST = 0.08  # cycles in a hop, by which 1 AU of light time shifts a chirp
_REPEATS = 4  # for chirps whose η has moved far
_FAR = 0.1  # in ln η
_SKY_WIDTH = 0.5  # of the prior on a step in kx and ky, which holds them if one site is alone
_CHIRP_WIDTH = 0.1  # of that in ln f and ln df/dt


class Acquired(NamedTuple):
    binaries: FitCoordinates
    spans: Array  # (2, binary): barycentric, in s
    rows: Array  # of the triggers or binaries that they come from


def _frame(kx: Array, ky: Array) -> SkyFrame:
    """The direction on the ecliptic's northern side; the fit tries the other too."""
    radius = np.minimum(np.hypot(kx, ky), ECLIPTIC)
    return SkyFrame.at(np.arccos(radius), np.arctan2(-ky, -kx))


def seen_as(triggers: Array, network: Network, *, spins: bool, site: int = 0) -> FitCoordinates:
    """Equal-mass binaries, of arbitrary amplitudes, that a `site` would see as the `triggers`."""
    sky, time = _frame(triggers["kx"], triggers["ky"]), triggers["time"]
    detector = sites_of(network)[site].detector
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


def acquired(reader: Reader, window: Window, triggers: Array, *, spins: bool) -> Acquired:
    """The `triggers`, all of one site, that become coherent from the `reader`'s first site on."""
    network, site = reader.network, int(triggers["site"][0])
    binaries = seen_as(triggers, network, spins=spins, site=site)
    ends = np.column_stack([triggers["start"], triggers["stop"]])
    spans = wave_time(network, sites_of(network)[site].detector, binaries.sky.k, ends).T
    unjoined = np.where(triggers["joined"], 1, triggers["segments"])
    wanted = np.maximum(unjoined, triggers["power"] / _SEGMENT_POWER / (1 + triggers["joined"]))
    floors = np.where(triggers["joined"], _JOINED_FLOORS[:, None], _FLOORS[:, None])
    # One segment is coherent already, and the other sites have confirmed it.
    floors[0] *= (triggers["segments"] > _ONE_SEGMENT) | (triggers["joined"] > 0)
    least = np.maximum(
        floors * (triggers["significance"] < _SURE), np.outer(_SHARES, triggers["power"])
    )
    tracks = _Tracks.of(reader, window, binaries, spans)
    tracks = tracks.climbed(reader.at([0]), _segments(wanted), least[0])
    if len(reader.sites) == 1:
        return Acquired(tracks.binaries, tracks.spans, tracks.rows)
    tracks = tracks.located(reader)
    return tracks.take(tracks.power > least[1, tracks.rows]).together(least[2])


def acquired_again(reader: Reader, window: Window, found: Found, *, bare: bool) -> Acquired:
    """Those `found` whose track at the `reader`'s first site leads to another direction or chirp.

    If `bare`, the sky is searched in the residual itself, without the binary put back.
    """
    # One that the data contradict may lie on a side lobe, which short segments do not resolve.
    spoilt = found.contradicted > 0
    anew = spoilt & (not bare)
    segments = np.where(anew, _segments(found.figures["power"] / _SEGMENT_POWER), 1)
    binaries = found.binaries._replace(chirp=shape.with_equal_masses(found.binaries.chirp, anew))
    tracks = _Tracks.of(reader, window, binaries, found.spans)
    tracks = tracks.climbed(reader.at([0]), segments, np.zeros(found.size))
    tracks = tracks.located(reader._replace(subtracted=None) if bare else reader)
    change = (tracks.binaries.sky.k - found.binaries.sky.k[:, tracks.rows])[:2]
    tracks = tracks.take((np.hypot(*change) > _ELSEWHERE) | spoilt[tracks.rows])
    return tracks.together(np.zeros(found.size))


def all_over_the_sky(reader: Reader, window: Window, found: Found) -> Acquired:
    """Each of those `found` in `_DIRECTIONS` directions, with its track at the first site kept."""
    tracks = _Tracks.of(reader, window, found.binaries, found.spans)
    tracks = tracks.climbed(reader.at([0]), np.ones(found.size, dtype=int), np.zeros(found.size))
    place = np.arange(_DIRECTIONS) + 0.5
    spiral = np.sqrt(1 - (place / _DIRECTIONS) ** 2) * phasor(place * np.pi * (3 - 5**0.5))
    count = len(tracks.rows)
    tracks = tracks.take(np.arange(count).repeat(_DIRECTIONS)).towards(np.tile(spiral, count))
    return Acquired(tracks.binaries, tracks.spans, tracks.rows)


def _segments(wanted: Array) -> Array:
    return np.clip(2 ** np.ceil(np.log2(wanted + 1e-9) - 0.3), 1, _MOST_SEGMENTS).astype(int)


class _Tracks(NamedTuple):
    reader: Reader
    window: Window
    binaries: FitCoordinates
    spans: Array
    rows: Array  # that they began in
    power: Array  # P
    following: Array  # (binary, 2, 2): ∂(ln f, ln df/dt)/∂(kx, ky) that keeps the phase

    @classmethod
    def of(
        cls, reader: Reader, window: Window, binaries: FitCoordinates, spans: Array
    ) -> "_Tracks":
        size = binaries.size
        return cls(
            reader, window, binaries, spans, np.arange(size), np.zeros(size), np.zeros((size, 2, 2))
        )

    @property
    def first(self) -> int:
        """A detector of the site that goes first."""
        return sites_of(self.reader.network)[self.reader.sites[0]].detector

    def take(self, rows: Array) -> "_Tracks":
        own = self.binaries.take(rows), self.spans[:, rows], *(each[rows] for each in self[4:])
        return _Tracks._make([self.reader, self.window, *own])

    def together(self, least: Array) -> Acquired:
        """After all sites have climbed together."""
        tracks = self.climbed(self.reader, np.full(len(self.rows), _LAST_SEGMENTS), least)
        return Acquired(tracks.binaries, tracks.spans, tracks.rows)

    def moved(self, steps: Array) -> tuple["_Tracks", Array]:
        """After the steps x, and a mask of those that are still sound."""
        binaries = self.binaries
        sky = _frame(*binaries.sky.k[:2] + steps[:, :2].T)
        # The first site meets the reference time when it did before, as `_slopes` has it.
        place = centre(self.reader.network, self.first, binaries.reference_time)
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

    def climbed(self, reader: Reader, segments: Array, least: Array) -> "_Tracks":
        """Those whose P in the `reader`'s sites reaches `least`, which is indexed by `rows`."""
        if not self.binaries.size:
            return self
        tracks, sound = self.moved(np.zeros((len(segments), 2 + self.binaries.chirp.dimension)))
        tracks, segments, done = tracks.take(sound), segments[sound], []
        for left in range(_REPEATS, 0, -1):
            binaries = tracks.binaries
            blocks, times = reader.blocks(tracks.rows, binaries, tracks.spans, _BLOCKS)
            slopes = _slopes(binaries, times, reader)
            steps, power, curvature = climb(blocks.table, slopes, _priors(binaries), segments)
            following = -np.linalg.solve(curvature[:, 2:4, 2:4], curvature[:, 2:4, :2])
            tracks, sound = tracks._replace(power=power, following=following).moved(steps)
            far = np.abs(np.log(tracks.binaries.chirp.eta / binaries.chirp.eta)) > _FAR
            again = sound & far & (power > _LOUD) & (left > 1)
            done.append(tracks.take(sound & (power > least[tracks.rows]) & ~again))
            tracks, segments = tracks.take(again), segments[again]
            if not again.any():
                break
        _, _, pieces, spans, *others = zip(*done, strict=True)
        joined = FitCoordinates.join(pieces), np.hstack(spans)
        return _Tracks._make([self.reader, self.window, *joined, *map(np.concatenate, others)])

    def located(self, reader: Reader) -> "_Tracks":
        """Moved to the direction in which the other sites have the first one's chirp.

        Their SNR² there is added to the `power`.
        """
        binaries, sites = self.binaries, reader.sites
        if not binaries.size:
            return self
        k = binaries.sky.k[0] + 1j * binaries.sky.k[1]
        # A fast chirp leaves a short transform's bins within the light time between the sites, so
        # it is sought about its trigger's direction.
        grid, drift = self.reader.chunks[0][0].grid, binaries.chirp.frequency_and_drift()[1]
        origins = k * (drift * grid.hop * grid.step * ORBIT_RADIUS > _FAST)
        first, *others = np.exp(1j * site_longitudes(self.reader.network)[sites])
        orbits, reader = np.array(others)[:, None], reader.at(range(1, len(sites)))
        directions = origins + (k - origins) * orbits / first
        blocks, times = reader.blocks(
            self.rows, binaries, self.spans, sky_kernel.BLOCKS, directions
        )
        places = ORBIT_RADIUS * phasor(ORBITAL_RATE * times)
        waves = times - (places * (orbits * directions.T[..., None].conj())).real
        elapsed = waves.reshape(len(k), -1) - binaries.reference_time[:, None]
        rate = binaries.chirp.evolve(elapsed)[1].reshape(times.shape)
        plan = tuple(multichannel_fft.plan(sky_kernel.LENGTH))
        slopes = -rate * places * (orbits - first)
        best, power = sky_kernel.best_directions(blocks.table, slopes, origins, plan)
        return self._replace(power=self.power + power).towards(best)

    def towards(self, directions: Array) -> "_Tracks":
        """Moved to those kx + i ky, with the phase at the first site kept."""
        k = self.binaries.sky.k
        change = directions / np.maximum(np.abs(directions) / ECLIPTIC, 1) - (k[0] + 1j * k[1])
        steps = np.zeros((len(change), 2 + self.binaries.chirp.dimension))
        steps[:, 0], steps[:, 1] = change.real, change.imag
        steps[:, 2:4] = np.einsum("bij,bj->bi", self.following, steps[:, :2])
        tracks, sound = self.moved(steps)
        return tracks.take(sound)


def _slopes(binaries: FitCoordinates, times: Array, reader: Reader) -> Array:
    """G at the sites' `times` `(binary, site, block)`, as `(binary, site, parameter, block)`."""
    network, chirp = reader.network, binaries.chirp
    detectors = [sites_of(network)[site].detector for site in reader.sites]
    places = [centre(network, own, times[:, i])[:2] for i, own in enumerate(detectors)]
    place = np.stack(places, 2).reshape(2, binaries.size, times.shape[1] * times.shape[2])
    waves = times.reshape(place.shape[1:]) - np.einsum("xbn,xb->bn", place, binaries.sky.k[:2])
    elapsed = waves - 2 * network.light_time - binaries.reference_time[:, None]
    place -= centre(network, detectors[0], binaries.reference_time)[:2, :, None]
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
