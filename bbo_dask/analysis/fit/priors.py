"""Gaussian priors about a fit's starting point z₀, which add |P (z − z₀)|² to χ².

They hold only the directions that the data leave free. With flat priors the error of ln η is up to
3e4 in 1e5 s, and a Gauss–Newton step would give negative masses.
"""

import numpy as np

from bbo_dask.arrays import Array, ratio
from bbo_dask.signals.fisher_factors import factor_snr, inverse, merged
from bbo_dask.sources.binaries import AMPLITUDES, SKY, FitCoordinates
from bbo_dask.sources.lines import MAIN_FITTED, SLOW_STEPS
from bbo_dask.sources.waveform import SPIN

SKY_AND_CHIRP_PRIOR = 0.01  # rad on the sky, and in ln f, ln df/dt and ln η
SPIN_PRIOR = 0.03  # in χ_eff, at a fixed η
TERM_PRIOR = 1e-6  # in e², or another term's share of the phase, at the reference time
SLOW_PRIOR = 0.01  # change of a slow phase, over what is left of it until coalescence
SLOW_SHIFT_PRIOR = 0.3  # rad: the root mean square of that change along its line
TEMPLATE_PRIOR = 0.3  # change of a template along any direction, over its norm
# Change of another harmonic through the coordinates that it shares, over its amplitude. While it is
# in the band, the main one is outside and far louder, and has fixed the candidate's phase.
# Where `fit.band` takes in the main one, the data do that, and TEMPLATE_PRIOR is the only limit.
HARMONIC_PRIOR = 0.05
_MAIN_UNSEEN = 0.01  # share of the power in such harmonics, beyond which all of it is held so
# Of ln f, ln df/dt and ln η. Only data far noisier than the model ask for more, and soon beyond
# it the waveform has no meaning.
FARTHEST = 0.25
_HELD = 10.0  # a prior so many times narrower than a coordinate's own error holds it
# In σ of the amplitudes alone. The sky's error moves them by 1 to 4 if three sites see a binary.
_UNLOCATED = 10.0
_ABSENT = 1e-9  # the width for a line that has no amplitude


def _diagonal(values: Array) -> Array:
    return values[:, :, None] * np.eye(values.shape[1])


def amplitude(binaries: FitCoordinates) -> Array:
    """The strain amplitude √(|plus|² + |cross|²) of each binary."""
    return np.hypot(np.abs(binaries.plus), np.abs(binaries.cross))


def prior_widths(start: FitCoordinates) -> Array:
    """The σ of the Gaussian prior on each of the n fit coordinates, `(binary, n)`."""
    widths = np.full((start.size, start.dimension), SKY_AND_CHIRP_PRIOR)
    widths[:, AMPLITUDES] = amplitude(start)[:, None]
    chirp, own = start.chirp, widths[:, start.chirp_coordinates]
    if chirp.spins is not None:
        own[:, SPIN] = SPIN_PRIOR * np.abs(chirp.jacobian()[:, SPIN, SPIN])
    for column, term in enumerate(chirp.fitted_terms, chirp.first_term):
        own[:, column] = TERM_PRIOR * chirp.tau**-term.decay
    if start.further is not None:
        sizes = np.maximum(np.abs(start.further.amplitudes), _ABSENT)
        widths[:, start.own_amplitudes] = np.repeat(sizes.T, 2, axis=1)
        ahead = np.maximum(np.abs(start.further.fitted_phases.sum(axis=1)), 1 / SLOW_PRIOR)
        widths[:, start.slow_coordinates] = SLOW_PRIOR * np.repeat(ahead.T, len(SLOW_STEPS), axis=1)
    return widths


def prior_factor(start: FitCoordinates, factor: Array) -> Array:
    """The factor P, `(binary, n, n)`, of the priors that add |P (z − start)|² to χ².

    It joins the `prior_widths` with limits on how far the template may change. `factor` is R of the
    Fisher matrix RᵀR at `start`, in the fit coordinates z.
    """
    snr = factor_snr(start, factor)
    relative = factor / (TEMPLATE_PRIOR * snr)[:, None, None]
    widths = prior_widths(start)
    if start.further is None:
        return merged(relative, _diagonal(1 / widths))
    shared, slow, own = start.chirp_coordinates.stop, start.slow_coordinates, start.own_amplitudes
    columns = factor[:, :, own].swapaxes(1, 2)
    squares = (columns**2).sum(axis=2)
    powers = (squares * widths[:, own] ** 2).reshape(start.size, -1, 2).mean(axis=2)
    # A side line is seen together with the main one, and needs no help from the candidate.
    beside = np.isin(np.arange(powers.shape[1]), start.further.with_fitted_phase)
    held = start.further.mask & MAIN_FITTED == 0
    apart = powers[:, ~beside].sum(axis=1) * held
    relative[apart > _MAIN_UNSEEN * snr**2, :, :shared] *= TEMPLATE_PRIOR / HARMONIC_PRIOR
    shifts = ratio(columns @ factor, squares[..., None])
    shifts[:, :, shared:] = shifts[:, np.repeat(beside, 2)] = 0
    shifts /= np.where(held, HARMONIC_PRIOR, TEMPLATE_PRIOR)[:, None, None] * widths[:, own, None]
    line_snr = np.repeat(np.sqrt(powers[:, beside]), len(SLOW_STEPS), axis=1)
    stiffness = 1 / widths
    stiffness[:, slow] += ratio(
        np.linalg.norm(factor[:, :, slow], axis=1), SLOW_SHIFT_PRIOR * line_snr
    )
    return merged(relative, shifts, _diagonal(stiffness))


def with_held_amplitudes(prior: Array, factor: Array) -> Array:
    """`prior`, and a narrow one on the amplitudes of binaries whose direction is not measured.

    A tilt s turns the phase by about ωRs, with ωR ≈ 1e3. With fewer than three sites, the
    amplitudes can turn it back. That valley of χ² is a circle, which straight steps cannot follow,
    and the signal is the same all along it. `factor` is that of the Fisher block.
    """
    tilts = np.linalg.norm(factor[:, :, SKY], axis=1)[..., None]
    swing = np.linalg.norm(tilts * inverse(merged(factor, prior))[:, SKY], axis=(1, 2))
    unlocated, prior = swing > _UNLOCATED, prior.copy()
    amplitudes = factor[unlocated] * (np.arange(factor.shape[-1]) < AMPLITUDES.stop)
    prior[unlocated] = merged(prior[unlocated], amplitudes / _UNLOCATED)
    return prior


def held_shape(start: FitCoordinates, factor: Array) -> Array:
    """Further rows for `prior_factor`, `(binary, k, n)`, that hold the chirp beyond f and df/dt.

    Each of those k coordinates gets a prior ten times narrower than its error with all others
    fixed, by the Fisher `factor`.

    For templates that lack an effect on the phase, and start as near to the signal as they can.
    Their misfit would draw them far along a curved valley, whose tangent is projected out anyway.
    """
    shape = np.arange(start.dimension)[start.chirp_coordinates][2:]
    stiffness = _HELD * np.linalg.norm(factor[:, :, shape], axis=1)
    return stiffness[..., None] * np.eye(start.dimension)[shape]
