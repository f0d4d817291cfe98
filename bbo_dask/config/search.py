"""The blind search."""

from typing import Self

from pydantic import Field, model_validator

from bbo_dask.config.section import Real, Section, Whole


class SearchConfig(Section):
    """The search for binaries in the data."""

    enabled: bool = Field(
        default=False,
        description="Whether `run` and `sweep` search the data, in place of starting from the "
        "true binaries. Their fit is then the refined one and sees the background, and their time "
        "chunks last at most 1e6 s.",
    )
    false_alarm_rate: Real = Field(
        default=0.01,
        gt=0,
        le=1e4,
        description="Sets the threshold: the false candidates to expect in one observation, at "
        "most.",
    )
    frequencies: tuple[Real, Real] | None = Field(
        default=None,
        description="Binaries that come between these two frequencies in Hz are sought. Unset, "
        "they reach from 0.8 times the lower edge of `correlation.band` to 1.2 times its upper "
        "one, as far as the sampling and the response's first null allow.",
    )
    chirp_masses: tuple[Real, Real] = Field(
        default=(0.8, 300.0), description="Lowest and highest redshifted chirp mass in M☉."
    )
    drift_steps: Whole = Field(
        default=256,
        ge=4,
        le=4096,
        description="Most values of df/dt in one coherent segment, for each e-fold of df/dt. "
        "More give longer segments, and so find fainter fast chirps, at a cost in proportion.",
    )
    max_binaries: Whole | None = Field(
        default=None,
        ge=1,
        le=10_000_000,
        description="If set, a blind run with more binaries in the frequencies searched is "
        "refused, with its estimated cost. A search of recorded data stops at so many, with a "
        "warning.",
    )

    @model_validator(mode="after")
    def _rising(self) -> Self:
        limits = {"frequencies": (1e-3, 500), "chirp_masses": (0.01, 1e4)}
        for key, (least, most) in limits.items():
            if (pair := getattr(self, key)) and not least <= pair[0] < pair[1] <= most:
                raise ValueError(f"{key} should be two rising numbers from {least:g} to {most:g}")
        return self
