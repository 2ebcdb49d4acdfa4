"""When a run that aims for a precision is over."""

from __future__ import annotations

import math

import attrs

from spsainfer._records import Diagnostic
from spsainfer._results import Result, StopReason

# The precision is checked each time the observations have grown by a factor in this range.
CHECK_GROWTH = (1.02, 1.6)
# Without a budget, progress is reviewed from this many observations on, each time they have
# grown fourfold. That should halve the width; a run that gains less than a quarter has stalled.
FIRST_REVIEW = 25_000
REVIEW_GROWTH = 4
LEAST_NARROWING = 0.75

STALLED = Diagnostic(
    "stalled",
    "The run was ended because it came no nearer to a reliable interval of that precision while "
    "its observations grew fourfold. To go on regardless, give it a budget.",
    serious=False,
)


@attrs.define(on_setattr=attrs.setters.NO_OP)
class Stopping:
    """`shortfall` is the half-width over the precision at the last review, but at least 1."""

    reason: StopReason | None = None
    next_check: int = 0
    next_review: int = FIRST_REVIEW
    shortfall: float | None = None

    def check(self, result: Result, precision: float, open_ended: bool) -> None:
        ratio = result.half_width / precision
        if ratio <= 1 and result.reliable:
            self.reason = StopReason.PRECISION
        elif self.reason is StopReason.PRECISION:  # results that were still out have undone it
            self.reason = None
        if open_ended and self.reason is None and result.nfev >= self.next_review:
            before, self.shortfall = self.shortfall, max(ratio, 1.0)
            self.next_review = REVIEW_GROWTH * result.nfev
            if before is not None and not self.shortfall < LEAST_NARROWING * before:
                self.reason = StopReason.STALLED
        # It takes about ratio^2 times the observations, so no check is due before this.
        wait = min(max(ratio, CHECK_GROWTH[0]), CHECK_GROWTH[1])
        self.next_check = math.ceil(result.nfev * wait)
        if open_ended:
            self.next_check = min(self.next_check, self.next_review)
