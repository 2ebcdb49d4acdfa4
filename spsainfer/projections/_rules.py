"""Conditional parameters and forbidden combinations, in the optimizer's coordinates."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array

# A point matches a pattern if each listed coordinate is active and has one of the listed values.
Pattern = tuple[tuple[int, tuple[float, ...]], ...]


@attrs.frozen(eq=False)
class Rules:
    """Which parameters are active at a point, and whether the point is allowed.

    All methods take one point, shape (p,), or a stack of them, shape (n, p).

    Attributes:
        conditions: The pattern under which each conditional coordinate is active. A coordinate
            comes after those on which it depends.
        forbidden: No point may match one of these patterns.
        levels: All the values of each coordinate that a pattern lists, in the same order.
        placeholders: The value that each coordinate has while it is inactive.
    """

    conditions: dict[int, Pattern]
    forbidden: tuple[Pattern, ...]
    levels: dict[int, Array]
    placeholders: Array

    def active(self, points: Array) -> Any:
        """Return a mask of the active coordinates, in the shape of `points`."""
        active = np.ones(points.shape, dtype=bool)
        for i, pattern in self.conditions.items():
            active[..., i] = _matches(pattern, points, active)
        return active

    def allowed(self, points: Array) -> Any:
        """Return whether each point matches no forbidden pattern."""
        active, allowed = self.active(points), np.ones(points.shape[:-1], dtype=bool)
        for pattern in self.forbidden:
            allowed &= ~_matches(pattern, points, active)
        return allowed

    def canonical(self, points: Array) -> Array:
        """Return the points with placeholders, so that equal settings are equal arrays."""
        return np.where(self.active(points), points, self.placeholders)

    def allowed_near(self, x: Array, fixed: Any) -> Iterator[Array]:
        """Yield the allowed points that differ from x only in listed coordinates not `fixed`.

        It is a depth-first search that tries the values nearest to those of x first.
        """
        order = list(self.levels)

        def completions(point: Array, depth: int) -> Iterator[Array]:
            decided = (z for z in self.forbidden if {i for i, _ in z} <= set(order[:depth]))
            active = self.active(point)
            if any(_matches(pattern, point, active) for pattern in decided):
                return
            if depth == len(order):
                yield self.canonical(point)
                return
            i = order[depth]
            values = x[[i]] if fixed[i] or not active[i] else self.levels[i]
            for value in values[np.abs(values - x[i]).argsort(kind="stable")]:
                yield from completions(np.where(np.arange(len(x)) == i, value, point), depth + 1)

        return completions(x, 0)


def _matches(pattern: Pattern, points: Array, active: Any) -> Any:
    found = np.ones(points.shape[:-1], dtype=bool)
    for i, values in pattern:
        found &= active[..., i] & np.isclose(points[..., i, None], values, 1e-13, 0).any(-1)
    return found
