"""Backs away from points at which the simulator fails."""

from __future__ import annotations

import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.kept import Block
from spsainfer._models.stages import Stages
from spsainfer.projections import Region

# The run has strayed into points that cannot be observed once this share of its rows, or of
# its pairs, fail.
FAILING = 0.4


def is_failing(block: Block) -> bool:
    """Whether a stage failed by place, rather than now and then."""
    if not block.failed:
        return False
    counts, q = block.moments[0], block.pairs
    if block.contrasts is not None:  # a failure takes its whole seed out of the contrasts
        whole = block.contrasts[0]
        return bool(counts[0] + whole.sum() < (1 - FAILING) * block.size and not whole.all())
    plus, minus = counts[1 : 1 + 2 * q].reshape(2, q) > 0
    lost_centre = not counts[0] and block.size > 5
    return bool(lost_centre or (plus != minus).sum() > max(FAILING * (plus | minus).sum(), 2))


def retreat(stages: Stages, region: Region, x: Array) -> Array:
    """Halfway from x to the probes whose mirror images failed, or else to the last good centre."""
    seen = stages.cells[-1, 0] > 0
    safe = stages.points[-1, 1:][seen & ~np.roll(seen, len(seen) // 2)]
    if not len(safe):
        safe = stages.points[stages.centres[0] > 0, 0][-1:]
    if not len(safe):
        return x
    halfway: Array = region.project_all((x + safe.mean(0))[None] / 2)[0]
    return halfway
