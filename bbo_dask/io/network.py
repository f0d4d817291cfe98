"""The network that a configuration describes, with the user's noise curve."""

import logging
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bbo_dask.config.analysis import CorrelationConfig
from bbo_dask.config.instrument import PRESET_KEYS, NetworkConfig
from bbo_dask.errors import InputError
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.noise import preset_strain_psd
from bbo_dask.io.noise_curve import CurveReading, read_noise_curve
from bbo_dask.variables import dataset
from bbo_dask.variables.network import VARIABLES

_ROUGH = 1e-3  # share of 1/S
_ROUNDING = 1e-9  # of a table's ends, as after np.logspace


def load_network(section: NetworkConfig, band: tuple[float, float] | None = None) -> Network:
    """Read once, in the driver. With a `band`, it must serve the correlation there."""
    if band:
        section.build().require_pair()
    reading = None if section.noise_curve is None else read_noise_curve(section)
    network = replace(section.build(), noise_curve=reading.curve if reading else None)
    bbo = Network()
    kept = [f"network.{key}" for key in PRESET_KEYS if getattr(network, key) == getattr(bbo, key)]
    if kept and network.preset != bbo.preset:
        warnings.warn(
            f"{network.name} is given BBO's {', '.join(kept)}, so it is not the published design; "
            "leave that out for the preset's own",
            stacklevel=2,
        )
    if reading is None:
        is_averaged = section.noise_average not in (None, "none")
        if section.noise_quantity or is_averaged or section.noise_column is not None:
            raise InputError(
                "network.noise_quantity, network.noise_average and network.noise_column describe "
                "a table; name one in network.noise_curve, or leave them out"
            )
        return network
    curve = reading.curve
    if band:
        require_curve(network, band, "correlation.band")
    share, where = curve.roughness(*(band or curve.limits))
    if share > _ROUGH:
        warnings.warn(
            f"network.noise_curve has a line or a step near {where:.2g} Hz, which binaries' SNRs "
            "do not resolve; smooth the table there",
            stacklevel=2,
        )
    logging.getLogger("bbo_dask").info("%s", _account(reading, network, band))
    return network


def _account(reading: CurveReading, network: Network, band: tuple[float, float] | None) -> str:
    """How the curve was read, and its ratio to the preset's, in which a wrong convention shows."""
    first, last = reading.curve.limits
    low, high = band or np.clip(CorrelationConfig().band, first, last)
    frequencies = np.geomspace(low, high, 64)
    ratio = reading.curve(frequencies) / preset_strain_psd(network, frequencies)
    ratios = " to ".join(dict.fromkeys(f"{each:.3g}" for each in (ratio.min(), ratio.max())))
    return (
        f"The noise curve is read as {reading.read_as}. In {low:.3g}–{high:.3g} Hz, the ratio of "
        f"its PSD to {network.name}'s is {ratios}. It covers {first:.3g} to {last:.3g} Hz; beyond "
        f"that, {network.name}'s continues it, scaled to join"
    )


def _covers(network: Network, lowest: float, highest: float) -> bool:
    if network.noise_curve is None:
        return True
    low, high = network.noise_curve.limits
    return low * (1 - _ROUNDING) <= lowest and highest <= high * (1 + _ROUNDING)


def require_curve(network: Network, band: tuple[float, float], key: str) -> None:
    """Refuse a user's curve that does not cover the `band` which `key` sets."""
    if network.noise_curve is not None and not _covers(network, *band):
        low, high = network.noise_curve.limits
        raise InputError(
            f"network.noise_curve covers {low:g} to {high:g} Hz, and {key} is "
            f"[{band[0]:g}, {band[1]:g}]; extend the table or narrow the band"
        )


def warn_beyond_curve(network: Network, lowest: float, highest: float) -> None:
    """Say so if binaries are seen at frequencies that the user's curve does not give."""
    if not _covers(network, lowest, highest):
        warnings.warn(
            f"binaries are seen from {lowest:.3g} to {highest:.3g} Hz, beyond network.noise_curve, "
            f"where {network.name}'s noise continues it; extend the table if that is not yours",
            stacklevel=2,
        )


def noise_curve_identity(section: NetworkConfig) -> dict[str, Any]:
    """Values of the section by which a curve counts for its numbers, and not for its form."""
    digest = None if section.noise_curve is None else read_noise_curve(section).curve.digest
    form = dict.fromkeys(("noise_quantity", "noise_average", "noise_column"))
    return {"noise_curve": digest, **form}


def noise_curve_dataset(network: Network) -> xr.Dataset:
    """The user's curve, to be merged into a result; empty if there is none."""
    if not (curve := network.noise_curve):
        return xr.Dataset()
    return dataset(
        VARIABLES, noise_curve=curve.psd.copy(), noise_curve_frequency=curve.frequencies.copy()
    )
