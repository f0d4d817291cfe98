"""Binaries and their fits within one time chunk.

Every template is written on the carrier of its binary's starting point, as
E_fit e^{i(Φ_fit − Φ_start)}. That is exact, and makes the transform the same in every pass.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bbo_dask.analysis.fit.gradient import residual_products
from bbo_dask.arrays import Array, batches, ratio
from bbo_dask.instrument.background_noise import BackgroundNoise
from bbo_dask.instrument.noise import channel_psd
from bbo_dask.instrument.response import phasor
from bbo_dask.numerics.footprint import array_bytes
from bbo_dask.numerics.panels import ENVELOPE_NODES, NODES, Panels, from_moments, to_polynomial
from bbo_dask.signals.chunking import Chunking
from bbo_dask.signals.segments import Carriers
from bbo_dask.signals.signal import Channels
from bbo_dask.signals.tracks import Exposure, Track
from bbo_dask.signals.waves import Waves
from bbo_dask.signals.window import DetectorView

_EVEN = 0.25  # the least weight on a panel over the largest, for its χ² test
_SLAB = 4096  # panels at once, to stay in the cache


@dataclass(frozen=True)
class SiteChunk:
    """The binaries at one site, at their starting point. Arrays end in `(panel, node)`."""

    site: Channels
    view: DetectorView
    panels: Panels
    carriers: Carriers
    phase: Array
    weight: Array  # gain/√S
    envelope: Array  # (detector, channel, panel, node), weighted
    resolved: Array  # (panel,), whether a template is subtracted

    @classmethod
    def lay_out(
        cls,
        start: Waves,
        resolved: Array,
        sites: Sequence[Channels],
        chunking: Chunking,
        chunk: int,
    ) -> list["SiteChunk"]:
        """The carriers and whitened envelopes of the binaries `start` in time chunk `chunk`.

        Returns one `SiteChunk` for each of the `sites`. The mask `resolved` `(binary,)` marks the
        binaries whose templates are subtracted.
        """
        lines = chunking.window.lines(start.binaries)
        views = (lines.view(start.network, site.detectors[0]) for site in sites)
        pairs = zip(sites, views, strict=True)
        return [cls._seen(start, resolved, site, view, chunking, chunk) for site, view in pairs]

    @classmethod
    def _seen(
        cls,
        start: Waves,
        resolved: Array,
        site: Channels,
        view: DetectorView,
        chunking: Chunking,
        chunk: int,
    ) -> "SiteChunk":
        panels = view.panels(*chunking.limits(chunk))
        carriers = Carriers.from_phase(
            chunking, chunk, panels, start.carrier_phase(site, panels, NODES)
        )
        times = panels.times(ENVELOPE_NODES)
        weight = view.gain(panels.owner, times, panels.order).astype(np.float32)
        phase = np.empty(weight.shape)
        envelope = np.empty((len(site.detectors), site.width, *phase.shape), dtype=np.complex64)
        for rows in batches(len(phase), _SLAB):
            signal = start.on(site, panels.take(rows), ENVELOPE_NODES, derivatives=False)
            weight[rows] /= np.sqrt(channel_psd(start.network, signal.frequency)[0])
            phase[rows], envelope[:, :, rows] = signal.phase, signal.envelope * weight[rows]
        return cls(site, view, panels, carriers, phase, weight, envelope, resolved[panels.owner])

    @property
    def nbytes(self) -> int:
        own = vars(self.view), self.panels, self.phase, self.weight, self.envelope, self.resolved
        return self.carriers.nbytes + array_bytes(own)

    def _ramps(self, rows: slice) -> Array:
        """The passband's factor in the gain, `(panel, node)`, which only recorded data need."""
        panels = self.panels.take(rows)
        _, ramps = self.view.fade_and_ramps(
            panels.owner, panels.times(ENVELOPE_NODES), panels.order
        )
        return ramps.astype(np.float32)

    def without_ramps(self) -> "SiteChunk":
        """The same binaries at their full amplitude, up to the passband's outer ends."""
        ramps = self._ramps(slice(None))
        scale = ratio(np.ones_like(ramps), ramps).astype(np.float32)
        return replace(self, weight=self.weight * scale, envelope=self.envelope * scale)

    def rows_of(self, binaries: slice) -> slice:
        """The slice of the panels that belong to a slice of the chunk's `binaries`."""
        return slice(*np.searchsorted(self.panels.owner, [binaries.start, binaries.stop]))

    def evaluate(
        self, fitted: Waves, rows: Array | slice, first: int = 0, *, derivatives: bool
    ) -> tuple[Track, Array]:
        """The `Track` of the templates `fitted` on the panels `rows`, and a factor `(panel, node)`.

        The factor, `weight` · e^{i(Φ_fit − Φ_start)}, whitens their envelopes and puts them on
        these carriers; it is 0 for unresolved binaries. `fitted` begin with binary `first` of the
        chunk.
        """
        panels = self.panels.take(rows)
        panels = panels._replace(owner=panels.owner - first)
        signal = fitted.on(self.site, panels, ENVELOPE_NODES, derivatives=derivatives)
        weight = self.weight[rows] * self.resolved[rows, None]
        return Track(self.site, panels, signal), phasor(signal.phase - self.phase[rows]) * weight

    def _polynomials(self, fitted: Waves, *, less_start: bool) -> Array:
        polynomials = np.empty_like(self.envelope)
        for rows in batches(len(self.phase), _SLAB):
            track, factor = self.evaluate(fitted, rows, derivatives=False)
            envelope = track.signal.envelope * factor
            if less_start:
                envelope -= self.envelope[:, :, rows]
            polynomials[:, :, rows] = to_polynomial(envelope)
        return polynomials

    def fits(self, fitted: Waves) -> Array:
        """The resolved binaries' summed templates, whitened and untapered.

        The shape is `(detector, channel, sample)`.
        """
        return self.carriers.series(self._polynomials(fitted, less_start=False))

    def change(self, fitted: Waves) -> Array:
        """The whitened envelopes of the templates `fitted`, less those at the start.

        They are polynomials in time, `(detector, channel, panel, degree)`. An unresolved binary has
        no template, so it gives minus its own envelope.
        """
        return self._polynomials(fitted, less_start=True)

    def excess(self, fitted: Waves) -> Array:
        """The summed templates `fitted`, less all binaries at their start.

        Both must be nearly in phase. The samples are whitened and untapered,
        `(detector, channel, sample)`.
        """
        return self.carriers.series(self.change(fitted))

    def products(
        self,
        fitted: Waves,
        own: slice,
        moments: Array,
        background: BackgroundNoise | None,
        exposure: Exposure | None,
        ramped: bool,
    ) -> Array:
        """This site's term of the fit's gradient and χ² for the binaries `own`, `(binary, n + 3)`.

        The columns are those of `residual_products`. `fitted` are those binaries' templates, and
        `moments` are `Carriers.moments` of the residual, tapered twice.

        The Fisher blocks count the passband's ramps twice. Unless the binaries in the residual are
        `ramped`, the products must too, or a binary at a ramp's foot overshoots without bound.
        """
        rows = self.rows_of(own)
        track, factor = self.evaluate(fitted, rows, own.start, derivatives=True)
        if not ramped:
            factor *= self._ramps(rows)
        taper = self.carriers.chunking.window.taper_at(track.panels.times(ENVELOPE_NODES))
        variance = np.abs(factor) ** 2 * track.panels.weights(ENVELOPE_NODES) * taper**4
        if exposure is not None:
            squares = exposure.mean_squares(self.site.detectors, track.panels, ENVELOPE_NODES)
            # So few nodes do not tell the variance on a panel that a gap empties in part.
            tested = squares.min(axis=-1) > _EVEN * squares.max(axis=-1)
            absent = ~squares.any(axis=-1)
            variance = variance * squares * (tested | absent).all(axis=0)[..., None]
        on_nodes = from_moments(moments[:, :, rows]) * factor.conj()
        return residual_products(track, on_nodes, variance, own.stop - own.start, background)

    def foreground(self, panels: Array | None = None) -> Array:
        """The sum of all binaries at their start, or of the `panels` that a mask marks.

        The samples are whitened and untapered, `(detector, channel, sample)`.
        """
        if panels is None:
            return self.carriers.series(to_polynomial(self.envelope))
        return self.carriers.take(panels).series(to_polynomial(self.envelope[:, :, panels]))
