"""The geometry of a feasible set, as estimators need it to place probes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from spsainfer._checks import Array

if TYPE_CHECKING:
    from spsainfer.projections._base import Projection

# `explore` looks this many times max(1, |x0|) away; a set that reaches half as far is unbounded.
HORIZON = 1e3
# A set thinner than this share of the horizon is flat in that direction.
FLAT = 1e-11
# Halvings when searching a segment for the boundary: enough to be negligible beside the probe.
BISECTIONS = 16


class Region:
    """Where probes can go. An estimator finds one as `context.region`.

    Attributes:
        projection: The feasible set.
        lower, upper: Its extent along each coordinate, shape (p,); may be infinite.
        radius: A probe pair of up to this half-length fits in every free direction.
        freedom: The number of directions in which x can move.
    """

    def __init__(
        self,
        projection: Projection,
        lower: Array,
        upper: Array,
        anchor: Array,
        radius: float,
        normals: Array,
    ) -> None:
        self.projection = projection
        self.lower, self.upper = lower, upper
        self.radius = radius
        self.freedom = len(lower) - len(normals)
        self._anchor = anchor  # the centre of a ball of that radius inside the set
        self._normals = normals  # orthonormal rows along which the set has no extent

    def tangent(self, v: Array) -> Array:
        """The part of v, shape (..., p), along which x is free to move."""
        return v - (v @ self._normals.T) @ self._normals if len(self._normals) else v

    def spacing(self, x: Array) -> Array:
        """The least move near x along each coordinate: 0 unless it is an integer parameter."""
        return np.zeros(len(x))

    def project_all(self, points: Array) -> Array:
        """Each row of `points`, shape (m, p), moved to where it can be observed."""
        return np.array([self.projection.project(point) for point in points])

    def _longest(self, u: Array) -> float:
        """The largest c that `place` allows for directions of u's kind."""
        norm = float(np.sqrt(u @ u))
        # Directions of signs, cut down to the free directions, differ in length. Bound them
        # all, so that c does not depend on which was drawn.
        return self.radius / (1.0 if norm <= 1 + 1e-9 else float(np.sqrt(len(u))))

    def place(self, x: Array, u: Array, c: float, offsets: Array) -> tuple[Array, Any, bool]:
        """Feasible probes m + offset * c * u, evenly placed about a centre m near x.

        Clipping one probe of a pair would bias the gradient. Instead the whole pattern moves
        inward, by the same amount for u and -u, and c shrinks if the set is too thin.

        Args:
            x: A feasible point, shape (p,).
            u: A direction from `tangent`: a unit vector, or one made of signs.
            c: The perturbation size wanted.
            offsets: Multiples of c, shape (m, 1), the largest in size first.

        Returns:
            The probes, shape (m, p); the c to divide by, which has shape (p,) if some
            parameters are integers; and whether m differs from x.
        """
        reach = abs(float(offsets[0, 0]))
        c = min(c, self._longest(u) / reach)
        share = self._retreat(x, reach * c * u)
        centre = x + share * (self._anchor - x)
        return self.project_all(centre + offsets * (c * u)), c, share > 0

    def _retreat(self, x: Array, v: Array) -> float:
        """The least share of the way from x to the anchor at which both ends of +-v fit."""

        def fits(share: float) -> bool:
            centre = x + share * (self._anchor - x)
            return self.projection.contains(centre + v) and self.projection.contains(centre - v)

        if fits(0.0):
            return 0.0
        # By convexity, a ball of radius share * self.radius fits at that share.
        low, high = 0.0, min(1.0, float(np.linalg.norm(v)) / self.radius)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            low, high = (low, middle) if fits(middle) else (middle, high)
        return high


def explore(projection: Projection, x0: Array) -> Region:
    """Find the geometry of any convex set from projections of distant points."""
    p = len(x0)
    far = HORIZON * max(1.0, float(np.abs(x0).max()))
    unexplored, normals, found = np.eye(p), [], [x0]
    while len(unexplored):
        direction = unexplored[0]
        ends = [projection.project(x0 + sign * far * direction) for sign in (1, -1)]
        chord = unexplored @ (ends[0] - ends[1])
        if chord[0] > FLAT * far:
            found += ends
        else:
            normals.append(direction)
            chord = np.eye(len(unexplored))[0]
        unexplored = np.linalg.svd(chord[None])[2][1:] @ unexplored
    anchor = np.mean(found, axis=0)
    lower, upper = (
        np.array([projection.project(x0 + sign * far * axis) @ axis for axis in np.eye(p)])
        for sign in (-1, 1)
    )
    flat = np.reshape(normals, (-1, p))
    free = np.linalg.svd(flat)[2][len(flat) :] if len(flat) else np.eye(p)
    # The set holds the cross-polytope of these reaches, and so the ball inside that.
    reaches = np.array([_reach(projection, anchor, direction, far) for direction in free])
    radius = float((reaches**-2.0).sum() ** -0.5) if len(free) else 0.0
    lower[x0 - lower > far / 2], upper[upper - x0 > far / 2] = -np.inf, np.inf
    return Region(projection, lower, upper, anchor, radius, flat)


def _reach(projection: Projection, centre: Array, direction: Array, far: float) -> float:
    """How far the set extends both ways from `centre`, to within a fifth."""
    reach = far
    while reach > FLAT * far and not (
        projection.contains(centre + reach * direction)
        and projection.contains(centre - reach * direction)
    ):
        reach *= 0.8
    return reach
