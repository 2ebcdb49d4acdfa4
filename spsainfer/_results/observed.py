"""A sample of a run's raw observations, for plots."""

from __future__ import annotations

from collections.abc import Iterable

import attrs
import numpy as np

from spsainfer._base.validation import Array

# The sample has at most so many observations, and about the second number of coordinates in all.
MOST_ROWS, MOST_NUMBERS, LEAST_ROWS = 400, 20_000, 40
GOLDEN = (5**0.5 - 1) / 2


@attrs.define(eq=False, on_setattr=attrs.setters.NO_OP)
class Reservoir:
    """Every observation at first, and later a sample that is even over the run.

    The nth observation replaces a kept one with the frequency size / n. Weyl sequences stand in for
    random numbers, so the run's generator is not disturbed.

    Attributes:
        rows: The number of each observation in the run, its value, its setting in the parts'
            coordinates, and the values of the outputs that have limits. The setting is two points
            where observations are differences.
        due: The number of the next observation to keep.
    """

    rows: list[tuple[int, float, Array, tuple[float, ...]]] = attrs.Factory(list)
    due: float = 1.0
    replaced: int = 0

    def add(self, number: int, value: float, setting: Array, limited: Iterable[str] = ()) -> None:
        """Keep an observation whose number is at least `due`, with the `limited` outputs."""
        size = min(max(MOST_NUMBERS // setting.size, LEAST_ROWS), MOST_ROWS)
        self.replaced += 1
        others = tuple(getattr(value, "others", {}).get(name, np.nan) for name in limited)
        phase, row = self.replaced**2 * GOLDEN % 1, (number, float(value), setting.copy(), others)
        if len(self.rows) < size:
            self.rows.append(row)
            self.due = number + 1
        else:
            self.rows[int(phase * size)] = row
            # The gaps vary, so that they cannot fall into step with a design's pattern.
            self.due = number + number / size * (0.5 + self.replaced * 2**0.5 % 1) - 0.5

    def columns(self) -> tuple[Array, Array, Array]:
        """Return the numbers, the values and the settings, in the order of time."""
        numbers, values, settings, _ = self._in_order()
        return numbers, values, settings

    def limited(self) -> Array:
        """Return the limited outputs in the order of time, with shape (rows, outputs).

        They are NaN in the rows that come from a file which lacks them.
        """
        return self._in_order()[-1]

    def _in_order(self) -> list[Array]:
        return list(map(np.array, zip(*sorted(self.rows, key=lambda row: row[0]), strict=True)))
