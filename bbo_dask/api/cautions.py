"""The warnings on a result. They are stored with it, and issued again whenever it is read."""

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from bbo_dask.api.inputs import Inputs
from bbo_dask.config import Config
from bbo_dask.forecast.white_dwarfs import white_dwarf_bias, white_dwarf_warning
from bbo_dask.graph.forecast.overlap import band_overlap
from bbo_dask.instrument.overlap_curves import PairOverlap
from bbo_dask.sources.white_dwarfs import HIGHEST_FREQUENCY

MATTERS = 0.1  # the smallest bias that is worth a warning, in σ


def attach(result: Any, cautions: Iterable[str | None]) -> None:
    """Store the `cautions` that are not empty in the attribute `warnings`, one a line."""
    if lines := [each for each in cautions if each]:
        result.attrs["warnings"] = "\n".join(lines)


def say(result: Any) -> None:
    """Issue the result's stored warnings."""
    for line in result.attrs.get("warnings", "").splitlines():
        warnings.warn(line, stacklevel=4)


def white_dwarfs(
    inputs: Inputs, overlap: PairOverlap | None, duration: float, *, recorded: bool = False
) -> str | None:
    """A warning if the band reaches down to where white dwarfs bias Ω̂ in `duration` s.

    Whether `recorded` data hold the white dwarfs is not known, whatever the configuration.
    """
    config, band = inputs.config, inputs.config.correlation.band
    if band[0] >= HIGHEST_FREQUENCY:
        return None
    overlap = overlap or band_overlap(config)
    bias = white_dwarf_bias(inputs.network, overlap, inputs.backgrounds.template, band, duration)
    included = None if recorded else config.foreground.white_dwarfs
    return white_dwarf_warning(bias, band, included, config.observation.mission)


def residual(values: Mapping[Any, Any], config: Config, realizations: int = 1) -> str | None:
    """A warning, with its likely fix, if the foreground's residual biases Ω̂ noticeably.

    `values` are a run's numbers, or their means over a sweep's `realizations`.
    """
    left, sigma = float(values["omega_residual"]), float(values["omega_sigma"])
    # A sweep's mean is the more precise, the more realisations it has.
    if abs(left) <= sigma * min(MATTERS, 0.5 / math.sqrt(realizations)):
        return None
    unresolved, foreground = float(values["c_unresolved"]), config.foreground
    if unresolved > 0.5 * abs(float(values["c_proj"])):
        fix = (
            "Most of it is binaries below foreground.snr_threshold, which stay in the data. Only "
            "a search that reaches them would remove it"
        )
    elif foreground.white_dwarfs and config.correlation.band[0] < HIGHEST_FREQUENCY:
        fix = f"It includes the white dwarfs; start correlation.band at {HIGHEST_FREQUENCY:.1f} Hz"
    elif config.search.enabled:
        fix = "It includes what the search has missed; see omega_missed of a blind run"
    elif config.fit.method == "linear":
        fix = "The linear fit leaves more than a projection can remove; set fit.method = 'refined'"
    else:
        fix = "Lower fit.tolerance and projection.tolerance, or narrow correlation.band"
    return (
        f"the foreground's residual mimics Ω = {left:.2g}, which biases omega_hat by "
        f"{left / sigma:.2g}σ. {fix}."
    )
