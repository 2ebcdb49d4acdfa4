"""The probes of the polynomial search: mirrored pairs on two ellipsoids."""

from __future__ import annotations

import numpy as np

from spsainfer._adaptive.local_search import bounds
from spsainfer._adaptive.local_search.design import INNER_RADIUS
from spsainfer._adaptive.numerics.ellipsoid import Ellipsoid
from spsainfer._base.validation import Array
from spsainfer.projections import Region

# Tuned: a pair that a bound would make lopsided confounds the model's terms, so it is shortened
# instead, but only to this share. On the bound itself, one-sided probes are all there is.
SHORTEST_SHARE = 0.5


def probe_points(
    region: Region, trust_region: Ellipsoid, x: Array, suspect: Array, rng: np.random.Generator
) -> Array:
    """Return the centre x, then m probes, then their m mirror images, all feasible.

    The directions are two random orthonormal bases, or more to make six pairs. A third of the pairs
    lie at the inner radius. `suspect` is each coordinate's distance to a suspect bound.
    """
    d = region.freedom
    m = max(6, 2 * d)
    bases = np.linalg.qr(rng.standard_normal((-(-m // d), d, d)))[0]
    moves = bases.reshape(-1, d)[:m] @ trust_region.axes.T
    longest = np.maximum(bounds.distance(region, x), SHORTEST_SHARE * np.abs(moves))
    longest = np.minimum(np.maximum(longest, region.spacing(x)), bounds.GREATEST_FRACTION * suspect)
    moves = np.clip(moves, -longest, longest)
    moves[m - m // 3 :] *= INNER_RADIUS
    points = region.project_all(np.concatenate([x[None], x + moves, x - moves]))
    if region.separable:
        return points
    # A slanting face can push a probe far along a narrow axis, out of the trust region.
    lengths = np.linalg.norm((points - x) @ trust_region.inverse.T, axis=1, keepdims=True)
    return np.where(lengths > 1.01, region.project_all(x + (points - x) / lengths.clip(1)), points)


def with_random_points(
    points: Array, region: Region, ranges: Array, rng: np.random.Generator
) -> Array:
    """Return the points with two pairs drawn from all over the bounds, to leave a plateau."""
    m, bounded = len(points) // 2, ranges >= region.upper - region.lower
    if not bounded.any():
        return points
    rows = [1, 2, m + 1, m + 2]
    far = np.tile(points[0], (len(rows), 1))
    far[:, bounded] = rng.uniform(
        region.lower[bounded], region.upper[bounded], far[:, bounded].shape
    )
    points[rows] = region.project_all(far)
    return points
