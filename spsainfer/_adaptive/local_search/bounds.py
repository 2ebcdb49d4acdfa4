"""The fraction-to-the-boundary rule, which keeps probes away from bounds where the mean blows up.

A rate or a size often has a bound only because the simulator blows up there, like 1 / x. One probe
at such a bound outweighs all the others, and shrinking the whole trust region for its sake stalls
the run. Each coordinate has a timer: the iterations for which the rule still applies to it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from spsainfer._adaptive.data.stack import Stack
from spsainfer._adaptive.numerics import TINY
from spsainfer._adaptive.surrogates.polynomial.rows import Rows
from spsainfer._base.validation import Array
from spsainfer.projections import Region

HIT_ITERATIONS = 40
# Tuned: a lone bound is suspect for so many iterations. Not for ever: the optimum may lie on it.
SUSPECT_ITERATIONS = 15
# Tuned: probes then move the coordinate by this share of its distance to the bound, in root mean
# square, and no probe or step goes more than the second share of the way.
TYPICAL_FRACTION, GREATEST_FRACTION = 0.4, 0.7
OUTLYING = 6.0


def distance(region: Region, x: Array) -> Array:
    """Return the distance from x to the nearer bound of each coordinate."""
    return np.minimum(x - region.lower, region.upper - x)


def one_sided(region: Region) -> Any:
    """Return which coordinates have just one bound. Those are usually rates or sizes."""
    return np.isfinite(region.lower) != np.isfinite(region.upper)


def first_timers(region: Region, x: Array) -> Array:
    return np.where(one_sided(region) & (distance(region, x) > 0), float(SUSPECT_ITERATIONS), 0.0)


def after_hit(region: Region, x: Array, timers: Array, coordinates: Any) -> Array:
    return np.where(coordinates, HIT_ITERATIONS, np.maximum(timers, first_timers(region, x)))


def suspect_distance(region: Region, x: Array, timers: Array) -> Array:
    """Return each coordinate's distance to a suspect bound, or infinity if it has none."""
    room = distance(region, x)
    return np.where((timers > 0) & (room > 0) & (region.spacing(x) == 0), room, np.inf)


def regained(region: Region, x: Array, timers: Array, radii: Array, ranges: Array) -> Array:
    """Return factors that widen the trust region along bounds that have proved harmless.

    The region shrank along such a coordinate while x approached its bound. It regains the share of
    its range that the other coordinates have.
    """
    beside = distance(region, x) < 2 * radii / np.sqrt(region.freedom)
    beside &= one_sided(region) & (timers == 0)
    if not beside.any():
        return np.ones(len(x))
    shares = radii / ranges
    lacking = np.quantile(shares[shares > 0], 0.75) / np.maximum(shares, TINY)
    return np.where(beside, np.maximum(lacking, 1), 1.0)


def hits(region: Region, stack: Stack, rows: Rows) -> tuple[Any, Any]:
    points, m = stack.points[-1], rows.pairs
    seen, rises = rows.kernel[-1, m:-1] > 0, rows.y[-1, m:-1]
    room = distance(region, points[0])
    left = distance(region, points[1:])
    moves = np.abs(points[1 : m + 1] - points[m + 1 :]) / 2
    close = (np.minimum(left[:m], left[m:]) < 0.99 * (1 - GREATEST_FRACTION) * room) & (
        room > moves / 3
    )
    if rows.numbers[-1] != stack.numbers[-1] or seen.sum() < 5 or not close.any():
        return np.zeros(m, dtype=bool), np.zeros(len(room), dtype=bool)
    middle = np.median(rises[seen])
    spread = np.maximum(
        1.5 * np.median(np.abs(rises[seen] - middle)), np.sqrt(rows.variances[-1, m:-1])
    )
    hit = seen & close.any(1) & (rises - middle > OUTLYING * np.maximum(spread, abs(middle) / 2))
    return hit, close[hit].any(0)
