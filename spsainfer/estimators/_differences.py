"""The finite-difference estimators of Lian, Hu, Wu and Zheng (arXiv:2501.07795).

The formulas also hold when x is a stack of replications, shape (r, p). Points then have
shape (m, r, p) and means (m, r).
"""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar, Literal

import attrs
import numpy as np
from numpy import add, empty, subtract  # Python cannot cache look-ups in NumPy's namespace

from spsainfer._base.validation import Array, count, is_one_of, is_real, show
from spsainfer._records import Context, Design, Estimate, Observations
from spsainfer._records.declarations import sound
from spsainfer.estimators._base import GradientEstimator


def _batch_size(value: Any) -> int:
    return count("batch_size", value)


@attrs.frozen(slots=False)
class Differences(GradientEstimator):
    """Probes x + offset * c_k * u along one random direction u."""

    batch_size: int = attrs.field(default=1, converter=_batch_size)
    directions: Literal["sphere", "rademacher"] = attrs.field(
        default="sphere", validator=is_one_of("sphere", "rademacher"), kw_only=True
    )
    probes: Literal["feasible", "anywhere"] = attrs.field(
        default="feasible", validator=is_one_of("feasible", "anywhere"), kw_only=True
    )

    bias_order: ClassVar[float]

    @abstractmethod
    def _pattern(self) -> tuple[tuple[float, ...], int | tuple[int, ...]]:
        """The probes' offsets in units of c_k, the largest first, and their repeats."""

    @abstractmethod
    def _combine(self, means: Any) -> tuple[Any, Any]:
        """c times the slope along u, and the value at x, from the probes' means."""

    @cached_property
    def _layout(self) -> tuple[Array, float, int | tuple[int, ...]]:
        offsets, repeats = self._pattern()
        return np.array(offsets, dtype=float)[:, None], abs(offsets[0]), repeats

    def _around(self, x: Array, v: Array, offsets: Array) -> Array:
        points = offsets * v
        points += x
        return points

    @sound
    def design(self, context: Context) -> Design:
        x, c, region = context.x, context.perturbation, context.region
        offsets, reach, repeats = self._layout
        stacked = x.ndim > 1
        size = x.shape if stacked else len(x)  # a generator is quicker with a number
        norm: Any
        if self.directions == "rademacher":
            u, norm = region.tangent(np.copysign(1.0, context.rng.random(size) - 0.5)), 1.0
            reach *= math.sqrt(x.shape[-1])
        else:
            u = region.tangent(context.rng.standard_normal(size))
            norm = np.sqrt((u * u).sum(-1, keepdims=True)) if stacked else math.sqrt(u.dot(u))
        if stacked:
            offsets = offsets[:, None]
        if c * reach < context.clearance or self.probes == "anywhere":
            # The norm goes into the scalars, which saves a pass over u.
            return Design(self._around(x, c / norm * u, offsets), repeats, (u, c * norm))
        u /= norm
        points, used, displaced = region.place(x, u, c, offsets)
        # Once the set limits c, a bias of order c^2 stops shrinking.
        limited = self.bias_order <= 2 and used is not c
        return Design(points, repeats, (u, used), displaced or limited)

    def estimate(self, context: Context, design: Design, observations: Observations) -> Estimate:
        u, divisor = design.memo
        if u.ndim == 1:
            rise, value = self._combine(observations.means.tolist())
        else:
            rise, value = self._combine(observations.means)
            rise = rise[:, None]
        return Estimate(rise / divisor * u, value)


@attrs.frozen(slots=False)
class TwoPoint(Differences):
    """Central differences: g = (y+ - y-) / (2c) u and value (y+ + y-) / 2.

    On the sphere the mean of g is the gradient divided by p, as in the paper. The value
    exceeds the mean at x by about c^2 tr(H) / 2p.

    Attributes:
        batch_size: tau, the observations at each of x + c u and x - c u.
        directions: "sphere" draws u uniformly on the unit sphere; "rademacher" draws
            Spall's independent +-1 entries.
        probes: "feasible" keeps every probe in the feasible set; "anywhere" does not.

    Raises:
        ValueError: If `batch_size` is below 1, or `directions` or `probes` is unknown.
    """

    bias_order: ClassVar[float] = 2

    def _pattern(self) -> tuple[tuple[float, ...], int]:
        return (1, -1), self.batch_size

    def _around(self, x: Array, v: Array, offsets: Array) -> Array:
        """The same points without broadcasting, which is slow at large p."""
        points = empty((2, *x.shape))
        add(x, v, points[0])
        subtract(x, v, points[1])
        return points

    def _combine(self, means: Any) -> tuple[Any, Any]:
        plus, minus = means
        return (plus - minus) / 2, (plus + minus) / 2


@attrs.frozen(slots=False)
class Forward(Differences):
    """Forward differences: g = (y+ - y0) / c u, and the value y0 observed at x itself.

    The arguments are those of `TwoPoint`.
    """

    bias_order: ClassVar[float] = math.inf

    def _pattern(self) -> tuple[tuple[float, ...], int]:
        return (1, 0), self.batch_size

    def _combine(self, means: Any) -> tuple[Any, Any]:
        plus, centre = means
        return plus - centre, centre


def _split(value: Any) -> tuple[int, int] | None:
    if value is None:
        return None
    if np.shape(value) != (2,):
        raise ValueError(f"split must be a pair (inner, outer), got {show(value)}")
    return count("split[0]", value[0]), count("split[1]", value[1])


@attrs.frozen(slots=False)
class FourPoint(Differences):
    """Probes at x +- c u and x +- h c u, combined so that a cubic gives no bias.

        g     = [h^3 (y+ - y-) - (yh+ - yh-)] / (2 h (h^2 - 1) c) u
        value = [h^2 (y+ + y-) - (yh+ + yh-)] / (2 (h^2 - 1))

    Attributes:
        batch_size: tau, the observations on each side of x. Every probe gets at least
            one, so 1 acts as 2.
        h: The ratio of the outer probes' distance to the inner ones', above 1.
        split: (tau1, tau2), the observations at an inner and at an outer probe, which
            sum to `batch_size`. By default their ratio is near h^2, for the least variance.
        directions, probes: As for `TwoPoint`.

    Raises:
        ValueError: If `h` is not above 1, or `split` does not sum to `batch_size`.
    """

    batch_size: int = attrs.field(default=10, converter=_batch_size)
    h: float = attrs.field(default=3.0, validator=is_real(1))
    split: tuple[int, int] | None = attrs.field(default=None, converter=_split, kw_only=True)

    bias_order: ClassVar[float] = 4

    def __attrs_post_init__(self) -> None:
        if self.split is not None and sum(self.split) != self.batch_size:
            raise ValueError(f"split {self.split} must sum to batch_size, {self.batch_size}")

    def _pattern(self) -> tuple[tuple[float, ...], tuple[int, ...]]:
        outer = max(1, round(self.batch_size / (self.h**2 + 1)))
        inner, outer = self.split or (max(1, self.batch_size - outer), outer)
        return (self.h, -self.h, 1, -1), (outer, outer, inner, inner)

    def _combine(self, means: Any) -> tuple[Any, Any]:
        far_plus, far_minus, plus, minus = means
        h = self.h
        rise = (h**3 * (plus - minus) - (far_plus - far_minus)) / (2 * h * (h * h - 1))
        return rise, (h * h * (plus + minus) - (far_plus + far_minus)) / (2 * (h * h - 1))
