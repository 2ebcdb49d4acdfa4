"""The kinds of named parameter."""

from __future__ import annotations

import attrs

from spsainfer._base.validation import is_one_of, is_real

_number = attrs.validators.optional(is_real())


@attrs.frozen
class Real:
    """A continuous parameter.

    Attributes:
        low, high: Its bounds; None leaves a side open.
        start: Its first value. With both bounds it defaults to their middle.
        log: Search its logarithm, for a positive parameter that spans orders of magnitude.
    """

    low: float | None = attrs.field(default=None, validator=_number)
    high: float | None = attrs.field(default=None, validator=_number)
    start: float | None = attrs.field(default=None, validator=_number, kw_only=True)
    log: bool = attrs.field(default=False, validator=is_one_of(False, True), kw_only=True)

    def __attrs_post_init__(self) -> None:
        given = [value for value in (self.low, self.start, self.high) if value is not None]
        if given != sorted(given):
            raise ValueError(f"low <= start <= high must hold, got {self!r}")
        if self.start is None and len(given) < 2:
            raise ValueError(f"start is needed unless both bounds are given, got {self!r}")
        if self.log and given[0] <= 0:
            raise ValueError(f"a log scale needs positive bounds and start, got {self!r}")


@attrs.frozen
class Integer(Real):
    """An ordered whole-number parameter, such as a count. The arguments are those of `Real`."""

    def __attrs_post_init__(self) -> None:
        Real.__attrs_post_init__(self)
        if any(value % 1 for value in (self.low, self.high, self.start) if value is not None):
            raise ValueError(f"bounds and start must be whole numbers, got {self!r}")
