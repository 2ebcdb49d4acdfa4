"""The gap under the sketch: equation (10). It needs no curvature to be known."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from spsainfer._base.validation import Array
from spsainfer._inference import findings
from spsainfer._inference.outlook import DRAWS, REACH, Draws, Outlook, fractions, normals
from spsainfer._inference.profile import sketched_profile
from spsainfer._models.quadratic import SHARPEST
from spsainfer._search import pull, sketch_step
from spsainfer._search.sketched import Sketched

# The logarithm of the gap's expected size is itself uncertain by this much.
DOUBT = 0.3


def outlook(survey: Sketched, x: Array, centres: Array) -> Outlook | None:
    """None if nothing has been measured."""
    survey = survey.digested()
    region, sketch, free = survey.region, survey.sketch, survey.free
    if (slope := sketch.slope(x[free], caution=3.0 * survey.biased)) is None:
        return None
    sizes, curvature, d = sketch.sizes, sketch.curvature, len(sketch.sizes)
    loose = 1.0 - sketch_step.pressed(region, x, slope.gradient)
    axes = sketch.axes(slope, loose, 0 * sizes)
    # In a narrow box the optimum is no further than a random point of it.
    rooms = np.array([x - region.lower, region.upper - x])[:, free] / sizes
    within = np.sqrt(
        (np.minimum(rooms, 2 * REACH) ** 3).sum(0) / np.minimum(rooms, 2 * REACH).sum(0) / 3
    )
    reach = min(REACH, math.sqrt(float(within @ within) / d))
    slopes, variances = axes.vectors @ slope.gradient, axes.vectors**2 @ slope.variances
    home = (survey.start - x)[free] / sizes
    if home @ home <= d and not sketch.shrunk:  # the slopes at the start show how large any can be
        at_start = slope.gradient + slope.corrected(curvature, home)
        kept = pull.signal_share(at_start, slope.variances)
        slopes, variances = slopes - (1 - kept) * axes.vectors @ at_start, kept * variances
    stiff = np.maximum(np.abs(axes.curvatures), axes.doubts)
    best, beyond = sketch_step.descended(region, x, sizes, axes, slopes, stiff, reach)
    step = (best - x)[free] / sizes
    if not region.separable:  # only the part of the slope that leads somewhere counts
        slopes = -stiff * (axes.vectors @ step)

    # The axes that were left out have no slope, and the mean curvature.
    others = max(loose.sum() - len(slopes), 0)
    counts = np.append(np.ones(len(slopes)), others)
    curvatures = np.append(axes.curvatures, curvature.diagonal.mean())
    doubts = np.append(axes.doubts, math.sqrt(curvature.row_variance + curvature.diagonal.var()))
    slopes, variances = np.append(slopes, 0), np.append(variances, slope.variances.mean())
    # The probes see the curvature averaged over their radius. Where the mean is no quadratic,
    # that differs from the one at x by about the share by which it levels off.
    rise, levelling = sketch.rise, max(sketch.levelled(-1), -sketch.levelled(1), 0)
    blur = 2 * min(levelling, rise / 2) * 2 / d
    gains, errors = _gains(curvatures - blur, np.hypot(doubts, blur), slopes, variances, reach)
    least = float(counts @ _gains(np.hypot(curvatures, doubts), 0, slopes, variances, reach)[0])
    gap = float(counts @ gains)
    spread = math.sqrt(DOUBT**2 + 2 * float(counts @ gains**2) / (gap**2 + 1e-300))
    z = normals(DRAWS, 3).T
    gaps = gap * np.exp(spread * z[0] - spread**2 / 2)

    # At a kink the gap is linear in the gradient's bias, and a share of the rise.
    bias = math.sqrt(slope.bias) * survey.biased
    hidden = (
        (2 if survey.was_kinked else 0.3)
        * d
        * bias
        * min(bias / (0.15 * curvature.typical + 1e-300), 1)
    )
    gaps = gaps + max(hidden, rise * survey.kinked) * fractions(DRAWS)

    u = (centres - x)[:, free] / sizes
    lengths = np.linalg.norm(u, axis=1)
    near = lengths <= math.sqrt(d) / 2
    u, lengths = u * near[:, None], lengths * near
    rises = (slope.corrected(curvature, u) * u).sum(1) / 2
    heights = u @ slope.gradient + rises
    doubts = math.sqrt(slope.variance) * lengths + np.abs(rises) / 2
    drawn = heights + np.outer(z[2], doubts)

    along = (axes.vectors**2).T @ (errors[:-1] - errors[-1]) + errors[-1] * loose
    optima = np.tile(best, (DRAWS, 1))
    optima[:, free] += np.outer(z[1], sizes * np.sqrt(np.maximum(along, 0)) * (1 + DOUBT))
    optima[:, np.flatnonzero(free)[along > reach**2 / 8]] = np.nan
    return Outlook(
        likely=Draws(drawn, np.full(DRAWS, min(least, gap))),
        guarded=Draws(drawn, gaps),
        near=near,
        doubts=2 * doubts + np.abs(heights) + 1e-9 * rise,
        trusted=0.0,
        optima=optima,
        reach=reach * survey.spread,
        flat=gap > 2 * least,
        beyond=beyond,
        resolution=SHARPEST * rise / d,
        found=(findings.KINK,) * survey.kinked,
        profile=partial(sketched_profile, survey, slope, x),
    )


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
    return (curvatures * (places**2 + spreads) + unbent).mean(0) / 2, np.quantile(
        spreads, 0.8, axis=0
    )
