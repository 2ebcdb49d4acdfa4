"""Chooses the next stage's probe shape, probe radius, size and division."""

from __future__ import annotations

import math

import numpy as np

from spsainfer._checks import Array
from spsainfer._default.fit import Fit, Principal

# A stage's size as a share of the observations so far. Short stages give more steps.
GROWTH = 0.15
TRAVEL_GROWTH = 0.03
# Limits on the probes' share of a stage. The least keeps the model and the drift check alive.
MOST_PROBES = 0.85
LEAST_PROBES = 0.1
TRACKING_PROBES = 0.3
# The division is planned for this many times the observations so far, or for the budget.
HORIZON = 4
# The cost of expected regret, squared, beside that of the centre's variance. It is above 1
# because the interval must allow for regret's long tail.
REGRET_COST = 16.0

# Factors on the radius in one stage.
GROW, GROW_FAST, SHRINK, SHRINK_FAST = 1.15, 1.6, 0.8, 0.4
# Each stage moves the axes this share of the way, in logarithm, to equal curvature.
RESHAPE = 0.5
MOST_RESHAPE = 1.5
# Higher terms are believed at this many standard errors.
BELIEVED = 2.5
# Wider probes gain nothing once the expected regret is this share of a standard error.
NEGLIGIBLE = 0.01


def significance(chi_square: float, df: int) -> float:
    """The normal deviate of a chi-square, by Wilson and Hilferty's cube root."""
    spread = 2 / (9 * df)
    return float(((max(chi_square, 0) / df) ** (1 / 3) - 1 + spread) / math.sqrt(spread))


def strain(fit: Fit, axes: Principal) -> float:
    """How far the probes reach beyond what the model can describe; 1 is the limit.

    The fit removes the bias of cubic and quartic terms. What remains comes from the next ones,
    which are taken to fall off in the same ratio to the quadratic.
    """
    model = fit.model
    rise = float(np.hypot(axes.curvatures, axes.curvature_errors).mean()) / 2
    worst = fit.misfit / fit.noise
    for part in (model.cubic, model.quartic):
        k, chi_square = len(model.beta[part]), model.chi_square(part)
        belief = significance(chi_square, k) / BELIEVED
        excess = max(chi_square - k, 0) / max(chi_square, 1e-300)
        ratio_squared = excess * float(model.beta[part] @ model.beta[part]) / rise**2
        worst = max(worst, min(belief, math.sqrt(excess * chi_square / k) * ratio_squared))
    return worst


def radius_factor(fit: Fit, axes: Principal, travelling: bool, step: float, regret: float) -> float:
    """`step` is the last step's length in u; `regret` is in standard errors of the level."""
    model, strained = fit.model, strain(fit, axes)
    if travelling:
        # On the way, the model need only be good beside the slope.
        higher = model.blended().beta[-1 - model.d :]
        error = math.hypot(fit.misfit, float(np.linalg.norm(higher)) / math.sqrt(model.d) / 2)
        share = error / fit.size if strained > 1 else 0.0
        return GROW_FAST if share < 0.1 else GROW if share < 0.25 else SHRINK if share > 0.5 else 1
    if strained > 1:
        overwhelming = strained > 4 or (fit.misfit > 3 * fit.noise)
        return max(SHRINK_FAST, min(SHRINK, 2 * step)) if overwhelming else SHRINK
    if strained > 0.6 or regret < NEGLIGIBLE:
        return 1.0
    blind = (axes.curvatures < 2 * axes.curvature_errors).all()
    return GROW_FAST if blind else GROW


def stretch(axes: Principal, factor: float) -> Array:
    """The matrix by which the frame's axes are multiplied.

    Directions of low curvature grow while the radius may, and those of high curvature shrink
    when it must. Never both: a flat direction at its widest would squeeze the others for ever.
    """
    curvatures = np.hypot(axes.curvatures, axes.curvature_errors)
    equalising = (np.exp(np.log(curvatures).mean()) / curvatures) ** (RESHAPE / 2)
    factors = factor * np.clip(equalising, 1 / MOST_RESHAPE, MOST_RESHAPE)
    if factor != 1:
        factors = np.maximum(factors, 1) if factor > 1 else np.minimum(factors, 1)
    else:
        factors = np.ones_like(factors)
    matrix: Array = (axes.vectors * factors) @ axes.vectors.T
    return matrix


def expected_regret(axes: Principal, free: Array) -> float:
    """tr(H^-1 Cov g) / 2 over the directions that no constraint stops."""
    if not free.shape[1]:
        return 0.0
    curvatures = np.maximum(axes.curvatures, axes.curvature_errors)
    hessian = (free.T * curvatures) @ free
    return float(np.linalg.solve(hessian, free.T @ axes.slope_cov @ free).trace()) / 2


def stage_size(total: int, travelling: bool, least: int, most: int | None) -> int:
    size = round(total * (TRAVEL_GROWTH if travelling else GROWTH))
    return max(least, size if most is None else min(size, most))


def wanted_probes(regret: float, probes: float, noise: float, horizon: float) -> float:
    """How many of `horizon` observations should be probes.

    With a share s of probes the squared error is noise^2 / ((1 - s) horizon) from the centre,
    plus the cost of a regret that falls like 1 / probes. This is near its minimum.
    """
    if noise <= 0:
        return horizon
    relative = regret * probes / (noise * math.sqrt(horizon))
    odds = (2 * REGRET_COST * relative**2) ** (1 / 3)
    return horizon * odds / (1 + odds)
