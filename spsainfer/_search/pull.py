"""Makes a step bold where the signal is strong, and short where it is not: equation (4).

The optimum is taken to lie around the start, by as much as the data show, and within about a
radius of where the data were taken. Its posterior mean is a Newton step on a changed model.
"""

from __future__ import annotations

import math

import numpy as np

from spsainfer._base.validation import Array


def stiffened(curvatures: Array, errors: Array) -> Array:
    """A curvature that may be wrong must not lead to a long step."""
    sizes = np.abs(curvatures)
    stiff: Array = sizes + 2 * errors * (errors / (sizes + errors + 1e-300)) + 1e-300
    return stiff


def start_spread(slopes: Array, variances: Array, curvature: float) -> float:
    """The variance of the optimum about the start along an axis, by empirical Bayes.

    The slopes are those at the start, and `curvature` is a root mean square.
    """
    excess = float((slopes**2 / variances).mean()) - 1 - 1 / math.sqrt(2 * len(slopes))
    return max(excess, 1e-6) / float((curvature**2 / variances).mean() + 1e-300)


def signal_share(slopes: Array, variances: Array) -> float:
    """The most that may be signal of the slopes' squares, rather than noise, at 95% confidence."""
    d = len(slopes)
    least = max(1 - 2 / (9 * d) - 1.64 * math.sqrt(2 / (9 * d)), 1e-3) ** 3  # of chi-square over d
    ratio = max(float((slopes**2 / variances).mean()), 1.0)
    return 1 - least / ratio


def pulled(
    slopes: Array, variances: Array, curvatures: Array, *priors: tuple[Array, float]
) -> tuple[Array, Array]:
    """The changed slopes and curvatures along some axes. A prior is a place and a variance."""
    given = curvatures
    for place, spread in priors:
        pull = variances / np.maximum(given * spread, 1e-12 * np.sqrt(variances) + 1e-300)
        slopes, curvatures = slopes - pull * place, curvatures + pull
    return slopes, curvatures
