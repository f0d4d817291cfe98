"""Which keys each command reads, so that a setting without effect does not pass in silence."""

import logging
from collections.abc import Iterator, Sequence
from fnmatch import fnmatch

from bbo_dask.config import KEYS, TABLE_KEYS, Config, value_of
from bbo_dask.sources.effects import Effects

# Keys are named by shell patterns, parted by spaces. One that starts with "-" is taken out again.
_SKY = "seed observation.* network.* overlap.* background.* foreground.* waveform.* catalog.*"
_RUN = (
    f"{_SKY} noise.* artefacts.* data.gaps data.notches search.* fit.* projection.* correlation.*"
)
_FORECAST_ONLY = "-foreground.unresolved_uncertainty"
_RECORDED = "observation.* -observation.duration -observation.sample_rate network.* data.*"
_EFFECTS = " ".join(f"fit.{name}" for name in Effects._fields)
_READS = {
    "run": f"{_RUN} {_FORECAST_ONLY}",
    "sweep": f"{_RUN} {_FORECAST_ONLY} -correlation.bins sweep.*",
    "simulate": f"{_SKY} {_FORECAST_ONLY} -foreground.snr_threshold -background.template* "
    "noise.* artefacts.* projection.representation projection.chunk_duration correlation.band "
    "fit.band",
    "search": f"{_RECORDED} -observation.mission search.* correlation.band waveform.spins "
    "fit.spins",
    "analyze": f"{_RECORDED} seed overlap.* background.* -background.omega waveform.* catalog.* "
    "foreground.snr_threshold search.* fit.* -fit.include_background projection.* correlation.*",
    "fisher": "seed observation.* -observation.taper -observation.mission network.* waveform.* "
    "catalog.* correlation.band",
    "sensitivity": f"{_SKY} -observation.taper -foreground.eccentricity {_EFFECTS} "
    "projection.chunk_duration projection.tolerance correlation.band",
}
_RATES = "foreground.bns_rate foreground.nsbh_rate foreground.bbh_rate"
_DRAWN = f"foreground.population foreground.merger_rate foreground.eccentricity {_RATES}"
_BINARIES = "foreground.* -foreground.white_dwarfs -foreground.count catalog.*"
_ANALYSIS = "foreground.snr_threshold waveform.* fit.* projection.tolerance projection.max_*"
_PAPER_COUNT = 100


def _matching(patterns: str) -> set[str]:
    keys: set[str] = set()
    for pattern in patterns.split():
        named = {key for key in KEYS if fnmatch(key, pattern.lstrip("-"))}
        keys = keys - named if pattern.startswith("-") else keys | named
    return keys


def _void_in_sky(config: Config, command: str) -> Iterator[tuple[str, str]]:
    """Keys that the choice of the binaries leaves without effect, each with the reason."""
    foreground = config.foreground
    if foreground.count == 0:
        yield f"{_BINARIES} -foreground.snr_threshold", "foreground.count is 0"
        if command == "simulate" or not config.search.enabled:
            yield _ANALYSIS, "foreground.count is 0"
    if foreground.catalog is not None:
        if foreground.count != 0:
            yield f"{_DRAWN} foreground.count", "foreground.catalog is used whole, as it is"
        return
    yield "catalog.*", "there is no foreground.catalog"
    if command != "simulate":  # which stores it with the data
        yield "observation.start_gps", "there is no foreground.catalog"
    if command == "sensitivity" and (foreground.population == "paper" or foreground.count == 0):
        count = "foreground.count" if foreground.count else ""
        settings = "observation.sample_rate projection.*"
        reason = "a foreground needs a catalog, or the gwtc or cosmological foreground.population"
        yield f"{_BINARIES} {_ANALYSIS} {count} {settings}", reason
    if foreground.population != "cosmological":
        yield "foreground.merger_rate", "foreground.population is not cosmological"
    if foreground.population != "gwtc":
        yield _RATES, "foreground.population is not gwtc"
    if not config.waveform.eccentricity:
        yield "foreground.eccentricity", "waveform.eccentricity is off"


def _void_in_run(config: Config) -> Iterator[tuple[str, str]]:
    """Keys that the choice of search, fit and representation leaves without effect."""
    projection, foreground = config.projection, config.foreground
    if config.artefacts.enabled:
        yield "fit.method fit.include_background", "with artefacts the fit is that of `analyze`"
        yield "search.* -search.enabled", "search.enabled is off"
        return
    yield "data.*", "only time series with [artefacts] have parts left out"
    if config.search.enabled:
        yield "fit.include_background", "a search always sees the background"
    else:
        yield "search.* -search.enabled", "search.enabled is off"
        if config.fit.method == "linear":
            yield "fit.tolerance fit.max_iterations fit.include_background", "fit.method is linear"
    longest = max([config.observation.duration, *config.sweep.duration])
    is_small = foreground.population == "paper" and (foreground.count or 0) <= _PAPER_COUNT
    is_short = is_small and foreground.catalog is None and longest <= projection.chunk_duration
    if projection.representation == "spectrum" or (
        projection.representation == "auto" and is_short and config.observation.taper > 0
    ):
        yield "projection.tolerance projection.max_iterations", "only tracks have a solver"


def _void_in_artefacts(config: Config) -> Iterator[tuple[str, str]]:
    """Keys that describe an artefact which is switched off."""
    artefacts = config.artefacts
    if not artefacts.gap_duration:
        yield "artefacts.gap_interval", "artefacts.gap_duration is 0"
    if not artefacts.glitch_rate:
        yield "artefacts.glitch_snr_*", "artefacts.glitch_rate is 0"
    if not artefacts.line_count and not artefacts.line_frequencies:
        yield "artefacts.line_snr", "there are no lines"
    if not artefacts.drift_depth:
        yield "artefacts.drift_time_scale", "artefacts.drift_depth is 0"


def _void(config: Config, command: str, has_candidates: bool) -> Iterator[tuple[str, str]]:
    """Keys that the command could read, but that other settings leave without effect."""
    if command in ("run", "sweep", "simulate", "sensitivity"):
        yield from _void_in_sky(config, command)
        yield from _void_in_artefacts(config)
    if command in ("run", "sweep"):
        yield from _void_in_run(config)
    if command == "sweep":
        if config.sweep.omega and config.background.omega not in config.sweep.omega:
            yield "background.omega", "the sweep has its own values of Ω"
        if config.sweep.duration and config.observation.duration not in config.sweep.duration:
            yield "observation.duration", "the sweep has its own durations"
    if command == "analyze" and has_candidates:
        yield "search.*", "with candidates there is no search"
    elif command == "analyze":
        yield "catalog.*", "there are no candidates to read"
    if config.noise.method == "spectrum":
        yield "noise.tdi_generation", "noise.method is spectrum"
    if config.overlap.method != "impulse":
        yield "overlap.directions", "overlap.method is not impulse"
        if command == "sensitivity" and config.foreground.population == "paper":
            yield "seed" if config.foreground.catalog is None else "", "nothing is drawn"


def unused_keys(config: Config, command: str, *, has_candidates: bool = False) -> dict[str, str]:
    """Every key that has no effect on `command`, set or not, with the reason if there is one.

    `has_candidates` is for `analyze`, which otherwise searches.
    """
    unused = dict.fromkeys(set(KEYS) - _matching(_READS[command]), "")
    for patterns, reason in _void(config, command, has_candidates):
        unused = dict.fromkeys(_matching(patterns), reason) | unused
    return {key: unused[key] for key in KEYS if key in unused}


def _changed_keys(config: Config) -> set[str]:
    """The keys that differ from their defaults, which may follow the preset or the population."""
    leading = "network.preset", "foreground.population"
    defaults = Config(), Config().updated({key: value_of(config, key) for key in leading})
    tables = {key for key in TABLE_KEYS if value_of(config, key) is not None}
    return tables | {
        key
        for key in set(KEYS) - set(TABLE_KEYS)
        if all(value_of(config, key) != value_of(each, key) for each in defaults)
        and value_of(config, key) is not None
    }


def _serves_run_and_sweep(config: Config) -> bool:
    """Whether the configuration sets a run's Ω to one of its sweep's, and so is meant for both."""
    background, grid = config.background, config.sweep
    is_cell = config.observation.duration in (grid.duration or [config.observation.duration])
    return is_cell and "omega" in background.model_fields_set and background.omega in grid.omega


def note_unused_keys(command: str, *configs: Config, has_candidates: bool = False) -> None:
    """Log one line that names the changed keys that have no effect in any of `configs`."""
    unused = [unused_keys(each, command, has_candidates=has_candidates) for each in configs]
    changed = _changed_keys(configs[0])
    if command == "run" and _serves_run_and_sweep(configs[0]):
        changed -= _matching("sweep.*")
    by_reason: dict[str, list[str]] = {}
    for key, reason in unused[0].items():
        if key in changed and all(key in each for each in unused):
            by_reason.setdefault(reason, []).append(key)
    if by_reason:
        parts = [with_reason(by_reason[reason], reason) for reason in sorted(by_reason)]
        logging.getLogger("bbo_dask").warning(
            "note: no effect on `%s`, and so ignored: %s", command, "; ".join(parts)
        )


def with_reason(keys: Sequence[str], reason: str) -> str:
    """Keys and their reason from `unused_keys`, for a message."""
    return ", ".join(keys) + (f" ({reason})" if reason else "")
