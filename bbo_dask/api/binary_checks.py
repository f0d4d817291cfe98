"""Warnings about the binaries: those left in the data, those too faint to find, and poor fits."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from bbo_dask.analysis.estimate.outcome import Outcome
from bbo_dask.analysis.fit.joint_fit import LONGEST_STEP
from bbo_dask.analysis.fit.selection import FINDABLE_LINE_SNR, FINDABLE_SNR
from bbo_dask.api.cautions import MATTERS
from bbo_dask.config import Config
from bbo_dask.sources.population import Columns

_UNSETTLED = 1.0  # σ


def unfindable(omega: float, sigma: float) -> str | None:
    """`omega` is that of the binaries that a run subtracts though no search would find them."""
    if omega <= MATTERS * sigma:
        return None
    return (
        f"binaries below SNR {FINDABLE_SNR:g} are subtracted here because the simulation knows "
        f"them, but no search would find them. They hold Ω = {omega:.2g}, which would bias "
        f"omega_hat by {omega / sigma:.2g}σ, so omega_residual is too low. Set "
        f"foreground.snr_threshold = {FINDABLE_SNR:g} or more to leave them in the data."
    )


def unfindable_lines(omega: float, sigma: float) -> str | None:
    """`omega` is that of the side lines that a run subtracts though no data would show them."""
    if omega <= MATTERS * sigma:
        return None
    return (
        f"side lines of precession below SNR {FINDABLE_LINE_SNR:g} are subtracted here because "
        f"the simulation knows the spins, but the data would not show them. They hold Ω = "
        f"{omega:.2g}, which would bias omega_hat by {omega / sigma:.2g}σ, so omega_residual is "
        "too low."
    )


def without_side_lines(columns: Columns, config: Config) -> str | None:
    """For `analyze`, whose candidates have these `columns`."""
    if not config.catalog_effects.precession or "chi_1x" in columns or not len(columns["phase"]):
        return None
    return (
        "the candidates have no spins in the plane, and side lines are not searched for. Any that "
        "the data hold stay in them and bias omega_hat upwards, by 1e-3 of the binaries' Ω for "
        "the gwtc sky. Give chi_1x, chi_1y, chi_2x and chi_2y."
    )


def unsubtracted(result: xr.DataTree, config: Config) -> str | None:
    """For `analyze`, which knows the candidates that its threshold leaves in the data."""
    omega, sigma = result["omega_unresolved"].item(), result["omega_sigma"].item()
    if omega <= MATTERS * sigma:
        return None
    return (
        f"{result['n_unresolved'].item()} candidates below foreground.snr_threshold = "
        f"{config.foreground.snr_threshold:g} stay in the data. If they are real, they mimic "
        f"Ω = {omega:.2g} and bias omega_hat upwards by {omega / sigma:.2g}σ. Unset the threshold "
        "to subtract them."
    )


def poor_fits(outcome: Outcome, config: Config) -> Iterator[str]:
    """What the data alone say against the fit."""
    longest = outcome.convergence.largest_step
    if longest > max(_UNSETTLED, LONGEST_STEP * config.fit.tolerance):
        yield (
            f"the fit has not settled for every binary: one still moves by {longest:.2g}σ. What "
            "it leaves biases omega_hat upwards; raise fit.max_iterations, or check the "
            "candidates with the largest chi_squared in the group `goodness`."
        )
    # Over half of a binary's SNR² is in the pair, and C/σ(C) is half of that over √(numbers).
    misfit = outcome.misfit * np.isin(outcome.rows, outcome.selected)
    if (bias := misfit.sum() / 2 / np.sqrt(outcome.tally.sums.numbers[0])) > MATTERS:
        worst = int(misfit.argmax())
        frequency = outcome.fitted.take(np.array([worst])).chirp.frequency_and_drift()[0].item()
        yield (
            f"the data reject the fits of {np.count_nonzero(misfit)} of {len(misfit)} binaries. "
            f"The worst is row {outcome.rows[worst]}, near {frequency:.4g} Hz, which leaves an "
            f"SNR of {np.sqrt(misfit[worst]):.0f} along its track. Its candidate is wrong, its "
            "template lacks an effect, or it crosses unsubtracted binaries or loud noise. Unless "
            f"the projection removes it, that biases omega_hat upwards by {bias:.2g}σ or so."
        )
