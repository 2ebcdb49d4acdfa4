"""Backs away from points at which the simulator fails."""

from __future__ import annotations

import numpy as np

from spsainfer._checks import Array
from spsainfer._default.state import State

# The run has strayed into points that cannot be observed once this share of its rows, or of
# its pairs, fail.
FAILING = 0.4


def is_failing(state: State) -> bool:
    """Whether the newest stage failed by place, rather than now and then."""
    stages = state.stages
    plus, minus = stages.cells[-1, 0].reshape(2, -1) > 0
    if state.crn:  # a failure takes its whole seed out of the cells
        seen = stages.centres[-1, 1] + stages.cells[-1, 0].sum()
        return bool(seen < (1 - FAILING) * state.clock.received and not plus.all())
    lost_centre = not stages.centres[-1, 1] and state.clock.received > 5
    return bool(lost_centre or (plus != minus).sum() > max(FAILING * (plus | minus).sum(), 2))


def retreat(state: State, x: Array) -> Array:
    """Halfway from x to the probes whose mirror images failed, or else to the last good centre."""
    stages = state.stages
    seen = stages.cells[-1, 0] > 0
    safe = stages.points[-1, 1:][seen & ~np.roll(seen, len(seen) // 2)]
    if not len(safe):
        safe = stages.points[(stages.centres[:, 1] > 0) & (stages.keys >= 0), 0][-1:]
    if not len(safe):
        return x
    halfway: Array = state.region.project_all((x + safe.mean(0))[None] / 2)[0]
    return halfway
