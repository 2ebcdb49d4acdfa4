"""The iteration itself: design, estimate, step, track."""

from __future__ import annotations

import copy
import math
from typing import Any

import attrs
import numpy as np

from spsainfer._checks import Array, show
from spsainfer._core.monitor import Monitor
from spsainfer._core.parts import Parts, pairing_findings
from spsainfer._default import AdaptiveEstimator
from spsainfer._diagnostics import Diagnostic
from spsainfer._records import Context, Design, Estimate, Observations
from spsainfer.estimators import Forward, FourPoint, TwoPoint
from spsainfer.projections import Region
from spsainfer.trackers import Inference

# The tracker takes estimates in the order of their designs, because run time may depend on
# the outcome. This many may wait for a straggler; after that it is taken whenever it comes.
MOST_WAITING = 256
# The distance to the boundary is measured anew after this many steps.
RECHECK = 16

_TRUSTED = frozenset({TwoPoint, Forward, FourPoint, AdaptiveEstimator})


@attrs.define(eq=False, on_setattr=attrs.setters.NO_OP)
class Engine:
    parts: Parts
    context: Context
    tracked: Any
    monitor: Monitor
    waiting: dict[int, Estimate | None] = attrs.Factory(dict)
    turn: int = 0  # the number of the design whose estimate the tracker takes next
    value: float = math.nan  # the latest estimate's

    @classmethod
    def begin(cls, parts: Parts, context: Context) -> Engine:
        context.state = parts.estimator.start(context)
        return cls(parts, context, parts.tracker.start(), Monitor.at(context.x))

    def fork(self) -> Engine:
        """A copy that can absorb results without disturbing this engine."""
        return attrs.evolve(
            self,
            context=copy.copy(self.context),
            monitor=copy.deepcopy(self.monitor),
            waiting=dict(self.waiting),
        )

    def plan(self, remaining: int | None) -> Design:
        context, estimator = self.context, self.parts.estimator
        context.remaining = remaining
        context.perturbation = c = self.parts.perturbation(context.k)
        if not 0 < c < math.inf:
            raise ValueError(f"perturbation({context.k}) must be positive and finite, got {c}")
        design = estimator.design(context)
        if type(estimator) not in _TRUSTED:
            anywhere = getattr(estimator, "probes", None) == "anywhere"
            design = checked(design, context.region, type(estimator).__name__, anywhere)
        return design

    def gather(self, design: Design, observations: Observations) -> None:
        self.context.state = self.parts.estimator.gather(self.context, design, observations)

    def absorb(self, number: int, design: Design, observations: Observations) -> None:
        """Apply one design's results. If a part raises, nothing has changed."""
        parts, context = self.parts, self.context
        estimate = parts.estimator.estimate(context, design, observations)
        gradient, x, gain, heat = estimate.gradient, context.x, 0.0, 0.0
        clearance = context.clearance
        if gradient is not None:
            gain = parts.step(context.k)
            heat = self._check(estimate, gain)
            x = x + gain * gradient if context.maximize else x - gain * gradient
            # Far from the boundary, neither this step nor the next probes need a feasibility check.
            clearance -= math.sqrt(gain * heat)
            if clearance <= 0:
                x = parts.projection.project(x)
            if not context.k % RECHECK:
                clearance = context.region.clearance(x)
        if number == self.turn and not self.waiting:
            self.tracked = parts.tracker.update(self.tracked, estimate)
            self.turn += 1
        else:
            self.queue(number, estimate)
        context.x, context.clearance, context.state = x, clearance, estimate.state
        if gradient is not None:
            context.k += 1
            self.value = value = float(estimate.value)
            if estimate.evidence is None:
                self.monitor.add(x, value, context.perturbation, gain, heat, design.displaced)

    def _check(self, estimate: Estimate, gain: float) -> float:
        """a |g|^2, once the step is known to be sound."""
        gradient: Any = estimate.gradient
        k, shape = self.context.k, self.context.x.shape
        if getattr(gradient, "shape", None) != shape:
            raise ValueError(
                f"{type(self.parts.estimator).__name__}.estimate must give a gradient array "
                f"of shape {shape}, got {show(gradient)}"
            )
        if not 0 <= gain < math.inf:
            raise ValueError(f"step({k}) must be finite and not negative, got {gain}")
        heat = gain * float(gradient.dot(gradient))
        if not math.isfinite(gain * heat + (estimate.value if estimate.evidence is None else 0)):
            raise FloatingPointError(
                f"iteration {k} diverged, with gradient {show(gradient)} and value "
                f"{estimate.value} at x = {show(self.context.x)}: take smaller steps or set bounds"
            )
        return heat

    def queue(self, number: int, estimate: Estimate | None) -> None:
        """Hand estimates to the tracker in order. None marks a design that gave none."""
        waiting, tracked, turn = self.waiting | {number: estimate}, self.tracked, self.turn
        while waiting and (min(waiting) <= turn or len(waiting) > MOST_WAITING):
            first = min(waiting)
            ready = waiting.pop(first)
            if ready is not None:
                tracked = self.parts.tracker.update(tracked, ready)
            turn = max(turn, first + 1)
        self.waiting, self.tracked, self.turn = waiting, tracked, turn

    def conclude(self) -> tuple[Inference, list[Diagnostic]]:
        tracker, context, tracked = self.parts.tracker, self.context, self.tracked
        for _, estimate in sorted(self.waiting.items()):
            if estimate is not None:
                tracked = tracker.update(tracked, estimate)
        inference = tracker.infer(tracked)
        watched = self.monitor.findings(self.parts, context, inference)
        return inference, [*pairing_findings(self.parts), *inference.diagnostics, *watched]


def checked(design: Design, region: Region, owner: str, anywhere: bool) -> Design:
    """A design from a user's estimator, in the form that the ledger relies on."""
    if not isinstance(design, Design):
        raise TypeError(f"{owner}.design must return a Design, got {show(design)}")
    points: Array = np.array(design.points, dtype=float)
    p = len(region.lower)
    if points.ndim != 2 or points.shape[1] != p or not len(points) or not np.isfinite(points).all():
        raise ValueError(
            f"{owner}.design must give finite points of shape (m, {p}): {show(points)}"
        )
    repeats = np.asarray(design.repeats)
    if (
        repeats.shape not in ((), (len(points),))
        or repeats.dtype.kind not in "iu"
        or repeats.min() < 1
    ):
        raise ValueError(
            f"{owner}.design must give one positive whole number of repeats, or one for each "
            f"point, got {show(design.repeats)}"
        )
    for point in () if anywhere else points:
        if not region.projection.contains(point):
            raise ValueError(
                f"{owner}.design gave the infeasible point {show(point)}: place probes with "
                "context.region.place, or give the estimator the attribute probes = 'anywhere'"
            )
    tidy = tuple(repeats.tolist()) if repeats.ndim else int(repeats)
    return attrs.evolve(design, points=points, repeats=tidy)
