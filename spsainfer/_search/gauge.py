"""The scale of each of many parameters, from the start's own values or from probes along the axes.

Probes that move all of them at once show little but the stiffest few when their scales differ
by orders of magnitude.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.block import Block

# Scales within this factor of each other are left to the slower evening of each stage.
UNEVEN = 10.0


def evened_hints(sizes: Array, unbounded: Any) -> Array:
    """If a start's values look like draws of one size, the small ones are luck, not small units."""
    if not unbounded.any():
        return sizes
    ratios = sizes / (middle := np.median(sizes[unbounded]))
    low, high = np.quantile(ratios[unbounded], [0.2, 0.9])
    if high > UNEVEN / 2 or low < 1 / UNEVEN:
        return sizes
    return np.where(unbounded & (ratios < UNEVEN) & (ratios > UNEVEN**-3), middle, sizes)


def axis_moves(pairs: int, sizes: Array, rng: np.random.Generator) -> Array:
    """Each pair moves one coordinate, or a few if there are more coordinates than pairs."""
    d = len(sizes)
    moves, every = np.zeros((pairs, d)), np.arange(max(pairs, d))
    columns = rng.permutation(d)[every % d]
    moves[every % pairs, columns] = sizes[columns]
    return moves


def _rises(block: Block) -> tuple[Array, Any]:
    q, (counts, means) = block.pairs, block.moments[:2]
    sides, seen = (z[1 : 1 + 2 * q].reshape(2, q) for z in (means - means[0], counts > 0))
    if block.contrasts is not None:
        return block.contrasts[1, q:], seen * (block.contrasts[0, q:] > 0)
    return sides.mean(0), seen


def is_needed(block: Block, noise: float) -> bool:
    """Whether a stage's rises differ by far more than their noise."""
    rises, seen = _rises(block)
    return bool(seen.all(0).sum() > 4 and rises[seen.all(0)].std() > 2 * UNEVEN * noise)


def factors(block: Block, noise: float) -> Array:
    """After `axis_moves`: for each coordinate, what brings its rise down near the others'."""
    (rises, seen), q = _rises(block), block.pairs
    whole, moved = seen.all(0), block.points[1 : 1 + q] != block.points[1 + q : 1 + 2 * q]
    if not whole.any() or not block.moments[0, 0]:
        return np.ones(moved.shape[1])
    rises = np.abs(rises) * whole + 1e-300
    usual = max(float(np.quantile(rises[whole], 0.25)), 2 * noise, UNEVEN**-4 * rises.max())
    shares = np.where(rises > UNEVEN * usual, np.sqrt(2 * usual / rises), 1.0)
    shares[seen[0] != seen[1]] = 1 / UNEVEN  # one side failed, or was wild
    least: Array = np.where(moved, shares[:, None], 1.0).min(0)
    return least
