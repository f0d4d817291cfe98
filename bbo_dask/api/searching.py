"""From a configuration to a search: its band, its cost, and the experiment of a blind run."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from bbo_dask.analysis.data.conditioning import filter_edges
from bbo_dask.analysis.search.bank import Bank
from bbo_dask.api import planning
from bbo_dask.api.inputs import Inputs, observation_window
from bbo_dask.api.limits import SHORTEST_TAPER, check_band
from bbo_dask.config import Config
from bbo_dask.errors import InputError
from bbo_dask.graph.data.simulated import Experiment
from bbo_dask.graph.search.blind import Blind
from bbo_dask.graph.search.search import Search
from bbo_dask.instrument.network import Network
from bbo_dask.signals.chunking import Chunking
from bbo_dask.signals.window import Window
from bbo_dask.simulation.matching import crosses

# The default band searched, over the correlation band's edges. A binary that enters the band in the
# last days, or leaves it in the first, has most of its SNR outside.
LOWER_EDGE, UPPER_EDGE = 0.8, 1.2
LONGEST_CHUNK = 1e6  # s

_SHORTEST = 2e3  # s; a wave takes up to 870 s from one site to another
_CLEARANCE = 0.98  # of the data's highest frequency or the first null, where the margins must end
_BELOW_NULL = 0.85  # of the first null, as for any tracks


def _margins(window: Window, frequencies: tuple[float, float]) -> tuple[float, float]:
    """How far in Hz the chunks of a search reach below and above its `frequencies`."""
    foot, _, _, top = filter_edges(Chunking.covering(window, frequencies, LONGEST_CHUNK))
    return frequencies[0] - foot, top - frequencies[1]


def _frequencies(
    config: Config, network: Network, window: Window, bins: range
) -> tuple[float, float]:
    """The band searched in Hz, in data whose Fourier `bins` can be trusted."""
    band, spread = config.correlation.band, window.leakage / 2
    low, high = config.search.frequencies or (
        max(min(LOWER_EDGE * band[0], band[0] - spread), band[0] / 2),
        max(UPPER_EDGE * band[1], band[1] + spread),
    )
    lowest, highest = bins.start / window.stop, min((bins.stop - 1) / window.stop, window.nyquist)
    null = network.first_null
    ceiling = min(highest, null)
    below, above = _margins(window, (min(low, ceiling / 2), min(high, ceiling)))
    # The correlation band is searched even where its margins then reach beyond the data.
    low = max(low, min(lowest + below, band[0]))
    sampled = max(_CLEARANCE * highest - above, band[1])
    short_of_null = min(_CLEARANCE * null - above, _BELOW_NULL * null)
    if low >= (high := min(high, sampled, short_of_null)):
        cause = f"the Nyquist frequency of {window.nyquist:g} Hz"
        if short_of_null < sampled:
            cause = f"the response's null at {null:.3g} Hz"
        raise InputError(
            f"the search would start at {low:g} Hz, and {cause} lets it reach only "
            f"{high:.3g} Hz; lower search.frequencies or correlation.band"
        )
    return low, high


def prepared(config: Config, network: Network, window: Window, bins: range | None = None) -> Search:
    """The configured search of data in `window`. Raises `InputError` if it cannot be done.

    Recorded data may be trusted in fewer Fourier `bins` than the window has.
    """
    for name in ("precession", "phase_term"):
        if getattr(config.catalog_effects, name):
            raise InputError(
                f"the search's templates cannot have waveform.{name} or fit.{name}; switch both "
                "off, or give `analyze` the candidates"
            )
    options, spins = config.search, config.template_effects.spins
    frequencies = _frequencies(config, network, window, bins or window.bins)
    bank = Bank(window, frequencies, options.chirp_masses, options.drift_steps, spins)
    if window.stop < _SHORTEST or not bank.tiles:
        raise InputError(
            f"{window.stop:g} s of data are too short for this search, which needs {_SHORTEST:g} s "
            "and 30 cycles of a chirp; give more, or lower search.chirp_masses"
        )
    return Search(network, bank, options.false_alarm_rate, options.max_binaries or sys.maxsize)


def experiment(
    inputs: Inputs, duration: float | None = None, *, everything: bool = True
) -> Experiment:
    """`planning.experiment`, which is blind if `search.enabled` is set."""
    config = inputs.config
    if not config.search.enabled:
        return planning.experiment(inputs, duration, everything=everything)
    projection = config.projection
    longest = min(projection.chunk_duration, LONGEST_CHUNK)
    changes = {
        "observation.duration": duration or config.observation.duration,
        "projection.chunk_duration": longest,
        "fit.method": "refined",
        "fit.include_background": True,
    }
    if projection.representation == "auto" and config.observation.taper < SHORTEST_TAPER:
        changes["projection.representation"] = "tracks"
    inputs = replace(inputs, config=(config := config.updated(changes)))
    check_band(config, window := observation_window(config))
    search = prepared(config, inputs.network, window)
    frequencies = search.bank.frequencies
    # In one spectrum the fit follows a fast chirp out of the band, so it needs all bins.
    known = planning.experiment(inputs, everything=True, sky_band=frequencies)
    if (sought := int(crosses(known.truth, window, frequencies).sum())) > search.max_binaries:
        raise InputError(
            f"there are {sought} binaries in the frequencies searched, and search.max_binaries is "
            f"{search.max_binaries}. The search's estimated cost is "
            f"{cpu_time(search.seconds(sought))}. Lower foreground.count, or raise the limit."
        )
    same_form = {"projection.representation": known.plan.representation.name}
    bare = replace(inputs, config=known.plan.config.updated(same_form), catalog=None)
    planner = partial(planning.plan, bare, window=window, bins=window.bins, recorded=False)
    blind = Blind(search, Chunking.covering(window, frequencies, longest), sought, planner)
    return replace(known, keeps_spectra=everything, blind=blind)


def cpu_time(seconds: float) -> str:
    """In words, with a unit that suits it."""
    for unit, length in (("years", 3.156e7), ("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} CPU {unit}"
    return f"{seconds:.3g} CPU seconds"


def cost_of(experiments: Sequence[Experiment], *, swept: bool = False) -> str:
    """A further line for --dry-run if the `experiments` are blind. Each `swept` cell searches."""
    seconds = 0.0
    for each in experiments:
        if each.blind is not None:
            grid = each.plan.config.sweep
            cells = len(grid.omega) * grid.realizations if swept else 1
            seconds += cells * each.blind.search.seconds(each.blind.sought)
    counts = [each.blind.sought for each in experiments if each.blind]
    if not counts:
        return ""
    return f"\nSearch: about {cpu_time(seconds)}, for {'up to ' * swept}{max(counts)} binaries"


def cost_in_data(search: Search) -> str:
    """The same line for recorded data, in which the number of binaries is not known."""
    scan, more = search.seconds(0), search.seconds(1000) - search.seconds(0)
    return f"\nSearch: about {cpu_time(scan)}, and {cpu_time(more)} for each 1000 binaries"
