"""What a run is to find, beyond the least mean over its feasible set."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import attrs

from spsainfer._base.validation import choice, real, show


class Limit(NamedTuple):
    """One side of a limit on an output's mean: side * (mean - bound) <= 0."""

    output: str
    side: int
    bound: float

    def __str__(self) -> str:
        return f"{self.output} {'<=' if self.side > 0 else '>='} {self.bound:g}"


@attrs.frozen
class Task:
    """The keywords `objective`, `limits` and `search` of `Optimizer`."""

    objective: str | None = None
    ranges: dict[str, tuple[float | None, float | None]] = attrs.field(factory=dict, hash=False)
    search: str = "local"

    @classmethod
    def of(cls, objective: Any, limits: Any, search: Any) -> Task:
        choice("search", search, ("local", "global"))
        if objective is not None and not (isinstance(objective, str) and objective):
            raise TypeError(f"objective must be an output's name, got {show(objective)}")
        if limits is not None and not isinstance(limits, Mapping):
            raise TypeError(f"limits must map outputs' names to (low, high), got {show(limits)}")
        ranges = {name: _range(name, ends) for name, ends in (limits or {}).items()}
        if ranges and objective is None:
            raise ValueError("limits needs objective=, the name of the output to optimise")
        if objective in ranges:
            raise ValueError(f"limits are for other outputs than the objective, {objective!r}")
        return cls(objective, {k: v for k, v in ranges.items() if v != (None, None)}, search)

    @property
    def limits(self) -> tuple[Limit, ...]:
        return tuple(
            Limit(name, side, bound)
            for name, ends in self.ranges.items()
            for side, bound in zip((-1, 1), ends, strict=True)
            if bound is not None
        )


def _range(name: Any, ends: Any) -> tuple[float | None, float | None]:
    if not isinstance(name, str) or not isinstance(ends, tuple | list) or len(ends) != 2:
        raise TypeError(
            "limits must map each output's name to (low, high), with None for an open side; "
            f"got {show(name)}: {show(ends)}"
        )
    low, high = (
        None if end is None or end == open_end else real(f"the limit of {name!r}", end)
        for end, open_end in zip(ends, (-float("inf"), float("inf")), strict=True)
    )
    if low is not None and high is not None and low >= high:
        fault = "cross" if low > high else "leave no room for a noisy mean"
        raise ValueError(f"the limits of {name!r} {fault}: low is {low:g} and high is {high:g}")
    return low, high
