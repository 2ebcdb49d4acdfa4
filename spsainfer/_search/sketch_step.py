"""Chooses the next centre from a `Sketch`."""

from __future__ import annotations

import math

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.sketch import Axes, Sketch
from spsainfer._models.slopes import Slope
from spsainfer._models.solver import MOST_CUTS
from spsainfer._search import pull
from spsainfer._search.faces import Faces
from spsainfer.projections import Region


@attrs.frozen(eq=False)
class Move:
    """`length` is in probe radii, and `gradient` is the one expected at x.

    `limited` says that the model's best point lies beyond the length that was allowed.
    """

    x: Array
    length: float
    limited: bool
    gradient: Array
    regret: float


def choose(
    sketch: Sketch, slope: Slope, region: Region, x: Array, start: Array, trust: float
) -> Move:
    """The step is at most `trust` radii long."""
    free, sizes, d = region.upper > region.lower, sketch.sizes, len(sketch.sizes)
    home = (start - x)[free] / sizes
    _, pressed, rows = Faces.at(region, x, sizes).binding(slope)
    axes = sketch.axes(slope, 1.0 - pressed, rows, home)
    alone = (
        sketch.shrunk and len(sketch.estimates.stages) == 1
    )  # the step then is a fresh direction
    typical = sketch.curvature.typical
    priors = [(axes.vectors @ slope.anchor, 1.0)]
    if home @ home <= d and not sketch.shrunk:
        at_start = slope.gradient + slope.corrected(sketch.curvature, home)
        priors.append((axes.vectors @ home, pull.start_spread(at_start, slope.variances, typical)))
    slopes, curvatures = pull.pulled(
        axes.vectors @ slope.gradient,
        axes.vectors**2 @ slope.variances,
        pull.stiffened(axes.curvatures, axes.doubts / (1 + 2 * alone)),
        *priors,
    )
    new, limited = descended(region, x, sizes, axes, slopes, curvatures, trust)
    step = (new - x)[free] / sizes
    gradient = slope.gradient + slope.corrected(sketch.curvature, step)
    length = math.sqrt(float(step @ step) / d)
    return Move(new, length, limited, gradient, slope.variance * d / 2 / (typical + 1e-300))


def descended(
    region: Region,
    x: Array,
    sizes: Array,
    axes: Axes,
    slopes: Array,
    curvatures: Array,
    trust: float,
) -> tuple[Array, bool]:
    """The best feasible point within `trust` radii, and whether that limit holds it back."""
    free, d, limited = region.upper > region.lower, len(sizes), False
    if not len(slopes):
        return x, False

    def point(step: Array) -> Array:
        new = x.copy()
        new[free] += sizes * step
        return region.project_all(new[None])[0]  # type: ignore[no-any-return]

    if not region.projection.polyhedral:
        # There a Newton step and a projection have the wrong fixed point.
        stiffest = float(max(curvatures.max(), 1e-3 * np.abs(slopes).max()))
        step = ahead = np.zeros(d)
        for k in range(MOST_CUTS):
            along = axes.vectors @ ahead
            gradient = (slopes + (curvatures - stiffest) * along) @ axes.vectors + stiffest * ahead
            before, step = step, (point(ahead - gradient / stiffest) - x)[free] / sizes
            ahead = step + k / (k + 3) * (step - before)
        length = math.sqrt(float(step @ step) / d)
        return point(step / max(length / trust, 1)), length > trust
    curvatures = np.maximum(curvatures, np.abs(slopes) / (10 * d * trust) + 1e-300)
    for _ in range(MOST_CUTS):
        v = -slopes / curvatures
        if (length := math.sqrt(float(v @ v) / d)) <= 1.05 * trust:
            break
        curvatures = curvatures + (length / trust - 1) * float(v @ v) / float(v @ (v / curvatures))
        limited = True
    return point(v @ axes.vectors), limited
