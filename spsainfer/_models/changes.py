"""Looks for a change in the system between earlier and later stages."""

from __future__ import annotations

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.contrasts import terms
from spsainfer._models.local import Local
from spsainfer._models.quadratic import Fit, significance

# Every split of the window is tested after every stage, so the threshold is high.
ALARM = 4.5
# A centre's modelled height above the newest is trusted to within this share.
MISTRUST = 1.0
# The model's own errors shift with the probes' size, and can mimic a move of this many radii.
LEAST_MOVE = 0.1


@attrs.frozen(eq=False)
class Change:
    """A change that was seen in the system."""

    moved: bool  # the optimum moved; otherwise only the level did
    stage: int  # the first stage after it, which may straddle it
    when: int  # about how many observations had been made


def new_change(local: Local, known: Change | None, total: int) -> Change | None:
    """A change since the known one. `total` is the number of observations behind the stages."""
    moved = _slope_change(local.fit)
    stage = _level_change(local, known.stage if known else -1) if moved is None else moved
    if stage is None:
        return None
    later = local.stages.only(local.stages.keys >= stage)
    since = later.centres[0].sum() + later.cells[:, 0].sum()
    return Change(moved is not None, stage, max(0, total - int(since)))


def _before(values: Array) -> Array:
    return np.cumsum(values, axis=0)[:-1]


def _after(values: Array) -> Array:
    return np.cumsum(values[::-1], axis=0)[::-1][1:]


def _level_change(local: Local, since: int) -> int | None:
    """The first stage after a change in the level at the centres, if there was one."""
    stages, fit, model = local.stages, local.fit, local.fit.shrunk
    u = local.coordinates(stages.points[:, 0])
    usable = (stages.keys > since) & ((u * u).sum(1) <= 1) & (stages.centres[0] > 1)
    if usable.sum() < 2:
        return None
    n, mean, squares = stages.centres[:3, usable]
    x = terms(u[usable])
    heights = x @ model.beta
    doubt = MISTRUST * np.abs(heights) + np.sqrt(np.abs(((x @ model.cov) * x).sum(1)))
    doubt += fit.misfit * np.sqrt((u[usable] ** 2).sum(1)) + fit.rows.rounding + 1e-9 * fit.size
    pooled = squares.sum() / (n - 1).sum()
    variance = np.maximum(pooled, squares / (n - 1)) / n
    weights = 1 / (pooled / n + len(n) * doubt**2)
    weights /= weights.max()
    columns = np.stack([weights, weights * (mean - mean[-1] - heights), weights * doubt], 1)
    sides = []
    for side in (_before, _after):
        total, level, bias = side(columns).T
        sides.append((level / total, side(weights**2 * variance) / total**2 + (bias / total) ** 2))
    z = np.abs(sides[1][0] - sides[0][0]) / np.sqrt(sides[0][1] + sides[1][1])
    df = (n - 1).sum()
    if z.max() < ALARM * (1 + ALARM**2 / (2 * df)):  # Student's t has longer tails
        return None
    return int(stages.keys[usable][z.argmax() + 1])


def _slope_change(fit: Fit) -> int | None:
    """The first stage after a change in the gradient, if there was one: a score test."""
    d, m = fit.model.d, fit.weights.shape[1] // 2
    if len(fit.weights) < 4:
        return None
    x, weights = fit.x[:, :m, :d], fit.weights[:, :m] * fit.size**2
    weighted = (x * weights[..., None]).transpose(0, 2, 1)
    scores = weighted @ fit.residuals[:, :m, None] / fit.size
    information = weighted @ x
    information += np.eye(d) * 1e-9 * (information.max() or 1.0)
    cov = [np.linalg.inv(side(information)) for side in (_before, _after)]
    gap = cov[1] @ _after(scores) - cov[0] @ _before(scores)
    chi_squares = (gap * np.linalg.solve(cov[0] + cov[1], gap)).sum((1, 2))
    chi_squares *= np.linalg.norm(gap, axis=(1, 2)) * fit.size > 2 * LEAST_MOVE * fit.model.rise
    if significance(float(chi_squares.max()), d) < ALARM:
        return None
    return int(fit.rows.keys[chi_squares.argmax() + 1])
