"""The `status` of a binary in the results: why it is not observed, or its figures are rough."""

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.nulls import nearest_null, null_width
from bbo_dask.signals.window import FADE_START, Window
from bbo_dask.sources.binaries import SourceParameters
from bbo_dask.sources.custom_term import CustomTerm
from bbo_dask.sources.eccentricity import LARGEST_ECCENTRICITY, EccentricTerm
from bbo_dask.sources.phase_terms import PhaseTerm
from bbo_dask.sources.precession import LARGEST_OPENING

OK = "ok"
MERGED = "merged before the observation"
ABOVE_NYQUIST = "above the Nyquist frequency"
PAST_INSPIRAL = "past its inspiral"
INSPIRAL_ONLY = "merges below the Nyquist frequency; only the inspiral is counted"
FEW_CYCLES = "under 50 cycles observed; the figures are rough"
UNCONSTRAINED = "too little signal to constrain any parameter"
OUTSIDE_BAND = "never in the correlation band"
UNRESOLVED = "below the SNR threshold; not subtracted"
SHORTENED = "the linear fit left the physical range; its step was shortened"
POOR_FIT = "the data reject its fit"
ON_NULL = "on a TDI null throughout; its fit is rough"
ECCENTRIC = f"eccentricity above {LARGEST_ECCENTRICITY}; the waveform is rough"
WIDE_OPENING = f"opening angle above {LARGEST_OPENING}; the waveform is rough"

# The form Re[E e^{iΦ}] drops terms at twice the signal's frequency: 1/(4π·cycles) of the power.
_FEWEST_CYCLES = 50
_NULL_WIDTHS = 2  # farther from a null, the floor on the weighting PSD is under a fifth of it


def visibility(parameters: SourceParameters, window: Window) -> tuple[Array, Array]:
    """The indices of the binaries that `window` may observe, and every binary's status text.

    The texts, `(binary,)`, are "ok", or say why a binary is not observed or its figures are rough.
    """
    first, last = window.span(parameters)
    seen = np.flatnonzero(last > first)
    limit = parameters.chirp(parameters.coalescence_time).limit()
    reasons = [parameters.coalescence_time <= 0, limit < window.nyquist]
    status = np.select(reasons, [MERGED, PAST_INSPIRAL], ABOVE_NYQUIST).astype(object)
    status[seen] = OK

    binaries = parameters.take(seen)
    start = np.minimum(np.maximum(first[seen], window.start), last[seen])
    stop = np.maximum(np.minimum(last[seen], window.stop), start)
    chirp = binaries.chirp(start)
    phase, rate = (each[:, 0] for each in chirp.evolve((stop - start)[:, None]))
    status[seen[rate / (2 * np.pi) > FADE_START * limit[seen]]] = INSPIRAL_ONLY
    status[seen[phase < 2 * np.pi * _FEWEST_CYCLES]] = FEW_CYCLES
    status[seen[largest_eccentricity(binaries, window.start) > LARGEST_ECCENTRICITY]] = ECCENTRIC
    if binaries.opening_angle is not None:
        status[seen[binaries.opening_angle > LARGEST_OPENING]] = WIDE_OPENING
    return seen, status


def largest_eccentricity(parameters: SourceParameters, start: float) -> Array:
    """The larger of each binary's eccentricity at the time `start` (s) and its catalog value.

    It is 0 for binaries that have merged by then, and where the waveform has no eccentricity.
    """
    if parameters.eccentricity_squared is None:
        return np.zeros(len(parameters.phase))
    then = _term_size(parameters, EccentricTerm, parameters.coalescence_time - start)
    return np.sqrt(np.maximum(then, (then > 0) * np.abs(parameters.eccentricity_squared)))


def largest_phase_term(parameters: SourceParameters, start: float) -> Array:
    """The largest share of the Newtonian phase that each `phase_term` has from `start` (s) on."""
    if parameters.phase_term is None:
        return np.zeros(len(parameters.phase))
    first = parameters.coalescence_time - start
    last = parameters.time_left_at(parameters.chirp(parameters.coalescence_time).limit())
    ends = first, np.minimum(first, last)
    return np.max([_term_size(parameters, CustomTerm, left) for left in ends], axis=0)


def _term_size(parameters: SourceParameters, kind: type[PhaseTerm], left: Array) -> Array:
    """The size of one term of the phase at `left` s before coalescence; 0 after it."""
    chirp = parameters.chirp(parameters.coalescence_time)
    term = next(each for each in chirp.terms if isinstance(each, kind))
    return np.abs(term.size(chirp._replace(time_left=np.where(left > 0, left, 1)).tau)) * (left > 0)


def on_null(parameters: SourceParameters, network: Network, window: Window) -> Array:
    """Whether each binary stays near one TDI null throughout, where a fit's weights are rough.

    All of `parameters` must be observed in `window`.
    """
    ends = window.frequencies(parameters)
    order = nearest_null(network, ends[0])
    stays = order > 0
    width = null_width(network, order[stays], window.stop - window.start)
    offsets = np.abs(ends[:, stays] - order[stays] * network.first_null)
    stays[stays] = (offsets < _NULL_WIDTHS * width).all(axis=0)
    return stays
