"""What the reader of a search's result must be told.

Among thousands of candidates a few are always doubtful, and the column `trusted` marks those. A
warning is for a share of them that a sound search does not reach.
"""

from collections.abc import Iterator

import numpy as np

from bbo_dask.analysis.search.candidates import SearchResult
from bbo_dask.api.cautions import MATTERS, band_overlap
from bbo_dask.api.inputs import Inputs
from bbo_dask.api.searching import cpu_time
from bbo_dask.config import Config
from bbo_dask.constants import REFERENCE_OMEGA
from bbo_dask.graph.search.search import MOST_ROUNDS, Search

_MANY_FAINT = 3
_USUALLY_ASTRAY = 0.01  # of the candidates in a crowd, at most
_USUALLY_UNTRUSTED = 0.1  # of their SNR²; a share by number would count the many faint ones


def left_in_data(found: SearchResult, inputs: Inputs) -> str:
    """A warning if the binaries that were missed matter to Ω̂, and otherwise an empty string.

    It is for recorded data, where no truth tells what the search has missed.
    """
    if (missed := found.missed) is not None:
        config = inputs.config
        reach = inputs.forecast(band_overlap(config), REFERENCE_OMEGA)
        shorter = config.observation.mission / config.observation.duration
        if missed.omega <= MATTERS * (sigma := REFERENCE_OMEGA / reach.snr * shorter**0.5):
            return ""
        # A few loud candidates give an estimate that is all scatter.
        if missed.omega > missed.sigma:
            return (
                "the binaries that the search has missed are estimated to mimic Ω = "
                f"{missed.omega:.2g} ± {missed.sigma:.2g}, which biases omega_hat upwards by about "
                f"{missed.omega / sigma:.2g}σ. An `analyze` that searches takes that off, in "
                "omega_hat_corrected."
            )
    if found.faint < _MANY_FAINT:
        return ""
    return (
        f"{found.faint} of the candidates were barely found, so fainter binaries are probably "
        "still in the data. They look like a background: take omega_hat as an upper limit."
    )


def of_search(
    search: Search, found: SearchResult, config: Config, offset: float = 0
) -> Iterator[str]:
    """The warnings on a search's result. `offset` is the time of the first sample, in s."""
    (low, high), band = search.bank.frequencies, config.correlation.band
    if low > band[0] or high < band[1]:
        yield (
            f"the frequencies searched, [{low:.4g}, {high:.4g}], do not cover correlation.band; "
            "binaries in the rest of the band stay in the data and bias omega_hat upwards"
        )
    if config.catalog_effects.harmonics and found.binaries.size > 1:
        yield (
            "the search's templates have one harmonic, so it may list a loud binary's other "
            "harmonics as candidates of their own. Those of binaries that it has not found stay in "
            "the data. They bias omega_hat upwards, and omega_missed_estimate leaves them out."
        )
    if found.cut_short and found.rounds >= MOST_ROUNDS:
        yield (
            f"the search stopped after {MOST_ROUNDS} rounds while it was still finding binaries, "
            "and the others bias omega_hat upwards. The confusion clears too slowly; raise "
            "search.drift_steps, or the lower edge of correlation.band."
        )
    elif found.cut_short:
        cost = cpu_time(search.seconds(1000) - search.seconds(0))
        yield (
            f"the search stopped at search.max_binaries = {search.max_binaries}, and the other "
            "binaries stay in the data and bias omega_hat upwards. Raise the limit; each 1000 "
            f"binaries cost about {cost}."
        )
    else:
        yield from _unexplained(search, found, band, offset)
    yield from _doubtful(found)
    if found.missed is not None and found.missed.caution:
        yield found.missed.caution


def _unexplained(
    search: Search, found: SearchResult, band: tuple[float, float], offset: float
) -> Iterator[str]:
    """Only what is left in the correlation `band` reaches Ω̂."""
    power, times, frequencies = np.reshape(found.unexplained, (-1, 3)).T
    spread = search.bank.window.leakage / 2
    inside = (frequencies > band[0] - spread) & (frequencies < band[1] + spread)
    if len(loud := np.flatnonzero(inside)):
        first = loud[0]
        yield (
            f"the search leaves power that none of its binaries explains, in {len(loud)} loud "
            f"trigger{'s' * (len(loud) > 1)}. The loudest is at {frequencies[first]:.4f} Hz "
            f"(t = {times[first] + offset:.3g} s, SNR {power[first] ** 0.5:.0f}). It may be a "
            "glitch, or a binary that is blended or outside search.chirp_masses, and it biases "
            "omega_hat upwards."
            + " If it may be spinning, set fit.spins."
            * (not search.bank.spins)
        )


def _doubtful(found: SearchResult) -> Iterator[str]:
    count = found.binaries.size
    astray, untrusted = np.flatnonzero(found.astray), np.flatnonzero(~found.trusted)
    if len(astray) > _USUALLY_ASTRAY * count:
        yield (
            f"the data contradict the templates of {len(astray)} of the {count} candidates, the "
            f"first in row {astray[0]}. They may be blends, or have an effect that the templates "
            "lack; their parameters and errors may be wrong"
        )
    elif found.power[untrusted].sum() > _USUALLY_UNTRUSTED * found.power.sum():
        yield (
            f"{len(untrusted)} of the {count} candidates, the first in row {untrusted[0]}, are not "
            "`trusted`: their directions and frequencies may be wrong far beyond their errors"
        )
