"""Contract checks for your own parts. Each raises `AssertionError`, saying what is broken.

>>> from spsainfer import TwoPoint
>>> check_estimator(TwoPoint())
"""

from __future__ import annotations

import copy
import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spsainfer._base.validation import Array, show, vector
from spsainfer._core.parts import EstimatorTraits, TrackerTraits
from spsainfer._records import Estimate, Inference
from spsainfer.estimators import AdaptiveEstimator, GradientEstimator
from spsainfer.optimizer import Optimizer
from spsainfer.oracles import Oracle
from spsainfer.projections import Box, Projection, Simplex
from spsainfer.schedules import StepSchedule
from spsainfer.trackers import PerformanceTracker

__all__ = ["check_estimator", "check_oracle", "check_projection", "check_schedule", "check_tracker"]


def _require(holds: Any, part: object, promise: str) -> None:
    if not holds:
        raise AssertionError(f"{type(part).__name__} must {promise}")


def check_oracle(oracle: Oracle, x: ArrayLike) -> None:
    """Check that an oracle returns one finite number at x, and does not change x.

    If the oracle is `seeded`, the same seed must also give the same number.
    """
    _require(isinstance(oracle, Oracle), oracle, "subclass Oracle")
    point = vector("x", x)
    given = point.copy()
    ys = [oracle.observe(given, seed) for seed in (1, 2, 2**31 - 1, 1)]
    _require((given == point).all(), oracle, "not change x")
    finite = all(np.size(y) == 1 and np.isfinite(y).all() for y in ys)
    _require(finite, oracle, f"return one finite number, got {show(ys)}")
    _require(ys[0] == ys[3] or not oracle.seeded, oracle, "repeat itself when the seed repeats")


def check_schedule(schedule: StepSchedule) -> None:
    """Check that a schedule's gains are positive, depend on k alone, and fall as `decay` says."""
    _require(isinstance(schedule, StepSchedule), schedule, "subclass StepSchedule")
    ks = [0, 1, 2, 10, 1000, 10**8, 10**9]
    gains = [schedule(k) for k in ks]
    sound = all(isinstance(gain, numbers.Real) for gain in gains)
    _require(
        sound and all(0 < gain < math.inf for gain in gains), schedule, "be positive and finite"
    )
    _require([schedule(k) for k in ks[::-1]] == gains[::-1], schedule, "depend on k alone")
    if schedule.decay is not None:
        fall = math.log10(gains[-2] / gains[-1])
        _require(
            abs(fall - schedule.decay) < 0.05, schedule, f"fall like k^-decay, not k^-{fall:.2f}"
        )


def check_projection(projection: Projection, dimension: int | None = None) -> None:
    """Check that a projection gives the nearest point of a convex set.

    Probes that are placed in the set must also stay within it.
    """
    _require(isinstance(projection, Projection), projection, "subclass Projection")
    p, rng = dimension or projection.dimension or 3, np.random.default_rng(0)
    points = rng.standard_normal((30, p)) * np.geomspace(0.1, 30, 30)[:, None]
    given = points.copy()
    nearest = np.array([projection.project(x) for x in given])
    _require((given == points).all(), projection, "not change its argument")
    _require(nearest.shape == points.shape, projection, "keep the shape (p,)")
    slack = 1e-6 * (1 + np.abs(nearest).max())
    a, b = projection.faces(p)
    for x, y in zip(points, nearest, strict=True):
        _require(projection.contains(y), projection, f"contain its projection of {show(x)}")
        _require(
            np.abs(projection.project(y) - y).max() <= slack, projection, "fix feasible points"
        )
        # The nearest point of a convex set has the whole set behind the plane through it.
        behind = (nearest - y) @ (x - y) <= slack * (1 + np.linalg.norm(x - y))
        _require(behind.all(), projection, f"give the nearest point of a convex set to {show(x)}")
        _require((a @ y <= b + slack).all(), projection, "satisfy its own faces")
    for start in nearest[::10]:
        for x in Optimizer(start, projection=projection, rng=0).ask():
            _require(projection.contains(x), projection, f"contain the probe {show(x)}")


_OPTIMUM = np.array([0.5, 0.3, 0.2])


def _run(budget: int, x0: Any, projection: Projection, **options: Any) -> tuple[Optimizer, Array]:
    """Return a run on a noisy bowl, upturned when maximising, and every row that it asked for."""
    optimizer = Optimizer(x0, projection=projection, budget=budget, rng=0, **options)
    noise, asked, sign = np.random.default_rng(1), [], -1 if options.get("maximize") else 1
    while not optimizer.done:
        asked.append(rows := optimizer.ask())
        ys = ((rows - _OPTIMUM) ** 2).sum(1) + 0.01 * noise.standard_normal(len(rows))
        try:
            optimizer.tell(sign * ys)
        except FloatingPointError as error:
            raise AssertionError(str(error)) from error
    return optimizer, np.concatenate(asked)


class _TargetCounter(PerformanceTracker):
    """This tracker's `mean` is the number of estimates that had a target and no gradient."""

    reads_values = False

    def start(self) -> int:
        return 0

    def update(self, state: int, estimate: Estimate) -> int:
        return state + (estimate.gradient is None and estimate.target is not None)

    def infer(self, state: int) -> Inference:
        return Inference(state, math.inf)


def check_estimator(estimator: GradientEstimator) -> None:
    """Check that an estimator descends a noisy bowl, stays feasible and keeps nothing between runs.

    The bowl has three parameters, and is searched in the unit cube and then on the simplex. An
    estimator that gives targets must also climb the upturned bowl when maximising, because the
    optimizer reverses a gradient but cannot reverse a target.
    """
    _require(isinstance(estimator, GradientEstimator), estimator, "subclass GradientEstimator")
    x0 = np.array([0.0, 0.0, 1.0])
    for projection in Box([0] * 3, [1] * 3), Simplex():
        try:
            size = len(Optimizer(x0, projection=projection, estimator=estimator).ask())
            optimizer, asked = _run(300 * size, x0, projection, estimator=estimator)
        except (TypeError, ValueError) as error:
            where = f"on a bowl with three parameters in a {type(projection).__name__}"
            raise AssertionError(f"{error} ({where})") from error
        if EstimatorTraits.of(estimator).probes != "anywhere":
            _require(
                all(map(projection.contains, asked)), estimator, "ask for feasible points only"
            )
        near = np.linalg.norm(optimizer.x - _OPTIMUM) < 0.3
        _require(near, estimator, f"lead to the optimum {_OPTIMUM}, not to {optimizer.x}")
    again = _run(300 * size, x0, projection, estimator=estimator)[1]
    promise = "draw from context.rng only and keep its state in Estimate.state"
    _require(np.array_equal(asked, again), estimator, promise)
    counted = _run(300 * size, x0, projection, estimator=estimator, tracker=_TargetCounter())[0]
    if counted.result().fun:
        x = _run(300 * size, x0, projection, estimator=estimator, maximize=True)[0].x
        promise = f"lead to the maximum {_OPTIMUM} when context.maximize is True, not to {x}"
        _require(np.linalg.norm(x - _OPTIMUM) < 0.3, estimator, promise)


def check_tracker(tracker: PerformanceTracker) -> None:
    """Check that a tracker's interval is infinite before any data, and covers a constant mean.

    The tracker must also keep nothing between runs.
    """
    _require(isinstance(tracker, PerformanceTracker), tracker, "subclass PerformanceTracker")
    ends = tracker.infer(tracker.start()).interval(0.05)
    _require(ends == (-math.inf, math.inf), tracker, "give an infinite interval before any data")
    runs, inferences = 40, []
    for seed in [*range(runs), 0]:
        noise = np.random.default_rng(seed)
        if TrackerTraits.of(tracker).request is not None:  # it needs a run to ask in
            parts: dict[str, Any] = {"estimator": AdaptiveEstimator(), "tracker": tracker}
            optimizer = Optimizer([0.0], budget=600, rng=seed, **parts)
            while not optimizer.done:
                optimizer.tell(noise.normal(5 + optimizer.ask()[:, 0] ** 2))
            inferences.append(optimizer.result()._inference)
            continue
        state = tracker.start()
        for value in noise.normal(5, 1, 1000).tolist():
            state = tracker.update(state, Estimate(np.zeros(1), value))
        inferences.append(tracker.infer(copy.deepcopy(state)))
        tracker.update(state, Estimate(np.zeros(1), 100.0))
        same = tracker.infer(state).mean == inferences[-1].mean
        _require(same, tracker, "return a new state rather than change the old one")
    _require(inferences[0].mean == inferences.pop().mean, tracker, "keep nothing between runs")
    covered = sum(low <= 5 <= high for low, high in (each.interval(0.05) for each in inferences))
    # A true 95% interval falls below this once in 10,000 checks.
    _require(covered >= 31, tracker, f"cover a steady mean at 95%, not in {covered} of {runs} runs")
