"""Counts of what was observed, and what they mean for the result."""

from __future__ import annotations

import math

import attrs
import numpy as np

from spsainfer._checks import Indices
from spsainfer._diagnostics import Diagnostic
from spsainfer._records import Observations

# Missing observations are serious beyond this many times sqrt(nfev): if each lay one standard
# deviation to the same side, they would then hide half a standard error.
MISSING = 0.5


@attrs.frozen
class Failure:
    """Why an observation gave no value."""

    kind: str  # "nan", "inf", "exception" or "timeout"
    detail: str = ""


@attrs.define(on_setattr=attrs.setters.NO_OP)
class Tally:
    nfev: int = 0
    failures: dict[str, int] = attrs.Factory(dict)
    last_failure: str = ""
    cancelled: int = 0
    repeats: int = 0  # observations that repeated a point, counted until two differ
    varied: bool = False

    def fail(self, failure: Failure) -> None:
        self.failures[failure.kind] = self.failures.get(failure.kind, 0) + 1
        self.last_failure = failure.detail or self.last_failure

    def compare_repeats(self, observations: Observations, order: Indices) -> None:
        points = order[observations.rows]
        one_of = np.zeros(len(observations.means))
        one_of[points] = observations.values
        self.varied = bool((one_of[points] != observations.values).any())
        self.repeats += len(points) - int(np.count_nonzero(observations.counts))

    def findings(self, overdue: int) -> list[Diagnostic]:
        found = []
        limit = MISSING * math.sqrt(self.nfev)
        if failed := sum(self.failures.values()):
            kinds = ", ".join(f"{n} {kind}" for kind, n in sorted(self.failures.items()))
            last = f"; the last error was {self.last_failure}" if self.last_failure else ""
            message = (
                f"{failed} of {self.nfev} observations failed ({kinds}{last}). The result "
                "describes those that succeeded, so it is biased if failing depends on the outcome."
            )
            found.append(Diagnostic("failures", message, failed > limit))
        if self.cancelled:
            message = (
                f"{self.cancelled} trials were cancelled. The result is biased if they were "
                "cancelled for being slow and run time depends on the outcome."
            )
            found.append(Diagnostic("cancelled", message, self.cancelled > limit))
        if overdue:
            message = (
                f"{overdue} trials are still out although later ones are in. Tell or cancel "
                "them: the result is biased if run time depends on the outcome."
            )
            found.append(Diagnostic("overdue", message, overdue > limit))
        if self.repeats and not self.varied:
            message = (
                "Repeats at the same point were always identical, so the interval covers no "
                "sampling error. That is right for a noise-free function. Otherwise check "
                "whether the simulator resets its seed on every call."
            )
            found.append(Diagnostic("identical_repeats", message))
        return found
