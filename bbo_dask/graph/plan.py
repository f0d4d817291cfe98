"""What the stages of an analysis are given, and what a representation must do for them.

A *handle* stands for a task's result, which may not have been computed yet; see `runners`.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, TypeVar

from bbo_dask.analysis.data.weights import DataWeights
from bbo_dask.analysis.fit.fitters import Fitter
from bbo_dask.arrays import Array
from bbo_dask.config import Config
from bbo_dask.execution.budget import Budget
from bbo_dask.graph.runners import Runner
from bbo_dask.instrument.background_noise import BackgroundNoise
from bbo_dask.instrument.network import Network
from bbo_dask.signals.window import Window
from bbo_dask.sources.background import Background
from bbo_dask.sources.binaries import SourceParameters

T = TypeVar("T", covariant=True)


class Precomputed(NamedTuple):
    """Handles of the inputs that depend on the candidates but not on the data."""

    correlator: Any  # `Correlator`
    selection: Any  # `Selection`
    binned: Any  # `BinnedFilter`, if the representation tabulates it beforehand


class Data(NamedTuple):
    """One set of data to analyse."""

    label: str | None  # names its stored stages, if they are stored
    number: int  # of the realisation, which names its probe
    fitter: Fitter
    content: Any  # `SpectralContent` or `ChunkContent`


class Stage(NamedTuple):
    """A handle of a stage's result, and whatever else the representation's next stage needs."""

    result: Any
    intermediate: Any = None


class DataSource(Protocol[T]):
    """Something that can supply data in either form. `Representation.request` picks one."""

    def as_spectrum(self, form: Any) -> T:
        """For the whole observation at once; `form` is the `SpectralRepresentation`."""

    def as_chunks(self, form: Any) -> T:
        """For one time chunk at a time; `form` is the `TrackLayout`."""


class Representation(Protocol):
    """How data and signals are held, as one spectrum or as tracks, and each stage in that form.

    `api.planning.plan` chooses one, and other code calls these hooks without asking which.
    `pipeline` calls `survey` and `optimal_filter` once for a list of candidates. For each set of
    data it then calls `fit`, `tangents`, `project` and `correlate`, and hands each the earlier
    `Stage`s. These hooks only describe tasks to the `runner`, and must not look inside a handle.
    Arrays over binaries follow `rows`.
    """

    @property
    def name(self) -> str:
        """Its value of `projection.representation`, which the result records."""

    @property
    def rows(self) -> Array:
        """The indices of the candidates that it handles, in its own order."""

    @property
    def start(self) -> Any:
        """The `FitCoordinates` of those candidates, where the fit begins."""

    @property
    def window(self) -> Window:
        """The observation's window, with the taper that data and templates get in this form."""

    @property
    def highest(self) -> float:
        """The frequency in Hz up to which it needs γ."""

    @property
    def chunked(self) -> bool:
        """Whether its solvers submit passes over time chunks to the cluster.

        If so, a driver steers them stage by stage. If not, an analysis is one static graph, or one
        task of a sweep.
        """

    @property
    def time_chunks(self) -> int:
        """Into how many equal chunks of time the data are cut."""

    @property
    def dtype(self) -> type:
        """The precision in which it works, and so in which `simulate` stores its samples."""

    def budget(self, plan: "Plan") -> Budget:
        """The tasks and the arrays' memory for one set of data, estimated before any work."""

    def request(self, source: DataSource[T]) -> T:
        """Ask the `source` for data in the form that these stages take."""

    def weighted(self, background: BackgroundNoise | None) -> "Representation":
        """A copy whose Fisher blocks and fit count that `background` as noise."""

    def fitted_bins(self, top: float) -> tuple[range, float]:
        """Where a loud background matters to the fit: Fourier bins, and 1/Δf in s.

        The bins cover the band and the candidates, below `top` Hz.
        """

    def survey(self, runner: Runner) -> Any:
        """Compute the Fisher blocks at `start`, from which the binaries are selected.

        The handle is of a dict. `power` is each binary's SNR² in the band of the correlated
        channels. With it come the Fisher `factor`s or, if those stay on the cluster, the SNRs
        within the fit's data, under the stored key `heard`.
        """

    def optimal_filter(self, runner: Runner, correlator: Any) -> Any:
        """A handle for `Precomputed.binned`, or None if the later stages tabulate the filter."""

    def fit(
        self, runner: Runner, precomputed: Precomputed, data: Data, guess: Stage | None = None
    ) -> Stage:
        """Fit the resolved binaries to the `data`, with its fitter.

        The result is a dict: the packed `fitted` coordinates, their `snr`, the `test` (χ² and its
        degrees of freedom, `(2, binary)`), and the fit's `convergence`. A `guess` is this stage
        for the candidates as given, with the same data and weights; its work may be reused.
        """

    def residual_levels(
        self, runner: Runner, precomputed: Precomputed, data: Data, fit: Stage, cells: list[range]
    ) -> Any:
        """Measure what the `fit` leaves of recorded data, to tell if a background is loud.

        The handle is of `pair_levels` in the `cells` of bins, `(spectrum, 2, cell)`.
        """

    def residual_scans(
        self, runner: Runner, precomputed: Precomputed, data: Data, fit: Stage
    ) -> Any:
        """Look for glitches, lines and drifts in what the `fit` leaves of recorded data.

        The handle is of a list, with the `Scan` of each time chunk.
        """

    def tangents(self, runner: Runner, precomputed: Precomputed, fit: Stage) -> Stage:
        """Make the selected binaries' orthonormal tangent vectors at the `fit`.

        The result is the ⟨C⟩ at Ω_ref that they remove, summed over the binaries, `(slot,)`.
        """

    def project(
        self, runner: Runner, precomputed: Precomputed, data: Data, fit: Stage, tangents: Stage
    ) -> Stage:
        """Subtract the fits, and project the tangent vectors out of the correlated channels.

        The result is a dict: the `independent` share of the vectors, the `history` of the solver's
        residual, and, if it can be, whether the projection was `damped`.
        """

    def correlate(
        self, runner: Runner, precomputed: Precomputed, data: Data, fit: Stage, projection: Stage
    ) -> Any:
        """Correlate and inspect the data at each stage, and return a handle of the `Tally`."""


@dataclass(frozen=True, eq=False)
class Plan:
    """All that an analysis knows besides its data. Nothing in it says what was injected."""

    config: Config  # without its tables
    network: Network
    window: Window
    template: Background
    candidates: SourceParameters
    seen: Array  # rows of the candidates that the observation may see
    status: Array  # of each candidate, from `signals.status`
    in_band: int  # how many candidates cross the correlated band
    representation: Representation
    background: BackgroundNoise | None = None  # as the SNRs count it
    weights: DataWeights | None = None  # of imperfect data; the representation has the same

    def counting(self, in_snr: BackgroundNoise | None, in_fit: BackgroundNoise | None) -> "Plan":
        """A copy that counts a background as noise: `in_snr` for the SNRs, `in_fit` for the fit.

        The two differ in a simulation whose fit does not see the background.
        """
        return replace(self, background=in_snr, representation=self.representation.weighted(in_fit))

    def label(self, *parts: float) -> str:
        """The name of a stored stage, from the duration, the given `parts` and the weights."""
        weights = [each.digest for each in (self.background, self.weights) if each]
        # Stages that were stored before eccentric binaries had sidebands are of other data.
        lines = ["sidebands"] * self.config.catalog_effects.eccentricity
        return "-".join([*map(repr, (self.window.stop, *parts)), *weights, *lines])

    @property
    def chunked(self) -> bool:
        """See `Representation.chunked`."""
        return self.representation.chunked
