"""From a configuration to a search, and what the reader of its result must be told."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from bbo_dask.analysis.search import cost
from bbo_dask.analysis.search.bank import LOUD_TRIGGER, Bank
from bbo_dask.analysis.search.candidates import Harvest
from bbo_dask.api import planning
from bbo_dask.api.inputs import Inputs, observation_window
from bbo_dask.api.limits import check_taper
from bbo_dask.config import Config
from bbo_dask.errors import InputError
from bbo_dask.graph.data.simulated import Experiment
from bbo_dask.graph.search.blind import Blind
from bbo_dask.graph.search.rounds import Search
from bbo_dask.instrument.network import Network
from bbo_dask.signals.window import Window

_SHORTEST = 2e3  # s; a wave takes up to 870 s from one site to another
_MANY_FAINT = 3
_FAINT_SITE = 25.0  # SNR², which noise may reach in one of the many directions that are tried


def prepared(config: Config, network: Network, window: Window) -> Search:
    """The configured search of data in `window`. Raises `InputError` if it cannot be done."""
    options, band = config.search, config.correlation.band
    for name in ("precession", "phase_term"):
        if getattr(config.catalog_effects, name):
            raise InputError(
                f"the search's templates cannot have waveform.{name} or fit.{name}; switch both "
                "off, or give `analyze` the candidates"
            )
    spread = window.leakage / 2
    low, high = options.frequencies or (max(band[0] - spread, band[0] / 2), band[1] + spread)
    if low >= window.nyquist:
        raise InputError(
            f"search.frequencies starts at {low:g} Hz, above the Nyquist frequency of "
            f"{window.nyquist:g} Hz; lower it"
        )
    frequencies = low, min(high, window.nyquist)
    spins = config.template_effects.spins
    bank = Bank(window, frequencies, options.chirp_masses, options.drift_steps, spins)
    cost.check_bank(bank)
    check_taper(window, " for the search")
    if window.stop < _SHORTEST or not bank.tiles:
        raise InputError(
            f"{window.stop:g} s of data are too short for this search, which needs {_SHORTEST:g} s "
            "and 30 cycles of a chirp; give more, or lower search.chirp_masses"
        )
    return Search(network, bank, options.false_alarm_rate, options.max_binaries)


def experiment(
    inputs: Inputs, duration: float | None = None, *, everything: bool = True
) -> Experiment:
    """`planning.experiment`, which is blind if `search.enabled` is set."""
    config = inputs.config
    if not config.search.enabled:
        return planning.experiment(inputs, duration, everything=everything)
    changes = {
        "observation.duration": duration or config.observation.duration,
        "projection.representation": "spectrum",
        "fit.method": "refined",
        "fit.include_background": True,
    }
    inputs = replace(inputs, config=config.updated(changes))
    window = observation_window(inputs.config)
    search = prepared(inputs.config, inputs.network, window)
    if config.projection.representation == "tracks":
        raise InputError("a blind run needs one spectrum; set projection.representation to 'auto'")
    # The search follows a fast chirp out of the band, so it needs all bins and all binaries.
    known = planning.experiment(inputs, everything=True)
    first, last = window.frequencies(known.plan.candidates)
    low, high = search.bank.frequencies
    cost.check_count(int(((last > low) & (first < high)).sum()), search.max_binaries, search.bank)
    bare = replace(inputs, config=known.plan.config, catalog=None)
    planner = partial(planning.plan, bare, window=window, bins=window.bins, recorded=False)
    return replace(known, keeps_spectra=everything, blind=Blind(search, planner))


def crowd_below(found: Harvest) -> str:
    """A warning if many candidates were barely found, and otherwise an empty string.

    It is for recorded data, where no truth tells what the search has missed.
    """
    if found.faint < _MANY_FAINT:
        return ""
    return (
        f"{found.faint} of the candidates were barely found, so fainter binaries are probably "
        "still in the data. They look like a background: take omega_hat as an upper limit. Among "
        "them, a few candidates may be wrong far beyond their errors."
    )


def cautions(search: Search, found: Harvest, config: Config, offset: float = 0) -> Iterator[str]:
    """The warnings on a search's result. `offset` is the time of the first sample, in s."""
    (low, high), band = search.bank.frequencies, config.correlation.band
    if low > band[0] or high < band[1]:
        yield (
            f"search.frequencies [{low:g}, {high:g}] does not cover correlation.band; binaries in "
            "the rest of the band stay in the data"
        )
    if config.catalog_effects.harmonics and len(found.candidates) > 1:
        yield (
            "the search's templates have one harmonic, so it may list a loud binary's other "
            "harmonics as candidates of their own; they are subtracted like the rest"
        )
    loud = [t for t in found.unexplained if t.power > LOUD_TRIGGER and low < t.frequency < high]
    if found.cut_short:
        yield (
            f"the search stopped at search.max_binaries = {search.max_binaries}, and the other "
            "binaries stay in the data and bias omega_hat upwards. Raise the limit; each binary "
            f"costs about {cost.per_binary(search.bank)}."
        )
    elif loud:
        yield (
            f"the search leaves power that none of its binaries explains, the loudest at "
            f"{loud[0].frequency:.4f} Hz (t = {loud[0].time + offset:.3g} s, SNR "
            f"{loud[0].power ** 0.5:.0f}). It may be a glitch, or a binary that is blended or "
            "outside search.chirp_masses, and it biases omega_hat upwards."
            + " If it may be spinning, set fit.spins."
            * (not search.bank.spins)
        )
    if rows := [row for row, each in enumerate(found.candidates) if each.astray]:
        yield (
            f"no direction on the sky fits all sites for {len(rows)} of the candidates, the first "
            f"in row {rows[0]}; their parameters and errors may be wrong"
        )
    if rows := [row for row, each in enumerate(found.candidates) if each.weakest < _FAINT_SITE]:
        yield (
            f"{len(rows)} of the candidates, the first in row {rows[0]}, have an snr_weakest_site "
            "below 5; their directions and frequencies may be wrong far beyond their errors"
        )
