"""From free phases at the sites to a binary that has those phases by its direction alone.

The phases fix the direction up to a lattice of fringes. The one that fits best is taken. It need
not be the true one, but it fits at least as well, so it leaves no more than noise at any site.
"""

from itertools import product

import numpy as np

from bbo_dask.analysis.search.local_fit import (
    ETA,
    SKY,
    LocalFit,
    Tangents,
    precision,
    stepped,
    triangular,
)
from bbo_dask.analysis.search.residual import Found
from bbo_dask.arrays import Array

_FRINGES = 8  # tried on each side
_ROUNDS = 3


def lock(fit: LocalFit) -> None:
    """Move each member, in place, to where its `turns` are all 1."""
    for row in range(len(fit.members)):
        for turn in range(_ROUNDS):
            steps = _steps_to_fringe(fit, row, _FRINGES if turn == 0 else 0)
            for other, step in enumerate(steps):
                fit.members[other], fit.models[other] = stepped(
                    fit.blocks, fit.members[other], fit.models[other].signal, step
                )
    for row, (binary, turns) in enumerate(fit.members):
        powers = fit.blocks.by_site(np.abs(fit.models[row].signal) ** 2)
        mean = np.exp(1j * np.angle(powers @ turns))
        binary = binary._replace(plus=binary.plus * mean, cross=binary.cross * mean)
        fit.members[row] = Found(binary, np.ones(len(turns), dtype=complex))
        fit.models[row] = fit.blocks.model(fit.members[row])


def _steps_to_fringe(fit: LocalFit, row: int, reach: int) -> Array:
    """Steps `(member, column)` that lock one member, and leave the sky of those before it."""
    tangents = [Tangents.of(fit.blocks, model) for model in fit.models]
    found, swing = fit.members[row], tangents[row].swing
    width, bend = tangents[row].columns.shape[1], found.binary.dimension
    index = np.arange(len(tangents) * width).reshape(-1, width)
    sky = [*index[row, SKY], index[row, bend]]
    # η and the spin stay, as they may be at their bounds.
    fixed = [*sky, *index[:, ETA : bend + 1].ravel(), *index[:row, SKY].ravel()]
    free = np.setdiff1d(index, fixed)
    weights = np.concatenate([precision(each, width) for each in fit.members])
    system = np.vstack([np.hstack([each.columns for each in tangents]), np.diag(weights)])
    misfit = np.append(fit.left_over.ravel().view(float), np.zeros(index.size))
    factor = triangular(np.column_stack([system[:, [*free, *sky]], -misfit]))
    # All steps, and the phases that they leave, are linear in (the change of k, 1).
    steps = np.zeros((index.size, 4))
    steps[free] = -np.linalg.solve(factor[: len(free), :-4], factor[: len(free), -4:])
    steps[sky, :3] = np.eye(3)
    own = steps[index[row]]
    phases = own[bend + 1 :] - (swing[:, 1:] - swing[:, :1]).T @ own[: bend + 1]
    phases[:, 3] += np.angle(found.turns[1:] / found.turns[0])

    nearest = np.rint(phases[:, 3] / (2 * np.pi))
    offsets = np.array(list(product(range(-reach, reach + 1), repeat=len(phases))))
    inverse = np.linalg.pinv(phases[:, :3], rcond=1e-3)
    changes = (2 * np.pi * (nearest + offsets) - phases[:, 3]) @ inverse.T
    # In these axes the unit sphere has its centre at (0, 0, 1). Reach it without moving a phase.
    across = np.eye(3)[2] - inverse @ phases[:, 2]
    across /= max(float(np.linalg.norm(across)), 1e-300)
    from_centre = changes - [0, 0, 1]
    along = from_centre @ across
    gap = along**2 + 1 - (from_centre**2).sum(axis=1)
    changes += np.outer(-along - np.sqrt(gap.clip(0)), across)
    # A fringe that lies just off the sphere gives way to the nearest point on it.
    from_centre = changes - [0, 0, 1]
    changes = from_centre / np.linalg.norm(from_centre, axis=1, keepdims=True) + [0, 0, 1]
    lifted = np.column_stack([changes, np.ones(len(changes))])
    slips = np.abs(np.exp(1j * lifted @ phases.T) - 1) ** 2
    powers = fit.blocks.by_site(np.abs(fit.models[row].signal) ** 2)[1:]
    costs = ((lifted @ factor[-4:, -4:].T) ** 2).sum(axis=1) + slips @ powers
    best = lifted[costs.argmin()]
    chosen = (steps @ best).reshape(index.shape)
    # A step is an arc, and the change of k its chord.
    chosen[row, SKY] /= np.sinc(np.arccos(np.clip(1 - best[2], -0.9, 1)) / np.pi)
    return chosen
