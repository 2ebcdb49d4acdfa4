"""The fitted mean along one parameter, with the data behind it."""

from __future__ import annotations

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.contrasts import terms
from spsainfer._models.local import Local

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


def profile(local: Local, centre: Array, sign: int, i: int) -> Profile | None:
    """Along parameter i through `centre`; None if that parameter cannot move."""
    fitted, free = local.fit, np.linalg.qr(local.frame.axes)[0]
    direction = free @ free[i]
    if direction[i] < 1e-9:
        return None
    model, m = fitted.shrunk, fitted.weights.shape[1] // 2

    def along(values: Array) -> Array:
        points = centre + np.append(values - centre[i], 0)[:, None] * direction / direction[i]
        x = terms(local.coordinates(points))
        relative: Array = x[:-1] - x[-1]
        return relative

    residuals = fitted.residuals + fitted.x @ (fitted.model.beta - model.beta)
    odd, even = residuals[:, :m], residuals[:, m:-1]
    variances = 1 / np.maximum(fitted.weights[:, :-1], 1e-300)
    seen = np.tile(fitted.weights[:, :m] > 0, 2)
    weights = np.tile(1 / (variances[:, :m] + variances[:, m:]), 2)[seen]
    places = local.stages.points[np.isin(local.stages.keys, fitted.rows.keys), 1:, i][seen]
    data = along(places) @ model.beta + np.hstack([even + odd, even - odd])[seen]

    grid = np.linspace(places.min(), places.max(), 81)
    bins = np.digitize(places, np.linspace(grid[0], grid[-1], BINS + 1)[1:-1])
    total = np.bincount(bins, weights).astype(float)
    places, data = (
        np.bincount(bins, weights * z)[total > 0] / total[total > 0] for z in (places, data)
    )
    x = along(grid)
    errors = np.sqrt(np.abs(((x @ model.cov) * x).sum(1)))
    return Profile(
        grid, sign * (x @ model.beta), errors, places, sign * data, total[total > 0] ** -0.5
    )
