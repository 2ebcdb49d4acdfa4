"""Named parameters, and the coordinates in which the parts see them."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array, show
from spsainfer._space.parameters import Integer, Real
from spsainfer.projections import Box, Region
from spsainfer.projections._base import ROUNDING
from spsainfer.projections._box import BoxRegion


def _parameter(name: object, given: Any) -> Real:
    if not isinstance(name, str) or not name:
        raise TypeError(f"parameter names must be non-empty text, got {show(name)}")
    try:
        if isinstance(given, Real):
            return given
        return Real(*given) if isinstance(given, tuple | list) else Real(start=given)
    except (TypeError, ValueError) as error:
        raise type(error)(f"parameter {name!r}: {error}") from None


def _parameters(given: Mapping[str, Any]) -> dict[str, Real]:
    if not given:
        raise ValueError("x0 must name at least one parameter, got {}")
    return {name: _parameter(name, value) for name, value in given.items()}


@attrs.frozen(slots=False, eq=False)
class Space:
    """Converts between the user's values and the optimizer's coordinates."""

    parameters: dict[str, Real] = attrs.field(converter=_parameters)

    @cached_property
    def log(self) -> Any:
        return np.array([p.log for p in self.parameters.values()])

    @cached_property
    def whole(self) -> Any:
        return np.array([isinstance(p, Integer) for p in self.parameters.values()])

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        every = self.parameters.values()
        floors = np.where(self.log, 1.0 * self.whole, -np.inf)
        low = [floor if p.low is None else p.low for p, floor in zip(every, floors, strict=True)]
        high = [np.inf if p.high is None else p.high for p in every]
        return np.array(low, dtype=float), np.array(high, dtype=float)

    def encode(self, values: Array) -> Array:
        x = np.array(values, dtype=float)
        with np.errstate(divide="ignore"):
            x[..., self.log] = np.log(x[..., self.log])
        return x

    def unscale(self, x: Array) -> Array:
        """The user's units, without rounding."""
        values = np.array(x, dtype=float)
        values[..., self.log] = np.exp(values[..., self.log])
        within: Array = np.minimum(np.maximum(values, self.limits[0]), self.limits[1])
        return within

    def decode(self, x: Array) -> Array:
        values = self.unscale(x)
        return np.where(self.whole, np.floor(values + 0.5), values)

    def named(self, values: Array) -> dict[str, float]:
        """Decoded values as keywords, with integer parameters as `int`."""
        rows = zip(self.parameters, values.tolist(), self.whole, strict=True)
        return {name: int(value) if whole else value for name, value, whole in rows}

    def box(self) -> Box:
        return Box(*map(self.encode, self.limits))

    def start(self) -> Array:
        given = np.array([p.start for p in self.parameters.values()], dtype=float)
        x, box = self.encode(given), self.box()
        missing = np.isnan(given)
        x[missing] = (box.lower[missing] + box.upper[missing]) / 2
        return self.region().project_all(x)

    def region(self) -> Region:
        return LatticeRegion(self) if self.whole.any() else self.box().region(self.limits[0])


class LatticeRegion(BoxRegion):
    """A box in which some coordinates can be observed only at whole numbers."""

    def __init__(self, space: Space) -> None:
        box = space.box()
        super().__init__(box, box.lower, box.upper)
        self._space = space

    def clearance(self, x: Array) -> float:
        return 0.0

    def spacing(self, x: Array) -> Array:
        space = self._space
        below = np.maximum(space.decode(x) - 1, 1)
        gaps: Array = np.where(space.log, np.log1p(1 / below), 1.0) * (space.whole & self._free)
        return gaps

    def project_all(self, points: Array) -> Array:
        space, points = self._space, super().project_all(points)
        return np.where(space.whole, space.encode(space.decode(points)), points)

    def place(self, x: Array, u: Array, c: float, offsets: Array) -> tuple[Array, Any, bool]:
        """Integer coordinates that u moves get at least what makes their probes differ."""
        moved = np.abs(u) > ROUNDING * np.abs(u).max()
        reach, spacing = abs(offsets.item(0)), self.spacing(x) * moved
        least = spacing / np.diff(np.sort(offsets[:, 0])).min()
        size = np.maximum(min(c, self.radius / reach) * np.abs(u), least)
        size = np.minimum(size, (self.upper - self.lower) / abs(np.ptp(offsets)))
        v = np.copysign(size, u)
        ends = offsets * v
        centre = np.minimum(np.maximum(x, self.lower - ends.min(0)), self.upper - ends.max(0))
        points = self.project_all(centre + ends)
        real = np.abs(points[0] - points[1]) / abs(offsets.item(0) - offsets.item(1))
        sizes = np.divide(real, np.abs(u), out=np.full(len(u), np.inf), where=real * u != 0)
        at_centre = not (offsets.item(1) and spacing.any()) and (centre == x).all()
        return points, sizes, not at_centre
