"""The kinds of named parameter."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Set
from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import is_one_of, is_real, show

# A value this near the grid, in steps, is off by rounding only.
ON_GRID = 1e-7

_number = attrs.validators.optional(is_real())
_flag = is_one_of(False, True)


@attrs.frozen
class Real:
    """A continuous parameter.

    Attributes:
        low, high: Its bounds; None leaves a side open.
        start: Its first value. With both bounds it defaults to their middle.
        log: Search its logarithm, for a positive parameter that spans orders of magnitude.
        step: Ask only for multiples of this from `low`, or from `start` if there is no `low`.
        periodic: `high` is the same as `low`, as for an angle, so the search can pass them.

    Raises:
        ValueError: If the bounds cross, or `high` or `start` is no whole number of steps away.
    """

    low: float | None = attrs.field(default=None, validator=_number)
    high: float | None = attrs.field(default=None, validator=_number)
    start: float | None = attrs.field(default=None, validator=_number, kw_only=True)
    log: bool = attrs.field(default=False, validator=_flag, kw_only=True)
    step: float | None = attrs.field(
        default=None, validator=attrs.validators.optional(is_real(0)), kw_only=True
    )
    periodic: bool = attrs.field(default=False, validator=_flag, kw_only=True)

    def __attrs_post_init__(self) -> None:
        given = [value for value in (self.low, self.start, self.high) if value is not None]
        if given != sorted(given):
            raise ValueError(f"low <= start <= high must hold, got {self!r}")
        if self.start is None and len(given) < 2:
            raise ValueError(f"start is needed unless both bounds are given, got {self!r}")
        if self.log and given[0] <= 0:
            raise ValueError(f"a log scale needs positive bounds and start, got {self!r}")
        if self.periodic and (self.log or None in (self.low, self.high) or self.low == self.high):
            raise ValueError(f"a period needs low < high, and no log scale; got {self!r}")
        for value in given[1:] if self.step else ():
            steps = (value - given[0]) / (self.step or 1)
            if abs(steps - round(steps)) > ON_GRID * max(1, steps / 1e6) or 0 < steps < 0.5:
                raise ValueError(
                    f"step={self.step:g} does not fit: {value:g} is {steps:.6g} steps from "
                    f"{given[0]:g}, and must be a whole number of them"
                )


@attrs.frozen
class Integer(Real):
    """An ordered whole-number parameter, such as a count. The arguments are those of `Real`.

    A periodic one takes `high` too, and `low` follows it, as hours 0 to 23 do.

    Raises:
        ValueError: If a bound, the start or the step is not whole, or as `Real` does.
    """

    def __attrs_post_init__(self) -> None:
        if any(value % 1 for value in (self.low, self.high, self.start, self.step) if value):
            raise ValueError(f"bounds, start and step must be whole numbers, got {self!r}")
        Real.__attrs_post_init__(self)


def _choices(given: Any) -> tuple[Any, ...]:
    if isinstance(given, str | bytes | Set | Mapping) or not isinstance(given, Iterable):
        raise TypeError(f"choices must be a list, such as ['fifo', 'triage'], got {show(given)}")
    return tuple(each.item() if isinstance(each, np.generic) else each for each in given)


def _place(choices: tuple[Any, ...], value: Any) -> int | None:
    for i, choice in enumerate(choices):
        if choice is value or (isinstance(same := choice == value, bool | np.bool_) and same):
            return i
    return None


@attrs.frozen
class Categorical:
    """A choice among values that have no order. Each may have its own best settings.

    The simulator and `params` get the value itself. Arrays such as `x` hold its index.

    Attributes:
        choices: Any distinct values.
        start: The one to try first; by default the first.

    Raises:
        TypeError: Unless the choices come in a list or the like.
        ValueError: If there are none, one comes twice, or `start` is not among them.
    """

    choices: tuple[Any, ...] = attrs.field(converter=_choices)
    start: Any = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not self.choices:
            raise ValueError("choices must hold at least one value")
        for i, choice in enumerate(self.choices):
            if _place(self.choices, choice) != i:
                raise ValueError(f"choices must differ, but {show(choice)} comes twice")
        if self.start is not None:
            self._index("start", self.start)

    def _index(self, name: str, value: Any) -> int:
        if (found := _place(self.choices, value)) is None:
            raise ValueError(f"{name} must be one of {show(list(self.choices))}, got {show(value)}")
        return found


Parameter = Real | Categorical
