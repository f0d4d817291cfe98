"""Flat-prior Fisher matrices and errors in the paper's parameters."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from bbo_dask.arrays import Array
from bbo_dask.instrument.network import Network
from bbo_dask.numerics import precise
from bbo_dask.signals.fisher_factors import inverse, unit_columns
from bbo_dask.signals.tracks import Track, tracks_by_site
from bbo_dask.signals.window import Window
from bbo_dask.sources.binaries import AMPLITUDES, SKY, FitCoordinates, SourceParameters
from bbo_dask.sources.harmonics import amplitude_gradient, orbit
from bbo_dask.sources.line_set import is_slow

# Up to this condition number of the scaled factor, doubles keep six digits at the very least.
DOUBLES_SUFFICE = 1e10
# Past this one, in the fit coordinates, the factor itself is rounding noise.
_UNRESOLVED = 1e12
# Nearer to face-on, the weaker circular polarisation, (sin ι)⁴/16, is lost in rounding.
_FACE_ON = 3e-3
_AT_POLE = 1e-8
_ORIENTATION = np.array([0, 3, 4, 5])  # distance, ψ, ι, phase

_context = cache(precise.context)


class Covariances(NamedTuple):
    """An unconstrained parameter has an infinite `sigma` and NaN correlations."""

    fisher: Array  # (binary, parameter, parameter)
    sigma: Array  # (binary, parameter)
    correlation: Array  # (binary, parameter, parameter)
    condition_number: Array  # (binary,), of the scaled Fisher matrix
    digits: Array  # (binary,), 0 where nothing was inverted
    inversion_error: Array  # (binary,)

    @classmethod
    def unconstrained(cls, size: int, dimension: int) -> "Covariances":
        """The result for `size` unseen binaries of `dimension` parameters: infinite errors."""
        return cls(
            np.zeros((size, dimension, dimension)),
            np.full((size, dimension), np.inf),
            np.full((size, dimension, dimension), np.nan),
            np.full(size, np.inf),
            np.zeros(size, dtype=int),
            np.full(size, np.nan),
        )


def _regular(parameters: SourceParameters, outer: Array) -> tuple[Array, Array]:
    """`outer` with its singular angles replaced, and which parameters that leaves unconstrained.

    The replacements span the same signals as the angles do nearby, so the errors of all other
    parameters are their limits.
    """
    outer = outer.copy()
    free = np.zeros(outer.shape[:2], dtype=bool)
    face_on = np.flatnonzero(np.abs(np.sin(parameters.iota)) < _FACE_ON)
    outer[np.ix_(face_on, np.r_[AMPLITUDES], _ORIENTATION)] = np.eye(4)
    free[np.ix_(face_on, _ORIENTATION)] = True
    at_pole = np.abs(np.cos(parameters.ecliptic_latitude)) < _AT_POLE
    outer[at_pole, :, 2] = np.eye(outer.shape[1])[SKY.start]
    free[at_pole, 2:4] = True
    return outer, free


def physical_tracks(
    parameters: SourceParameters, binaries: FitCoordinates, network: Network, window: Window
) -> Iterator[Track]:
    """Yield each site's `Track`, with equal arms and one derivative for each free parameter.

    The derivatives are by the fit coordinates. A fit gives the harmonics amplitudes of their own;
    here those follow the other coordinates by the chain rule. Lines with a slow phase add to the
    SNR, but tell nothing of the parameters.
    """
    tracks = tracks_by_site(binaries, network, window, derivatives=True, equal_arms=True)
    if binaries.further is None:
        yield from tracks
        return
    size, first = binaries.chirp_coordinates.stop, binaries.own_amplitudes.start
    tie = _tied_harmonics(parameters, binaries)
    for track in tracks:
        assert track.panels.order is not None
        whole, telling = track.signal.jacobian, ~is_slow(track.panels.order)[:, None]
        others = whole[first : first + tie.shape[-1]]
        jacobian = whole[:size] + np.einsum("pah,hdcpn->adcpn", tie[track.panels.owner], others)
        jacobian, detuning = jacobian * telling, track.signal.detuning[:size] * telling
        yield track._replace(signal=track.signal._replace(jacobian=jacobian, detuning=detuning))


def _tied_harmonics(parameters: SourceParameters, binaries: FitCoordinates) -> Array:
    """∂(the harmonics' amplitudes)/∂(the main line's coordinates), `(binary, main, harmonics')`."""
    size = binaries.chirp_coordinates.stop
    if not parameters.effects.harmonics:
        return np.zeros((binaries.size, size, 0))
    outer, free = _regular(parameters, parameters.jacobian(binaries.reference_time)[0])
    own = amplitude_gradient(*orbit(parameters, binaries.chirp), parameters.ecliptic_latitude)
    gradient = np.pad(own, [(0, 0), (0, 0), (0, size - own.shape[-1])])
    rows = np.stack([gradient.real, gradient.imag], axis=2).reshape(binaries.size, -1, size)
    return np.linalg.solve(outer.swapaxes(1, 2), (rows * ~free[:, None]).swapaxes(1, 2))


def covariances(parameters: SourceParameters, reference_time: Array, factor: Array) -> Covariances:
    """Each binary's Fisher matrix, errors and correlations in its physical parameters.

    `factor` `(binary, n, n)` is R, with the Fisher matrix Γ = RᵀR in the fit coordinates at
    `reference_time` `(binary,)`, in s. The result follows the order of `parameters.free()`, and has
    no priors. Ill-conditioned matrices are inverted in extended precision.
    """
    outer, inner = parameters.jacobian(reference_time)
    native = factor @ outer @ inner
    outer, free = _regular(parameters, outer)
    resolved = np.linalg.cond(unit_columns(factor)[0]) < _UNRESOLVED
    free[~resolved] = True
    identity = np.eye(factor.shape[-1])
    middle = np.where(resolved[:, None, None], factor, identity) @ outer

    # The inverse of a product of factors is far better than that of the product.
    root = parameters.inverse_inner(inner) @ inverse(middle)
    unit, norms = unit_columns(middle @ inner)
    unit_inverse = root * norms[:, :, None]
    condition = np.linalg.norm(unit, 2, axis=(1, 2)) * np.linalg.norm(unit_inverse, 2, axis=(1, 2))
    error = np.abs(unit @ unit_inverse - identity).max(axis=(1, 2))
    covariance = root @ root.swapaxes(1, 2)
    digits = np.where(resolved, 16, 0)

    for binary in np.flatnonzero(resolved & (condition > DOUBLES_SUFFICE)):
        # Γ has the square of the factor's condition number; ten digits are to survive it.
        digits[binary] = max(precise.DIGITS, 10 * int(np.log10(condition[binary]) / 5 + 2))
        mp = _context(int(digits[binary]))
        rows = precise.columns(mp, middle[binary].T)
        product = [
            [mp.fdot((row[k], mixing[k]) for k in used) for row in rows]
            for mixing, used in zip(
                inner[binary].T.tolist(), map(np.flatnonzero, inner[binary].T), strict=True
            )
        ]
        covariance[binary], error[binary] = precise.invert_from_factor(mp, product)

    sigma = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    correlation = np.clip(covariance / sigma[:, None] / sigma[:, :, None], -1, 1)
    correlation[free[:, None] | free[:, :, None]] = np.nan
    return Covariances(
        native.swapaxes(1, 2) @ native,
        np.where(free, np.inf, sigma),
        correlation,
        np.where(free.any(axis=1), np.inf, condition**2),
        digits,
        np.where(resolved, error, np.nan),
    )
