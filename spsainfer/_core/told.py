"""Reads the values that users tell and that oracles return."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from spsainfer._checks import Array, numbers_from, show
from spsainfer._core.tally import Failure

Outcomes = list[float | Failure]


def outcomes_of(name: str, told: Any, lenient: bool) -> Outcomes:
    """One row's outcomes, from a number, a list of replicates, or an exception."""
    if isinstance(told, Failure):
        return [told]
    if isinstance(told, BaseException) and lenient:
        return [failure_from(told)]
    if isinstance(told, float) and math.isfinite(told):
        return [float(told)]
    if isinstance(told, BaseException):
        raise ValueError(f"{name} is the error {told!r}. {_REMEDY}")
    values = numbers_from(name, told)
    if values.ndim > 1 or not values.size:
        raise ValueError(f"{name} must be a number or a flat list of numbers, got {show(told)}")
    if not lenient and not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, got {show(told)}. {_REMEDY}")
    return [
        y if math.isfinite(y) else Failure("nan" if math.isnan(y) else "inf")
        for y in values.ravel().tolist()
    ]


_REMEDY = "Set on_failure='retry' or 'skip' to count such observations as failed."


def failure_from(error: BaseException) -> Failure:
    kind = "timeout" if isinstance(error, TimeoutError) else "exception"
    return Failure(kind, f"{type(error).__name__}: {error}"[:300])


def rows_of(ys: Any, n: int, lenient: bool) -> list[Outcomes]:
    """The outcomes of each of n rows."""
    if isinstance(ys, str | bytes | dict | set) or ys is None:
        raise TypeError(f"ys must hold real numbers in row order, got {show(ys)}")
    if hasattr(ys, "__array__"):
        ys = np.asarray(ys).tolist()
    rows = list(ys) if np.iterable(ys) else [ys]
    if len(rows) != n:
        raise ValueError(
            f"ys must have one entry for each of the {n} rows asked, got {len(rows)}: {show(ys)}"
        )
    return [outcomes_of(f"ys[{i}]", row, lenient) for i, row in enumerate(rows)]


NOT_RUN = object()


def _read(y: Any) -> Outcomes:
    return [] if y is NOT_RUN else outcomes_of("the oracle's result", y, lenient=True)


def error_for(y: Any, strict: bool) -> BaseException | None:
    """What to raise because of this result, if anything."""
    try:
        outcomes = _read(y)
    except (TypeError, ValueError) as error:
        return error
    if len(outcomes) > 1:
        return ValueError(f"the oracle must return one number for one point, got {show(y)}")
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
