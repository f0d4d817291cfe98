"""A trigger followed along its chirp, over a span that grows until it holds the whole track."""

import math

import numpy as np

from bbo_dask.analysis.search.bank import Trigger
from bbo_dask.analysis.search.blocks import Blocks, Span, whole_span
from bbo_dask.analysis.search.local_fit import LocalFit, aligned
from bbo_dask.analysis.search.residual import Found, Residual
from bbo_dask.analysis.search.sky import locate
from bbo_dask.analysis.search.spins import spinning
from bbo_dask.arrays import Array
from bbo_dask.signals.window import wave_time
from bbo_dask.sources.binaries import FitCoordinates

_FAINT = 400.0  # SNR² below which the span grows slowly, and must gain power at each step
_GROWTH = (1.5, 2.5)  # of the span, for a faint binary and for a loud one
SURE = 50.0  # SNR² at one site, which noise at a wrong lag does not reach
_WORTH_A_SPIN = 1.0  # gain in χ², the priors included
_STAGES = 40
_STRETCHES = 4  # on each side of a trigger, that are summed for its direction


def lightest_fitted(residual: Residual) -> float:
    """A drift too slow to be measured must still be positive."""
    return residual.bank.chirp_masses[0] / 2


def received_frequencies(
    residual: Residual, binaries: FitCoordinates, detector: int, times: Array
) -> Array:
    """As received, `(binary, time)`; NaN once a binary has merged."""
    times = np.tile(times, (binaries.size, 1))
    now, later = (wave_time(residual.network, detector, binaries.sky.k, times + s) for s in (0, 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        _, rate = binaries.chirp.evolve(now - binaries.reference_time[:, None])
    return rate * (later - now) / (2 * np.pi)


def triggers_along(residual: Residual, found: Found, times: Array) -> list[Trigger]:
    """The stretches of a binary's track around those of `times` that come before its end."""
    around = (times[:, None] + [-10, 0, 10]).ravel()
    before, now, after = received_frequencies(residual, found.binary, 0, around).reshape(-1, 3).T
    seen = (after > before) & (now < residual.window.nyquist)
    chirps = zip(times[seen], now[seen], (after - before)[seen] / 20, strict=True)
    return [residual.bank.trigger_at(*chirp) for chirp in chirps]


def centred(found: Found, span: Span) -> Found:
    """The same signal, referred to the middle of a span, where its coordinates are most linear."""
    parameters = found.binary.parameters()
    left = np.sqrt(np.prod(parameters.coalescence_time - np.array(span)))
    return found._replace(binary=parameters.referred_to(parameters.coalescence_time - left))


def _mirrored(found: Found) -> Found:
    """Across the ecliptic, where the Doppler phase is the same and only the patterns differ."""
    parameters = found.binary.parameters()
    mirror = parameters._replace(ecliptic_latitude=-parameters.ecliptic_latitude)
    return found._replace(binary=mirror.referred_to(found.binary.reference_time))


def _widened(binary: FitCoordinates, span: Span, whole: Span, factor: float) -> Span:
    """By `factor` in the logarithm of the time to coalescence, on both sides where it can."""
    coalescence = float(binary.reference_time[0] + binary.chirp.time_left[0])
    early, late, first, last = (math.log(coalescence - time) for time in (*span, *whole))
    extra = (factor - 1) * (early - late) / 2
    start = whole[0] if early + extra >= first else coalescence - math.exp(early + extra)
    stop = whole[1] if late - extra <= last else coalescence - math.exp(late - extra)
    return start, stop


def with_needed_spins(residual: Residual, fit: LocalFit, tolerance: float) -> LocalFit:
    """A converged `fit`, or a better one whose binaries spin."""
    has_spins = fit.members[0].binary.chirp.spins is not None
    if has_spins or not residual.bank.spins or fit.gain < _FAINT:
        return fit
    trial = fit.of([Found(spinning(b), turns) for b, turns in fit.members]).converge(tolerance)
    return trial if trial.cost < fit.cost - _WORTH_A_SPIN else fit


def follow_up(residual: Residual, trigger: Trigger, seed: FitCoordinates) -> LocalFit | None:
    """The fit of the whole track that begins with `seed`; None if it fades on the way."""
    middle = float(seed.reference_time[0])
    span = middle - trigger.length / 2, middle + trigger.length / 2
    found, gain = Found(seed, np.ones(len(residual.sites), dtype=complex)), 0.0
    for stage in range(_STAGES):
        whole = whole_span(residual, found.binary)
        if stage:
            span = _widened(found.binary, span, whole, _GROWTH[gain > _FAINT])
        span = max(span[0], whole[0]), min(span[1], whole[1])
        coalescence = found.binary.reference_time[0] + found.binary.chirp.time_left[0]
        if span[1] <= span[0] or coalescence <= 0:
            return None
        # The last percent, such as the light time beyond the observation's ends, needs no stage.
        if last := _widened(found.binary, span, whole, 1.02) == whole:
            span = whole
        found = centred(found, span)
        blocks = Blocks(residual, found.binary, span)
        starts = [found, _mirrored(found)] if last or not stage else [found]
        options = [aligned(blocks, blocks.data, each) for each in starts]
        best = max(power for _, power in options)
        if best <= 0.6 * gain:
            return None
        tolerance = 0.3 if last else 1 + 1e-4 * best
        fits = [
            LocalFit(blocks, blocks.data, [start], lightest_fitted(residual)).converge(tolerance)
            for start, power in options
            if power > 0.9 * best
        ]
        fit = with_needed_spins(residual, max(fits, key=lambda each: each.gain), tolerance)
        if last:
            return fit
        if fit.gain < gain < _FAINT / 4:
            return None
        found, gain = fit.members[0], fit.gain
    return None


def relocated(residual: Residual, trigger: Trigger, fit: LocalFit) -> LocalFit:
    """`fit`, or a better one from the direction that the stretches along its track agree on.

    One stretch of a faint binary may show less at a distant site than the noise at a wrong lag.
    """
    times = trigger.time + trigger.length * np.arange(-_STRETCHES, _STRETCHES + 1)
    times = np.delete(times, _STRETCHES)
    times = times[(times > 0) & (times < residual.window.stop)]
    if trigger.power > _FAINT or fit.site_gains.min() > SURE or not len(times):
        return fit
    along = triggers_along(residual, fit.members[0], times)
    along = [each._replace(length=min(each.length, trigger.length)) for each in along]
    again = follow_up(residual, trigger, locate(residual, trigger, *along)[1])
    return again if again and again.gain > fit.gain else fit
