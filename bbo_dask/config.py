"""The configuration of an experiment. Every default is the paper's."""

import difflib
import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from bbo_dask.errors import InputError
from bbo_dask.instrument.network import Network
from bbo_dask.instrument.tdi import Generation
from bbo_dask.sources.background import PowerLaw


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _listed(value: Any) -> Any:
    return (value,) if isinstance(value, int | float) else value


Real = Annotated[float, BeforeValidator(_not_boolean)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Omega = Annotated[Real, Field(ge=0, le=1)]
Duration = Annotated[Real, Field(ge=100, le=1e9)]
Phases = tuple[Real, Real, Real, Real]


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class ObservationConfig(_Section):
    """How long and how fast the network records."""

    duration: Duration = Field(default=1e5, description="Observation time T in s.")
    sample_rate: Real = Field(default=5.24288, gt=0, le=1e3, description="Sample rate in Hz.")
    taper: Real = Field(
        default=0.05, ge=0, le=1, description="Share of T under the two ramps of the Tukey window."
    )
    start_gps: Real | None = Field(
        default=None, description="GPS time of t = 0; needed only by catalogs that give GPS times."
    )


class NetworkConfig(_Section):
    """The four detectors."""

    arm_length: Real = Field(default=5e7, ge=1e3, le=1e10, description="Nominal arm length L in m.")
    eccentricity: Real | None = Field(
        default=None,
        ge=0,
        le=0.1,
        description="Eccentricity that distorts the triangles, whose size stays L. "
        "Unset, it is L/(2√3 AU).",
    )
    orbit_phases: Phases = Field(
        default=(0.0, 0.0, 2 * math.pi / 3, 4 * math.pi / 3),
        description="Ecliptic longitude of each detector at t = 0 in rad. The first two are equal.",
    )
    cartwheel_phases: Phases = Field(
        default=(0.0, math.pi, 0.0, 0.0),
        description="Rotation of each triangle in its plane in rad.",
    )
    acceleration_noise: Real = Field(
        default=9e-34, gt=0, description="One-sided test-mass acceleration noise in m²/s⁴/Hz."
    )
    received_power: Real = Field(
        default=9.0, gt=0, description="Light power received per link in W."
    )
    laser_angular_frequency: Real = Field(
        default=5.31e15, gt=0, description="Laser carrier ω₀ in rad/s."
    )

    def build(self) -> Network:
        """The parameter object that the physics takes."""
        return Network(**self.model_dump())


class NoiseConfig(_Section):
    """How the instrument's noise is simulated."""

    method: Literal["auto", "streams", "spectrum"] = Field(
        default="auto",
        description="`streams`: photodiode time series through TDI. `spectrum`: drawn from the "
        "noise model. `auto`: streams, unless the run is cut into time chunks.",
    )
    laser: Real = Field(default=0.0, ge=0, description="White laser frequency noise in Hz/√Hz.")
    optical_bench: Real = Field(
        default=0.0, ge=0, description="White optical-bench displacement noise in m/√Hz."
    )
    tdi_generation: Generation = Field(
        default="modified-first", description="The TDI combination that the streams go through."
    )


class OverlapConfig(_Section):
    """How the overlap-reduction function γ is averaged over the sky."""

    method: Literal["quadrature", "impulse"] = Field(
        default="quadrature",
        description="`quadrature`: deterministic. `impulse`: the paper's impulse responses of "
        "the moving network, from random directions.",
    )
    directions: Whole = Field(
        default=200, ge=2, le=100_000, description="Sky directions for `impulse`."
    )


class BackgroundConfig(_Section):
    """The injected background, Ω(f) = omega · (f/reference_frequency)^spectral_index."""

    omega: Omega = Field(default=1e-15, description="Energy density Ω at the reference frequency.")
    spectral_index: Real = Field(
        default=0.0, ge=-10, le=10, description="Slope of Ω(f), for injection and filter alike."
    )
    reference_frequency: Real = Field(default=0.25, gt=0, description="In Hz.")

    def build(self) -> PowerLaw:
        """The parameter object that the physics takes."""
        return PowerLaw(**self.model_dump())


class ForegroundConfig(_Section):
    """The binaries."""

    count: Whole | None = Field(
        default=100,
        ge=0,
        le=10_000_000,
        description="Number of binaries; 0 turns the foreground off, even with a catalog. It caps "
        "the cosmological population, which has no cap unless this is set.",
    )
    catalog: Any = Field(
        default=None,
        description="A catalog file (in Python also a DataFrame or Dataset), used whole in place "
        "of a drawn population. In a configuration file, relative to that file.",
    )
    population: Literal["paper", "cosmological"] = Field(
        default="paper", description="The population to draw when there is no catalog."
    )
    merger_rate: Real = Field(
        default=1e5, gt=0, le=1e7, description="Mergers per year in the cosmological population."
    )
    snr_threshold: Real = Field(
        default=0.0,
        ge=0,
        description="Binaries below this network SNR stay in the data, unsubtracted.",
    )

    @model_validator(mode="before")
    @classmethod
    def _uncapped_cosmology(cls, values: Any) -> Any:
        if isinstance(values, Mapping) and values.get("population") == "cosmological":
            return {"count": None, **values}
        return values


class FitConfig(_Section):
    """The best fit that is subtracted."""

    method: Literal["linear", "refined"] = Field(
        default="linear",
        description="`linear`: the paper's one step from the injected values. `refined`: a "
        "converged Gauss–Newton fit of all binaries.",
    )
    include_background: bool = Field(
        default=True,
        description="Whether the refined fit sees the background too. If not, the Ω values of a "
        "sweep share one fit and one projection.",
    )
    tolerance: Real = Field(
        default=0.01,
        gt=0,
        le=1,
        description="Root-mean-square step, in σ, at which the fit has converged.",
    )
    max_iterations: Whole = Field(
        default=200, ge=1, description="The run fails if the fit needs more."
    )


class ProjectionConfig(_Section):
    """The projection of the subtraction noise."""

    representation: Literal["auto", "spectrum", "tracks"] = Field(
        default="auto",
        description="`spectrum`: one Fourier transform and explicit projectors. `tracks`: time "
        "chunks and a matrix-free solver. `auto` chooses from the duration.",
    )
    chunk_duration: Real = Field(
        default=1e6, ge=1e4, le=4e6, description="Longest time chunk of `tracks` in s."
    )
    tolerance: Real = Field(
        default=5e-3,
        ge=1e-5,
        le=0.1,
        description="Residual, relative to the data or the noise, at which `tracks` stops solving.",
    )
    max_iterations: Whole = Field(
        default=200, ge=1, description="The run fails if the solver needs more."
    )


class CorrelationConfig(_Section):
    """The cross-correlation of the collocated pair."""

    band: tuple[Real, Real] = Field(
        default=(0.2, 0.5), description="Lowest and highest frequency in Hz."
    )


class SweepConfig(_Section):
    """The grid of `sweep`; its arguments and flags take precedence."""

    omega: Annotated[tuple[Omega, ...], BeforeValidator(_listed)] = Field(
        default=(), description="Values of Ω; if empty, `background.omega`."
    )
    duration: Annotated[tuple[Duration, ...], BeforeValidator(_listed)] = Field(
        default=(), description="Values of T in s; if empty, `observation.duration`."
    )
    realizations: Whole = Field(
        default=20, ge=1, description="Noise realisations for each Ω and T."
    )


class Config(_Section):
    """An experiment. Sections are given as dicts: `Config(background={"omega": 1e-16})`."""

    seed: Whole = Field(default=0, ge=0, description="Root of every random stream.")
    observation: ObservationConfig = ObservationConfig()
    network: NetworkConfig = NetworkConfig()
    noise: NoiseConfig = NoiseConfig()
    overlap: OverlapConfig = OverlapConfig()
    background: BackgroundConfig = BackgroundConfig()
    foreground: ForegroundConfig = ForegroundConfig()
    fit: FitConfig = FitConfig()
    projection: ProjectionConfig = ProjectionConfig()
    correlation: CorrelationConfig = CorrelationConfig()
    sweep: SweepConfig = SweepConfig()

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError("; ".join(_explain(each) for each in error.errors()[:3])) from None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        low, high = self.correlation.band
        if not 0 < low < high:
            raise ValueError(f"correlation.band is [{low:g}, {high:g}]; give 0 < low < high in Hz")
        if self.network.orbit_phases[0] != self.network.orbit_phases[1]:
            raise ValueError(
                "network.orbit_phases parts detectors 0 and 1, the pair that is correlated; "
                "make its first two values equal"
            )
        return self

    def updated(self, changes: Mapping[str, Any]) -> "Config":
        """A copy with dotted keys changed: `config.updated({"fit.method": "refined"})`."""
        values: dict[str, Any] = {"seed": self.seed}
        for name in self.model_fields_set - {"seed"}:
            section = getattr(self, name)
            values[name] = {key: getattr(section, key) for key in section.model_fields_set}
        for dotted, value in changes.items():
            if dotted not in KEYS:
                raise InputError(_unknown_key(dotted))
            name, _, key = dotted.partition(".")
            values[name] = {**values.get(name, {}), key: value} if key else value
        return Config(**values)

    def to_dict(self) -> dict[str, Any]:
        """Every value as JSON holds it. A catalog in memory shows as "<table>"."""
        values = self.model_dump(mode="json", exclude={"foreground": {"catalog"}})
        catalog = self.foreground.catalog
        if catalog is not None:
            named = isinstance(catalog, str) or hasattr(catalog, "__fspath__")
            catalog = str(catalog) if named else "<table>"
        values["foreground"]["catalog"] = catalog
        return values


def checked_config(config: Config | None) -> Config:
    """The configuration that a public function was given, or the paper's."""
    if config is not None and not isinstance(config, Config):
        raise InputError(f"config should be a bbo_dask.Config, not {type(config).__name__}")
    return config or Config()


SECTIONS: dict[str, type[BaseModel]] = {
    name: type(field.default) for name, field in Config.model_fields.items() if name != "seed"
}
KEYS = [
    "seed",
    *(f"{name}.{key}" for name, model in SECTIONS.items() for key in model.model_fields),
]


def _unknown_key(key: str) -> str:
    if key in SECTIONS:
        return f"{key!r} is a section; name one of its keys, such as {key}.{_first_key(key)}"
    same_name = [known for known in KEYS if known.split(".")[-1] == key.lower().split(".")[-1]]
    nearest = same_name or difflib.get_close_matches(key.lower(), [*KEYS, *SECTIONS], 1, 0)
    return f"unknown key {key!r}; did you mean {nearest[0]!r}?"


def _first_key(section: str) -> str:
    return next(iter(SECTIONS[section].model_fields))


def _explain(error: Any) -> str:
    key = ".".join(part for part in error["loc"] if isinstance(part, str))
    message = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if error["type"] in ("extra_forbidden", "model_type"):
        return _unknown_key(key)
    if error["type"] in ("missing", "too_long", "tuple_type"):
        default = Config().to_dict()
        for part in key.split("."):
            default = default[part]
        return f"{key} should be a list of numbers, like {default or [1e4, 2e4]}"
    return f"{key} {message}, not {error['input']!r:.60}" if key else message
