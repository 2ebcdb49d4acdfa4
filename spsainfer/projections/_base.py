from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from spsainfer._base.validation import Array
from spsainfer.projections._region import Region, explore

# Relative slack that separates rounding error from a point outside the set.
ROUNDING = 1e-12


class Projection(ABC):
    """A closed convex feasible set, which is defined by the projection onto it.

    A subclass needs only `project`. The other methods have general, slower defaults.
    """

    #: True if `faces`, with any equalities, describes the whole set.
    polyhedral: ClassVar[bool] = False

    @abstractmethod
    def project(self, x: Array) -> Array:
        """Return the point of the set nearest to x, without changing x. Both have shape (p,)."""

    @property
    def dimension(self) -> int | None:
        """The number of coordinates p, or None if the set is defined for every p."""
        return None

    def contains(self, x: Array) -> bool:
        """Return whether x, of shape (p,), is in the set, up to rounding."""
        return bool(np.abs(self.project(x) - x).max() <= ROUNDING * np.abs(x).max())

    def faces(self, p: int) -> tuple[Array, Array]:
        """Return A and b, of shapes (m, p) and (m,), such that A x <= b holds on the set."""
        return np.empty((0, p)), np.empty(0)

    def region(self, x0: Array) -> Region:
        """Return the geometry for placing probes. A run computes it once, from a feasible x0."""
        return explore(self, x0)
