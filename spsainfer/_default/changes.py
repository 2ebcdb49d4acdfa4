"""Looks for a change in the system between earlier and later stages."""

from __future__ import annotations

import numpy as np

from spsainfer._checks import Array
from spsainfer._default.adapt import significance
from spsainfer._default.contrasts import terms
from spsainfer._default.fit import Fit
from spsainfer._default.stages import central_moments
from spsainfer._default.state import State

# Every split of the window is tested after every stage, so the threshold is high.
ALARM = 4.5
# A centre's modelled height above the newest is trusted to within this share.
MISTRUST = 1.0
# The model's own errors shift with the probes' size, and can mimic a move of this many radii.
LEAST_MOVE = 0.1


def _before(values: Array) -> Array:
    return np.cumsum(values, axis=0)[:-1]


def _after(values: Array) -> Array:
    return np.cumsum(values[::-1], axis=0)[::-1][1:]


def level_change(state: State, fit: Fit) -> int | None:
    """The first stage after a change in the level at the centres, if there was one."""
    stages, model = state.stages, fit.blended
    u = (stages.points[:, 0] - state.fitted_centre) @ state.fitted_frame.inverse.T
    since = state.change.stage if state.change else -1
    usable = (stages.keys > since) & ((u * u).sum(1) <= 1) & (stages.centres[:, 1] > 1)
    if usable.sum() < 2:
        return None
    n, mean, squares = central_moments(stages.centres[usable])[:3]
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


def slope_change(fit: Fit) -> int | None:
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
