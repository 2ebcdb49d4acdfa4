"""Draws from the fit's uncertainty: where the optimum is, and how far below the centres."""

from __future__ import annotations

from functools import cache
from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.contrasts import terms
from spsainfer._models.frame import WIDEST_SHARE
from spsainfer._models.local import Local
from spsainfer._models.quadratic import Model
from spsainfer._models.solver import FLATTEST, Solver, confined
from spsainfer.projections import Region

DRAWS = 400
# On a curved boundary each draw costs many projections.
CURVED_DRAWS = 120
# An optimum further out than this many probe radii is beyond what the model can vouch for.
REACH = 2.0
# A coordinate takes part in a direction that holds this share of its probes' moves.
INVOLVED = 0.15
# Slope and curvature together stay below this chi-square 99.7% of the time if both are zero.
NO_EFFECT = 11.6


@cache
def _normals(n: int, columns: int) -> Array:
    """Fixed draws, so that a result depends on the data alone. Each column is stratified."""
    from scipy.special import ndtri

    quantiles = ndtri((np.arange(n) + 0.5) / n)
    return np.random.default_rng(0).permuted(np.tile(quantiles, (columns, 1)), axis=1).T


@attrs.frozen(eq=False)
class Draws:
    """Equally plausible versions of the mean function, with heights above one common point.

    Attributes:
        heights: At the points that were asked for, shape (draws, points).
        lowest: At the optimum, within reach; shape (draws,).
        optima: Shape (draws, p); NaN in the coordinates in which it is out of reach.
        escaped: Whether it is out of reach at all, shape (draws,).
    """

    heights: Array
    lowest: Array
    optima: Array
    escaped: Any


def draw(
    local: Local, region: Region, model: Model, points: Array, *, pinned: bool = True
) -> Draws:
    """The last of `points` is the recommended one. `pinned` holds integer parameters there."""
    d, frame, centre = model.d, local.frame, local.centre
    principal = model.principal()
    at_points = terms(local.coordinates(points))
    reading = np.concatenate([principal.reading, np.eye(len(model.beta))[-1:], at_points])
    cov = reading @ model.cov @ reading.T
    # The symmetric root does not depend on the signs that the factorisation happens to choose.
    values, vectors = np.linalg.eigh(cov)
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    n = DRAWS if region.projection.polyhedral else CURVED_DRAWS
    drawn = reading @ model.beta + _normals(n, len(cov)) @ root
    slopes, curvatures, quartic, heights = np.split(drawn, [d, 2 * d, 2 * d + 1], axis=1)
    stiff = confined(slopes, curvatures, quartic[:, 0])

    axes = frame.axes @ principal.vectors
    solver = Solver(region, centre, axes, principal.vectors.T @ frame.inverse)
    whole = np.flatnonzero(region.spacing(points[-1]))
    if pinned and len(whole):
        solver.pin(whole, points[-1])
    # Where a draw has no minimum, put one far out of reach.
    least = np.maximum(np.abs(slopes) / (100 * REACH), FLATTEST * np.abs(slopes).max(1)[:, None])
    v = solver.minimise_each(slopes, np.maximum(stiff, least + 1e-300))
    escaped = np.abs(v) > REACH
    v = np.clip(v, -REACH, REACH)
    lowest = (slopes * v + curvatures * v * v / 2).sum(1)
    lowest += np.maximum(quartic[:, 0], 0) * np.minimum((v * v).sum(1), 1) ** 2
    involved = np.abs(axes) > INVOLVED * np.linalg.norm(axes, axis=1, keepdims=True)
    optima = np.where(escaped @ involved.T, np.nan, solver.point(v))
    return Draws(heights, lowest, optima, escaped.any(1))


def inert(local: Local, ranges: Array) -> Any:
    """Which coordinates make no difference that the data can show, across most of their range."""
    frame, model = local.frame, local.fit.shrunk
    d = model.d
    lengths = np.linalg.norm(frame.axes, axis=1)
    along = frame.axes / np.maximum(lengths, 1e-300)[:, None]
    plus, minus = terms(along), terms(-along)
    plus[:, -1 - 2 * d : -1] = minus[:, -1 - 2 * d : -1] = 0
    chi_square = sum(
        (x @ model.beta) ** 2 / (np.abs(((x @ model.cov) * x).sum(1)) + 1e-300)
        for x in (plus - minus, plus + minus)
    )
    return (chi_square < NO_EFFECT) & (lengths > WIDEST_SHARE * np.sqrt(d) * ranges / 2)
