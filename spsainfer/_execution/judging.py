"""Decides whether what an oracle gave is a value, a failure to count, or an error to raise."""

from __future__ import annotations

from typing import Any

from spsainfer._base.validation import Array, show
from spsainfer._core.outcomes import Failure, Outcomes, failure_from, outcomes_of
from spsainfer._core.run import Run

# This many failures with no success mean a broken oracle, whatever the policy. More parameters
# get a fifth more each, since the default method needs that to leave a region that fails.
HOPELESS = 100

NOT_RUN = object()


def _read(y: Any) -> Outcomes:
    return [] if y is NOT_RUN else outcomes_of("the oracle's result", y, lenient=True)


def error_for(y: Any, strict: bool) -> BaseException | None:
    """What to raise because of this result, if anything."""
    try:
        outcomes = _read(y)
        if y is None and strict:  # most likely a function without a return
            outcomes_of("the oracle's result", y, lenient=False)
    except (TypeError, ValueError) as error:
        return error
    if len(outcomes) > 1:
        return ValueError(
            f"the oracle must return one number for one point, got {show(y)}. For a mean and its "
            "standard error, return Summary(mean, sem)."
        )
    if not (strict and outcomes and isinstance(outcomes[0], Failure)):
        return None
    if isinstance(y, BaseException):
        return y
    return ValueError(
        f"the oracle returned {show(y)}. Set on_failure='retry' or 'skip' to carry on past that."
    )


def judge(y: Any, x: Array, strict: bool) -> tuple[Outcomes, BaseException | None]:
    """What to record for an oracle's result at x, and what to raise afterwards."""
    error = error_for(y, strict)
    if error is None:
        return _read(y), None
    if not hasattr(error, "__notes__"):  # one error may stand for all rows of a vectorized call
        error.add_note(f"The point was {show(x)}.")
    unreadable = not isinstance(y, BaseException | float)
    return [failure_from(error)] if unreadable else _read(y), error


def hopeless(run: Run) -> BaseException | None:
    tally = run.ledger.tally
    if tally.nfev < HOPELESS * (len(run.x0) + 4) // 5 or sum(tally.failures.values()) < tally.nfev:
        return None
    return RuntimeError(
        f"all {tally.nfev} observations failed: {tally.last_failure or 'not finite'}"
    )
