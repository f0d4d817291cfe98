"""The fit of one binary, or of a few on one track, to `Blocks`, with a free phase at each site.

Free phases take the fringes out of the likelihood, which then has one broad peak on the sky.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import block_diag

from bbo_dask.analysis.search.blocks import Blocks, Linearised
from bbo_dask.analysis.search.residual import Found
from bbo_dask.analysis.search.sky import USUAL_ETA, best_amplitudes
from bbo_dask.analysis.search.spins import alike, spin_cost, spin_prior
from bbo_dask.arrays import Array, ratio
from bbo_dask.constants import SOLAR_MASS_SECONDS
from bbo_dask.instrument.response import phasor

AMPLITUDES, SKY, FREQUENCY, DRIFT, ETA = slice(0, 4), slice(4, 6), 6, 7, 8
ETA_RANGE = (0.005, 0.25)

_STEPS = 25
_SKY_REACH = 0.3  # rad, of one step
_STIFF = 1e8  # the weight that holds a coordinate at its bound


class Tangents(NamedTuple):
    """A binary's derivatives, as real columns `(row, column)`.

    A change of sky or chirp turns each site's mean phase by `swing`, `(column, site)`, which is
    thousands of radians and is taken out of `columns`. After the fit coordinates come the bend of
    `Linearised`, and the phases of all sites but the first.
    """

    columns: Array
    swing: Array

    @classmethod
    def of(cls, blocks: Blocks, model: Linearised) -> "Tangents":
        signal = model.signal
        products = blocks.by_site(signal.conj() * model.columns).imag
        swing = ratio(products, blocks.by_site(np.abs(signal) ** 2))
        swing[AMPLITUDES] = 0
        phases = blocks.spread(np.eye(len(blocks.sites))[1:])
        columns = np.concatenate(
            [model.columns - 1j * blocks.spread(swing) * signal, 1j * phases * signal]
        )
        return cls(columns.reshape(len(columns), -1).view(float).T, swing)


def triangular(columns: Array) -> Array:
    """R of the QR decomposition."""
    return np.asarray(np.linalg.qr(columns, mode="r"))


def precision(found: Found, width: int) -> Array:
    """1/σ of loose priors on a step, for the columns of `Tangents`."""
    binary, weights = found.binary, np.ones(width)
    weights[AMPLITUDES] = 1 / np.hypot(np.abs(binary.plus[0]), np.abs(binary.cross[0]))
    weights[SKY] = 1 / _SKY_REACH
    weights[binary.dimension] = 0
    return weights


def aligned(blocks: Blocks, data: Array, found: Found) -> tuple[Found, float]:
    """The binary with the amplitudes and phases that suit `data` best, and its SNR²."""
    responses = blocks.model(found._replace(turns=np.ones(len(found.turns)))).columns[:4:2]
    products = blocks.by_site(responses.conj() * data).T
    gram = np.einsum("pmb,qmb->pq", responses.conj(), responses)
    power, amplitudes, turns = best_amplitudes(products, gram)
    binary = found.binary._replace(plus=amplitudes[:1], cross=amplitudes[1:])
    return Found(binary, turns), float(power)


def stepped(blocks: Blocks, found: Found, signal: Array, step: Array) -> tuple[Found, Linearised]:
    """A binary with the model `signal`, after a `step` along its `Tangents`."""
    dimension = found.binary.dimension
    own = step[None, :dimension].copy()
    # The phase is linear in the drift, not in its logarithm.
    own[0, DRIFT] = math.log1p(max(own[0, DRIFT], -0.9))
    moved = found._replace(binary=found.binary.moved(own))
    model = blocks.model(moved)
    unchanged = found.binary.plus[0] * model.columns[0] + found.binary.cross[0] * model.columns[2]
    back = np.angle(blocks.by_site(unchanged.conj() * signal))
    turns = phasor(back + np.append(0, step[dimension + 1 :]))
    factor = blocks.spread(turns)
    return Found(moved.binary, found.turns * turns), Linearised(*(factor * part for part in model))


class LocalFit:
    """Gauss–Newton steps for `members`, against `data`. `gain` is their joint SNR²."""

    def __init__(
        self, blocks: Blocks, data: Array, members: Sequence[Found], lightest: float
    ) -> None:
        """No chirp mass goes below `lightest`, in M☉."""
        self.blocks, self.data, self._lightest = blocks, data, lightest
        binaries = alike(each.binary for each in members)
        self.members = [Found(b, each.turns) for b, each in zip(binaries, members, strict=True)]
        self.models = [blocks.model(each) for each in self.members]

    def of(self, members: Sequence[Found]) -> "LocalFit":
        """Other binaries against the same data."""
        return LocalFit(self.blocks, self.data, members, self._lightest)

    @property
    def powers(self) -> list[float]:
        """Each member's own SNR²."""
        return [float(np.sum(np.abs(model.signal) ** 2)) for model in self.models]

    @property
    def left_over(self) -> Array:
        return self.data - sum(model.signal for model in self.models)

    @property
    def gain(self) -> float:
        return float(np.sum(np.abs(self.data) ** 2 - np.abs(self.left_over) ** 2))

    @property
    def site_gains(self) -> Array:
        """Each site's share of the `gain`."""
        return self.blocks.by_site(np.abs(self.data) ** 2 - np.abs(self.left_over) ** 2)

    @property
    def cost(self) -> float:
        """χ², with that of the priors."""
        return self._cost(self.members, self.models)

    def _cost(self, members: Sequence[Found], models: Sequence[Linearised]) -> float:
        misfit = np.sum(np.abs(self.data - sum(model.signal for model in models)) ** 2)
        priors = (np.log(b.chirp.eta[0] / USUAL_ETA) ** 2 + spin_cost(b) for b, _ in members)
        return float(misfit + sum(priors))

    def converge(self, tolerance: float) -> "LocalFit":
        """Until a step would gain less than `tolerance` in χ²."""
        cost, share = self.cost, 1.0
        for _ in range(_STEPS):
            steps, promised = self._steps(share)
            if not promised > tolerance:
                break
            # A step past coalescence gives NaN, and is refused like any that fits worse.
            with np.errstate(all="ignore"):
                moves = zip(self.members, self.models, steps, strict=True)
                try:
                    trials = [stepped(self.blocks, m, model.signal, s) for m, model, s in moves]
                except np.linalg.LinAlgError:
                    share /= 3
                    continue
                members, models = (list(each) for each in zip(*trials, strict=True))
                reached = self._cost(members, models)
            if reached < cost:
                self.members, self.models = members, models
                cost, share = reached, min(2 * share, 1)
            else:
                share /= 3
        return self

    def _steps(self, share: float) -> tuple[Array, float]:
        """Steps `(member, column)` that remove `share` of the misfit, and the χ² that they gain."""
        columns = np.hstack([Tangents.of(self.blocks, model).columns for model in self.models])
        count, bend = len(self.members), self.members[0].binary.dimension
        width = columns.shape[1] // count
        rows, misses = zip(*(spin_prior(binary, width) for binary, _ in self.members), strict=True)
        columns = np.vstack([columns, block_diag(*rows)])
        misfit = share * np.concatenate([self.left_over.ravel().view(float), *misses])
        reduced = triangular(np.column_stack([columns, misfit]))[:-1]
        weights = np.array([precision(each, width) for each in self.members])
        weights[:, SKY] /= share
        lower, upper = np.full((count, width), -np.inf), np.full((count, width), np.inf)
        centres = np.zeros((count, width))
        for row, (binary, _) in enumerate(self.members):
            eta, mass = binary.chirp.eta[0], binary.chirp.chirp_mass[0] / SOLAR_MASS_SECONDS
            centres[row, ETA] = share * math.log(USUAL_ETA / eta)
            lower[row, ETA], upper[row, ETA] = np.log(np.divide(ETA_RANGE, eta))
            lower[row, DRIFT] = np.clip((self._lightest / mass) ** (5 / 3) - 1, -0.7, 0)

        before = np.sum(reduced[:, -1] ** 2) + np.sum((weights * centres) ** 2)
        held, targets = weights.copy(), centres.copy()
        for _ in range(3):
            steps = _on_the_sphere(reduced, held, targets, bend)
            beyond = (held < _STIFF) & ((steps < lower) | (steps > upper))
            beyond[:, AMPLITUDES] = False
            steps = steps.clip(lower, upper)
            if not beyond.any():
                break
            held[beyond], targets[beyond] = _STIFF, steps[beyond]
        after = np.sum((reduced @ np.append(steps, -1)) ** 2)
        return steps, float(before - after - np.sum((weights * (steps - centres)) ** 2))


def _on_the_sphere(reduced: Array, weights: Array, centres: Array, bend: int) -> Array:
    """Minimise |reduced · (steps, −1)|² + |weights (steps − centres)|², with bend = ½|tilt|².

    All but the tilts are linear, and are eliminated first.
    """
    index = np.arange(weights.size).reshape(weights.shape)
    curved = np.column_stack([index[:, SKY], index[:, bend]]).ravel()
    linear = np.setdiff1d(index, curved)
    system = np.vstack(
        [reduced, np.column_stack([np.diag(weights.ravel()), (weights * centres).ravel()])]
    )
    factor = triangular(system[:, [*linear, *curved, -1]])
    top, corner = factor[: len(linear)], factor[len(linear) : -1, len(linear) :]

    def lifted(tilts: Array) -> Array:
        pairs = tilts.reshape(-1, 2)
        return np.append(np.column_stack([pairs, (pairs**2).sum(axis=1) / 2]), -1)

    def slope(tilts: Array) -> Array:
        blocks = [[[1, 0], [0, 1], pair] for pair in tilts.reshape(-1, 2)]
        return corner[:, :-1] @ block_diag(*blocks)

    start = np.zeros(2 * len(weights))
    tilts = scipy.optimize.leastsq(
        lambda x: corner @ lifted(x), start, Dfun=slope, full_output=True, ftol=1e-6
    )[0]
    steps = np.empty(weights.size)
    steps[curved] = lifted(tilts)[:-1]
    steps[linear] = np.linalg.solve(top[:, : len(linear)], -top[:, len(linear) :] @ lifted(tilts))
    return steps.reshape(weights.shape)
