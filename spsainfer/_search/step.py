"""Chooses the next centre from the fit."""

from __future__ import annotations

import math

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.block import Block
from spsainfer._models.frame import Frame
from spsainfer._models.local import Local
from spsainfer._models.quadratic import SHARPEST, Principal
from spsainfer._models.solver import Solver
from spsainfer._search import constrained, pull, radius, walls
from spsainfer._search.constrained import Aim
from spsainfer.projections import Region

# A step this long, in units of the probe radius, is travel if its gain is significant.
LONG_STEP = 0.6
# Standard errors by which a single probe must beat the model to be stepped to.
CLEARLY = 5.0
# A step shorter than this, in probe radii, is the fit's rounding error and is not taken.
ROUNDING = 1e-13


@attrs.frozen(eq=False)
class Move:
    """`length` is in probe radii, and `axes` are the model's."""

    x: Array
    length: float
    travelling: bool
    regret: float  # to be expected at x
    axes: Principal
    multipliers: tuple[float, ...] = ()
    prices: tuple[float, ...] = ()


def choose(local: Local, region: Region, wall_timers: Array, start: Array | None, aim: Aim) -> Move:
    """x stays near `start` unless the data lead elsewhere."""
    centre, frame, axes = local.centre, local.frame, local.fit.shrunk.principal()
    turned = Frame(frame.axes @ axes.vectors, axes.vectors.T @ frame.inverse)
    slopes, curvatures = _pulled(local, axes, turned, start)
    plain = not aim.edges and not region.spacing(centre).any()
    solver = Solver(region, centre, *attrs.astuple(turned if plain else frame, recurse=False))
    solver.confine(walls.GREATEST_SHARE * walls.leeway(region, centre, wall_timers))
    priced: tuple[tuple[float, ...], ...] = ()
    if plain:
        v = solver.step(slopes, curvatures)
        if math.hypot(*v) < ROUNDING:
            v = np.zeros_like(v)
        x, free = region.projection.project(solver.point(v)), solver.free_directions(v)
    else:
        hessian = (axes.vectors * curvatures) @ axes.vectors.T
        choice = constrained.choose(local, region, solver, axes.vectors @ slopes, hessian, aim)
        x, v, priced = (
            choice.x,
            turned.inverse @ (choice.x - centre),
            (choice.multipliers, choice.prices),
        )
        free = axes.vectors.T @ solver.free_directions(choice.relaxed, choice.normals)

    length, error = math.hypot(*v), math.sqrt(abs(v @ axes.slope_cov @ v))
    # A whole-number step between two equally good points has a slope, but no gain.
    gain = -axes.slopes @ v - curvatures @ v**2 / 2
    descent = min(-axes.slopes @ v, 2 * gain - SHARPEST * local.fit.size)
    clear = descent > (2 + math.sqrt(len(v))) * error
    for edge, price in zip(aim.edges, aim.multipliers or [0.0] * len(aim.edges), strict=True):
        before, after = edge.excess(0 * v), edge.excess(local.coordinates(x))
        needed = price > 0 or before > 0
        clear |= needed and abs(before) - abs(after) > CLEARLY * edge.error(0 * v)
    travelling = length > LONG_STEP and bool(clear)
    probe = _better_probe(local, float(axes.slopes @ v))
    if probe is not None and aim.allows(local.coordinates(probe)):
        x, length, travelling = probe, 1.0, True
    return Move(x, length, travelling, radius.expected_regret(axes, free), axes, *priced)


def _pulled(
    local: Local, axes: Principal, frame: Frame, start: Array | None
) -> tuple[Array, Array]:
    """The slopes and curvatures along the model's axes, which `frame` has, for `pull`'s step."""
    fitted, variances = local.fit, np.abs(axes.slope_cov.diagonal()) + 1e-300
    # No less than what a step of half the radius meets from the quartic term.
    stiff = pull.stiffened(axes.curvatures, axes.curvature_errors / 2)
    curvatures = np.maximum(stiff, fitted.shrunk.beta[-1])
    centres = local.stages.points[local.stages.keys.searchsorted(fitted.rows.keys), 0]
    shares = fitted.weights.sum(1) / fitted.weights.sum()
    anchor = frame.inverse @ (shares @ (centres - local.centre))
    priors = [(anchor, 4 / len(anchor))]
    if start is not None and (home := frame.inverse @ (start - local.centre)) @ home <= 1:
        at_start = axes.slopes + axes.curvatures * home
        # Beside a bound the probes lie to one side, and show the slope there far better.
        if (fitted.plain_scores[:-1] ** 2).sum() > (at_start**2 / variances).sum():
            at_start = fitted.plain_scores[:-1] * np.sqrt(variances)
        typical = math.sqrt((axes.curvatures**2 + axes.curvature_errors**2).mean())
        priors.append((home, pull.start_spread(at_start, variances, typical)))
    return pull.pulled(axes.slopes, variances, curvatures, *priors)


def _better_probe(local: Local, promised: float) -> Array | None:
    """A probe that is clearly lower than the step promises to be, as at the edge of a plateau."""
    rows = local.fit.rows
    m = rows.y.shape[1] // 2
    (odd, even), noise = rows.y[-1, :-1].reshape(2, m), rows.noise[-1]
    errors = np.sqrt(noise[:m] + noise[m:-1] + noise[-1])
    margins = (even - np.abs(odd) + CLEARLY * errors - 2 * promised) * (rows.fade[-1, :m] > 0)
    best = int(margins.argmin())
    if rows.keys[-1] != local.stages.keys[-1] or margins[best] >= -rows.rounding:
        return None
    point: Array = local.stages.points[-1, 1 + best + m * (odd[best] > 0)]
    return point


def far_better(block: Block, sign: int) -> Array | None:
    """The block's lowest point, if it stands out from the scatter of all the others."""
    seen = np.flatnonzero(block.moments[0])
    n, means, squares = block.moments[:3, seen]
    if len(seen) < 8:
        return None
    gaps = sign * (means - np.median(means))
    others = np.abs(gaps) <= np.quantile(np.abs(gaps), 0.8)
    variance = (squares.sum() + 2 * n[others] @ gaps[others] ** 2) / (
        np.maximum(n - 1, 0).sum() + others.sum()
    )
    best = int((gaps * np.sqrt(n)).argmin())
    clear = gaps[best] * math.sqrt(n[best]) < -1.5 * CLEARLY * math.sqrt(variance)
    return block.points[seen[best]] if clear and seen[best] else None


def overshot(local: Local) -> bool:
    """Whether the last step, which the model said would help, clearly did harm."""
    n, mean, squares = local.stages.centres[:3, -2:]
    if len(n) < 2 or n.min() < 2:
        return False
    error = math.sqrt(squares.sum() / (n.sum() - 2) * (1 / n).sum())
    return bool(mean[1] - mean[0] > max(3 * error, 2 * local.fit.noise, 0.1 * local.fit.size))
