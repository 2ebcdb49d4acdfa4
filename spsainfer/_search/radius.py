"""Chooses the next stage's probe radius and shape."""

from __future__ import annotations

import math

import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.local import Local
from spsainfer._models.quadratic import Fit, Principal, significance

# Factors on the radius in one stage.
GROW, GROW_FAST, SHRINK, SHRINK_FAST = 1.15, 1.6, 0.8, 0.4
# Each stage moves the axes this share of the way, in logarithm, to equal curvature.
RESHAPE = 0.5
MOST_RESHAPE = 1.5
# Higher terms are believed at this many standard errors.
BELIEVED = 2.5
# Wider probes gain nothing once the expected regret is this share of a standard error.
NEGLIGIBLE = 0.01
# Bias that the fit may leave, as in `_strain`, and misfit as a share of a row's noise.
TOLERATED = 1.0
MISFIT = 0.5
# Strains: above the first the shape follows the curvature freely, above the second the radius
# stops growing, and above the third it shrinks fast.
BENT, HOLD, OVERWHELMING = 0.7, 0.8, 3.0
# The model's error, as a share of the rows' size, that counts as good, fair and poor on the way.
TRAVEL_ERRORS = (0.1, 0.25, 0.5)
# Narrowing drops the wide data that showed the need for it, so the probes would grow straight
# back. Growth therefore stops after it, and regains this share of its pace each stage.
RECOVERY = 0.2
# The outer probes' variance over the inner ones' at which halving the radius would cost the
# slope less than twice the variance, and the degrees of freedom needed to tell.
NOISIER = 2.3
LEAST_DF = 40


def _strain(chi_square: float, k: int, ratio: float) -> float:
    """Above 1 if k higher terms, `ratio` times the rise in size, call for narrower probes.

    The fit removes their bias. What remains comes from the next terms, which are taken to
    fall off in the same ratio, and it should be small beside the sampling error.
    """
    excess = max(chi_square - k, 0) / max(chi_square, 1e-300)
    left = excess * math.sqrt(chi_square / k) * ratio / TOLERATED
    return min(significance(chi_square, k) / BELIEVED, left)


def strain(fit: Fit) -> float:
    """How far the probes reach beyond what the model can describe; 1 is the limit."""
    model, rise = fit.model, fit.model.rise
    bias, cov = model.asymmetry()
    quartic, excess = model.beta[-1], fit.misfit / fit.noise
    return max(
        min(significance(fit.chi_square, fit.df) / BELIEVED * max(1, excess), excess / MISFIT),
        _strain(abs(float(bias @ np.linalg.solve(cov, bias))), model.d, math.hypot(*bias) / rise),
        _strain(quartic**2 / abs(model.cov[-1, -1]), 1, abs(quartic) / rise),
    )


def noise_strain(local: Local) -> float:
    """Above 1 if noise grows with the radius so fast that wide probes buy bias and little else."""
    stages, fit, m = local.stages, local.fit, local.stages.cells.shape[2] // 2
    if local.crn:
        return 0.0
    count, _, squares = stages.cells[stages.keys.searchsorted(fit.rows.keys)].transpose(1, 0, 2)
    fade = np.tile(fit.rows.fade[:, :m], 2)
    inner = np.tile(np.arange(m) >= m - m // 3, 2)
    sums = [
        (fade * z)[:, ring].sum()
        for ring in (~inner, inner)
        for z in (squares, np.maximum(count - 1, 0))
    ]
    outer_squares, outer_df, inner_squares, inner_df = sums
    if inner_df < LEAST_DF or not inner_squares:
        return 0.0
    return float(min(outer_squares / outer_df / (inner_squares / inner_df) / NOISIER, 2.0))


def travel_factor(fit: Fit, strained: float) -> float:
    """The factor on the radius on the way, where the model need only be good beside the slope."""
    cubic = math.hypot(*fit.model.asymmetry()[0]) / math.sqrt(fit.model.d) / 2
    error = math.hypot(fit.misfit, cubic) / fit.size if strained > 1 else 0.0
    good, fair, poor = TRAVEL_ERRORS
    return GROW_FAST if error < good else GROW if error < fair else 1 if error < poor else SHRINK


def settled_factor(axes: Principal, strained: float, step: float, regret: float) -> float:
    """The factor on the radius near an optimum. Wide probes make the regret small.

    `step` is the last step's length in u, and `regret` is in standard errors of the level.
    """
    if strained > OVERWHELMING:
        return max(SHRINK_FAST, min(SHRINK, 2 * step))
    if strained > 1:
        return SHRINK
    if strained > HOLD or regret < NEGLIGIBLE:
        return 1.0
    blind = (axes.curvatures < 2 * axes.curvature_errors).all()
    return GROW_FAST if blind else GROW


def stretch(axes: Principal, factor: float, strained: float, pace: float) -> Array:
    """The matrix by which the frame's axes are multiplied, toward equal curvature.

    While the model holds, no axis shrinks for shape's sake: a flat direction that is already at
    its widest would squeeze the others for ever. `pace` scales all growth.
    """
    curvatures = np.hypot(axes.curvatures, axes.curvature_errors)
    logs = np.log(curvatures)
    limit = math.log(MOST_RESHAPE)
    logs = math.log(factor) + np.clip((logs.mean() - logs) * RESHAPE / 2, -limit, limit)
    if factor < 1:
        logs = np.minimum(logs, 0)
    elif strained < BENT:
        logs = np.maximum(logs, 0) * (factor > 1)
    matrix: Array = (axes.vectors * np.exp(np.minimum(logs, pace * logs))) @ axes.vectors.T
    return matrix


def expected_regret(axes: Principal, free: Array) -> float:
    """tr(H^-1 Cov g) / 2 over the directions that no constraint stops."""
    if not free.shape[1]:
        return 0.0
    curvatures = np.maximum(axes.curvatures, axes.curvature_errors)
    hessian = (free.T * curvatures) @ free
    return float(np.linalg.solve(hessian, free.T @ axes.slope_cov @ free).trace()) / 2
