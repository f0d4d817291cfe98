"""The passes that estimate what a search has missed: see `analysis.search.missed`."""

from functools import partial

import numpy as np

from bbo_dask.analysis.estimate.correlation import Correlator
from bbo_dask.analysis.search.agenda import varied
from bbo_dask.analysis.search.found import Found
from bbo_dask.analysis.search.missed import INJECTED_SNRS, Census, Missed, Twins, mimicked
from bbo_dask.analysis.search.spans import within_band
from bbo_dask.arrays import Array
from bbo_dask.graph.search.passes import Maps, Passes
from bbo_dask.seeding import generator
from bbo_dask.sources.binaries import FitCoordinates, SourceParameters

_INJECTIONS = 8, 600  # the fewest and the most
_NUMBERS_EACH = 2500  # of the data, for each injection, so that they add a tenth to the noise
_SCANS, _LONG_SEARCH = 2, 6  # for the injections, after a search of so many rounds
_RECOVERED = 3.0  # in 1/span Hz, at the pair


def _as_found(passes: Passes, parameters: SourceParameters) -> tuple[Found, Array]:
    """Those that the search's band holds, and their rows."""
    window, nothing = passes.follow_up.window, passes.follow_up.nothing()
    first, last = window.span(parameters)
    rows = np.flatnonzero(last > first)
    own = parameters.take(rows).with_effects(nothing.binaries.parameters().effects)
    binaries = window.fit_coordinates(own)
    spans = within_band(window, binaries)
    seen = spans[1] > spans[0]
    return passes.follow_up.new(binaries, spans).take(seen), rows[seen]


def _scaled(found: Found, factors: Array) -> Found:
    binaries = found.binaries
    own = binaries._replace(plus=binaries.plus * factors, cross=binaries.cross * factors)
    return found._replace(binaries=own)


def _snrs(passes: Passes, found: Found, maps: Maps) -> Array:
    pieces, back = passes.over(found, maps, lambda own, _: partial(passes.follow_up.snrs, own))
    return np.concatenate(pieces)[back]


def estimate_missed(
    passes: Passes,
    correlator: Correlator,
    found: Found,
    binaries: FitCoordinates,
    covariance: Array,
    maps: Maps,
    rounds: int,
) -> Missed:
    """`binaries` are the `found` ones on their fringes, which leave `maps` after the `rounds`."""
    # The same draws for all data, so that the same data give the same estimate.
    rng, bank, window = generator(0, "search"), passes.follow_up.bank, passes.follow_up.window
    twins = Twins.draw(rng, binaries.parameters(), window)
    seen, rows = _as_found(passes, twins.binaries)
    # The other binaries' fits take up that share of a missed one's signal.
    kept = 1 - np.median(found.crowding(window.stop))
    snr, omega = np.zeros(len(twins.binaries.phase)), mimicked(twins.binaries, correlator, window)
    snr[rows] = _snrs(passes, seen, maps)
    census = Census(binaries, covariance, twins, snr * kept, omega)

    importance = census.importance()[rows] * (snr[rows] > 0)
    if not importance.any():
        return Missed(0.0, 0.0)
    (low, high), sites = bank.frequencies, found.phases.shape[1]
    numbers = 4 * sites * window.stop * min(high - low, low / 2)
    count = int(
        np.clip(numbers / _NUMBERS_EACH, *_INJECTIONS).clip(0, np.count_nonzero(importance))
    )
    # Without replacement, since two injections on one track would hide each other.
    chosen = np.argsort(-np.log(importance + 1e-300) / 2 - rng.gumbel(size=len(rows)))[:count]
    wanted = np.exp(rng.uniform(np.log(INJECTED_SNRS[0]), np.log(INJECTED_SNRS[1]), count))
    injected = _scaled(seen.take(chosen), wanted / snr[rows[chosen]].clip(1e-300))

    everything = Found.join([found, _scaled(injected, -np.ones(count))])
    maps = passes.residual(everything, scanned=True)
    gains, recovered = passes.gains(maps), np.zeros(count, dtype=bool)
    # The search met the faint binaries on the grids of several rounds, and so do these.
    for number in range(rounds, rounds + (1 if rounds < _LONG_SEARCH else _SCANS)):
        tiles = varied(bank, passes.tiles_of(injected.take(~recovered)), gains, number)
        new = passes.follow(passes.triggers(maps, tiles), maps)
        recovered |= injected.repeats(new, passes.follow_up.network, _RECOVERED)
    return census.missed(rng, _snrs(passes, injected, maps).clip(1e-9), recovered)
