"""The optional effects in a waveform. Each has a module of its own, and a row in `EFFECTS`."""

from typing import NamedTuple

from bbo_dask.sources.custom_term import CustomPhase
from bbo_dask.sources.eccentricity import Eccentricity
from bbo_dask.sources.harmonics import Harmonics
from bbo_dask.sources.lines import Effect
from bbo_dask.sources.precession import Precession

# Their fit coordinates and stored rows come in this order, so a new one goes at the end. Aligned
# spins are no row: the phase is not linear in them, and `Chirp` has them itself.
EFFECTS: tuple[Effect, ...] = (Harmonics(), Eccentricity(), CustomPhase(), Precession())
SPIN_COLUMNS = ("chi_1", "chi_2")


class Effects(NamedTuple):
    """Which effects a waveform includes; `spins` are the aligned ones."""

    spins: bool = False
    eccentricity: bool = False
    harmonics: bool = False
    precession: bool = False
    phase_term: bool = False

    @property
    def rows(self) -> list[Effect]:
        """Those of `EFFECTS` that are on."""
        return [effect for effect in EFFECTS if getattr(self, effect.NAME)]

    @property
    def columns(self) -> list[str]:
        """The optional catalog columns that these effects use."""
        return [*SPIN_COLUMNS * self.spins, *(name for e in self.rows for name in e.COLUMNS)]

    @property
    def on_phase(self) -> set[str]:
        """The names of those that are on, and change the main line's phase."""
        names = {effect.NAME for effect in self.rows if effect.TERM}
        return names | {"spins"} if self.spins else names

    def dephased_from(self, signals: "Effects") -> bool:
        """Whether `signals` have an effect on the phase that templates with these effects lack."""
        return bool(signals.on_phase - self.on_phase)

    def joined(self, other: "Effects") -> "Effects":
        """The effects that either has."""
        return Effects(*map(max, self, other))


NO_EFFECTS = Effects()
