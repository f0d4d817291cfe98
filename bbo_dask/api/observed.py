"""Recorded data with the configuration that describes them."""

import logging
import warnings
from dataclasses import dataclass, replace
from typing import Any

from bbo_dask.api import limits, planning
from bbo_dask.api.inputs import Inputs
from bbo_dask.config import KEYS, TABLE_KEYS, Config
from bbo_dask.constants import ORBITAL_RATE
from bbo_dask.errors import InputError
from bbo_dask.graph.plan import Plan
from bbo_dask.graph.representations.track_layout import TrackLayout
from bbo_dask.instrument.network import CHANNELS
from bbo_dask.instrument.second_generation import SecondGeneration
from bbo_dask.instrument.spectrum import band_bins
from bbo_dask.io.recording import Recording, open_recording
from bbo_dask.signals.window import FADE_START, Window
from bbo_dask.sources.binaries import SourceParameters
from bbo_dask.sources.population import Columns

_LATEST_START = 3e8  # s; any later time is taken for a GPS time
# Others' data are trusted up to this share of their Nyquist frequency, or to the band's end.
_TRUSTED = FADE_START - 0.02
_OWN = ("observation.duration", "observation.sample_rate")  # which the times tell
_CURVE = ("network.noise_quantity", "network.noise_average", "network.noise_column")


@dataclass(frozen=True, eq=False)
class Observed:
    """The analysis counts time from the first sample, when the orbit has run for `offset` s."""

    recording: Recording
    config: Config
    offset: float
    window: Window
    bins: range  # of a short observation's spectrum, as far as it is trusted

    @classmethod
    def open(cls, data: Any, config: Config) -> "Observed":
        recording = open_recording(data, config.data.aet_convention, config.network.detectors)
        nyquist, high = 1 / (2 * recording.step), config.fit_band[1]
        if high > nyquist * (1 + 1e-9):
            raise InputError(
                f"{recording.origin} has a sample rate of {2 * nyquist:.6g} Hz, too low for "
                f"{config.fit_band_key}, which reaches {high:g} Hz. End the band below the Nyquist "
                f"frequency of {nyquist:.6g} Hz, or use data that are sampled faster."
            )
        config = _with_detectors(_with_stored_settings(config, recording), recording)
        # They describe a simulation, and must not count in the identity of an analysis.
        config = config.model_copy(update={"artefacts": Config().artefacts})
        if config.data.tdi_generation == "second":
            network, band = config.network.build(), config.fit_band
            conversion = SecondGeneration.of(network, band, recording.step, config.fit_band_key)
            recording = recording.converted(conversion)
        if not 100 <= recording.duration <= 1e9:
            raise InputError(
                f"{recording.origin} lasts {recording.duration:g} s; give from 100 to 1e9 s of "
                "data, with their times in seconds"
            )
        stored = recording.settings.get("observation", {}).get("sample_rate")
        bins = range(1, recording.count // 2 + 1)
        if recording.conversion is not None:
            fades = recording.conversion.passband[1] / _TRUSTED
            bins = band_bins(recording.conversion.passband, recording.duration)
        elif isinstance(stored, float) and abs(stored * recording.step - 1) < 1e-2:
            fades = max(stored / 2, high)  # where `simulate` let the binaries fade out
        else:
            top = max(_TRUSTED * nyquist, 1.05 * high)
            fades, trusted = top / _TRUSTED, band_bins((0, top), recording.duration)
            bins = range(1, min(bins.stop, trusted.stop))
        rate = min(2 * nyquist, 1e3)
        config = config.updated(dict(zip(_OWN, (recording.duration, rate), strict=True)))
        window = Window(recording.duration, fades, config.observation.taper)
        limits.check_band(config, window)
        return cls(recording, config, _offset(recording, config), window, bins)

    def inputs(self, catalog: Columns) -> Inputs:
        """With `catalog` as the candidates."""
        inputs = Inputs.read(self.config, catalog)
        unit, declared = inputs.network.channel_unit, self.recording.unit.lower()
        if any(word in declared and word not in unit for word in ("strain", "hz", "rad")):
            raise InputError(
                f"{self.recording.origin} declares its unit as {self.recording.unit!r:.60}, and "
                f"{inputs.network.name}'s channels are {unit}; convert the data"
            )
        phases = tuple(each + ORBITAL_RATE * self.offset for each in inputs.network.orbit_phases)
        has_t = self.recording.width == len(CHANNELS)
        network = replace(inputs.network, orbit_phases=phases, has_t_channel=has_t)
        return replace(inputs, network=network)

    def plan(self, inputs: Inputs) -> Plan:
        assert inputs.catalog is not None
        limits.check_driver_memory(len(inputs.catalog["phase"]))
        candidates = SourceParameters.from_masses(
            **inputs.catalog, effects=self.config.catalog_effects
        )
        # This changes each one's phase by a constant, which the fit measures anyway.
        candidates = candidates._replace(coalescence_time=candidates.coalescence_time - self.offset)
        plan = planning.plan(inputs, candidates, self.window, self.bins, recorded=True)
        form, rate = plan.representation, 1 / self.recording.step
        passband = form.for_fit.window.passband if isinstance(form, TrackLayout) else None
        if passband and (needed := 2.02 * passband[3]) > rate:
            raise InputError(
                f"{self.recording.origin} has a sample rate of {rate:.6g} Hz, and tracks need "
                f"{needed:.3g} Hz for {self.config.fit_band_key} and its margin; lower the "
                "band's end"
            )
        return plan


def _with_stored_settings(config: Config, recording: Recording) -> Config:
    """The network and the taper that `simulate` has stored, unless the user has set others."""
    changes, defaults = {}, config.to_dict()
    for name in ("network", "observation"):
        stored, given = recording.settings.get(name), getattr(config, name).model_fields_set
        for key, value in stored.items() if isinstance(stored, dict) else ():
            dotted = f"{name}.{key}"
            if dotted not in KEYS or dotted in (*_OWN, *_CURVE, *TABLE_KEYS, "network.detectors"):
                continue
            if value != defaults[name][key] and key not in given:
                changes[dotted] = value
            elif value != defaults[name][key] and name == "network":
                warnings.warn(
                    f"{recording.origin} was made with {dotted} = {value!s:.80}, and is analysed "
                    f"with the configured {defaults[name][key]}; unset that to use the data's",
                    stacklevel=5,
                )
    if recording.noise_curve is not None and config.network.noise_curve is None:
        changes |= {"network.noise_curve": recording.noise_curve, "network.noise_quantity": "psd"}
        changes["network.noise_average"] = None  # the stored curve is converted already
    if changes:
        logging.getLogger("bbo_dask").info(
            "Taken from %s: %s", recording.origin, ", ".join(changes)
        )
    return config.updated(changes)


def _with_detectors(config: Config, recording: Recording) -> Config:
    """Unless the user has chosen some, the detectors that `simulate`'s data hold.

    In others' data a missing detector may be a slip, so the user must say that it is meant.
    """
    default = Config().network.build()
    held = [each for each in default.detectors if str(each) in recording.detectors]
    labels = f"{', '.join(recording.detectors):.80}"
    if not set(default.pair) <= set(held):
        wanted = sorted({*default.pair, *config.network.detectors} - set(held))
        raise InputError(
            f"{recording.origin} lacks detector {', '.join(map(str, wanted))}: it has {labels}, "
            f"and the cross-correlation needs the collocated pair {list(default.pair)}. Name the "
            "files of all detectors, or correct the labels."
        )
    if recording.settings and "detectors" not in config.network.model_fields_set:
        return config.updated({"network.detectors": held})
    if missing := [str(each) for each in config.network.detectors if each not in held]:
        raise InputError(
            f"{recording.origin} lacks detector {', '.join(missing)}: it has {labels}. To analyse "
            f"those alone, set network.detectors = {held}."
        )
    return config


def _offset(recording: Recording, config: Config) -> float:
    first, start_gps = recording.first, config.observation.start_gps
    if recording.zero_gps is not None:
        if start_gps is None:
            logging.getLogger("bbo_dask").info(
                "The orbit starts at the first date of the data, GPS time %.12g; "
                "observation.start_gps sets another start",
                recording.zero_gps,
            )
            return first
        if abs(offset := recording.zero_gps - start_gps + first) > _LATEST_START:
            raise InputError(
                f"{recording.origin} starts at GPS time {recording.zero_gps:.12g}, {offset:.3g} s "
                "from observation.start_gps; set that to the GPS time at which the orbit starts"
            )
        return offset
    if abs(first) < _LATEST_START:
        return first
    if start_gps is None or abs(first - start_gps) > _LATEST_START:
        raise InputError(
            f"{recording.origin} starts at t = {first:.10g} s, which looks like a GPS time; set "
            "observation.start_gps to the GPS time at which the orbit starts"
        )
    return first - start_gps
