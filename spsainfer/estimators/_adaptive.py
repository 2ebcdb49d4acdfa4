from __future__ import annotations

import math
from typing import Any, ClassVar

import attrs

from spsainfer._base.validation import Array, count, show, vector
from spsainfer._records import Context, Design, Estimate, Observations
from spsainfer._records.declarations import Feature, sound
from spsainfer._records.iteration import gradient_to
from spsainfer.estimators._base import GradientEstimator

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

    Its `Estimate.target` is the model's best point within the trust region and the feasible set.
    Its `Estimate.gradient` describes the same step at a step size of 1, so that a wrapper can
    read or replace it, and a step schedule can shorten it.
    Its value is the mean of the stage's observations at x, and `Estimate.count` their number.

    Attributes:
        scale: The size of the first step: a number, or one for each coordinate.
        tracking: Follow a changing system, remembering about this many observations.

    Raises:
        ValueError: If `scale` is not positive, or `tracking` is below 300.
    """

    scale: Array | None = attrs.field(default=None, converter=_scale, eq=repr)
    tracking: int | None = attrs.field(default=None, converter=_tracking)

    incremental: ClassVar[bool] = True
    self_tuning: ClassVar[bool] = True
    bias_order: ClassVar[float] = math.inf
    _honours: ClassVar[frozenset[Feature]] = frozenset(Feature)

    def start(self, context: Context) -> Any:
        if self.scale is not None and len(self.scale) not in (1, len(context.x)):
            raise ValueError(
                f"scale must be one number or {len(context.x)}, like x0; got {show(self.scale)}"
            )
        from spsainfer._race.starting import first_search

        return first_search(context, self.scale, self.tracking)

    @sound
    def design(self, context: Context) -> Design:
        from spsainfer._default.searching import design

        return design(context)

    def gather(self, context: Context, design: Design, observations: Observations) -> Any:
        from spsainfer._default.searching import gather

        return gather(context, design, observations)

    def estimate(self, context: Context, design: Design, observations: Observations) -> Estimate:
        from spsainfer._default.searching import estimate

        found = estimate(context, design, observations, self.scale)
        if found.target is None:
            return found
        target = found.target.copy()  # the state holds the original
        gradient = gradient_to(target, context)
        return attrs.evolve(found, gradient=gradient, target=target, derived_from=target)

    def _informed(self, context: Context) -> tuple[Array, Any] | None:
        from spsainfer._default.searching import informed

        return informed(context, self.scale)

    def _reconsidered(self, context: Context) -> tuple[Array, Any] | None:
        from spsainfer._default.searching import reconsidered

        return reconsidered(context)
