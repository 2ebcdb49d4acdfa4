"""Chooses the next centre from the fit."""

from __future__ import annotations

import math

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.frame import Frame
from spsainfer._models.local import Local
from spsainfer._models.quadratic import SHARPEST, Principal
from spsainfer._models.solver import Solver
from spsainfer._search import radius, walls
from spsainfer._search.lattice import on_lattice
from spsainfer.projections import Region

# A step this long, in units of the probe radius, is travel if its gain is significant.
LONG_STEP = 0.6
# A slope that is all noise moves x by at most 1 / DAMPING probe radii.
DAMPING = 1.5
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


def choose(local: Local, region: Region, wall_timers: Array) -> Move:
    centre, frame, model = local.centre, local.frame, local.fit.shrunk
    axes = model.principal()
    turned = Frame(frame.axes @ axes.vectors, axes.vectors.T @ frame.inverse)
    solver = Solver(region, centre, turned.axes, turned.inverse)
    solver.confine(walls.GREATEST_SHARE * walls.leeway(region, centre, wall_timers))
    # Floors on the curvature: what a step of half the radius meets from the quartic term, and
    # what keeps the slope's noise from throwing x across the whole region.
    floor = max(model.beta[-1], DAMPING * math.sqrt(abs(axes.slope_cov.trace())))
    curvatures = np.maximum(np.maximum(np.abs(axes.curvatures), floor), axes.curvature_errors)
    v = solver.step(axes.slopes, curvatures)
    if math.hypot(*v) < ROUNDING:
        v = np.zeros_like(v)
    x = region.projection.project(solver.point(v))
    if region.spacing(x).any():
        x = on_lattice(region, centre, turned, axes.slopes, curvatures, x)
        v = turned.inverse @ (x - centre)
    length, error = math.hypot(*v), math.sqrt(abs(v @ axes.slope_cov @ v))
    # A whole-number step between two equally good points has a slope, but no gain.
    gain = -axes.slopes @ v - curvatures @ v**2 / 2
    descent = min(-axes.slopes @ v, 2 * gain - SHARPEST * local.fit.size)
    travelling = length > LONG_STEP and bool(descent > (2 + math.sqrt(len(v))) * error)
    regret = radius.expected_regret(axes, solver.free_directions(v))
    probe = _better_probe(local, float(axes.slopes @ v))
    if probe is not None:
        x, length, travelling = probe, 1.0, True
    return Move(x, length, travelling, regret, axes)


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


def overshot(local: Local) -> bool:
    """Whether the last step, which the model said would help, clearly did harm."""
    n, mean, squares = local.stages.centres[:3, -2:]
    if len(n) < 2 or n.min() < 2:
        return False
    error = math.sqrt(squares.sum() / (n.sum() - 2) * (1 / n).sum())
    return bool(mean[1] - mean[0] > max(3 * error, 2 * local.fit.noise, 0.1 * local.fit.size))
