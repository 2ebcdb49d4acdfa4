"""The gap under the refitted model, by draws from the fit's uncertainty: equation (8)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from spsainfer._base.validation import Array
from spsainfer._inference import constrained_gap, findings
from spsainfer._inference.kinks import kink_gaps
from spsainfer._inference.outlook import DRAWS, REACH, Draws, Outlook, fractions, normals, root
from spsainfer._inference.profile import fitted_profile
from spsainfer._models.contrasts import FADE, terms
from spsainfer._models.edge import Edge
from spsainfer._models.local import Local
from spsainfer._models.quadratic import SHARPEST, Model
from spsainfer._models.solver import FLATTEST, Solver, confined
from spsainfer._search import pull, radius
from spsainfer._search.second_order import SecondOrder
from spsainfer.projections import Region

# The better end allows for higher terms that are too small to detect; see `Model.shrunk`.
CAUTION = 0.8
# The optimum is at most the centres' level, so the worse end takes only this share of the
# modelled regret on trust.
TRUSTED = 0.5
# The cubic terms' share of the rise widens the intervals, up to this.
MOST_WIDENING = 0.6
# A coordinate takes part in a direction that holds this share of its probes' moves.
INVOLVED = 0.15


def outlook(survey: SecondOrder, x: Array, centres: Array, edges: Sequence[Edge]) -> Outlook | None:
    """None if there is nothing to fit."""
    if (local := survey.refit()) is None:
        return None
    region, fitted, points = survey.region, local.fit, np.concatenate([centres, x[None]])
    home, u = local.coordinates(survey.start), local.coordinates(points)
    shrunk, cautious, held = fitted.shrunk, fitted.model.shrunk(CAUTION), any(survey.multipliers)
    if not held:
        shrunk, cautious = _near_start(shrunk, home), _near_start(cautious, home)
    lengths = np.linalg.norm(u, axis=1)
    near = (lengths[:-1] <= 1) | (centres == x).all(1)
    points[:-1][~near] = x
    infeasible: Any = False
    if plain := not edges and not region.spacing(x).any():
        likely = _draw(local, region, shrunk, points)[0]
        guarded, optima, escaped = _draw(local, region, cautious, points)
    else:
        draw = partial(constrained_gap.draw, local, survey)
        likely, _, _, infeasible = draw(shrunk, edges, points, guarded=False)
        guarded, optima, escaped, _ = draw(cautious, edges, points, guarded=True)
    bend, found = _bend(fitted.shrunk), []
    optima = x + (1 + bend * (plain or region.spacing(x) == 0)) * (optima - x)
    if not held and not region.spacing(x).any():
        optima[:, _flat_coordinates(local, cautious)] = np.nan
        optima = np.where(np.isnan(optima), _beside_bounds(local, survey, cautious, x), optima)
    apart = np.linalg.norm(u[:-1] - u[-1], axis=1) * near
    if (kinked := kink_gaps(local, region, x, len(optima))) is not None:
        # Cubic terms have moved x by about bend / 2 radii. More kinks may do so by bend^2.
        gaps, slope = kinked
        gaps = gaps + (gaps > 0) * fitted.shrunk.rise * bend**4 * fractions(len(gaps))
        errors = np.outer(normals(len(gaps), 40)[:, -1], slope * apart)
        guarded = Draws(guarded.heights + errors, np.maximum(guarded.gaps, gaps))
        likely = Draws(likely.heights + errors, likely.gaps)
        found.append(findings.KINK)
    if lengths[-1] > FADE[0]:
        found.append(findings.AWAY)
    doubts = np.abs(likely.heights.mean(0)) + likely.heights.std(0) + fitted.misfit * apart
    return Outlook(
        likely=likely,
        guarded=guarded,
        near=near,
        doubts=doubts + fitted.rows.rounding + 1e-9 * fitted.size,
        trusted=TRUSTED,
        widening=(bend + _levelling(cautious)) * (1 - float(escaped.mean())),
        optima=optima,
        reach=REACH * np.linalg.norm(local.frame.axes, axis=1) / math.sqrt(region.freedom),
        flat=bool(escaped.mean() >= 0.025),
        beyond=bool(escaped.mean() > 0.5) or lengths[-1] > FADE[0],
        felt=fitted.evidence > radius.BELIEVED,
        resolution=max(SHARPEST * fitted.size, fitted.rows.rounding),
        rough=fitted.misfit * (radius.strain(fitted) > radius.OVERWHELMING and not found),
        rise=fitted.shrunk.rise,
        infeasible=infeasible,
        found=tuple(found),
        profile=partial(fitted_profile, local, x, survey.sign),
    )


def _near_start(model: Model, home: Array) -> Model:
    """Allowing for how small the slopes at the start are, all together, if that is near."""
    if home @ home > 1:
        return model
    nudges = np.eye(model.d) / 2
    reading = terms(home + nudges) - terms(home - nudges)
    reading[:, -1 - 2 * model.d :] = 0
    slopes, links = reading @ model.beta, model.cov @ reading.T
    cov = reading @ links
    variances = np.abs(cov.diagonal()) + 1e-300
    if (share := pull.signal_share(slopes, variances)) > 0.99:
        return model
    gains = np.linalg.solve(cov + np.diag(variances * share / (1 - share)), links.T).T
    return Model(model.d, model.beta - gains @ slopes, model.cov - gains @ links.T)


def _bend(model: Model) -> float:
    """Where the mean is lopsided, its curvature at the centre can be well below that on the
    probes, as along a bending valley. The optimum is then less certain than the fit says."""
    cubic = math.hypot(*model.beta[model.cubes], *model.beta[model.cubic])
    return min(cubic / model.rise, MOST_WIDENING)


def _levelling(model: Model) -> float:
    """A bell-shaped mean levels off toward the probes, where the slope is measured.

    With a quartic term of -s times the rise, x is (1 + s) / (1 - s) times as far from the optimum
    as the fit says. The regret goes with the square of that, which is 1 + 4s to first order.
    """
    return 4 * min(max(-float(model.beta[-1]) / model.rise, 0.0), 1.0)


def _draw(local: Local, region: Region, model: Model, points: Array) -> tuple[Draws, Array, Any]:
    """Also each draw's optimal point, and whether that is out of reach. The last point is x."""
    d, frame, centre = model.d, local.frame, local.centre
    principal = model.principal()
    at_points = terms(local.coordinates(points))
    reading = np.concatenate([principal.reading, np.eye(len(model.beta))[-1:], at_points])
    cov = reading @ model.cov @ reading.T
    # On a curved boundary each draw costs many projections.
    n = DRAWS if region.projection.polyhedral else DRAWS // 3
    drawn = reading @ model.beta + normals(n, len(cov)) @ root(cov)
    slopes, curvatures, quartic, heights = np.split(drawn, [d, 2 * d, 2 * d + 1], axis=1)
    stiff = confined(slopes, curvatures, quartic[:, 0])

    axes = frame.axes @ principal.vectors
    solver = Solver(region, centre, axes, principal.vectors.T @ frame.inverse)
    # Where a draw has no minimum, put one far out of reach.
    least = np.maximum(np.abs(slopes) / (100 * REACH), FLATTEST * np.abs(slopes).max(1)[:, None])
    v = solver.minimise_each(slopes, np.maximum(stiff, least + 1e-300))
    escaped = np.abs(v) > REACH
    # The flat directions share the reach. The mean is taken to be convex unless it clearly is not.
    v = np.where(escaped, np.sign(v) * REACH / np.sqrt(np.maximum(escaped.sum(1), 1))[:, None], v)
    # Where it is flat, a slope as large as its error is the less likely.
    slopes = np.where(escaped, (slopes + principal.slopes) / 2, slopes)
    concave = np.minimum(principal.curvatures + radius.BELIEVED * principal.curvature_errors, 0)
    lowest = (slopes * v + np.maximum(curvatures, concave) * v * v / 2).sum(1)
    lowest += np.maximum(quartic[:, 0], 0) * np.minimum((v * v).sum(1), 1) ** 2
    optima = np.where(escaped @ _involved(axes).T, np.nan, solver.point(v))
    draws = Draws(heights[:, :-1] - heights[:, -1:], heights[:, -1] - lowest)
    return draws, optima, escaped.any(1)


def _involved(axes: Array) -> Any:
    return np.abs(axes) > INVOLVED * np.linalg.norm(axes, axis=1, keepdims=True)


def _flat_coordinates(local: Local, model: Model) -> Any:
    """Those that take part in a direction along which the data show neither slope nor rise."""
    axes = model.principal()
    along = terms(axes.vectors.T)
    along[:, : model.d] = along[:, -1 - 2 * model.d : -1] = 0
    rises = (along @ model.beta) ** 2 / (np.abs(((along @ model.cov) * along).sum(1)) + 1e-300)
    slopes = axes.slopes**2 / (np.abs(axes.slope_cov.diagonal()) + 1e-300)
    # Both together stay below this chi-square 99.7% of the time if they are zero.
    flat = rises + slopes < 11.6
    return _involved(local.frame.axes @ axes.vectors)[:, flat].any(1)


def _beside_bounds(local: Local, survey: SecondOrder, model: Model, x: Array) -> Array:
    """For each coordinate on a bound, a value inside at which the mean is clearly worse; else NaN.

    The slope on a bound is extrapolated, and can be unclear when the rise toward the probes is not.
    """
    region = survey.region
    inward = survey.radii / 2 * (1.0 * (x == region.lower) - (x == region.upper)) * region.separable
    if not inward.any():
        return np.full(len(x), np.nan)
    rows = terms(local.coordinates(x + np.diag(inward))) - terms(local.coordinates(x[None]))
    errors = np.sqrt(np.abs(((rows @ model.cov) * rows).sum(1)))
    return np.where(rows @ model.beta > findings.DEPENDENT * errors, x + inward, np.nan)
