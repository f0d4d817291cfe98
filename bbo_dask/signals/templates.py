"""The templates that stand for binaries: which effects they have, and which lines."""

from typing import NamedTuple

import numpy as np

from bbo_dask.arrays import Array, batches
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.response import phasor
from bbo_dask.instrument.weighting import equalised_psd
from bbo_dask.numerics.panels import Panels
from bbo_dask.signals.signal import Channels, evaluate
from bbo_dask.signals.window import Window, wave_time
from bbo_dask.sources.binaries import FitCoordinates, SourceParameters
from bbo_dask.sources.eccentricity import UPPER_SIDEBAND
from bbo_dask.sources.effects import Effects
from bbo_dask.sources.line_set import FurtherLines
from bbo_dask.sources.lines import MAIN, MAIN_FITTED, bit, faint_bit
from bbo_dask.sources.waveform import SPIN, Chirp

# A line with less SNR² in one detector stays in the data: it is not worth two directions.
FAINTEST_LINE = 0.004
_LARGEST_BIAS = 0.04  # σ; in a dense or long observation, this lowers the limit
# Below this, tracks subtract it as its candidate has it, and project out its amplitude alone.
FAINTEST_FITTED = 1.0

_BATCH = 2000
_POWER_NODES, _MATCH_NODES = 3, 16
_MATCH_STEPS = 25
_LONGEST_STEP = 0.2  # in ln η and χ_eff
_ETA_RANGE = (0.2, 0.5)  # the least share of the binary's η, and the largest η
_DAMPING = 1e-4  # rad of phase error that a step of 1 in any coordinate must repay


class _Nodes(NamedTuple):
    """Gauss nodes in ln(t_c − t) along one line of the binaries that show it."""

    binaries: FitCoordinates
    elapsed: Array  # (binary, node), since the reference time
    power: Array  # the SNR² in one detector that each stands for


def _nodes(
    parameters: SourceParameters, network: Network, span: Array, order: int, count: int
) -> _Nodes:
    size, shortest = span.shape[1], parameters.coalescence_time - span[1]
    # From the span's end, so that a slow binary's nodes do not round to one time.
    logs = Panels(np.arange(size), np.zeros(size), np.log1p((span[1] - span[0]) / shortest))
    earlier = shortest[:, None] * np.expm1(logs.times(count))
    left, waves = shortest[:, None] + earlier, span[1][:, None] - earlier
    binaries = parameters.referred_to(span.mean(axis=0))
    times, detector = waves, network.detectors[0]
    for _ in range(3):
        times = times + waves - wave_time(network, detector, binaries.sky.k, times)
    line = None if order == MAIN else np.full(size, order)
    signal = evaluate(
        binaries,
        network,
        Channels((detector,), 2),
        times,
        derivatives=False,
        equal_arms=True,
        order=line,
    )
    rate = np.abs(signal.envelope[0]) ** 2 / equalised_psd(network, signal.frequency)[:2]
    elapsed = waves - binaries.reference_time[:, None]
    return _Nodes(binaries, elapsed, rate.sum(axis=0) * logs.weights(count) * left)


def _shown(first: Array, last: Array) -> list[tuple[Array, Array]]:
    """Batches of the rows that show a line from `first` to `last`, each with those times."""
    span, rows = np.array([first, last]), np.flatnonzero(last > first)
    return [(rows[own], span[:, rows[own]]) for own in batches(len(rows), _BATCH)]


def templates_of(
    binaries: SourceParameters,
    effects: Effects,
    network: Network,
    window: Window,
    wider: Window | None = None,
) -> SourceParameters:
    """The parameters of the templates with `effects` that best match `binaries` within `window`.

    If the templates lack an effect on the binaries' phase, their other parameters are refitted
    to it by least squares. Of any further lines, `lines` keeps only those with enough SNR to
    matter and, if the window has a passband, marks those too faint to steer a fit.

    `wider` has the passband of a `fit.band`. It decides what can steer the fit, and the binaries
    whose main line crosses it are marked `MAIN_FITTED`.
    """
    templates = binaries.with_effects(effects)
    fitted = wider if wider and window.passband else window
    if effects.dephased_from(binaries.effects):
        templates = _matched(templates, binaries, network, fitted)
    if templates.lines is None:
        return templates
    numbers, powers = np.array(templates.line_numbers), line_powers(templates, network, window)
    carried = powers > min(FAINTEST_LINE, _spared(powers, window))
    if fitted is not window:
        powers = line_powers(templates, network, fitted)
        carried |= powers >= FAINTEST_FITTED
    lines = bit(MAIN) | bit(numbers) @ carried
    if wider is not None:
        lines |= MAIN_FITTED * np.less(*wider.line_span(templates))
    if window.passband is not None:
        lines |= faint_bit(numbers) @ (powers < FAINTEST_FITTED)
    return templates._replace(lines=lines)


def line_powers(binaries: SourceParameters, network: Network, window: Window) -> Array:
    """The SNR² in one detector of each of the binaries' `line_numbers`, `(line, binary)`."""
    numbers = binaries.line_numbers
    powers = np.zeros((len(numbers), len(binaries.phase)))
    for number, first, last in window.line_spans(binaries, numbers):
        for rows, span in _shown(first, last):
            nodes = _nodes(binaries.take(rows), network, span, number, _POWER_NODES)
            powers[numbers.index(number), rows] = nodes.power.sum(axis=1)
    return powers


def _spared(powers: Array, window: Window) -> float:
    """The power up to which all lines together bias Ω̂ by `_LARGEST_BIAS`, or about so."""
    if window.passband is None:
        return np.inf
    numbers = 4 * (window.passband[2] - window.passband[1]) * (window.stop - window.start)
    rising = np.sort(powers, axis=None)
    beyond = rising[np.cumsum(rising) > _LARGEST_BIAS * np.sqrt(numbers)]
    return beyond[0] if len(beyond) else np.inf


def _matched(
    templates: SourceParameters, binaries: SourceParameters, network: Network, window: Window
) -> SourceParameters:
    """Without an effect the same masses are radians off, and a search would not return them.

    A binary that shows only other lines is matched on the third harmonic, or the upper sideband.
    """
    matched = templates.take(np.arange(len(templates.phase)))
    for order in (*(each for each in (UPPER_SIDEBAND, 3) if each in templates.line_numbers), MAIN):
        for rows, span in _shown(*window.line_span(binaries, order)):
            nodes = _nodes(binaries.take(rows), network, span, MAIN, _MATCH_NODES)
            own = templates.take(rows).referred_to(nodes.binaries.reference_time)
            chirp, offset = _nearest_chirp(own.chirp, nodes)
            found = nodes.binaries._replace(
                plus=nodes.binaries.plus * phasor(offset),
                cross=nodes.binaries.cross * phasor(offset),
                chirp=chirp,
                further=own.further and _true_lines(own.further, nodes.binaries, chirp),
            ).parameters()
            for column, values in zip(matched, found, strict=True):
                if column is not None:
                    column[..., rows] = values
    return matched


def _true_lines(own: FurtherLines, truth: FitCoordinates, chirp: Chirp) -> FurtherLines:
    """A template's `own` lines, with the amplitudes and frequencies of the `truth`'s."""
    stretch, families = chirp.time_left / truth.chirp.time_left, dict(own.families)
    for name, family in truth.further.families.items() if truth.further else ():
        if name in families:
            families[name] = family._replace(phases=family.phases * stretch)
    return own._replace(families=families)


def _nearest_chirp(chirp: Chirp, nodes: _Nodes) -> tuple[Chirp, Array]:
    """Least squares on the phase, and the constant that is left. Any further terms are held."""
    target, weight = nodes.binaries.chirp, np.sqrt(nodes.power / nodes.power.sum(1, keepdims=True))
    wanted, least = target.evolve(nodes.elapsed)[0], _ETA_RANGE[0] * target.eta
    step = np.zeros((len(weight), chirp.dimension))
    step[:, :2] = np.log(np.divide(target.frequency_and_drift(), chirp.frequency_and_drift())).T
    varied = chirp.first_term
    units = np.ones((len(weight), varied))
    if chirp.spins is not None:
        units[:, SPIN] = chirp.jacobian()[:, SPIN, SPIN]
    ridge = np.tile(_DAMPING * np.eye(varied + 1)[1:], (len(weight), 1, 1))
    for iteration in range(_MATCH_STEPS):
        chirp = chirp.moved(step)
        missing = (wanted - chirp.evolve(nodes.elapsed)[0]) * weight
        tangents = chirp.tangents(nodes.elapsed)[0][:varied] * units.T[..., None]
        columns = np.stack([weight, *tangents * weight], axis=-1)
        q, r = np.linalg.qr(np.concatenate([columns, ridge], axis=1))
        along = np.einsum("bni,bn->bi", q[:, :_MATCH_NODES], missing)
        # First the weak directions, within their limits, and then the rest for those values.
        weak = np.linalg.solve(r[:, 3:, 3:], along[:, 3:, None])[..., 0]
        longest = _LONGEST_STEP * min(1, 0.6 ** (iteration - _MATCH_STEPS // 2))
        weak /= np.maximum(1, np.abs(weak).max(axis=1, keepdims=True) / longest)
        weak[:, 0] = weak[:, 0].clip(np.log(least / chirp.eta), np.log(_ETA_RANGE[1] / chirp.eta))
        rest = along[:, :3, None] - r[:, :3, 3:] @ weak[..., None]
        offset, *step.T[:2] = np.linalg.solve(r[:, :3, :3], rest)[..., 0].T
        step[:, 2:varied] = weak * units[:, 2:]
    return chirp.moved(step), offset
