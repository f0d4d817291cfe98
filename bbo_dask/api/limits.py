"""What a run or an analysis refuses before it starts."""

import logging
import warnings

import numpy as np
from dask.utils import format_bytes
from distributed.system import MEMORY_LIMIT

from bbo_dask.analysis.data.weights import DataWeights
from bbo_dask.analysis.projection.crowding import DAMPED_DIRECTIONS
from bbo_dask.arrays import Array
from bbo_dask.config import Config
from bbo_dask.errors import InputError
from bbo_dask.execution.budget import DRIVER_BYTES_PER_BINARY
from bbo_dask.instrument.delays import PASSBAND
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.spectrum import band_bins
from bbo_dask.signals.status import largest_eccentricity, largest_phase_term
from bbo_dask.signals.window import Window
from bbo_dask.sources.binaries import SourceParameters
from bbo_dask.sources.custom_term import LARGEST_TERM
from bbo_dask.sources.eccentricity import LARGEST_ECCENTRICITY
from bbo_dask.sources.precession import LARGEST_OPENING, REFUSED_OPENING

_FEWEST_BINS = 10
_REFUSED_ECCENTRICITY = 0.1
SHORTEST_TAPER = 0.005


def check_band(config: Config, window: Window) -> None:
    low, high = band = config.correlation.band
    for key, top in ("correlation.band", high), ("fit.band", config.fit_band[1]):
        if top > window.nyquist:
            raise InputError(
                f"{key} reaches {top:g} Hz, above the Nyquist frequency of "
                f"{window.nyquist:g} Hz; lower it or raise observation.sample_rate"
            )
    span = min(window.stop, config.projection.chunk_duration / 2)
    if len(band_bins(band, span)) < _FEWEST_BINS:
        raise InputError(
            f"correlation.band [{low:g}, {high:g}] holds under {_FEWEST_BINS} frequency bins "
            f"of {span:g} s; widen it or raise observation.duration"
        )


def check_driver_memory(count: float, widened: bool = False) -> None:
    """`widened` says that the binaries fill a wider band than the correlation's."""
    if (needed := count * DRIVER_BYTES_PER_BINARY) > MEMORY_LIMIT:
        other = (
            "raise the lower edge of fit.band or the search" if widened else "use a smaller catalog"
        )
        raise InputError(
            f"{count:.3g} binaries need about {format_bytes(round(needed))} of memory in this "
            f"process, and there are {format_bytes(MEMORY_LIMIT)}. Lower foreground.count, "
            f"{other}, or start the command on a larger machine."
        )


def check_crowding(in_band: int, directions: int, config: Config, duration: float) -> None:
    room = len(band_bins(config.correlation.band, duration)) // directions
    if in_band > room:
        raise InputError(
            f"projecting {in_band} binaries would remove over half of the band's data; in "
            f"{duration:g} s there is room for {room}. Lower foreground.count, use a "
            "smaller catalog or raise observation.duration"
        )


def check_waveform(binaries: SourceParameters, start: float) -> None:
    """Whether the effects are small enough, for an observation from `start` (s) on."""
    _check_eccentricity(binaries, start)
    if binaries.opening_angle is not None:
        _check_opening(binaries.opening_angle)
    if (sizes := largest_phase_term(binaries, start)).max(initial=0) > LARGEST_TERM:
        raise InputError(
            f"phase_term reaches {sizes.max():.2g} of the Newtonian phase in binary "
            f"{sizes.argmax()}, and the waveform holds to {LARGEST_TERM}. Lower it, or check "
            "phase_term_order"
        )


def _check_opening(angles: Array) -> None:
    if not (rough := angles > LARGEST_OPENING).any():
        return
    found = (
        f"the opening angle of precession exceeds {LARGEST_OPENING} rad at 0.2 Hz in {rough.sum()} "
        f"of {len(rough)} binaries, and reaches {angles.max():.2g} in binary {angles.argmax()}"
    )
    if angles.max() > REFUSED_OPENING:
        raise InputError(
            f"{found}; the side lines have no meaning beyond {REFUSED_OPENING}. Remove such "
            "binaries, lower their spins in the plane or set waveform.precession = false"
        )
    warnings.warn(f"{found}; their waveforms, of second order in it, are rough", stacklevel=5)


def _check_eccentricity(binaries: SourceParameters, start: float) -> None:
    """The eccentricity grows towards the past."""
    largest = largest_eccentricity(binaries, start)
    if not (rough := largest > LARGEST_ECCENTRICITY).any():
        return
    found = (
        f"the eccentricity exceeds {LARGEST_ECCENTRICITY} in {rough.sum()} of {len(rough)} "
        f"binaries, at 0.2 Hz or at the start, and reaches {largest.max():.2g} in binary "
        f"{largest.argmax()}"
    )
    if largest.max() > _REFUSED_ECCENTRICITY:
        raise InputError(
            f"{found}; the waveform has no meaning beyond {_REFUSED_ECCENTRICITY}. Remove such "
            "binaries, lower their eccentricity or set waveform.eccentricity = false"
        )
    warnings.warn(f"{found}; their waveforms, of first order in e², are rough", stacklevel=5)


def check_taper(window: Window, ending: str) -> None:
    """For one spectrum with binaries in it."""
    if window.taper < SHORTEST_TAPER:
        raise InputError(
            f"with observation.taper = {window.taper:g} every binary leaks over all frequencies; "
            f"use at least {SHORTEST_TAPER}{ending}"
        )


def check_binaries(config: Config, network: Network, window: Window, chunked: bool) -> None:
    """What a representation needs if any binary is seen."""
    if not chunked:
        check_taper(window, ", or set foreground.count = 0")
    null = network.first_null
    if chunked and np.isfinite(null) and config.fit_band[1] > 0.85 * null:
        raise InputError(
            f"tracks cannot follow binaries through the response's null at {null:.3g} Hz; end "
            f"{config.fit_band_key} below {0.85 * null:.3g} Hz or shorten network.arm_length"
        )


def check_noise(config: Config, window: Window, streams: bool) -> None:
    noise = config.noise
    if not streams and (noise.method == "streams" or noise.laser or noise.optical_bench):
        raise InputError(
            "streams, and so laser and optical-bench noise, need noise.method = 'streams' and "
            "projection.representation = 'spectrum'; set both, or leave both at 'auto'"
        )
    if streams and config.correlation.band[1] > PASSBAND * window.nyquist:
        raise InputError(
            f"the noise streams are exact up to {PASSBAND * window.nyquist:.3g} Hz; end "
            "correlation.band there, or set noise.method = 'spectrum'"
        )
    if noise.laser and noise.tdi_generation == "modified-first":
        logging.getLogger("bbo_dask").warning(
            "omega_sigma leaves out the laser noise that modified first-generation TDI keeps; "
            "noise.tdi_generation = 'second' removes it"
        )


def check_weights(weights: DataWeights, in_band: int, config: Config) -> None:
    """Whether gaps and notches leave enough of the data."""
    low, high = band = config.correlation.band
    width = high - low - np.diff(weights.notches.clip(*band)).sum()
    time = float(weights.exposures()[0])
    if width * weights.duration < _FEWEST_BINS * 10:
        raise InputError("data.notches leave next to nothing of correlation.band; narrow them")
    if width * time < _FEWEST_BINS * 10:
        raise InputError(
            f"detectors 0 and 1 record together for only {time:.0f} s, once each gap has its ramps "
            f"of {weights.ramp:.3g} s. Gaps are NaN, zeros, constant values and data.gaps; give "
            "longer unbroken stretches."
        )
    check_crowding(in_band, DAMPED_DIRECTIONS, config, time * width / (high - low))
