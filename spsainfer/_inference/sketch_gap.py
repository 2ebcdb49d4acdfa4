"""The gap under the sketch: equation (9). It needs no curvature to be known."""

from __future__ import annotations

import math
from functools import partial

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._inference import findings
from spsainfer._inference.outlook import DRAWS, REACH, Draws, Outlook, fractions, normals
from spsainfer._inference.profile import sketched_profile
from spsainfer._models.frame import WIDEST_SHARE
from spsainfer._models.quadratic import SHARPEST
from spsainfer._models.sketch import Axes
from spsainfer._models.slopes import Slope
from spsainfer._search import pull, sketch_step
from spsainfer._search.faces import Faces
from spsainfer._search.sketched import Sketched

# The logarithm of the gap's expected size is itself uncertain by this much, and by twice as much
# if the probes do not span the bounds, so that the mean beyond them is unknown.
DOUBT = 0.3


def outlook(survey: Sketched, x: Array, centres: Array) -> Outlook | None:
    """None if nothing has been measured."""
    survey = survey.digested()
    region, sketch, free = survey.region, survey.sketch, survey.free
    # A false alarm only widens the interval, so a hint of a lopsided mean will do.
    survey = attrs.evolve(survey, biased=survey.biased or sketch.lopsidedness > 1)
    faces = Faces.at(region, x, sketch.sizes)
    if (slope := sketch.slope(x[free], faces.near, survey.biased)) is None:
        return None
    sizes, curvature, reach = sketch.sizes, sketch.curvature, _reach(survey, x)
    # A bound holds a coordinate only if the slope against it is clear.
    reduced, pressed, rows = faces.binding(slope)
    loose = 1.0 - pressed * (reduced**2 > 2 * slope.variances)
    slope = attrs.evolve(slope, gradient=slope.gradient - reduced * pressed * loose)
    axes = sketch.axes(slope, loose, rows, 0 * sizes)
    slopes, variances = _along(axes, survey, slope, x)
    stiff = np.maximum(np.abs(axes.curvatures), axes.doubts)
    best, beyond = sketch_step.descended(region, x, sizes, axes, slopes, stiff, reach)
    if not region.projection.polyhedral:  # only the part of the slope that leads somewhere counts
        slopes = -stiff * (axes.vectors @ ((best - x)[free] / sizes))

    # The axes that were left out have no slope, and the mean curvature.
    counts = np.append(np.ones(len(slopes)), max(loose.sum() - len(rows) - len(slopes), 0))
    curvatures = np.append(axes.curvatures, curvature.diagonal.mean())
    doubts = np.append(axes.doubts, math.sqrt(curvature.row_variance + curvature.diagonal.var()))
    usual = np.average(slope.variances, weights=loose + 1e-9)
    known = np.append(slopes, 0), np.append(variances, usual), reach
    # The probes see the curvature averaged over their radius. Where the mean is no quadratic,
    # that differs from the one at x by about twice the share by which it levels off.
    levelling = min(max(sketch.levelled(-1), -sketch.levelled(1), 0), sketch.rise / 2)
    blur = 4 * levelling / len(sizes)
    gains, errors = _gains(curvatures - blur, np.hypot(doubts, blur), *known)
    gap = float(counts @ gains)
    least = min(float(counts @ _gains(np.hypot(curvatures, doubts), 0, *known)[0]), gap)
    doubt = DOUBT * (2 if np.median(sizes / survey.ranges[free]) < 0.8 * WIDEST_SHARE else 1)
    spread = math.sqrt(doubt**2 + 2 * float(counts * gains @ gains) / (gap**2 + 1e-300))
    z = normals(DRAWS, 3).T
    kinks = _kink(survey, slope) * loose.mean()
    gaps = gap * np.exp(spread * z[0] - spread**2 / 2) + kinks * fractions(DRAWS)

    u = (centres - x)[:, free] / sizes
    near = (u * u).mean(1) <= 0.25
    u *= near[:, None]
    rises = (slope.corrected(curvature, u) * u).sum(1) / 2
    heights = u @ slope.gradient + rises
    doubts = math.sqrt(slope.variance) * np.linalg.norm(u, axis=1) + np.abs(rises) / 2
    drawn = heights + np.outer(z[2], doubts)

    along = (axes.vectors**2).T @ (errors[:-1] - errors[-1]) + errors[-1] * loose
    optima = np.tile(best, (DRAWS, 1))
    optima[:, free] += np.outer(z[1], sizes * np.sqrt(np.maximum(along, 0)) * (1 + DOUBT))
    optima[:, np.flatnonzero(free)[along > reach**2 / 8]] = np.nan
    return Outlook(
        likely=Draws(drawn, np.full(DRAWS, least)),
        guarded=Draws(drawn, gaps),
        near=near,
        doubts=2 * doubts + np.abs(heights) + 1e-9 * sketch.rise,
        trusted=0.0,
        optima=optima,
        reach=reach * survey.spread,
        flat=gap > 2 * least,
        beyond=beyond,
        rise=sketch.rise,
        resolution=SHARPEST * sketch.rise / len(sizes),
        found=(findings.KINK,) * survey.kinked,
        profile=partial(sketched_profile, survey, slope, x),
    )


def _reach(survey: Sketched, x: Array) -> float:
    """In radii. In a narrow box the optimum is no further than a random point of it."""
    region, sizes = survey.region, survey.sketch.sizes
    length, widths = math.hypot(*sizes), region.widths[survey.free]
    if not region.projection.polyhedral and length > 0.99 * region.radius:
        # It is the set's narrowest width that limits the probes, not the mean's shape.
        return max(REACH, float(np.median(np.minimum(widths, survey.ranges[survey.free]))) / length)
    rooms = np.array([x - region.lower, region.upper - x])[:, survey.free]
    rooms = np.minimum(rooms, 2 * REACH * survey.sketch.sizes) / survey.sketch.sizes
    return min(REACH, math.sqrt(float(((rooms**3).sum(0) / rooms.sum(0)).mean()) / 3))


def _along(axes: Axes, survey: Sketched, slope: Slope, x: Array) -> tuple[Array, Array]:
    """The slopes and their variances. Those at a nearby start show how large any can be."""
    sketch, gradient, kept = survey.sketch, slope.gradient, 1.0
    home = (survey.start - x)[survey.free] / sketch.sizes
    if (home**2).mean() <= 1 and not sketch.shrunk:
        at_start = gradient + slope.corrected(sketch.curvature, home)
        kept = pull.signal_share(at_start, slope.variances)
        gradient = gradient - (1 - kept) * at_start
    return axes.vectors @ gradient, kept * axes.vectors**2 @ slope.variances


def _gains(
    curvatures: Array, doubts: Array | float, slopes: Array, variances: Array, reach: float
) -> tuple[Array, Array]:
    """What the optimum is expected to gain along each axis, and the variance of its place.

    Its offset has the prior deviation `reach`. A curvature that may be below the one at which
    most can hide is taken to be that one.
    """
    errors = np.sqrt(variances)
    drawn = curvatures + normals(DRAWS // 4, 1) * doubts
    clear = np.maximum(np.abs(slopes) - errors, 0) / reach
    curvatures = np.maximum(drawn, np.maximum(errors / reach, clear))
    # Where a clear slope leads out of reach, the mean has not bent as much as that.
    unbent = np.maximum(clear - np.maximum(drawn, 0), 0) * reach**2
    shares = 1 / (1 + (errors / (curvatures * reach)) ** 2)
    places, spreads = shares * slopes / curvatures, shares * (errors / curvatures) ** 2
    gains = (curvatures * (places**2 + spreads) + unbent).mean(0) / 2
    return gains, np.quantile(spreads, 0.8, axis=0)


def _kink(survey: Sketched, slope: Slope) -> float:
    """The most that kinks may hide: the rise if it is a cone's, or what goes with the bias.

    At a kink the gap is linear in the gradient's bias, once that is a fair share of the curvature.
    """
    sketch, bias = survey.sketch, math.sqrt(slope.bias) * survey.biased
    linear = len(sketch.sizes) * bias * min(bias / (0.15 * sketch.curvature.typical + 1e-300), 1)
    return max(linear * (3 if survey.was_kinked else 0.3), 2 * sketch.rise * survey.kinked)
