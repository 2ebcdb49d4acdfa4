"""Minimises a quadratic model over the feasible set.

A Newton step followed by a projection has the wrong fixed point on a bound, so the constraints
enter the minimisation. Any convex set will do: its projection supplies cutting planes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from spsainfer._base.least_distance import shortest
from spsainfer._base.validation import Array
from spsainfer.projections import Region

# Planes are added until the answer is outside the set by less than this, in units of u.
TOLERANCE = 1e-6
MOST_CUTS = 25
MOST_DAMPINGS = 12
# Curvatures stay above this share of the slope, which keeps the problem well posed.
FLATTEST = 1e-6


def confined(slopes: Array, curvatures: Array, quartic: Array | float) -> Array:
    """Curvatures that give a quadratic the minimiser that it has with quartic * |v|^4 added.

    Where the curvature at the centre is weak or uncertain, the rise farther out still says that
    the optimum is near. Shapes (..., d), (..., d), (...) -> (..., d).
    """
    pull = 4 * np.maximum(quartic, 0)[..., None]
    low, high = np.zeros_like(pull), np.ones_like(pull)
    for _ in range(8):  # bisect for |v|, which is trusted up to 1
        middle = (low + high) / 2
        stiff = np.maximum(curvatures + pull * middle**2, np.abs(slopes) / 2 + 1e-300)
        beyond = (((slopes / stiff) ** 2).sum(-1, keepdims=True) > middle**2) | (
            (curvatures + pull * middle**2).min(-1, keepdims=True) <= 0
        )
        low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
    stiffened: Array = curvatures + pull * high**2
    return stiffened


class Solver:
    """Works in coordinates v, with x = centre + axes @ v, in which the Hessian is diagonal."""

    def __init__(self, region: Region, centre: Array, axes: Array, inverse: Array) -> None:
        self._region, self._centre, self.axes, self._inverse = region, centre, axes, inverse
        self._a, self._b = np.empty((0, axes.shape[1])), np.empty(0)
        self._add(*region.projection.faces(len(centre)))
        self._faces = len(self._b)

    def _add(self, a: Array, b: Array) -> None:
        rows = a @ self.axes
        lengths = np.sqrt((rows * rows).sum(1))
        moves = lengths > 1e-12 * (np.abs(a) @ np.abs(self.axes)).sum(1)
        room = np.maximum(b - a @ self._centre, 0)
        self._a = np.concatenate([self._a, rows[moves] / lengths[moves, None]])
        self._b = np.concatenate([self._b, room[moves] / lengths[moves]])

    def confine(self, limits: Array) -> None:
        """From now on, move no coordinate by more than its limit."""
        if not np.isfinite(limits).any():
            return
        rows = np.eye(len(limits))[np.isfinite(limits)]
        for a in rows, -rows:
            self._add(a, a @ self._centre + limits[np.isfinite(limits)])
        self._faces = len(self._b)

    def point(self, v: Array) -> Array:
        return self._centre + v @ self.axes.T

    @property
    def faces(self) -> tuple[Array, Array]:
        """a v <= b, with rows of unit length."""
        return self._a, self._b

    def cut(self, v: Array) -> Array | None:
        """v on the feasible set; or None if it is clearly outside, and a plane now excludes it."""
        if (projection := self._region.projection).polyhedral:
            return v
        nearest = projection.project(x := self.point(v))
        self._inside: Array = self._inverse @ (nearest - self._centre)
        if np.abs(self._inside - v).max() <= TOLERANCE:
            return self._inside
        self._add((x - nearest)[None], np.array([(x - nearest) @ nearest]))
        if len(self._b) > self._faces + 4 * MOST_CUTS:
            self._a = np.delete(self._a, self._faces, 0)
            self._b = np.delete(self._b, self._faces, 0)
        return None

    def minimise_each(self, slopes: Array, curvatures: Array) -> Array:
        """`minimise` for each row. Most rows meet one face or none, which has a closed form."""
        v = -slopes / curvatures
        if len(self._b):
            give = (self._a**2) @ (1 / curvatures.T)
            over = np.maximum(self._a @ v.T - self._b[:, None], 0)
            face, row = (over / np.sqrt(give)).argmax(0), np.arange(len(v))
            v -= (over[face, row] / give[face, row])[:, None] * self._a[face] / curvatures
        solved: Any = (v @ self._a.T <= self._b + TOLERANCE**2).all(1)
        if not self._region.projection.polyhedral:
            contains = self._region.projection.contains
            solved[solved] = [contains(x) for x in self.point(v[solved])]
        for i in np.flatnonzero(~solved):
            v[i] = self.minimise(slopes[i], curvatures[i])
        return v

    def minimise(self, slopes: Array, curvatures: Array) -> Array:
        """argmin of slopes . v + curvatures . v^2 / 2 over the feasible set."""
        curvatures = np.maximum(curvatures, FLATTEST * np.abs(slopes).max() + 1e-300)
        free, root = -slopes / curvatures, np.sqrt(curvatures / curvatures.max())
        for _ in range(MOST_CUTS):
            room = self._b - self._a @ free
            move = shortest(self._a / root, room) if (room < 0).any() else 0 * free
            if (found := self.cut(0 * free if move is None else free + move / root)) is not None:
                return found
        inside: Array = self._inside
        # The planes have not closed in yet: go toward the last feasible point while that helps.
        share = -float(slopes @ inside) / (float(curvatures @ inside**2) + 1e-300)
        partway: Array = inside * min(max(share, 0.0), 1.0)
        return partway

    def step(self, slopes: Array, curvatures: Array) -> Array:
        """The same within |v| <= 1, where the model has data."""
        for _ in range(MOST_DAMPINGS):
            v = self.minimise(slopes, curvatures)
            length = float(np.sqrt(v @ v))
            if length <= 1.1:
                break
            pull = (curvatures @ v**2 - slopes @ v) / 2
            curvatures = curvatures + (length - 1) * pull / length**2
        return v / max(length, 1.0)

    def active(self, v: Array) -> Array:
        """The normals of the faces on which v lies."""
        normals: Array = self._a[self._b - self._a @ v <= 10 * TOLERANCE]
        return normals

    def free_directions(self, v: Array, *normals: Array) -> Array:
        """An orthonormal basis, as columns, of the moves from v that no constraint stops."""
        active = np.vstack([self.active(v), *normals])
        if not len(active):
            return np.eye(len(v))
        _, sizes, directions = np.linalg.svd(active)
        free: Array = directions[(sizes > 0.1).sum() :].T
        return free
