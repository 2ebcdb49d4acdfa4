"""Observations side by side, in no design."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._records.task import Limit

# A kept sample holds at most this many observations, and 256 times as many numbers.
MOST_KEPT = 4096


@attrs.frozen(eq=False)
class Extras:
    """What n observations hold besides the objective's values.

    Attributes:
        objective: That output's name.
        others: The other outputs, each of shape (n,), with NaN where one was left out.
        limited: Which of them have limits.
        weights: In (0, 1], if they differ in precision.
        used: The settings that were really used, shape (n, p), if any differ from those asked.
    """

    objective: str = "y"
    others: dict[str, Array] = attrs.Factory(dict)
    limited: tuple[str, ...] = ()
    weights: Array | None = None
    used: Array | None = None

    def __getitem__(self, rows: Any) -> Extras:
        weights, used = (None if each is None else each[rows] for each in (self.weights, self.used))
        others = {name: values[rows] for name, values in self.others.items()}
        return Extras(self.objective, others, self.limited, weights, used)


@attrs.frozen(eq=False)
class Sample:
    """`points` has shape (n, p), and `values` (n,)."""

    points: Array
    values: Array
    extras: Extras = Extras()

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> Sample:
        return Sample(self.points[rows], self.values[rows], self.extras[rows])

    @property
    def weights(self) -> Array:
        return np.ones(len(self)) if self.extras.weights is None else self.extras.weights

    def columns(self, sign: int, limits: Sequence[Limit]) -> Array:
        """The values to minimise, then the excesses over each limit; shape (1 + limits, n)."""
        excesses = (z.side * (self.extras.others[z.output] - z.bound) for z in limits)
        return np.array([sign * self.values, *excesses])

    def joined(self, other: Sample) -> Sample:
        """It keeps only the outputs that have limits."""
        both = [each for each in (self, other) if len(each)] or [other]
        limited = both[-1].extras.limited
        others = {
            key: np.concatenate([each.extras.others[key] for each in both]) for key in limited
        }
        weights = np.concatenate([each.weights for each in both])
        return Sample(
            np.concatenate([each.points for each in both]),
            np.concatenate([each.values for each in both]),
            Extras(both[-1].extras.objective, others, limited, weights),
        )

    def thinned(self) -> Sample:
        """Evenly, to bound the memory."""
        most = min(MOST_KEPT, 256 * MOST_KEPT // self.points.shape[1])
        if len(self) <= most:
            return self
        return self[np.sort(np.random.default_rng(0).choice(len(self), most, replace=False))]


@attrs.frozen(eq=False)
class Matches:
    """n observations of y(first) - y(second), with their weights. The points have shape (n, p)."""

    first: Array
    second: Array
    values: Array
    weights: Array

    def __getitem__(self, rows: Any) -> Matches:
        return Matches(self.first[rows], self.second[rows], self.values[rows], self.weights[rows])
