"""The background in the fit's weights: as it is injected, or as recorded data show it."""

import logging
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bbo_dask.analysis.data.background_level import background_strain, frequency_cells
from bbo_dask.analysis.fit.fitters import FirstGuess
from bbo_dask.arrays import Array
from bbo_dask.graph import pipeline
from bbo_dask.graph.forecast.overlap import band_overlap
from bbo_dask.graph.plan import Data, Plan, Precomputed, Stage
from bbo_dask.graph.runners import Steered
from bbo_dask.instrument.background_noise import BackgroundNoise
from bbo_dask.instrument.overlap_curves import PairOverlap
from bbo_dask.sources.background import Background

_WAVELENGTHS = 2  # per arm, up to which γ is tabulated; a background's share only falls beyond
_OVERRATED = 1.3  # factor on the noise beyond which a fit is repeated with lower weights
_MOST_FITS = 4


class Weights:
    """Turns spectra into the `BackgroundNoise` of one plan."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        highest = min(plan.window.nyquist, _WAVELENGTHS / plan.network.light_time)
        self.top = max(highest, plan.config.correlation.band[1])

    @cached_property
    def overlap(self) -> PairOverlap:
        return band_overlap(self._plan.config, (0, self.top))

    def of_strain(self, strain: Callable[[Array], Array] | None) -> BackgroundNoise | None:
        """For the spectrum S_b(f) in 1/Hz."""
        return strain and BackgroundNoise.of(self._plan.network, self.overlap, strain, self.top)

    def of_backgrounds(self, *backgrounds: Background | None) -> BackgroundNoise | None:
        if not (present := [each for each in backgrounds if each and each.omega]):
            return None
        return self.of_strain(lambda f: np.sum([each.strain_psd(f) for each in present], axis=0))


class WeightedFit(NamedTuple):
    """A fit, and the inputs that go with its weights."""

    plan: Plan
    precomputed: Precomputed
    data: Data
    fit: Stage


def fit_recorded(runner: Steered, plan: Plan, read: Callable[[Plan], Data]) -> WeightedFit:
    """Fit recorded data, with weights that count the background that they show.

    Where the residual of the candidates as given is quiet, the fit goes on from them. Otherwise
    their amplitudes may be wrong, and are fitted first. What is then left is the background, unless
    the full fit leaves much less still, in which case it is repeated.
    """
    weights, data = Weights(plan), read(plan)
    # Several graphs use these.
    precomputed, content = runner.persist(pipeline.precompute(runner, plan), data.content)
    data = data._replace(content=content)
    form, background, given = plan.representation, None, None
    for amplitudes in (False, True) if len(form.rows) else ():
        unfitted = data._replace(label=None, fitter=FirstGuess(amplitudes))
        guess = form.fit(runner, precomputed, unfitted, given)
        if given is None:
            given = guess = Stage(*runner.persist(*guess))
        background = _measured(runner, weights, WeightedFit(plan, precomputed, data, guess))
        if background is None:
            break
    if background is None:
        return WeightedFit(plan, precomputed, data, form.fit(runner, precomputed, data, given))

    band = plan.config.correlation.band
    for _ in range(_MOST_FITS):
        weighted = plan.counting(background, background)
        (precomputed,) = runner.persist(pipeline.precompute(runner, weighted))
        if plan.chunked:  # chunks hold the resolved binaries, which the weights may change
            data = read(weighted)
        fit = Stage(*runner.persist(*weighted.representation.fit(runner, precomputed, data)))
        result = WeightedFit(weighted, precomputed, data, fit)
        if background is None:
            break
        assumed, background = background.in_band(band), _measured(runner, weights, result)
        logging.getLogger("bbo_dask").info("The background raises the noise %.3g times", assumed)
        if assumed < _OVERRATED * (background.in_band(band) if background else 1):
            break
    return result


def _measured(runner: Steered, weights: Weights, fitted: WeightedFit) -> BackgroundNoise | None:
    plan, form = fitted.plan, fitted.plan.representation
    bins, duration = form.fitted_bins(weights.top)
    cells = frequency_cells(bins)
    levels = runner.value(form.residual_levels(runner, *fitted[1:], cells))
    return weights.of_strain(
        background_strain(levels, cells, duration, plan.network, weights.overlap)
    )
