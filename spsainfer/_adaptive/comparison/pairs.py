"""The differences within matched pairs, which observe the baseline and the x of their time."""

from __future__ import annotations

import math
from collections.abc import Mapping

import attrs
import numpy as np

from spsainfer._adaptive.data.moments import combined
from spsainfer._base.validation import Array

# So many of the latest groups of pairs are kept.
MOST_POINTS = 64
# This names the objective among the outputs, whose own names are never empty.
OBJECTIVE = ""
PLAIN, SPLIT, REVERSED = "plain", "split", "reversed"


@attrs.frozen(eq=False)
class PairsAt:
    """The pairs at one point.

    Attributes:
        moments: Those of the value there less the value at the baseline, for each output.
        time: The number of observations that the run had when the first pair was complete.
        stratum: `SPLIT` for pairs whose two rows fell into different rounds, `REVERSED` for
            differences that had the baseline first, and otherwise `PLAIN`.
    """

    point: Array
    moments: Mapping[str, Array]
    time: int
    stratum: str = PLAIN


@attrs.frozen(eq=False)
class Pairs:
    """The pairs at each point, oldest first, and the least and the most of each output's values."""

    at: tuple[PairsAt, ...] = ()
    extremes: Mapping[str, tuple[float, float]] = attrs.Factory(dict)

    def seeing(self, values: Mapping[str, float]) -> Pairs:
        """Return it after any observation of these outputs."""
        beyond = {
            name: (min(y, ends[0]), max(y, ends[1]))
            for name, y in values.items()
            if y == y
            and not (ends := self.extremes.get(name, (math.inf, -math.inf)))[0] <= y <= ends[1]
        }
        return Pairs(self.at, {**self.extremes, **beyond}) if beyond else self

    def adding(
        self,
        point: Array,
        changes: Mapping[str, float],
        weight: float,
        time: int,
        stratum: str = PLAIN,
    ) -> Pairs:
        """Return it with one more pair at this point."""
        same = (
            i
            for i in reversed(range(len(self.at)))
            if self.at[i].stratum == stratum and (self.at[i].point == point).all()
        )
        i = next(same, len(self.at))
        before = self.at[i] if self.at[i:] else PairsAt(point, {}, time, stratum)
        moments = dict(before.moments)
        for name, change in changes.items():
            if change == change:
                new = np.array([weight, change, 0, 0, 0])
                moments[name] = combined(moments[name], new) if name in moments else new
        at = *self.at[:i], attrs.evolve(before, moments=moments), *self.at[i + 1 :]
        return Pairs(at[-MOST_POINTS:], self.extremes)
