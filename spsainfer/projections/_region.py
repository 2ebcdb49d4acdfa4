"""The geometry of a feasible set, as estimators need it to place probes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import numpy as np

from spsainfer._base.validation import Array

# `explore` looks this many times max(1, |x0|) away; a set that reaches half as far is unbounded.
HORIZON = 1e3
# A set thinner than this share of the horizon is flat in that direction.
FLAT = 1e-11
# Halvings when searching a segment for the boundary: enough to be negligible beside the probe.
BISECTIONS = 12
# Probes shrink to this share at most. Smaller ones would drown in noise; larger ones would be
# moved inward sooner, and then measure the gradient at another point than x.
LEAST_SHARE = 0.25


class FeasibleSet(Protocol):
    """What a region uses of its `Projection`."""

    polyhedral: ClassVar[bool]

    @property
    def dimension(self) -> int | None: ...

    def project(self, x: Array) -> Array: ...

    def contains(self, x: Array) -> bool: ...

    def faces(self, p: int) -> tuple[Array, Array]: ...


class Region:
    """Where probes can go. An estimator finds one as `context.region`.

    Attributes:
        projection: The feasible set.
        lower, upper: Its extent along each coordinate, shape (p,); may be infinite.
        radius: A probe pair of up to this half-length fits in every free direction.
        freedom: The number of directions in which x can move.
        separable: True for a box, in which each coordinate can be placed by itself.
    """

    separable: ClassVar[bool] = False

    def __init__(
        self,
        projection: FeasibleSet,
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

    def clearance(self, x: Array) -> float:
        """A distance from x within which every point can be observed; 0 if that is not cheap."""
        return 0.0

    def spacing(self, x: Array) -> Array:
        """The least move near x along each coordinate: 0 unless it is an integer parameter."""
        return np.zeros(len(x))

    def project_all(self, points: Array) -> Array:
        """Each row of `points`, shape (m, p), moved to where it can be observed."""
        return np.array([self.projection.project(point) for point in points])

    def place(self, x: Array, u: Array, c: float, offsets: Array) -> tuple[Array, Any, bool]:
        """Feasible probes m + offset * c * u, evenly placed about a centre m at or near x.

        Clipping one probe of a pair would bias the gradient. Instead c shrinks until the pattern
        fits around x, down to a quarter; after that the whole pattern moves inward. u and -u
        always fare alike.

        Args:
            x: A feasible point, shape (p,).
            u: A direction from `tangent`.
            c: The perturbation size wanted.
            offsets: Multiples of c, shape (m, 1), the largest in size first.

        Returns:
            The probes, shape (m, p); the c to divide by, which has shape (p,) if some
            parameters are integers; and whether m differs from x.
        """
        outward = abs(float(offsets[0, 0])) * u

        def fits(centre: Array, c: float) -> bool:
            contains = self.projection.contains
            return contains(centre + c * outward) and contains(centre - c * outward)

        centre = x
        if not fits(x, c):
            length = float(np.linalg.norm(outward))
            least = LEAST_SHARE * min(c, self.radius / length)
            if fits(x, least):
                c = _edge(lambda c: fits(x, c), least, c)
            else:
                # By convexity, a ball of radius share * self.radius fits that share of the way.
                c, inward = least, self._anchor - x
                share = _edge(lambda s: fits(x + s * inward, least), c * length / self.radius, 0.0)
                centre = x + share * inward
        return self.project_all(centre + offsets * (c * u)), c, centre is not x


def _edge(holds: Callable[[float], bool], inside: float, outside: float) -> float:
    """The value nearest `outside` for which `holds`, by bisection."""
    for _ in range(BISECTIONS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if holds(middle) else (inside, middle)
    return inside


def explore(projection: FeasibleSet, x0: Array) -> Region:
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


def _reach(projection: FeasibleSet, centre: Array, direction: Array, far: float) -> float:
    """How far the set extends both ways from `centre`, to within a fifth."""
    reach = far
    while reach > FLAT * far and not (
        projection.contains(centre + reach * direction)
        and projection.contains(centre - reach * direction)
    ):
        reach *= 0.8
    return reach
