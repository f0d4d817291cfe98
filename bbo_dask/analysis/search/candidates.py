"""What a search has found, and the same as the columns of a catalog."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bbo_dask.analysis.search.missed import Missed
from bbo_dask.arrays import Array
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.response import SkyFrame
from bbo_dask.signals.tracks import observed_snr
from bbo_dask.signals.window import Window
from bbo_dask.sources.binaries import FitCoordinates, SourceParameters
from bbo_dask.sources.effects import NO_EFFECTS
from bbo_dask.sources.population import Columns

if TYPE_CHECKING:  # it loads numba
    from bbo_dask.analysis.search.found import Found

_FAINT_SITE = 49.0  # SNR², below which confusion may have chosen one of the many directions

BARELY = 170.0  # SNR², below which the scan misses a fair share
_SURE_SIDE = 16.0  # χ² by which one side of the ecliptic must be preferred
_LOUD_TRIGGER = 10.0  # σ, which noise does not reach
_SUSPECT = 3.5  # σ of the misfit
_ERRORS = (
    "middle_frequency",
    "chirp_mass",
    "eta",
    "coalescence_time",
    "luminosity_distance",
    "ecliptic_latitude",
    "ecliptic_longitude",
    "chi_eff",
)


class SearchResult(NamedTuple):
    """The candidates, the loudest first. Arrays are `(binary,)`."""

    binaries: FitCoordinates
    power: Array  # SNR² over the measured noise
    weakest: Array  # the same at the site that has the least
    false_alarm_rate: Array
    errors: Array  # (binary, 7 or 8): standard errors, in the order of `_ERRORS`
    trusted: Array  # False where the errors may not hold
    astray: Array  # whether the data contradict the template
    unexplained: Array  # (trigger, 3): SNR², time and frequency of the loud ones left
    rounds: int
    cut_short: bool  # whether it ended with binaries still coming
    missed: Missed | None = None

    @classmethod
    def of(
        cls,
        found: "Found",
        binaries: FitCoordinates,
        covariance: Array,
        crowding: Array,
        triggers: Array,
        rounds: int,
        cut_short: bool,
    ) -> "SearchResult":
        """`binaries` are the `found` ones on their fringes, and `triggers` those that are left."""
        figures = found.figures
        # The fits take that share of the noise from the residual, and as much from each other.
        errors = _errors(binaries, covariance) / (1 - crowding[:, None])
        latitude = np.abs(np.arcsin(binaries.sky.k[2]))
        column = _ERRORS.index("ecliptic_latitude")
        either = figures["side"] * (1 - crowding) ** 2 < _SURE_SIDE
        errors[either, column] = np.hypot(errors[:, column], latitude)[either]
        trusted = (figures["weakest"] > _FAINT_SITE) & (figures["misfit"] < _SUSPECT)
        trusted &= np.isfinite(errors).all(axis=1)
        triggers = triggers[triggers["significance"] > _LOUD_TRIGGER]
        left = np.column_stack([triggers[name] for name in ("power", "time", "frequency")])
        return cls(
            binaries,
            figures["power"].copy(),
            figures["weakest"].copy(),
            figures["false_alarm_rate"].copy(),
            errors,
            trusted,
            found.contradicted > 0,
            left[np.argsort(-left[:, 0], kind="stable")],
            rounds,
            cut_short,
        )

    @property
    def faint(self) -> int:
        """How many candidates were barely found."""
        return int(np.sum(self.power < BARELY))

    @property
    def parameters(self) -> SourceParameters:
        return self.binaries.parameters()

    def columns(self, network: Network, window: Window, offset: float) -> Columns:
        """Times are later by `offset`, that of the first sample."""
        binaries = self.binaries
        moved = binaries._replace(reference_time=binaries.reference_time + offset).parameters()
        spread = np.sqrt(np.maximum(1 - 4 * moved.eta, 0))
        columns = moved.with_effects(NO_EFFECTS).columns()
        del columns["total_mass"], columns["reduced_mass"]
        if moved.chi_eff is not None:
            columns |= {"chi_1": moved.chi_eff, "chi_2": moved.chi_eff}
        return {
            "mass_1": moved.total_mass * (1 + spread) / 2,
            "mass_2": moved.total_mass * (1 - spread) / 2,
            **columns,
            "snr": observed_snr(self.parameters, network, window),
            "snr_over_floor": np.sqrt(self.power),
            "snr_weakest_site": np.sqrt(self.weakest),
            "false_alarm_rate": self.false_alarm_rate,
            "trusted": self.trusted,
            "middle_time": binaries.reference_time + offset,
            "middle_frequency": binaries.chirp.frequency_and_drift()[0],
            **{f"sigma_{name}": own for name, own in zip(_ERRORS, self.errors.T, strict=False)},
        }


def _errors(binaries: FitCoordinates, covariance: Array) -> Array:
    """Standard errors of `_ERRORS`, from the `covariance` of the fit coordinates."""
    chirp, values = binaries.chirp, binaries.parameters()
    unit = np.broadcast_to(
        np.eye(binaries.dimension)[:, None], (*covariance.shape[1::-1], binaries.dimension)
    )
    by_chirp = np.linalg.solve(chirp.jacobian(), unit[binaries.chirp_coordinates].swapaxes(0, 1))
    left, mass, eta, *spin = by_chirp.swapaxes(0, 1)
    # The amplitude is (√|right| + √|left|)²/4 in the two circular polarisations.
    plus, cross = unit[0:4:2] + 1j * unit[1:4:2]
    sizes, changes = [], []
    for hand in (1j, -1j):
        circular = (binaries.plus + hand * binaries.cross)[:, None]
        sizes.append(np.sqrt(np.abs(circular)))
        changes.append(sizes[-1] * ((plus + hand * cross) / circular).real)
    distance = 1.25 * mass - 0.25 * left - sum(changes) / sum(sizes)
    standard = SkyFrame.at(values.ecliptic_latitude, values.ecliptic_longitude)
    tilt = binaries.sky.u[..., None] * unit[4] + binaries.sky.v[..., None] * unit[5]
    gradients = [
        chirp.frequency_and_drift()[0][:, None] * unit[6],
        values.chirp_mass[:, None] * mass,
        chirp.eta[:, None] * eta,
        chirp.time_left[:, None] * left,
        values.luminosity_distance[:, None] * distance,
        (standard.v[..., None] * tilt).sum(axis=0),
        (standard.u[..., None] * tilt).sum(axis=0) / np.cos(values.ecliptic_latitude)[:, None],
        *spin,
    ]
    return np.sqrt(np.abs(np.einsum("ebi,bij,ebj->be", gradients, covariance, gradients)))
