"""Fills in the parts that were left out, and checks that the set works together."""

from __future__ import annotations

from typing import Any

import attrs

from spsainfer._checks import Array, show
from spsainfer._default import AdaptiveEstimator, PooledTracker
from spsainfer._diagnostics import Diagnostic
from spsainfer.estimators import Forward, FourPoint, GradientEstimator, TwoPoint
from spsainfer.estimators._differences import Differences
from spsainfer.projections import Projection, Unconstrained
from spsainfer.projections._box import box_from
from spsainfer.schedules import ConstantSchedule, PowerSchedule, StepSchedule
from spsainfer.trackers import (
    AverageTracker,
    ConstantGammaTracker,
    MultiTimeScaleTracker,
    PerformanceTracker,
)

# Gains for the paper's methods when none are given. They meet its conditions, and the first
# step, 0.2, is stable for curvatures up to 10.
STEP = PowerSchedule(3, 0.8, offset=30)
PERTURBATION = PowerSchedule(1, 0.2)

ROLES: dict[str, type] = {
    "projection": Projection,
    "estimator": GradientEstimator,
    "step": StepSchedule,
    "perturbation": StepSchedule,
    "tracker": PerformanceTracker,
}


@attrs.frozen
class Parts:
    """The parts of a run, after defaults are filled in."""

    projection: Projection
    estimator: GradientEstimator
    step: StepSchedule
    perturbation: StepSchedule
    tracker: PerformanceTracker


def assemble(x0: Array, bounds: Any, given: dict[str, Any], tuning: dict[str, Any]) -> Parts:
    """`given` maps roles to parts or None; `tuning` holds the default method's keywords."""
    parts = {role: part for role, part in given.items() if part is not None}
    for role, part in parts.items():
        if not isinstance(part, ROLES[role]):
            raise TypeError(f"{role} must be a {ROLES[role].__name__} instance, got {show(part)}")
    projection = _feasible_set(x0, bounds, parts.pop("projection", None))
    tuning = {name: value for name, value in tuning.items() if value is not None}

    tracker, estimator = parts.get("tracker"), parts.get("estimator")
    if estimator is None and (not parts or isinstance(tracker, PooledTracker)):
        estimator = AdaptiveEstimator(**tuning)
    elif tuning:
        raise ValueError(
            f"{' and '.join(tuning)} can only set up the default method, "
            f"but {' and '.join(parts)} chose the parts"
        )
    elif estimator is None:
        estimator = FourPoint() if isinstance(tracker, AverageTracker) else TwoPoint()

    adaptive = isinstance(estimator, AdaptiveEstimator)
    if adaptive:
        unit = ConstantSchedule(1.0)
        defaults = {"step": unit, "perturbation": unit, "tracker": PooledTracker()}
    else:
        unbiased = isinstance(estimator, Forward | FourPoint)
        usual = AverageTracker() if unbiased else ConstantGammaTracker()
        defaults = {"step": STEP, "perturbation": PERTURBATION, "tracker": usual}
    chosen: dict[str, Any] = defaults | parts | {"estimator": estimator}
    if adaptive != isinstance(chosen["tracker"], PooledTracker):
        raise ValueError(
            f"estimator {estimator!r} cannot work with tracker {tracker!r}: PooledTracker reads "
            "AdaptiveEstimator's model, and no other tracker allows for its growing stages"
        )
    if adaptive and (chosen["perturbation"] != unit or chosen["step"](0) > 1):
        raise ValueError(
            "AdaptiveEstimator sizes its own probes and steps: leave perturbation out, and give "
            f"no step above 1; got step={chosen['step']!r}, perturbation={chosen['perturbation']!r}"
        )
    return Parts(projection, **chosen)


def _feasible_set(x0: Array, bounds: Any, projection: Projection | None) -> Projection:
    if bounds is not None and projection is not None:
        raise ValueError("give bounds or projection, not both; a Polytope can hold bounds")
    if projection is None:
        projection = Unconstrained() if bounds is None else box_from(bounds, len(x0))
    if projection.dimension not in (None, len(x0)):
        raise ValueError(
            f"x0 has {len(x0)} entries but the feasible set has {projection.dimension} dimensions"
        )
    return projection


def pairing_findings(parts: Parts) -> list[Diagnostic]:
    """What the paper's theory says against these parts, before any data."""
    found = []
    if isinstance(parts.estimator, TwoPoint) and isinstance(parts.tracker, AverageTracker):
        message = (
            "TwoPoint with AverageTracker gives an invalid interval: the probes' bias falls more "
            "slowly than the standard error. Use ConstantGammaTracker, or FourPoint."
        )
        found.append(Diagnostic("invalid_pairing", message))
    broken = _broken_conditions(parts) if isinstance(parts.estimator, Differences) else []
    if broken:
        message = (
            f"With steps k^-eta and perturbations k^-nu, where eta = {parts.step.decay:g} and "
            f"nu = {parts.perturbation.decay:g}, the method needs {'; '.join(broken)}. "
            "Exponents eta = 1 and nu = 0.2 meet the conditions."
        )
        found.append(Diagnostic("step_conditions", message))
    return found


def _broken_conditions(parts: Parts) -> list[str]:
    eta, nu = parts.step.decay, parts.perturbation.decay
    if eta is None or nu is None:
        return []
    slack = 1e-12  # exponents such as 0.7 and 0.2 differ by exactly 1/2
    conditions = {
        "eta <= 1": eta <= 1,
        "nu > 0": nu > 0,
        "eta - nu > 1/2": eta - nu > 0.5 + slack,
        "eta + 2 nu > 1": eta + 2 * nu > 1 + slack,
    }
    if isinstance(parts.tracker, MultiTimeScaleTracker):
        gamma, zeta = parts.tracker.gamma.decay, parts.tracker.zeta.decay
        if gamma is not None and zeta is not None:
            conditions["1/2 < zeta's exponent < gamma's exponent < eta"] = 0.5 < zeta < gamma < eta
    return [text for text, holds in conditions.items() if not holds]
