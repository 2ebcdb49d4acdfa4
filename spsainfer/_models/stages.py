"""Kept blocks side by side in arrays of one width, which is how the models read them."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from spsainfer._base.validation import Array, Indices
from spsainfer._models.block import Block
from spsainfer._models.moments import signed


@attrs.frozen(eq=False)
class Stages:
    """K blocks, oldest first, each with a centre and m pairs. Lower values are better.

    A point that has no partner, or whose partner has no value, stands in both places of a pair
    and has its count in one.

    Attributes:
        keys: The blocks' numbers, shape (K,).
        points: The centre, the m first points and the m second points; shape (K, 2m + 1, p).
        cells: Count, mean and sum of squared deviations; shape (K, 3, 2m). A cell is a point,
            or with common random numbers one of `Block.contrasts`.
        centres: The moments at the centres, shape (5, K).
    """

    keys: Indices
    points: Array
    cells: Array
    centres: Array

    @classmethod
    def of(cls, blocks: Sequence[Block], sign: int) -> Stages:
        m = max(1, *(len(block.points) - 1 - block.pairs for block in blocks))
        blocks = [block if block.pairs == m else _widened(block, m) for block in blocks]
        points = np.array([block.places for block in blocks])
        moments = np.array([block.moments for block in blocks])
        cells = moments[:, :3, 1:]
        if blocks[0].contrasts is not None:
            cells = np.array([block.contrasts for block in blocks])[:, :3]
        elif (unseen := cells[:, 0] == 0).any():
            partners = np.roll(points[:, 1:], m, 1)
            points[:, 1:][unseen] = partners[unseen]
        cells[:, 1] *= sign
        return cls(
            np.array([block.number for block in blocks]),
            points,
            cells,
            signed(moments[:, :, 0].T, sign),
        )


def _widened(block: Block, m: int) -> Block:
    q, alone = block.pairs, len(block.points) - 1 - 2 * block.pairs
    places = np.r_[: 1 + q, 1 + m : 1 + m + q, 1 + q : 1 + q + alone]
    points, moments = np.tile(block.places[0], (2 * m + 1, 1)), np.zeros((5, 2 * m + 1))
    points[places], moments[:, places] = block.places, block.moments
    contrasts = None
    if block.contrasts is not None:
        contrasts = np.zeros((5, 2 * m))
        contrasts[:, np.r_[:q, m : m + q]] = block.contrasts
    return Block(block.number, points, m, moments, contrasts)
