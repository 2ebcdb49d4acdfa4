"""Looks for a move of the optimum between earlier and later stages."""

from __future__ import annotations

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.local import Local
from spsainfer._models.quadratic import significance
from spsainfer._models.stages import Stages

# Every split of the window is tested, after every stage, so the threshold is high.
ALARM = 4.5
# The model's own errors shift with the probes' size, and can mimic a move of this many radii.
LEAST_MOVE = 0.1


@attrs.frozen(eq=False)
class Change:
    """A change that was seen in the system."""

    moved: bool  # the optimum moved; otherwise only the level did
    stage: int  # the first stage after it, which may straddle it
    when: int  # about how many observations had been made


def before(values: Array) -> Array:
    """The sums up to each split."""
    return np.cumsum(values, axis=0)[:-1]


def after(values: Array) -> Array:
    return np.cumsum(values[::-1], axis=0)[::-1][1:]


def slope_change(local: Local) -> int | None:
    """The first stage after a change in the gradient, if there was one: a score test."""
    fit = local.fit
    d, m = fit.model.d, fit.weights.shape[1] // 2
    if len(fit.weights) < 4:
        return None
    x, weights = fit.x[:, :m, :d], fit.weights[:, :m] * fit.size**2
    weighted = (x * weights[..., None]).transpose(0, 2, 1)
    scores = weighted @ fit.residuals[:, :m, None] / fit.size
    information = weighted @ x
    information += np.eye(d) * 1e-9 * (information.max() or 1.0)
    cov = [np.linalg.inv(side(information)) for side in (before, after)]
    gap = cov[1] @ after(scores) - cov[0] @ before(scores)
    chi_squares = (gap * np.linalg.solve(cov[0] + cov[1], gap)).sum((1, 2))
    chi_squares *= np.linalg.norm(gap, axis=(1, 2)) * fit.size > 2 * LEAST_MOVE * fit.model.rise
    if (evidence := significance(float(chi_squares.max()), d)) < ALARM:
        return None
    # A mean that is no quadratic changes its slope too. But only a move leaves x worse off.
    stage = int(fit.rows.keys[chi_squares.argmax() + 1])
    return stage if evidence > 2 * ALARM or _is_worse(local.stages, stage) else None


def _is_worse(stages: Stages, stage: int) -> bool:
    """Whether the level rose clearly around that stage."""
    first = int(stages.keys.searchsorted(stage))
    sides = stages.centres[:3, max(first - 3, 0) : first], stages.centres[:3, first : first + 3]
    n, totals = np.array([[side[0].sum(), side[0] @ side[1]] for side in sides]).T
    if n.min() < 4:
        return False
    variance = sum(side[2].sum() for side in sides) / (n.sum() - 6)
    return bool(np.diff(totals / n)[0] > 2 * np.sqrt(variance * (1 / n).sum()))
