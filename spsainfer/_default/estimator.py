from __future__ import annotations

import math
from typing import Any, ClassVar

import attrs
import numpy as np

from spsainfer._checks import Array, count, show, vector
from spsainfer._default import cycle, wide
from spsainfer._default.design import MOST_ROWS, least_stage, probe_points, rows_for
from spsainfer._default.stages import central_moments, sort_out
from spsainfer._records import Context, Design, Estimate, Observations
from spsainfer.estimators import GradientEstimator

# A shorter memory would not hold the least stage of a small problem `KEPT` times.
LEAST_TRACKING = 300


def _scale(value: Any) -> Array | None:
    if value is None:
        return None
    scale = vector("scale", value)
    if (scale <= 0).any():
        raise ValueError(f"scale must be positive, got {show(value)}")
    return scale


def _tracking(value: Any) -> int | None:
    return None if value is None else count("tracking", value, LEAST_TRACKING)


@attrs.frozen
class AdaptiveEstimator(GradientEstimator):
    """The default method's estimator: growing stages of mirrored probes, and a local model.

    Its gradient is the model's, preconditioned by the curvature and limited by the feasible
    set, so that a step size of 1 lands on the model's best point. It needs `PooledTracker`.

    Attributes:
        scale: The size of the first step: a number, or one for each coordinate.
        tracking: Follow a changing system, remembering about this many observations.
    """

    scale: Array | None = attrs.field(default=None, converter=_scale, eq=repr)
    tracking: int | None = attrs.field(default=None, converter=_tracking)

    incremental: ClassVar[bool] = True

    def start(self, context: Context) -> Any:
        if self.scale is not None and len(self.scale) not in (1, len(context.x)):
            raise ValueError(
                f"scale must be one number or {len(context.x)}, like x0; got {show(self.scale)}"
            )
        method = wide if context.region.freedom > wide.MOST_MODELLED else cycle
        seed = int(context.rng.integers(2**62))
        return method.first_state(context, seed, self.scale, self.tracking)

    def design(self, context: Context) -> Design:
        state, remaining = context.state, context.remaining
        clock = state.clock
        rng = np.random.default_rng([clock.seed, clock.stage])
        if isinstance(state, wide.WideState):
            points, size = wide.probe_points(state, context.x, rng), clock.size
        else:
            points = probe_points(state, context.x, rng)
            least = least_stage(context.region.freedom, context.crn)
            size = min(max(clock.size - clock.received, least), MOST_ROWS)
            if remaining is not None and remaining < size + least:
                size = remaining  # leave no scrap too small for a stage
        size = size if remaining is None else min(size, remaining)
        done = round(clock.received * clock.probe_share / 2)
        return rows_for(points, size, clock.probe_share, done, context.crn, clock.stage)

    def gather(self, context: Context, design: Design, observations: Observations) -> Any:
        state, key = context.state, design.memo
        clock, n = state.clock, len(observations.values)
        signed = attrs.evolve(observations, values=state.sign * observations.values)
        stages = state.stages.adding(key, design, signed, context.crn)
        rows = n + observations.failed
        clock = attrs.evolve(
            clock,
            received=clock.received + rows * (key == clock.stage),
            total=clock.total + rows,
            dropped=clock.dropped
            + n * (key < clock.stage - len(stages.keys) + 1 and stages is state.stages),
        )
        if isinstance(state, wide.WideState) and n:
            state = wide.with_centres(state, sort_out(design, signed, context.crn)[0])
        return attrs.evolve(state, stages=stages, clock=clock)

    def estimate(self, context: Context, design: Design, observations: Observations) -> Estimate:
        state = self.gather(context, design, observations)
        clock = state.clock
        if not clock.received or (clock.received < clock.size and context.remaining != 0):
            return Estimate(None, math.nan, state, state)
        n, mean = central_moments(state.stages.centres[-1:])[:2]
        value = state.sign * float(mean[0]) if n[0] else math.nan
        state = attrs.evolve(state, x=context.x)
        if isinstance(state, wide.WideState):
            state = wide.close(state)
        else:
            state = cycle.close(state, context)
        return Estimate(state.sign * (context.x - state.x), value, state, state)
