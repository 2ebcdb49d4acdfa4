"""Places where the simulator fails or its values explode, and the way back from them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.block import Block
from spsainfer._models.kept import Kept
from spsainfer._records import Limit
from spsainfer.projections import Region

# The run has strayed into points that cannot be observed once this share of its rows, or of
# its pairs, fail.
FAILING = 0.4
# A value is wild if it lies this many times as far above a stage's lowest as a third of them do.
# On a quadratic, however badly scaled, that ratio stays far smaller.
WILD = 1e3
# The fourth powers of larger numbers overflow.
HUGE = 1e60


def too_large(moments: Array) -> Any:
    return ~((np.abs(moments[1]) < HUGE) & (moments[2] < HUGE**2))


@np.errstate(over="ignore", invalid="ignore")
def wild_points(block: Block, sign: int) -> Any:
    """Which of a block's points no polynomial through the others can reach."""
    wild, seen = too_large(block.moments), block.moments[0] > 0
    values = sign * block.moments[1]
    distinct = np.unique(values[seen])
    if len(distinct) > 3:
        usual = distinct[max(len(distinct) // 3, 2)] - distinct[0]
        wild |= seen & (values - distinct[0] > WILD * usual)
    return wild


def wild_outputs(block: Block, limits: Sequence[Limit]) -> Any:
    """The same for its limited outputs, beyond their limits."""
    wild: Any = False
    for limit in limits:
        output = block.output(limit.output)
        beyond = limit.side * (output.moments[1] - limit.bound) > math.sqrt(WILD) * abs(limit.bound)
        wild = wild | too_large(output.moments) | (wild_points(output, limit.side) & beyond)
    return wild


@np.errstate(over="ignore", invalid="ignore")
def towering(block: Block, sign: int, noise: float) -> Any:
    """Which points lie far above the bulk. Among many parameters, all probes rise about alike."""
    seen = block.moments[0] > 0
    if seen.sum() < math.sqrt(WILD) or not noise:
        return np.zeros(len(seen), dtype=bool)
    gaps = sign * (block.moments[1] - np.median(block.moments[1, seen]))
    return seen & (gaps > math.sqrt(WILD) * max(np.median(np.abs(gaps[seen])) / 2, noise))


def screened(block: Block, sign: int, more: Any = False) -> Block:
    """With its wild probes and any `more` set aside, as if they had failed.

    One extreme value among the centre's belongs to the mean there. So the centre is set aside
    only together with many of the probes.
    """
    wild = wild_points(block, sign) | more
    if wild[0]:
        wild[0] = wild[1:].sum() > FAILING * np.count_nonzero(block.moments[0, 1:]) / 2
    if not wild.any():
        return block
    rows, rest = round(block.moments[0, wild].sum()), block.without(wild)
    means = rest.moments[1, rest.moments[0] > 0]
    span = float(np.ptp(means)) if len(means) else 0.0
    return attrs.evolve(rest, span=span, failed=block.failed + rows, wild=block.wild + rows)


def lost_centre(block: Block) -> bool:
    return bool(block.failed and not block.moments[0, 0] and block.size > 5)


def is_failing(block: Block) -> bool:
    """Whether a stage failed by place, rather than now and then."""
    if not block.failed:
        return False
    counts, q = block.moments[0], block.pairs
    plus, minus = counts[1 : 1 + 2 * q].reshape(2, q) > 0
    lopsided = (plus != minus).sum() > max(FAILING * (plus | minus).sum(), 2)
    only_probes = block.failed > FAILING * block.size and not block.failed_at_centre
    return bool(lost_centre(block) or lopsided or only_probes)


def safe_moves(block: Block) -> Array:
    """From the centre to the probes whose mirror images failed; shape (n, p)."""
    q = block.pairs
    seen = block.moments[0, 1 : 1 + 2 * q] > 0
    moves: Array = block.points[1 : 1 + 2 * q][seen & ~np.roll(seen, q)] - block.points[0]
    return moves


def last_good(kept: Kept) -> Array | None:
    return next((block.points[0] for block in reversed(kept.blocks) if block.moments[0, 0]), None)


def retreat(kept: Kept, region: Region, x: Array) -> Array:
    """Halfway from x to the probes whose mirror images failed, or else to the last good centre."""
    block, good = kept.blocks[-1], last_good(kept)
    if len(moves := safe_moves(block)):
        good = block.points[0] + moves.mean(0)
    return x if good is None else region.project_all((x + good)[None] / 2)[0]
