"""From a configuration to the plan of an analysis, and to the experiment that feeds it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bbo_dask.analysis.data.conditioning import with_soft_ends
from bbo_dask.analysis.data.weights import DataWeights, guard_for, merged, ramp_for
from bbo_dask.analysis.projection.crowding import DAMPED_DIRECTIONS
from bbo_dask.analysis.representations.spectra import SpectralModel
from bbo_dask.analysis.representations.tracks import TrackModel
from bbo_dask.api import limits
from bbo_dask.api.inputs import COLUMNS, Inputs, observation_window
from bbo_dask.arrays import Array
from bbo_dask.config import Config
from bbo_dask.constants import YEAR
from bbo_dask.forecast.snr import Band
from bbo_dask.graph.data.simulated import Experiment
from bbo_dask.graph.fit.screening import with_weights
from bbo_dask.graph.fit.weights import Weights
from bbo_dask.graph.plan import Plan, Representation
from bbo_dask.graph.representations.spectra import SpectralRepresentation
from bbo_dask.graph.representations.tracks import TrackRepresentation
from bbo_dask.seeding import generator
from bbo_dask.signals.batching import Batching
from bbo_dask.signals.chunking import Chunking
from bbo_dask.signals.status import visibility
from bbo_dask.signals.templates import templates_of
from bbo_dask.signals.window import Window
from bbo_dask.simulation.artefacts import Artefacts
from bbo_dask.simulation.injection import Injection, Streams
from bbo_dask.simulation.paper_population import PAPER_SHARE_IN_BAND, paper_population
from bbo_dask.sources.binaries import SourceParameters, dimension
from bbo_dask.sources.cosmology import mergers_per_year
from bbo_dask.sources.gwtc import expected_count, gwtc_population
from bbo_dask.sources.population import Columns, cosmological_population
from bbo_dask.sources.white_dwarfs import WHITE_DWARFS

_PAPER_COUNT = 100
_LARGEST_EXPLICIT_PROJECTOR = 600  # binaries; its factorisation grows with their cube


def plan(
    inputs: Inputs,
    candidates: SourceParameters,
    window: Window,
    bins: range,
    *,
    recorded: bool,
    everything: bool = True,
) -> Plan:
    """The analysis of data whose spectrum holds `bins`; `everything` as in `Batching`.

    `recorded` data are time series, which tracks must taper and subtract binaries from in full.
    The `candidates` are replaced by the nearest that the templates' effects allow.
    """
    config, network, band = inputs.config, inputs.network, inputs.config.correlation.band
    limits.check_waveform(candidates, window.start)
    effects, main = config.template_effects, candidates.main_line()
    seen, status = visibility(main, window)
    visible = main.take(seen)
    low, high = (visible.chirp(time).frequency_and_drift()[0] for time in window.span(visible))
    in_band = int(np.sum((high > band[0]) & (low < band[1])))
    chunked = _needs_tracks(config, window, in_band, recorded)
    joint = recorded or config.fit.method == "refined"
    if len(seen):
        directions = DAMPED_DIRECTIONS if chunked and joint else dimension(effects)
        limits.check_crowding(in_band, directions, config, window.stop)
        limits.check_binaries(config, network, window, chunked)
    chunking, wider = _chunkings(config, partial(_chunking, config, window, recorded))
    if any(effects.joined(candidates.effects)):
        windows = chunking.window if chunked else window, wider.window if wider else None
        candidates = templates_of(candidates, effects, network, *windows)
        seen, status = visibility(candidates, window)
    form: Representation
    if chunked:
        tracks = TrackModel(network, chunking), candidates, config.projection, config.seed, wider
        form = TrackRepresentation(*tracks, recorded=recorded, converged=joint)
    else:
        batching = Batching(candidates, seen, window, band, bins, everything=everything)
        spectra = SpectralModel(network, window, band)
        form = SpectralRepresentation(spectra, candidates, batching, config.seed, joint=joint)
    template, bare = inputs.backgrounds.template, config.without_tables()
    return Plan(bare, network, window, template, candidates, seen, status, in_band, form)


def _chunking(
    config: Config, window: Window, recorded: bool, band: Band, guard: float = 0.0
) -> Chunking:
    chunking = Chunking.covering(window, band, config.projection.chunk_duration, guard)
    return with_soft_ends(chunking, band) if recorded else chunking


def _chunkings(
    config: Config, covering: Callable[[Band], Chunking]
) -> tuple[Chunking, Chunking | None]:
    """The chunks of the correlation band, and those of `fit.band` if it is wider."""
    band, fitted = config.correlation.band, config.fit_band
    return covering(band), None if fitted == band else covering(fitted)


def with_gaps(plan: Plan, gaps: list[Array], nyquist: float) -> Plan:
    """A plan of tracks, for recorded data with each detector's `gaps` and with `data.notches`.

    Many gaps need short ramps, and so a wider margin around the band, below `nyquist` Hz.
    """
    config, window, band = plan.config, plan.window, plan.config.correlation.band

    def covering(edges: Band) -> Chunking:
        guard = guard_for(len(merged(np.vstack(gaps[:2]))), window.stop, edges)
        return _chunking(config, window, True, edges, min(guard, (0.98 * nyquist - edges[1]) / 4))

    chunking, wider = _chunkings(config, covering)
    tracks = TrackModel(plan.network, chunking), plan.candidates, config.projection, config.seed
    form = TrackRepresentation(*tracks, wider, recorded=True, converged=True)
    ramp = max(ramp_for(chunking, band), ramp_for(wider or chunking, config.fit_band))
    notches = merged(np.array(config.data.notches))
    weights = DataWeights(plan.network.detectors, window.stop, ramp, tuple(gaps), notches)
    weights = weights.with_gaps(gaps)
    limits.check_weights(weights, plan.in_band, config)
    return with_weights(replace(plan, representation=form), weights)


def _needs_tracks(config: Config, window: Window, in_band: int, recorded: bool) -> bool:
    projection, noise = config.projection, config.noise
    if projection.representation != "auto":
        return projection.representation == "tracks"
    if not recorded and (noise.method == "streams" or noise.laser or noise.optical_bench):
        return False
    foreground = config.foreground
    # Only tracks follow each population through the projection.
    if foreground.population == "gwtc" and foreground.catalog is None and not recorded:
        return True
    return window.stop > projection.chunk_duration or in_band > _LARGEST_EXPLICIT_PROJECTOR


def experiment(
    inputs: Inputs,
    duration: float | None = None,
    *,
    everything: bool = True,
    sky_band: Band | None = None,
) -> Experiment:
    """Draw the binaries, and check that it can run. `duration` replaces the configured one.

    A `cosmological` or `gwtc` sky fills `fit.band`, and `sky_band` (Hz) too. The binaries of the
    correlation band come first, and are the same whatever those two are.
    """
    if duration is not None:
        inputs = replace(inputs, config=inputs.config.updated({"observation.duration": duration}))
    config, network, window = inputs.config, inputs.network, observation_window(inputs.config)
    limits.check_band(config, window)
    if inputs.catalog is not None:
        limits.check_driver_memory(len(inputs.catalog["phase"]))
    catalog, populations = inputs.catalog, None
    if catalog is None:
        catalog = _drawn(inputs, window, sky_band)
        populations = catalog.pop("population", None)
        catalog["eccentricity"] = np.full(len(catalog["phase"]), config.foreground.eccentricity)
    truth = SourceParameters.from_masses(**catalog, effects=config.signal_effects)
    known = config.signal_effects._replace(harmonics=config.catalog_effects.harmonics)
    candidates = SourceParameters.from_masses(**catalog, effects=known)
    used = COLUMNS + config.signal_effects.columns
    catalog = {name: values for name, values in catalog.items() if name in used}
    analysis = plan(inputs, candidates, window, window.bins, recorded=False, everything=everything)

    noise, streams = config.noise, None
    if noise.method != "spectrum" and not analysis.chunked and network.has_streams:
        streams = Streams(noise.laser, noise.optical_bench, noise.tdi_generation)
    limits.check_noise(config, window, streams is not None)
    dwarfs = WHITE_DWARFS if config.foreground.white_dwarfs else None
    background = inputs.backgrounds.injected
    artefacts = None
    if config.artefacts.enabled:
        artefacts = Artefacts(config.correlation.band, **config.artefacts.model_dump())
        artefacts.check(window.stop, window.nyquist)
    injection = Injection(config.seed, network, window, streams, background, dwarfs, artefacts)
    return Experiment(injection, catalog, truth, analysis, everything, populations=populations)


def counting_background(
    experiment: Experiment, omega: float, weights: Weights | None = None
) -> Experiment:
    """The experiment whose SNRs and fit count a background of that Ω as noise, if it is loud."""
    plan, injection, blind = experiment.plan, experiment.injection, experiment.blind
    if not len(plan.seen) and blind is None:
        return experiment
    weights, dwarfs = weights or Weights(plan), injection.white_dwarfs
    in_snr = in_fit = weights.of_backgrounds(replace(injection.background, omega=omega), dwarfs)
    if in_snr is None:
        return experiment
    if not experiment.fit_sees_background:
        in_fit = weights.of_backgrounds(dwarfs) if experiment.fitter.subtracts else None
    blind = blind and replace(blind, background=in_snr)
    return replace(experiment, plan=plan.counting(in_snr, in_fit), blind=blind)


def _main_frequencies(band: Band, config: Config) -> Band:
    """Where the main harmonic is while the signal is in `band`: from the fourth to the first."""
    return (band[0] / 2, 2 * band[1]) if config.waveform.harmonics else band


def _check_size(
    rates: dict[str, float], cap: int | None, window: Window, band: Band, widest: Band
) -> None:
    """For a sky at local `rates` that fills `widest`, with at most `cap` binaries in `band`."""
    inner, whole = (expected_count(rates, window.stop, each) for each in (band, widest))
    limits.check_driver_memory(
        whole * cap / inner if cap and cap < inner else whole, widest != band
    )


def _drawn(inputs: Inputs, window: Window, sky_band: Band | None) -> Columns:
    """Sizes are checked before the draw, which would itself take minutes where they fail."""
    config, foreground = inputs.config, inputs.config.foreground
    rng, band = generator(config.seed, "population"), config.correlation.band
    if foreground.count == 0:
        return {name: np.empty(0) for name in COLUMNS}
    edges = [*config.fit_band, *(sky_band or ())]
    main, widest = (_main_frequencies(each, config) for each in (band, (min(edges), max(edges))))
    wider = None if widest == main else widest
    if foreground.population == "cosmological":
        rate, cap = foreground.merger_rate, foreground.count
        if wider is not None:
            _check_size(
                {"bns": rate / mergers_per_year(), "nsbh": 0, "bbh": 0}, cap, window, main, wider
            )
        limits.check_driver_memory(min(cap or np.inf, rate * window.stop / YEAR))
        return cosmological_population(rng, rate, cap, window.stop, main, wider)
    if foreground.population == "gwtc":
        rates, cap = foreground.local_rates, foreground.count
        _check_size(rates, cap, window, main, widest)
        return gwtc_population(config.seed, rates, cap, window.stop, main, wider)
    count = foreground.count or _PAPER_COUNT
    limits.check_driver_memory(count)
    if band == Config().correlation.band:
        directions = dimension(config.template_effects)
        limits.check_crowding(round(PAPER_SHARE_IN_BAND * count), directions, config, window.stop)
    # Its distances follow its SNRs; in the full network, so that a seed keeps its sky.
    network = replace(inputs.network, detectors=Config().network.detectors)
    return paper_population(rng, count, network, window)
