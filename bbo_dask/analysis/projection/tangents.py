"""Each binary's tangent vectors in each correlated channel, made orthonormal.

The projector of Harms et al. 2008 (arXiv:0803.0226, sec. VI C) inverts a channel's Fisher matrix Γ
= JᵀJ, where J holds the whitened derivatives of the template. In one channel these are parallel to
eight digits, so Γ cannot be inverted in doubles. Instead, with J's triangular factor R scaled to
unit columns by N, and the singular values of R N⁻¹ = W Σ Vᵀ,

    U = J B,      B = N⁻¹ V Σ⁻¹ Vᵀ,      UᵀU = 1.

B is the binary's *basis*. Singular values below 1e-8 of the largest get 0 in Σ⁻¹, and their
directions stay in the data. With each binary's U orthonormal, the joint system of all binaries is
well conditioned.
"""

from typing import NamedTuple

import numpy as np

from bbo_dask.analysis.estimate.correlation import FLAT, Correlator
from bbo_dask.arrays import Array, ratio
from bbo_dask.instrument.network import Network
from bbo_dask.signals.fisher_factors import factor_by_binary, unit_columns, whitened_jacobian
from bbo_dask.signals.tracks import Track
from bbo_dask.signals.window import Window
from bbo_dask.sources.binaries import FitCoordinates

# Singular values below this share of the largest are left in the data: 1e-16 of the power.
_CUT = 1e-8


def projected_part(track: Track, binaries: FitCoordinates) -> Track:
    """The `track` with only those derivatives that are projected out; the others are zero.

    A faint line keeps just the derivatives by its own complex amplitudes.
    """
    faint = binaries.is_faint(track.panels.owner, track.panels.order)
    if not faint.any():
        return track
    jacobian, detuning = track.signal.jacobian.copy(), track.signal.detuning.copy()
    jacobian[: binaries.own_amplitudes.start, ..., faint, :] = detuning[:, faint] = 0
    return track._replace(signal=track.signal._replace(jacobian=jacobian, detuning=detuning))


class ChannelRows(NamedTuple):
    """The whitened derivatives J along a track, and their triangular factor R in each channel."""

    track: Track
    rows: Array  # J, (panel, detector, channel, 2·node, coordinate)
    factor: Array  # R, (binary, detector, channel, coordinate, coordinate)

    @classmethod
    def of(cls, track: Track, size: int, network: Network, window: Window) -> "ChannelRows":
        """The whitened derivatives and their factors, for a `track` of `size` binaries."""
        rows = whitened_jacobian(track, network, window)
        return cls(track, rows, factor_by_binary(rows, track.panels, size))

    def orthonormalise(self, correlator: Correlator, window: Window) -> tuple[Array, Array]:
        """The bases B that make the derivatives J orthonormal, U = J B, and the projection's loss.

        B is `(binary, detector, channel, coordinate, vector)`. The loss is `(slot,)`: the whole
        band, then each sub-band.

        Where directions are cut, U Uᵀ is still the projector Π onto the rest. The loss is the part
        of ⟨C⟩ at Ω_ref that the projection removes, summed over the binaries:

            tr(Π₀FK) + tr(Π₁FK) − tr(Π₀FΠ₁K),

        for detectors 0 and 1, the filter F and the background's tapered cross-spectrum K.
        """
        (unit, norms), panels = unit_columns(self.factor), self.track.panels
        own = self.track.own_amplitudes
        bases = _inverse_root(unit) if panels.order is None else _lines_first(unit, own.start)
        bases /= norms[..., None]
        vectors = self.rows @ bases[panels.owner]
        return bases, _loss(vectors, self.track, len(bases), correlator, window)


def _inverse_root(unit: Array) -> Array:
    _, singular, right = np.linalg.svd(unit, full_matrices=False)
    scale = np.divide(1, singular, where=singular > _CUT * singular[..., :1], out=0 * singular)
    # The symmetric root is unique, so a worker that repeats this gets the same vectors.
    return (right.swapaxes(-1, -2) * scale[..., None, :]) @ right


def _lines_first(unit: Array, count: int) -> Array:
    """A basis that keeps the vectors of each further amplitude on its own lines.

    Those columns are orthonormal already, so the `count` shared ones are made orthogonal to them.
    """
    shared, own = np.split(unit, [count], axis=-1)
    coupling = own.swapaxes(-1, -2) @ shared
    bases = np.eye(unit.shape[-1]) * unit.any(axis=-2, keepdims=True)
    bases[..., :count, :count] = root = _inverse_root(shared - own @ coupling)
    bases[..., count:, :count] = -coupling @ root
    return bases


def compact(bases: Array, shared: int) -> Array:
    """The bases of `orthonormalise`, `(..., n, n)`, as `(..., n, shared + 1)` to save memory.

    The first `shared` columns are kept. The others, of the further amplitudes, have only a
    diagonal entry each, and are summed into one.

    Without further lines, n = `shared` and nothing changes.
    """
    if bases.shape[-1] == shared:
        return bases
    return np.concatenate([bases[..., :shared], bases[..., shared:].sum(-1, keepdims=True)], -1)


def expanded(bases: Array) -> Array:
    """The square bases `(..., n, n)` again, from those that `compact` has made narrower."""
    size, width = bases.shape[-2:]
    if size == width:
        return bases
    return np.concatenate([bases[..., :-1], bases[..., -1:] * np.eye(size)[:, width - 1 :]], -1)


def _loss(vectors: Array, track: Track, size: int, correlator: Correlator, window: Window) -> Array:
    """The loss of `ChannelRows.orthonormalise`, by quadrature along the track."""
    panels, frequency = track.panels, track.signal.frequency
    taper = window.taper_at(panels.times(frequency.shape[1]))[:, None] ** 2
    # The vectors' power at each node, in both detectors: (panel, channel, node).
    density = np.einsum("pdcna,pdcna->pcn", vectors, vectors)
    density = density[..., ::2] + density[..., 1::2]
    q, flat = (np.moveaxis(correlator.weights(frequency, each), 0, 1) for each in (None, FLAT))

    own = panels.sum_by_binary((density * q**2 * taper).sum(axis=(1, 2)), size)
    first, second = vectors[:, 0].swapaxes(-1, -2), vectors[:, 1]
    couplings = [
        panels.sum_by_binary(first @ (np.repeat(weight, 2, axis=-1)[..., None] * second), size)
        for weight in (q, q * taper)
    ]
    shared = (couplings[0] * couplings[1]).sum(axis=(1, 2, 3))

    # Two detectors whose vectors are alike lose the same power, not twice as much.
    net = np.where(own > 0, 1 - ratio(shared, own), 0.5)[panels.owner, None]
    sub_band = np.searchsorted(correlator.edges[1:-1], frequency.ravel(), side="right")
    lost = (net * (density * flat**2 * taper).sum(axis=1)).ravel()
    return np.array([np.sum(own - shared), *np.bincount(sub_band, lost, correlator.sub_bands)])


def basis_envelopes(track: Track, bases: Array) -> Array:
    """The orthonormal vectors as envelopes, `(vector, detector, channel, panel, node)`.

    They are the `track`'s derivatives, not yet whitened, times the `bases` of `orthonormalise`.
    """
    jacobian = track.signal.jacobian.view(float).transpose(3, 1, 2, 0, 4)
    vectors = bases[track.panels.owner].swapaxes(-1, -2) @ jacobian
    return np.ascontiguousarray(vectors.transpose(3, 1, 2, 0, 4)).view(complex)
