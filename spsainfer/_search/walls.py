"""Keeps probes away from bounds at which the mean shoots up.

A rate or a size often has a bound only because the simulator blows up there, like 1/x. One probe
at such a wall outweighs all the others, and narrowing every direction for its sake stalls the run.
Each coordinate has a timer: the stages for which its bounds still count as walls.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.contrasts import Contrasts
from spsainfer._models.stages import Stages
from spsainfer._search.radius import GROW_FAST
from spsainfer.projections import Region

# A bound counts as a wall for this many stages after it was hit, and for fewer on mere
# suspicion. Not for ever: the optimum may yet lie on it.
WALL_STAGES = 40
SUSPICIOUS_STAGES = 15
# Then probes move that coordinate by this share of its distance to the wall, in root mean
# square, and no probe or step goes more than the second share of the way.
TYPICAL_SHARE = 0.4
GREATEST_SHARE = 0.7
# A pair has hit a wall if its rise is this many robust deviations above the stage's others.
OUTLYING = 6.0


def distance(region: Region, x: Array) -> Array:
    """From x to the nearer bound of each coordinate."""
    return np.minimum(x - region.lower, region.upper - x)


def one_sided(region: Region) -> Any:
    """A coordinate with just one bound is usually a rate or a size."""
    return np.isfinite(region.lower) != np.isfinite(region.upper)


def first_timers(region: Region, x: Array) -> Array:
    return np.where(one_sided(region) & (distance(region, x) > 0), float(SUSPICIOUS_STAGES), 0.0)


def after_hit(region: Region, x: Array, timers: Array, coordinates: Any) -> Array:
    """One wall makes the other one-sided bounds suspect again."""
    return np.where(coordinates, WALL_STAGES, np.maximum(timers, first_timers(region, x)))


def leeway(region: Region, x: Array, timers: Array) -> Array:
    """Each coordinate's distance to a wall, or infinity if it has none."""
    room = distance(region, x)
    return np.where((timers > 0) & (room > 0) & (region.spacing(x) == 0), room, np.inf)


def relief(region: Region, x: Array, timers: Array, radii: Array, ranges: Array) -> Array:
    """Factors for the radii. A suspect bound that the probes lean on has proved to be no wall.

    Its coordinate was narrowed on the way there, and regains the others' share of its range.
    """
    leaning = distance(region, x) < 2 * radii / np.sqrt(region.freedom)
    leaning &= one_sided(region) & (timers == 0)
    if not leaning.any():
        return np.ones(len(x))
    shares = radii / ranges
    lacking = np.quantile(shares[shares > 0], 0.75) / np.maximum(shares, 1e-300)
    return np.where(leaning, lacking.clip(1, GROW_FAST), 1.0)


def hits(region: Region, stages: Stages, rows: Contrasts) -> tuple[Any, Any]:
    """Which of the newest stage's pairs hit a wall, and which coordinates they did it in."""
    points, m = stages.points[-1], rows.y.shape[1] // 2
    seen, rises = rows.fade[-1, m:-1] > 0, rows.y[-1, m:-1]
    room = distance(region, points[0])
    left = distance(region, points[1:])
    moves = np.abs(points[1 : m + 1] - points[m + 1 :]) / 2
    # From a centre on the bound or nearly so, half of all probes touch it, and prove nothing.
    close = (np.minimum(left[:m], left[m:]) < 0.99 * (1 - GREATEST_SHARE) * room) & (
        room > moves / 3
    )
    if rows.keys[-1] != stages.keys[-1] or seen.sum() < 5 or not close.any():
        return np.zeros(m, dtype=bool), np.zeros(len(room), dtype=bool)
    middle = np.median(rises[seen])
    spread = np.maximum(
        1.5 * np.median(np.abs(rises[seen] - middle)), np.sqrt(rows.noise[-1, m:-1])
    )
    hit = seen & close.any(1) & (rises - middle > OUTLYING * np.maximum(spread, abs(middle) / 2))
    return hit, close[hit].any(0)
