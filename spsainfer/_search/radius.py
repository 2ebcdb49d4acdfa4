"""Chooses the next stage's probe radius and shape."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.block import Block
from spsainfer._models.quadratic import Fit, Principal, significance
from spsainfer._models.sketch import Sketch
from spsainfer._models.slopes import Slope

# Factors on the radius in one stage.
GROW, GROW_FAST, SHRINK, SHRINK_FAST = 1.15, 1.6, 0.8, 0.4
# While the parameters have never made a difference, the scale may be wrong by any factor.
GROPE = GROW_FAST**3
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
RECOVERY = 0.1
# With many parameters, the rise may level off by this share between half the radius and all of it.
LEVELLING = 0.1
# Noise that grows with the rise makes the slope's error least where the probes have this many
# times the centre's variance.
NOISIER = 4.0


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


def noise_factor(blocks: Sequence[Block]) -> float:
    """The most that the radius may grow by, if noise grows with it. It reads the latest stages."""
    if blocks[-1].contrasts is not None:
        return math.inf
    total, information = 0.0, 0.0
    for age, block in enumerate(reversed(blocks[-4:])):
        n, squares = np.maximum(block.moments[0] - 1, 0), block.moments[2]
        df, probes = n[1:].sum(), squares[1:].sum()
        if squares[0] and probes:
            # The logarithm of a sample variance has about this bias, and twice it as its variance.
            outer, inner = (1 / k + 0.3 / k**2 for k in (df, n[0]))
            ratio = math.log(probes / df) - math.log(squares[0] / n[0] * NOISIER) + outer - inner
            weight = 0.7**age / (outer + inner)
            total, information = total + weight * ratio, information + weight
    if not information:
        return math.inf
    excess = total / information - 2 * math.sqrt(2 / information)
    return max(math.exp(-excess / 4), SHRINK_FAST) if excess > 0 else math.inf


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


def sketch_factor(sketch: Sketch, slope: Slope, noise: float, limited: bool, kinked: bool) -> float:
    """The factor on the radius with many parameters. `noise` is one observation's, or 0."""
    curvature, d, row = sketch.curvature, len(sketch.sizes), noise**2 / 2
    (squares, df), (total, weight) = sketch.scatter, sketch.levelling
    strains = [0.0]
    if weight:  # the mean levels off, or steepens, between the inner and the outer probes
        rise = curvature.diagonal.sum() ** 2 + d * d * curvature.mean_variance
        excess = abs(total / weight) - BELIEVED / math.sqrt(weight)
        strains.append(excess / (LEVELLING * math.sqrt(rise / 4 + sketch.signal) + 1e-300))
    if df > 4 and noise:  # the odd rows scatter more than the noise at the centre explains
        excess = squares / df * (1 - 2 * math.sqrt(2 / df)) - row
        strains.append(excess / (MISFIT**2 * row + NEGLIGIBLE * sketch.signal + 1e-300))
    if slope.bias_evidence > 4:  # the gradient depends on the radius
        tolerated = slope.variance + NEGLIGIBLE * float((slope.gradient**2).mean())
        strains.append(slope.bias / tolerated)
    if not kinked:  # a cone is lopsided at any radius
        strains.append(max(sketch.lopsidedness, 0) ** 2 / BELIEVED**2)
    strained = max(strains)
    if strained > 1:
        return SHRINK**2 if strained > OVERWHELMING else SHRINK
    return GROW if strained < 0.3 and (limited or row > NEGLIGIBLE * sketch.signal) else 1.0


def evening(sketch: Sketch) -> Array:
    """Factors for the coordinates, toward equal curvature as far as their differences are clear."""
    curvature = sketch.curvature
    diagonal = curvature.diagonal
    doubt = 2 * math.sqrt(curvature.diagonal_variance + curvature.mean_variance) + 1e-300
    usual = float(np.median(np.maximum(diagonal, doubt / 2)))
    logs = np.log(
        np.maximum(np.clip(usual, diagonal - doubt, np.maximum(diagonal, 0) + doubt), 1e-300)
        / usual
    )
    factors: Array = np.exp(np.clip(-logs * RESHAPE / 2, -1, 0.1))
    return factors
