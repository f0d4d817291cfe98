"""The binaries in the sky."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field, model_validator

from bbo_dask.config.section import Real, Section, TableSource, Whole
from bbo_dask.sources.eccentricity import LARGEST_ECCENTRICITY

_SEARCH_THRESHOLD = 12.0


def _local_rate(default: float, binaries: str) -> Any:
    description = f"Local merger rate of {binaries} in the gwtc population, in Gpc⁻³ yr⁻¹."
    return Field(default=default, ge=0, le=1e4, description=description)


class ForegroundConfig(Section):
    """The binaries."""

    count: Whole | None = Field(
        default=100,
        ge=0,
        le=10_000_000,
        description="Number of binaries; 0 turns the foreground off, even with a catalog. It caps "
        "the cosmological and gwtc populations, which have no cap unless this is set.",
    )
    catalog: TableSource = Field(
        default=None,
        description="A catalog file (in Python also a DataFrame or Dataset), used whole in place "
        "of a drawn population. In a configuration file, relative to that file.",
    )
    population: Literal["paper", "cosmological", "gwtc"] = Field(
        default="paper", description="The population to draw when there is no catalog."
    )
    merger_rate: Real = Field(
        default=1e5, gt=0, le=1e7, description="Mergers per year in the cosmological population."
    )
    bns_rate: Real = _local_rate(44.0, "neutron-star pairs")
    nsbh_rate: Real = _local_rate(28.0, "neutron stars with black holes")
    bbh_rate: Real = _local_rate(19.0, "black-hole pairs")
    eccentricity: Real = Field(
        default=1e-4,
        ge=0,
        le=LARGEST_ECCENTRICITY,
        description="Eccentricity of every drawn binary at a GW frequency of 0.2 Hz, if "
        "`waveform.eccentricity` is on.",
    )
    snr_threshold: Real = Field(
        default=0.0,
        ge=0,
        description="Binaries below this network SNR stay in the data, unsubtracted. Where it is "
        "not set, the [forecast](../method/foreground.md) takes 12.",
    )
    unresolved_uncertainty: Real = Field(
        default=0.1,
        ge=0,
        le=1,
        description="Relative error to which the unresolved foreground is taken to be known, in "
        "the forecast's `omega_min_foreground`. 1 means that it is not corrected for.",
    )
    white_dwarfs: bool = Field(
        default=False,
        description="Whether data and forecasts hold the extragalactic white dwarfs, which "
        "cannot be resolved.",
    )

    @property
    def local_rates(self) -> dict[str, float]:
        return {"bns": self.bns_rate, "nsbh": self.nsbh_rate, "bbh": self.bbh_rate}

    @property
    def forecast_threshold(self) -> float:
        """The network SNR from which a forecast counts a binary as found."""
        return self.snr_threshold if "snr_threshold" in self.model_fields_set else _SEARCH_THRESHOLD

    @property
    def is_astrophysical(self) -> bool:
        """Whether there is a catalog or a population with a merger rate, as a forecast needs."""
        if (
            self.catalog is None
            and self.population == "gwtc"
            and not any(self.local_rates.values())
        ):
            return False
        return self.count != 0 and (self.catalog is not None or self.population != "paper")

    @model_validator(mode="before")
    @classmethod
    def _uncapped_cosmology(cls, values: Any) -> Any:
        if isinstance(values, Mapping) and values.get("population") in ("cosmological", "gwtc"):
            return {"count": None, **values}
        return values


class WaveformConfig(Section):
    """What the binaries' signals have beyond the paper's [waveform](../method/waveform.md)."""

    spins: bool = Field(default=False, description="Aligned spins, from `chi_1` and `chi_2`.")
    eccentricity: bool = Field(
        default=False,
        description="A small `eccentricity`: its phase and its sidebands.",
    )
    harmonics: bool = Field(default=False, description="Harmonics 1, 3 and 4 of the orbit.")
    precession: bool = Field(
        default=False,
        description="The side lines and phase of spins in the orbit's plane, from `chi_1x`, "
        "`chi_1y`, `chi_2x` and `chi_2y`.",
    )
    phase_term: bool = Field(
        default=False,
        description="A term of your own in the phase, from `phase_term` and `phase_term_order`.",
    )
