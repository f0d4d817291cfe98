"""The preconditioner of a damped projection, which allows for how crowded each binary is.

Conjugate gradients take a number of passes that grows as the root of the largest eigenvalue of
M⁻¹(UᵀU + D). A binary's own block, M = 1 + D, knows nothing of its neighbours. Where ρ binaries
share a part of time and frequency, that eigenvalue is about ρ, which exceeds 20 in the band's lower
corner. So we take

    M = ρ + D,      ρ = |P UᵀU P b| / |P b|,      P = (1 + D)⁻¹,

from one pass with the products b = Uᵀd of noise-like data d. The norms run over the channels and
over a group of a binary's vectors: those of its main line, or the two of a further amplitude, whose
line lies elsewhere. M decides only how fast the solver arrives, and not where.
"""

import numpy as np

from bbo_dask.arrays import Array, batches, ratio
from bbo_dask.numerics.conjugate_gradients import packed, unpacked

_PARTS = slice(-2, None)  # the probe and the part before it; two cost little more than one
_MOST_NEIGHBOURS = 1e3  # of a line that is absent, ρ is a ratio of rounding errors
_BATCH = 1000  # binaries at once, to stay in the cache


def trial_powers(products: Array) -> Array:
    """A shard's Σ b² in the parts that measure ρ, `(detector, channel, 2, 1)`.

    `products` b are `(binary, detector, channel, part, vector)`.
    """
    return np.square(products[..., _PARTS, :]).sum(axis=(0, -1), dtype=float)[..., None]


def trial_amounts(powers: Array, products: Array, blocks: Array) -> Array:
    """P b, with each part scaled by the total of its `trial_powers`. `blocks` are P, `packed`."""
    scale = np.sqrt(ratio(np.ones_like(powers), powers)).astype(products.dtype)
    return (scale * products[..., _PARTS, :]) @ unpacked(blocks)


def crowdedness(shared: int, trial: Array, image: Array, blocks: Array) -> Array:
    """ρ ≥ 1, `(binary, 1, 1, 1, vector)`, from the `trial_amounts` P b and their `image` UᵀU P b.

    The first `shared` vectors are one group, and each pair after them is another.
    """
    size = trial.shape[-1]
    firsts = [0, *range(shared, size, 2)]
    before, after = (
        np.add.reduceat(np.square(each, dtype=float).sum(axis=(1, 2, 3)), firsts, axis=1)
        for each in (trial, image @ unpacked(blocks))
    )
    groups = np.sqrt(ratio(after, before)).clip(1, _MOST_NEIGHBOURS).astype(trial.dtype)
    return np.repeat(groups, np.diff([*firsts, size]), axis=1)[:, None, None, None]


def crowded_blocks(blocks: Array, diagonal: Array) -> Array:
    """(ρ + D)⁻¹ = (1 + P (ρ − 1))⁻¹ P, for the `blocks` P and the `diagonal` ρ of `crowdedness`.

    P and the result are `packed`, `(binary, detector, channel, n(n + 1)/2)`.
    """
    result = np.empty_like(blocks)
    for own in batches(len(blocks), _BATCH):
        alone = unpacked(blocks[own]).astype(float)
        result[own] = packed(
            np.linalg.solve(np.eye(alone.shape[-1]) + alone * (diagonal[own] - 1), alone)
        )
    return result
