from __future__ import annotations

from abc import ABC, abstractmethod

import attrs

from spsainfer._base.validation import is_real


class StepSchedule(ABC):
    """A schedule gives a positive gain for each iteration k = 0, 1, 2, ..., and keeps no state."""

    @abstractmethod
    def __call__(self, k: int) -> float:
        """The gain of iteration k."""

    @property
    def decay(self) -> float | None:
        """The e for which the gain falls like k^-e, if known. Diagnostics use it."""
        return None


@attrs.frozen
class PowerSchedule(StepSchedule):
    """The schedule whose gain at iteration k is scale / (k + offset)^exponent.

    >>> PowerSchedule(30, 1)(2)
    10.0

    Attributes:
        scale: Positive.
        exponent: At least 0.
        offset: Positive, since k counts from 0.

    Raises:
        ValueError: For a number outside those ranges.
    """

    scale: float = attrs.field(validator=is_real(0))
    exponent: float = attrs.field(validator=is_real(0, closed=True))
    offset: float = attrs.field(default=1, validator=is_real(0))

    def __call__(self, k: int) -> float:
        return float(self.scale / (k + self.offset) ** self.exponent)

    @property
    def decay(self) -> float:
        return self.exponent


@attrs.frozen
class ConstantSchedule(StepSchedule):
    """The same gain at every iteration.

    Raises:
        ValueError: If `value` is not positive.
    """

    value: float = attrs.field(validator=is_real(0))

    def __call__(self, k: int) -> float:
        return float(self.value)

    @property
    def decay(self) -> float:
        return 0.0
