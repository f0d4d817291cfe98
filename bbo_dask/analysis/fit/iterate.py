"""One shard of binaries on its way to the minimum of χ²: the state and steps of `joint_fit`.

Positions y are whitened by each binary's posterior at the start, z = z₀ + W y, so they count in σ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bbo_dask.analysis.fit.gradient import CHI_SQUARED, CURVATURE, GRADIENT
from bbo_dask.analysis.fit.local_model import LocalModel
from bbo_dask.analysis.fit.priors import (
    FARTHEST,
    SKY_AND_CHIRP_PRIOR,
    amplitude,
    held_shape,
    prior_factor,
    prior_widths,
    with_held_amplitudes,
)
from bbo_dask.arrays import Array, ratio
from bbo_dask.numerics.shards import Arrays
from bbo_dask.signals.fisher_factors import factor_snr, inverse, matvec, merged
from bbo_dask.sources.binaries import AMPLITUDES, FIRST_CHIRP, SKY, FitCoordinates

_HISTORY = 12  # iterations that Anderson mixing combines
_AMPLITUDE_DRIFT = 0.05  # relative change of the amplitudes at which a Fisher block is renewed
_SIDE_DRIFT, _SIDE_SIGMAS = 0.2, 4.0  # the same of a side line's, and the least such change in σ
_VALLEY_DRIFT = 0.3  # change of the whitened Jacobian along the valley at which it is
_VALLEY_CURVATURE = 3  # relative change of a derivative by the chirp's shape, for each unit of ln η

# The `sky_curvature` Fisher factors of some binaries, as `network_factor` gives them.
Refactor = Callable[[FitCoordinates], Array]


class Iterate(NamedTuple):
    """Every array starts with `(binary,)`."""

    start: FitCoordinates
    unwhiten: Array  # W
    prior: Array  # the factor of its precision, whitened
    valley: Array  # `_valley_gradient`
    factor: Array  # of the Fisher block
    anchor: Array  # the position at which `factor` holds
    position: Array
    lengths: Array  # of the last step: the root of the χ² that it gains
    drift: Array  # (binary, 2): of the Jacobian along the valley, in the last pass and at most
    trust: Array  # (binary, 3): the trust radius, and the length and size of the step before
    test: Array  # (binary, 2): χ² and its degrees of freedom, at `position`
    steps: tuple[Array, ...]  # the latest ones, for the mixing
    targets: tuple[Array, ...]  # where they led

    @classmethod
    def begin(cls, mismatched: bool, start: FitCoordinates, factor: Array) -> "Iterate":
        """The state at `start`, with its priors, before any step.

        `factor` `(binary, n + 1, n + 1)` is the Fisher factor with the sky's second derivative.
        `mismatched` templates get the further priors of `held_shape`.
        """
        prior = prior_factor(start, factor[:, :-1, :-1])
        prior = with_held_amplitudes(prior, factor[:, :-1, :-1])
        if mismatched:
            prior = merged(prior, held_shape(start, factor))
        unwhiten = inverse(merged(factor[:, :-1, :-1], prior))
        origin, pair = np.zeros((start.size, start.dimension)), np.zeros((start.size, 2))
        trust, valley = np.full((start.size, 3), np.inf), _valley_gradient(start, factor, unwhiten)
        constant = start, unwhiten, prior @ unwhiten, valley
        return cls(*constant, factor, origin, origin, trust[:, 0], pair, trust, pair, (), ())

    def current(self) -> FitCoordinates:
        """The binaries' fit coordinates at the present `position`."""
        return self.start.moved(matvec(self.unwhiten, self.position))

    def stepped(self, refactor: Refactor, measured: Array) -> "Iterate":
        """With each binary's step to the minimum of its `LocalModel`, which is not yet taken.

        `measured` are the `residual_products` at the current position.
        """
        unwhiten, position, factor, anchor = self.unwhiten, self.position, self.factor, self.anchor
        amplitude_change = np.linalg.norm(
            matvec(unwhiten[:, AMPLITUDES], position - anchor), axis=1
        )
        drift = self._drift(position - anchor)
        stale = (amplitude_change > _AMPLITUDE_DRIFT * amplitude(self.start)) | (
            drift > _VALLEY_DRIFT
        )
        stale |= self._side_lines_changed(position - anchor)
        if stale.any():
            factor, anchor = factor.copy(), anchor.copy()
            factor[stale], anchor[stale] = refactor(self.current().take(stale)), position[stale]
        gradient = matvec(unwhiten.swapaxes(1, 2), measured[:, GRADIENT])
        jacobian = factor[..., :-1] @ unwhiten
        model = LocalModel(jacobian, factor[..., -1], self.prior, unwhiten[:, SKY])
        step, lengths = model.descend(anchor, position, gradient, measured[:, CURVATURE])
        return self._replace(
            factor=factor,
            anchor=anchor,
            lengths=lengths,
            drift=np.column_stack([drift, np.maximum(drift, self.drift[:, 1])]),
            test=measured[:, CHI_SQUARED:],
            steps=(*self.steps[-_HISTORY:], step),
            targets=(*self.targets[-_HISTORY:], position + step),
        )

    def _side_lines_changed(self, change: Array) -> Array:
        """Whether an amplitude to which a slow phase's derivatives are proportional has moved."""
        further, own = self.start.further, self.start.own_amplitudes
        if further is None or not len(sides := further.with_fitted_phase):
            return np.zeros(len(change), dtype=bool)
        moved = np.abs(matvec(self.unwhiten[:, own], change).view(complex))[:, sides]
        per_sigma = np.linalg.norm(self.factor[:, :, own][..., 2 * sides], axis=1)
        far = moved > _SIDE_DRIFT * np.abs(further.amplitudes[sides].T)
        return (far & (moved * per_sigma > _SIDE_SIGMAS)).any(axis=1)

    def _drift(self, change: Array) -> Array:
        return np.linalg.norm(matvec(self.valley, change), axis=1)

    def unsettled(self) -> Array:
        """How far each binary may be from its minimum of χ², in σ, `(binary,)`.

        It is the length of its last step, raised where that step runs along a curved valley.
        """
        return self.lengths * np.maximum(1, self._drift(self.steps[-1]) / 2)

    def mixing_sums(self) -> tuple[float, Array, Array]:
        """This shard's sums for Anderson mixing: |s|², ΔΔᵀ `(k, k)` and Δs `(k,)`.

        s is the latest step of all its binaries, and Δ holds the k differences of successive steps.

        A binary in a curved valley counts for less, since its steps say nothing of the coupling.
        """
        weights = 1 / np.maximum(1, self.drift[:, 1:])
        steps = (np.array(self.steps) * weights).reshape(len(self.steps), -1)
        changes = np.diff(steps, axis=0)
        return steps[-1] @ steps[-1], changes @ changes.T, changes @ steps[-1]

    def mixed(self, amounts: Array) -> "Iterate":
        """The state moved to Anderson's extrapolation, within the trust radius and priors.

        `amounts` `(k,)` are the coefficients of the last k differences of steps; none gives a plain
        step.
        """
        steps, targets = self.steps[-1 - len(amounts) :], self.targets[-1 - len(amounts) :]
        wanted = targets[-1] - np.tensordot(amounts, np.diff(targets, axis=0), 1)
        # Limited after the mixing, which needs the steps as a smooth function of position.
        step, trust = self._trusted(wanted - self.position)
        position = self.position + step
        reach = np.abs(matvec(self.unwhiten, position) / prior_widths(self.start))[:, FIRST_CHIRP:]
        position /= np.maximum(1, reach.max(axis=1) * (SKY_AND_CHIRP_PRIOR / FARTHEST))[:, None]
        return self._replace(position=position, trust=trust, steps=steps, targets=targets)

    def _trusted(self, step: Array) -> tuple[Array, Array]:
        """Shorten the step of a binary whose last one made matters worse, so none runs away."""
        radius, gained, taken = self.trust.T
        # Smaller steps may grow just because the neighbours have moved.
        radius = np.where(self.lengths > np.maximum(gained, 0.5), taken / 2, 2 * radius)
        # A straight step along a curved valley climbs its wall, and the way down is rightly longer.
        radius = np.where(self.drift[:, 0] > _VALLEY_DRIFT, np.inf, radius)
        wanted = np.linalg.norm(step, axis=1)
        taken = np.minimum(wanted, np.maximum(radius, 0.1))
        return step * ratio(taken, wanted)[:, None], np.column_stack([radius, self.lengths, taken])

    def arrived(self) -> "Iterate":
        """The state with its last step taken, and the history of steps dropped."""
        return self._replace(position=self.targets[-1], steps=(), targets=())

    def take(self, rows: Array) -> "Iterate":
        """The state of the binaries `rows` alone. It must have `arrived`."""
        columns = {name: getattr(self, name)[rows] for name in self._fields[1:-2]}
        return self._replace(start=self.start.take(rows), **columns)

    @classmethod
    def join(cls, parts: list["Iterate"]) -> "Iterate":
        """The states of several shards as one, with no history of steps."""
        starts, *columns, _, _ = zip(*parts, strict=True)
        return cls._make([FitCoordinates.join(starts), *map(np.concatenate, columns), (), ()])

    def with_rows(self, rows: Array, others: "Iterate") -> "Iterate":
        """This state with the binaries `rows` replaced by `others`: the reverse of `take`."""
        changed = {}
        for name in ("factor", "anchor", "position", "lengths", "drift", "trust", "test"):
            changed[name] = getattr(self, name).copy()
            changed[name][rows] = getattr(others, name)
        return self._replace(**changed)

    def arrays(self) -> Arrays:
        """The whole state, for a `Journal`. Each step is stacked with its target."""
        plain = {name: getattr(self, name) for name in self._fields[1:-2]}
        history = enumerate(zip(self.steps, self.targets, strict=True))
        return {
            "start": self.start.pack(),
            **plain,
            **{f"step{i}": np.stack(s) for i, s in history},
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Iterate":
        """The reverse of `arrays`."""
        history = [arrays[f"step{i}"] for i in range(len(arrays) - len(cls._fields[:-2]))]
        steps, targets = (tuple(pair[side] for pair in history) for side in (0, 1))
        plain = (arrays[name] for name in cls._fields[1:-2])
        return cls._make([FitCoordinates.unpack(arrays["start"]), *plain, steps, targets])

    def symptoms(self) -> Array:
        """Each binary's GW frequency in Hz, its SNR, and its last step in σ: `(3, binary)`."""
        current = self.current()
        frequency = current.chirp.frequency_and_drift()[0]
        return np.stack([frequency, factor_snr(current, self.factor), self.lengths])


def _valley_gradient(start: FitCoordinates, factor: Array, unwhiten: Array) -> Array:
    """V, such that a move y changes the whitened Jacobian by about |V y|: `(binary, 1 or 2, n)`.

    η, the spins and the eccentricity bend the phase almost alike, so the data leave a long valley
    between them, which is curved. Each one's derivative changes by a few Δ ln η of its own length,
    and for a loud binary that is observed for long, that length is many times what is left of their
    combination along the valley. Once |V y| nears 1, steps with the old Fisher block diverge.
    """
    shape = np.arange(start.dimension)[start.chirp_coordinates][2:]
    lengths = np.linalg.norm(factor[:, :, shape], axis=1)
    cancellation = np.linalg.norm(lengths[..., None] * unwhiten[:, shape], axis=(1, 2))
    nonlinear = shape[: 1 + (start.chirp.spins is not None)]  # the phase is linear in e²
    scale = _VALLEY_CURVATURE * SKY_AND_CHIRP_PRIOR / prior_widths(start)[:, nonlinear]
    return (cancellation[:, None] * scale)[..., None] * unwhiten[:, nonlinear]
