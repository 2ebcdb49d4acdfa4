"""The fitted mean along one parameter, with the data behind it."""

from __future__ import annotations

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.contrasts import terms
from spsainfer._models.local import Local
from spsainfer._models.slopes import Slope
from spsainfer._search.sketched import Sketched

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


def fitted_profile(local: Local, centre: Array, sign: int, i: int) -> Profile | None:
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
    x = along(grid)
    errors = np.sqrt(np.abs(((x @ model.cov) * x).sum(1)))
    return Profile(grid, sign * (x @ model.beta), errors, *_binned(places, sign * data, weights))


def sketched_profile(survey: Sketched, slope: Slope, x: Array, i: int) -> Profile | None:
    """The same from the sketch, with the last stage's probes as the data."""
    if not survey.free[i] or not survey.latest.blocks:
        return None
    block, j = survey.latest.blocks[0], int(survey.free[:i].sum())
    curvature, sizes, seen = survey.sketch.curvature, survey.sketch.sizes, block.moments[0] > 0
    points, (counts, means) = block.points[seen], block.moments[:2, seen]
    u = (points - x)[:, survey.free] / sizes
    residuals = survey.sign * means - u @ slope.gradient - curvature.rises(u)
    residuals -= np.average(residuals, weights=counts)

    def along(t: Array) -> Array:
        heights: Array = survey.sign * t * (slope.gradient[j] + curvature.diagonal[j] * t / 2)
        return heights

    t = np.linspace(u[:, j].min(), u[:, j].max(), 81)
    bend = curvature.diagonal_variance + curvature.mean_variance
    errors = np.abs(t) * np.sqrt(slope.variances[j] + bend * t * t / 4)
    weights = counts / (np.mean(counts * residuals**2) + 1e-300)
    data = _binned(points[:, i], along(u[:, j]) + survey.sign * residuals, weights)
    return Profile(x[i] + sizes[j] * t, along(t), errors, *data)


def _binned(places: Array, data: Array, weights: Array) -> tuple[Array, Array, Array]:
    bins = np.digitize(places, np.linspace(places.min(), places.max(), BINS + 1)[1:-1])
    total = np.bincount(bins, weights).astype(float)
    places, data = (
        np.bincount(bins, weights * z)[total > 0] / total[total > 0] for z in (places, data)
    )
    return places, data, total[total > 0] ** -0.5
