"""Points as the user sees them: in their units, in the shape of x0, and by name."""

from __future__ import annotations

import math

import attrs

from spsainfer._base.validation import Array
from spsainfer._space.named import Space
from spsainfer.projections import Projection, Region


@attrs.frozen(eq=False)
class View:
    """The parts see flat coordinates, shape (..., p); `space` is None without names."""

    shape: tuple[int, ...]
    space: Space | None = None

    @property
    def names(self) -> tuple[str, ...]:
        if self.space is None:
            return tuple(f"x{i}" for i in range(math.prod(self.shape)))
        return tuple(self.space.parameters)

    def shown(self, points: Array) -> Array:
        """It may share memory with `points`."""
        if self.space is not None:
            return self.space.decode(points)
        return points if len(self.shape) == 1 else points.reshape(*points.shape[:-1], *self.shape)

    def named(self, shown: Array) -> dict[str, float]:
        if self.space is None:
            return dict(zip(self.names, shown.ravel().tolist(), strict=True))
        return self.space.named(shown)

    def region(self, projection: Projection, x0: Array) -> Region:
        return projection.region(x0) if self.space is None else self.space.region()
