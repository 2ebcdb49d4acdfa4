from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from spsainfer._base.validation import Array
from spsainfer.projections._region import Region, explore

# Relative slack that separates rounding error from a point outside the set.
ROUNDING = 1e-12


class Projection(ABC):
    """A closed convex set, known through its nearest-point map.

    A subclass needs only `project`. The other methods have general, slower defaults.
    """

    #: True if `faces`, with any equalities, describes the whole set.
    polyhedral: ClassVar[bool] = False

    @abstractmethod
    def project(self, x: Array) -> Array:
        """The point of the set nearest to x. Shapes (p,) -> (p,); x is not changed."""

    @property
    def dimension(self) -> int | None:
        """p, or None if the set is defined for every p."""
        return None

    def contains(self, x: Array) -> bool:
        """Whether x, of shape (p,), is in the set, up to rounding."""
        return bool(np.abs(self.project(x) - x).max() <= ROUNDING * np.abs(x).max())

    def faces(self, p: int) -> tuple[Array, Array]:
        """Linear inequalities A x <= b that hold on the set: shapes (m, p) and (m,)."""
        return np.empty((0, p)), np.empty(0)

    def region(self, x0: Array) -> Region:
        """The geometry for placing probes, worked out once a run from a feasible x0."""
        return explore(self, x0)
