"""Chooses the next stage's probe shape, probe radius, size and division."""

from __future__ import annotations

import math

import attrs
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
REGRET_COST = 8.0

# Factors on the radius in one stage.
GROW, GROW_FAST, SHRINK, SHRINK_FAST = 1.15, 1.6, 0.8, 0.4
# Each stage moves the axes this share of the way, in logarithm, to equal curvature.
RESHAPE = 0.5
MOST_RESHAPE = 1.5
# Higher terms are believed at this many standard errors.
BELIEVED = 2.5
# Wider probes gain nothing once the expected regret is this share of a standard error.
NEGLIGIBLE = 0.01
TOLERATED=0.5
RECOVERY=0.1
HOLD=0.6
BENT=0.7
ZP=1
STEEP=0.5
MISFIT=0.5


def significance(chi_square: float, df: float) -> float:
    """The normal deviate of a chi-square, by Wilson and Hilferty's cube root."""
    spread = 2 / (9 * df)
    return float(((max(chi_square, 0) / df) ** (1 / 3) - 1 + spread) / math.sqrt(spread))


def _strain(chi_square: float, k: int, ratio: float) -> float:
    """Above 1 if k higher terms, `ratio` times the rise in size, call for narrower probes.

    The fit removes their bias. What remains comes from the next terms, which are taken to
    fall off in the same ratio, and it should be small beside the sampling error.
    """
    excess = max(chi_square - k, 0) / max(chi_square, 1e-300)
    left = excess * math.sqrt(chi_square / k) * ratio / TOLERATED
    return min(significance(chi_square, k) / BELIEVED, left)


@attrs.frozen(eq=False)
class Strain:
    """How far the probes reach beyond what the model can describe; 1 is the limit."""

    overall: float
    along_axes: Array

    @classmethod
    def of(cls, fit: Fit) -> Strain:
        model, d = fit.model, fit.model.d
        rise, errors = model.rise, np.sqrt(np.abs(model.cov.diagonal()))
        bias, cov = model.asymmetry()
        chi_square = abs(float(bias @ np.linalg.solve(cov, bias)))
        overall = max(
            min(significance(fit.chi_square, fit.df) / BELIEVED * max(1, fit.misfit / fit.noise), fit.misfit / fit.noise / MISFIT),
            _strain(chi_square, d, float(np.linalg.norm(bias)) / rise),
            _strain((model.beta[-1] / errors[-1]) ** 2, 1, abs(model.beta[-1]) / rise),
        )
        cubes = np.abs(model.beta[model.cubes])
        z = cubes / errors[model.cubes]
        typical = math.sqrt(3 / (d + 2))  # the u_i that weighs most in a cubic's bias
        believed = BELIEVED + math.sqrt(math.log(d)) / 2
        return cls(overall, np.minimum(z / believed, z**ZP * cubes * typical / rise / STEEP))


def radius_factor(
    fit: Fit, axes: Principal, travelling: bool, step: float, regret: float, strain: Strain
) -> float:
    """`step` is the last step's length in u; `regret` is in standard errors of the level."""
    model, strained = fit.model, strain.overall
    if travelling:
        # On the way, the model need only be good beside the slope.
        error = math.hypot(fit.misfit, float(np.linalg.norm(model.asymmetry()[0])) / math.sqrt(model.d) / 2)
        share = error / fit.size if strained > 1 else 0.0
        return GROW_FAST if share < 0.1 else GROW if share < 0.25 else SHRINK if share > 0.5 else 1
    if strained > 1:
        overwhelming = strained > 3
        return max(SHRINK_FAST, min(SHRINK, 2 * step)) if overwhelming else SHRINK
    if strained > HOLD or regret < NEGLIGIBLE:
        return 1.0
    blind = (axes.curvatures < 2 * axes.curvature_errors).all()
    return GROW_FAST if blind else GROW


def stretch(axes: Principal, factor: float, strain: Strain, calm: Array) -> tuple[Array, Array]:
    """The matrix by which the frame's axes are multiplied, and each axis's new calm.

    Directions of low curvature grow while the radius may, and those of high curvature shrink
    when it must. Never both: a flat direction at its widest would squeeze the others for ever.
    """
    d = len(calm)
    steep = strain.along_axes > 1
    if factor < 1 and steep.any() and not steep.all():
        factor = math.sqrt(factor)  # the steep axes are the likely cause
    curvatures = np.hypot(axes.curvatures, axes.curvature_errors)
    equalising = (np.exp(np.log(curvatures).mean()) / curvatures) ** (RESHAPE / 2)
    factors = factor * np.clip(equalising, 1 / MOST_RESHAPE, MOST_RESHAPE)
    if factor > 1 and max(strain.overall, strain.along_axes.max()) < BENT:
        factors = np.maximum(factors, 1)
    elif factor < 1:
        factors = np.minimum(factors, 1)
    elif factor == 1 and max(strain.overall, strain.along_axes.max()) < BENT:
        factors = np.ones(d)
    logs = np.log(factors)
    shrinking = (axes.vectors * np.minimum(logs, 0)) @ axes.vectors.T
    logs = np.maximum(logs, 0)
    change = (axes.vectors * logs) @ axes.vectors.T
    # Narrowing drops the wide data that showed the need for it. Without a pause, the probes
    # would grow straight back.
    change *= np.sqrt(np.outer(calm, calm))
    change += shrinking + np.diag(steep * math.log(SHRINK))
    values, vectors = np.linalg.eigh(change)
    calm = np.where(steep | (factor < 1), 0.0, np.minimum(calm + RECOVERY, 1))
    return (vectors * np.exp(values)) @ vectors.T, calm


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
