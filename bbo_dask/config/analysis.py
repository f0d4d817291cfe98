"""Fit, projection and correlation, and the grid of a sweep."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from bbo_dask.config.section import Duration, Omega, Real, Seconds, Section, Whole, listed


def _template_effect(name: str) -> Any:
    description = f"Whether the templates have {name}; by default, `waveform.{name}`."
    return Field(default=None, description=description)


class FitConfig(Section):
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
    band: tuple[Real, Real] | None = Field(
        default=None,
        description="Lowest and highest frequency in Hz that tracks fit, and that a drawn sky "
        "fills. It must contain `correlation.band`, which is its default.",
    )
    spins: bool | None = _template_effect("spins")
    eccentricity: bool | None = _template_effect("eccentricity")
    harmonics: bool | None = _template_effect("harmonics")
    precession: bool | None = _template_effect("precession")
    phase_term: bool | None = _template_effect("phase_term")


class ProjectionConfig(Section):
    """The projection of the subtraction noise."""

    representation: Literal["auto", "spectrum", "tracks"] = Field(
        default="auto",
        description="`spectrum`: one Fourier transform and explicit projectors. `tracks`: time "
        "chunks and a matrix-free solver. `auto` follows "
        "[one rule](../method/method.md#two-representations).",
    )
    chunk_duration: Seconds = Field(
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


class CorrelationConfig(Section):
    """The cross-correlation of the collocated pair."""

    band: tuple[Real, Real] = Field(
        default=(0.2, 0.5), description="Lowest and highest frequency in Hz."
    )
    bins: Whole = Field(
        default=12,
        ge=1,
        le=1000,
        description="Bins of the measured spectrum, of equal logarithmic width.",
    )


class SweepConfig(Section):
    """The grid of `sweep`; its arguments and flags take precedence."""

    omega: Annotated[tuple[Omega, ...], BeforeValidator(listed)] = Field(
        default=(), description="Values of Ω; if empty, `background.omega`."
    )
    duration: Annotated[tuple[Duration, ...], BeforeValidator(listed)] = Field(
        default=(), description="Values of T in s; if empty, `observation.duration`."
    )
    realizations: Whole = Field(
        default=20, ge=1, description="Noise realisations for each Ω and T."
    )
