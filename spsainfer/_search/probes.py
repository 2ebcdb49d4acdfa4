"""Where a stage observes, and how often."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from spsainfer._base.validation import Array, Indices
from spsainfer._models.frame import Frame
from spsainfer._records import Design
from spsainfer._search import walls
from spsainfer.projections import Region

# A third of the pairs lie at half the radius: two radii tell cubic terms from linear ones.
INNER_RADIUS = 0.5
# A pair that a bound would make lopsided mixes up the model's terms, so it is shortened instead.
# But only to this share: on the bound itself, one-sided probes are all there is.
LEAST_MOVE = 0.5
# A stage is asked in rounds of at most this many rows, so that memory stays bounded.
MOST_ROWS = 4096
# The probes' share of a search's rows. The others, at the centre, show the curvature.
PROBE_SHARE = 0.85


def pair_count(d: int) -> int:
    """Two orthogonal frames of directions, and three in one or two dimensions."""
    return max(6, 2 * d)


def least_stage(d: int, crn: bool) -> int:
    """Enough rows for one frame of pairs, two more pairs, and a variance at the centre."""
    return (max(d, 3) + 2) * (3 if crn else 2) + 2


@cache
def _hartley(d: int) -> Array:
    """Entry (j, k) of the orthogonal Hartley matrix is this at j k mod d."""
    angles = 2 * np.pi * np.arange(d) / d
    table: Array = np.cos(angles) + np.sin(angles)
    return table


def directions(n: int, d: int, rng: np.random.Generator) -> Array:
    """n rows of mean square 1, orthogonal in sets of d, at a cost that is linear in d."""
    sets = [np.empty((0, d))]
    for first in range(0, n, d):
        rows, columns = rng.permutation(d)[: n - first], rng.permutation(d)
        sets.append(_hartley(d)[np.outer(rows, columns) % d] * np.sign(rng.random(d) - 0.5))
    return np.concatenate(sets)


def normal_directions(n: int, d: int, rng: np.random.Generator) -> Array:
    """The same with normal entries. Without their tails, the largest of many terms seems level."""
    z = rng.standard_normal((n, d))
    orthogonal: Array = np.linalg.qr(z if n > d else z.T)[0] * math.sqrt(max(n, d))
    return orthogonal if n > d else orthogonal.T


def probe_points(
    region: Region, frame: Frame, x: Array, wall_timers: Array, rng: np.random.Generator
) -> Array:
    """The centre, then m plus probes, then their m mirror images, all feasible."""
    d = region.freedom
    m = pair_count(d)
    turns = np.linalg.qr(rng.standard_normal((-(-m // d), d, d)))[0]
    u = turns.reshape(-1, d)[:m]
    moves = u @ frame.axes.T
    limit = np.maximum(walls.distance(region, x), LEAST_MOVE * np.abs(moves))
    limit = np.maximum(limit, region.spacing(x))
    limit = np.minimum(limit, walls.GREATEST_SHARE * walls.leeway(region, x, wall_timers))
    moves = np.clip(moves, -limit, limit)
    moves[m - m // 3 :] *= INNER_RADIUS
    points = region.project_all(np.concatenate([x[None], x + moves, x - moves]))
    if region.separable:
        return points
    # A slanting face can push a probe far along a narrow axis, out of the model's reach.
    lengths = np.linalg.norm((points - x) @ frame.inverse.T, axis=1, keepdims=True)
    return np.where(lengths > 1.01, region.project_all(x + (points - x) / lengths.clip(1)), points)


def with_far_points(
    points: Array, region: Region, ranges: Array, rng: np.random.Generator
) -> Array:
    """With the first two pairs drawn from all over the bounds, to find the edge of a plateau."""
    m, known = len(points) // 2, ranges >= region.upper - region.lower
    if not known.any():
        return points
    rows, far = [1, 2, m + 1, m + 2], np.tile(points[0], (4, 1))
    far[:, known] = rng.uniform(region.lower[known], region.upper[known], (4, known.sum()))
    points[rows] = region.project_all(far)
    return points


def rows_for(
    points: Array, size: int, probe_share: float, done: int, sharing: int, key: int
) -> Design:
    """A round of `size` rows, in a stage that has had `done` pairs.

    The centre's rows are spread evenly among the probes', so that a change of level within the
    round falls on all points alike. They come in twos, which shows whether a reading depends on
    the point before it. With common random numbers, `sharing` pairs have one seed together with
    one more row at the centre; without them it is 0.
    """
    m, width = len(points) // 2, 2 + (1 / sharing if sharing else 0)
    pairs = min(max(1, round(size * probe_share / 2)), int((size - 2 * (size > 5)) / width + 1e-9))
    pair = (done + np.arange(pairs)) % m
    if 2 < pairs < m and not done:
        pair[-1] = 0  # one repeat shows the noise away from the centre
    groups = -(-pairs // (sharing or 1))
    shared = np.arange(groups if sharing else 0)
    alone = np.arange(size - 2 * pairs - len(shared))
    probes = np.stack([1 + pair, 1 + m + pair], axis=1).ravel()
    order: Indices = np.concatenate([probes, 0 * shared, 0 * alone])
    streams = np.concatenate([np.arange(2 * pairs) // (2 * sharing or 2), shared, groups + alone])
    when = (streams + 0.5) / max(groups, 1)
    when[size - len(alone) :] = alone // 2 * 2 / max(len(alone), 1)
    mixed = np.argsort(when, kind="stable")
    return Design(points, memo=key, order=order[mixed], streams=streams[mixed])
