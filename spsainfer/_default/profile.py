"""The fitted mean along one parameter, with the data behind it."""

from __future__ import annotations

import attrs
import numpy as np

from spsainfer._checks import Array
from spsainfer._default.contrasts import terms
from spsainfer._default.fit import Fit
from spsainfer._default.state import State

BINS = 14


@attrs.frozen(eq=False)
class Profile:
    """Heights are relative to the mean at the recommended point, in the user's sign.

    The data are the probes' means, less the fitted effect of the other parameters, in bins.
    """

    grid: Array
    heights: Array
    errors: Array
    places: Array
    data: Array
    data_errors: Array


def profile(state: State, fitted: Fit, i: int) -> Profile | None:
    """None for a parameter that cannot move."""
    direction = state.region.tangent(np.eye(len(state.x))[i])
    if direction[i] < 1e-9:
        return None
    model, m = fitted.blended, fitted.weights.shape[1] // 2

    def along(values: Array) -> Array:
        points = state.x + np.append(values - state.x[i], 0)[:, None] * direction / direction[i]
        x = terms((points - state.fitted_centre) @ state.fitted_frame.inverse.T)
        relative: Array = x[:-1] - x[-1]
        return relative

    residuals = fitted.residuals + fitted.x @ (fitted.model.beta - model.beta)
    odd, even = residuals[:, :m], residuals[:, m:-1]
    variances = 1 / np.maximum(fitted.weights[:, :-1], 1e-300)
    seen = np.tile(fitted.weights[:, :m] > 0, 2)
    weights = np.tile(1 / (variances[:, :m] + variances[:, m:]), 2)[seen]
    places = state.stages.points[np.isin(state.stages.keys, fitted.rows.keys), 1:, i][seen]
    data = along(places) @ model.beta + np.hstack([even + odd, even - odd])[seen]

    grid = np.linspace(places.min(), places.max(), 81)
    bins = np.digitize(places, np.linspace(grid[0], grid[-1], BINS + 1)[1:-1])
    total = np.bincount(bins, weights).astype(float)
    places, data = (
        np.bincount(bins, weights * z)[total > 0] / total[total > 0] for z in (places, data)
    )
    x = along(grid)
    errors = np.sqrt(np.abs(((x @ model.cov) * x).sum(1)))
    sign = state.sign
    return Profile(
        grid, sign * (x @ model.beta), errors, places, sign * data, total[total > 0] ** -0.5
    )
