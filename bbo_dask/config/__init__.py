"""The configuration of an experiment. The defaults give the paper's experiment."""

import difflib
from collections.abc import Mapping
from operator import attrgetter
from typing import Any, Self, get_args, get_origin

from pydantic import BaseModel, Field, ValidationError, model_validator

from bbo_dask.config.analysis import CorrelationConfig, FitConfig, ProjectionConfig, SweepConfig
from bbo_dask.config.artefacts import ArtefactsConfig
from bbo_dask.config.background import BackgroundConfig
from bbo_dask.config.catalog import CatalogConfig
from bbo_dask.config.data import DataConfig
from bbo_dask.config.foreground import ForegroundConfig, WaveformConfig
from bbo_dask.config.instrument import (
    NetworkConfig,
    NoiseConfig,
    ObservationConfig,
    OverlapConfig,
    check_observatory,
)
from bbo_dask.config.search import SearchConfig
from bbo_dask.config.section import TABLE, Section, Whole
from bbo_dask.errors import InputError
from bbo_dask.sources.effects import Effects


class Config(Section):
    """An experiment: the observatory, the sky and the analysis. It cannot be changed in place.

    Each section of a configuration file is an argument, given as a dict. Durations are in s, or
    text with a unit, such as "3yr" or "30d". A bad value raises `InputError`.

    Examples
    --------
    >>> config = bbo_dask.Config(observation={"duration": "30d"}, background={"omega": 1e-16})
    >>> config.updated({"fit.method": "refined"}).observation.duration
    2592000.0
    """

    seed: Whole = Field(default=0, ge=0, description="Root of every random stream.")
    observation: ObservationConfig = ObservationConfig()
    network: NetworkConfig = NetworkConfig()
    noise: NoiseConfig = NoiseConfig()
    artefacts: ArtefactsConfig = ArtefactsConfig()
    overlap: OverlapConfig = OverlapConfig()
    background: BackgroundConfig = BackgroundConfig()
    foreground: ForegroundConfig = ForegroundConfig()
    waveform: WaveformConfig = WaveformConfig()
    catalog: CatalogConfig = CatalogConfig()
    data: DataConfig = DataConfig()
    search: SearchConfig = SearchConfig()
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
        if not 0 < self.fit_band[0] <= low < high <= self.fit_band[1]:
            raise ValueError(
                f"fit.band is [{self.fit_band[0]:g}, {self.fit_band[1]:g}]; it must start above "
                f"0 Hz and contain correlation.band, [{low:g}, {high:g}]"
            )
        if self.network.orbit_phases[0] != self.network.orbit_phases[1]:
            raise ValueError(
                "network.orbit_phases parts detectors 0 and 1, the pair that is correlated; "
                "make its first two values equal"
            )
        check_observatory(self.network, self.noise, self.overlap)
        return self

    @property
    def fit_band(self) -> tuple[float, float]:
        """The band in Hz that tracks fit: `fit.band`, or else that of the correlation."""
        return self.fit.band or self.correlation.band

    @property
    def fit_band_key(self) -> str:
        """The key that sets `fit_band`, for messages."""
        return "correlation.band" if self.fit_band == self.correlation.band else "fit.band"

    @property
    def signal_effects(self) -> Effects:
        return Effects(**self.waveform.model_dump())

    @property
    def template_effects(self) -> Effects:
        chosen = self.fit.model_dump(include=set(Effects._fields), exclude_none=True)
        return self.signal_effects._replace(**chosen)

    @property
    def catalog_effects(self) -> Effects:
        """Those of signals or templates, for which a catalog's columns are read."""
        return self.signal_effects.joined(self.template_effects)

    @property
    def is_mismatched(self) -> bool:
        """Whether the templates lack an effect on the signals' phase."""
        return self.template_effects.dephased_from(self.signal_effects)

    def updated(self, changes: Mapping[str, Any]) -> "Config":
        """A copy with dotted keys changed: `config.updated({"fit.method": "refined"})`."""
        values: dict[str, Any] = {"seed": self.seed}
        for name in self.model_fields_set - {"seed"}:
            section = getattr(self, name)
            values[name] = {key: getattr(section, key) for key in section.model_fields_set}
        if "network.preset" in changes:
            values["network"] = self.network.overrides()
        for dotted, value in changes.items():
            name, _, key = dotted.partition(".")
            if dotted.startswith(tuple(f"{each}." for each in MAPPING_KEYS)):
                key, _, entry = key.partition(".")
                entries = dict(values.get(name, {}).get(key) or {}) | {entry: value}
                value = {heading: text for heading, text in entries.items() if text is not None}
            elif dotted not in KEYS:
                raise InputError(_unknown_key(dotted))
            values[name] = {**values.get(name, {}), key: value} if key else value
        return Config(**values)

    def to_dict(self) -> dict[str, Any]:
        """Every value as JSON holds it. A table in memory shows as "<table>"."""
        values = self.without_tables().model_dump(mode="json")
        for name, key in (dotted.split(".") for dotted in TABLE_KEYS):
            if (table := getattr(getattr(self, name), key)) is not None:
                named = isinstance(table, str) or hasattr(table, "__fspath__")
                values[name][key] = str(table) if named else "<table>"
        return values

    def without_tables(self) -> "Config":
        """A copy for tasks to carry, once the tables have been read."""
        sections: dict[str, Section] = {}
        for name, key in (dotted.split(".") for dotted in TABLE_KEYS):
            sections[name] = sections.get(name, getattr(self, name)).model_copy(update={key: None})
        return self.model_copy(update=sections)


def value_of(config: Config, key: str) -> Any:
    """The value of a dotted key, such as "fit.method"."""
    return attrgetter(key)(config)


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
TABLE_KEYS = [
    f"{name}.{key}"
    for name, model in SECTIONS.items()
    for key, field in model.model_fields.items()
    if TABLE in field.metadata
]
# Each entry of these can be set alone, as in "catalog.units.distance".
MAPPING_KEYS = [
    f"{name}.{key}"
    for name, model in SECTIONS.items()
    for key, field in model.model_fields.items()
    if get_origin(field.annotation) is dict
]
LIST_KEYS = [
    f"{name}.{key}"
    for name, model in SECTIONS.items()
    for key, field in model.model_fields.items()
    if tuple in map(get_origin, (field.annotation, *get_args(field.annotation)))
]


def _unknown_key(key: str) -> str:
    if key in SECTIONS:
        return f"{key!r} is a section; name one of its keys, such as {key}.{_first_key(key)}"
    # Several sections have a `method` or a `tolerance`, so the section decides among those.
    same_name = [known for known in KEYS if known.split(".")[-1] == key.lower().split(".")[-1]]
    candidates = same_name if "." in key else same_name[:1]
    nearest = difflib.get_close_matches(key.lower(), candidates or [*KEYS, *SECTIONS], 1, 0)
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
        example = [0.1, 0.5] if key.endswith(".band") else [1e4, 2e4]
        return f"{key} should be a list of numbers, like {default or example}"
    return f"{key} {message}, not {error['input']!r:.60}" if key else message
