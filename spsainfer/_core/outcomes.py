"""Turns what users tell, and what oracles return, into values and failures."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array, show
from spsainfer._base.values import is_missing, results_from

REMEDY = "Set on_failure='retry' or 'skip' to count such observations as failed."

_FLOAT = np.dtype(float)
NUMBERS = frozenset({float, int, bool, np.float64, np.float32, np.int64, np.int32, np.bool_})


@attrs.frozen
class Failure:
    """Why an observation gave no value."""

    kind: str  # "nan", "inf", "missing", "exception", "timeout" or "reported"
    detail: str = ""


# One row's: several if it was replicated, and none if it was not observed after all.
Outcomes = list[float | Failure]


class MissingResult(TypeError, ValueError):
    """None where a number must be: it is of the wrong type, and a failure like NaN."""


def outcomes_of(name: str, told: Any, lenient: bool) -> Outcomes:
    """One row's outcomes, from a number, a list of replicates, or an exception."""
    if isinstance(told, float) and math.isfinite(told):
        return [float(told)]
    if isinstance(told, BaseException):
        if lenient:
            return [failure_from(told)]
        raise ValueError(f"{name} is the error {told!r}. {REMEDY}")
    if is_missing(told):
        if lenient:
            return [Failure("missing", f"a result of {show(told)}")]
        raise MissingResult(f"{name} must hold real numbers, got {show(told)}. {REMEDY}")
    values = results_from(name, told)
    if not values.size or values.size != max(values.shape, default=1):
        raise ValueError(f"{name} must be a number or a flat list of numbers, got {show(told)}")
    if not lenient and not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, got {show(told)}. {REMEDY}")
    return [
        y if math.isfinite(y) else Failure("nan" if math.isnan(y) else "inf")
        for y in values.ravel().tolist()
    ]


def failure_from(error: BaseException) -> Failure:
    kind = "timeout" if isinstance(error, TimeoutError) else "exception"
    return Failure(kind, f"{type(error).__name__}: {error}"[:300])


def rows_of(ys: Any, n: int, lenient: bool) -> list[Outcomes]:
    """The outcomes of each of n rows."""
    if isinstance(ys, str | bytes | dict | set) or (ys is None and n > 1):
        raise TypeError(f"ys must hold real numbers in row order, got {show(ys)}")
    if hasattr(ys, "__array__"):
        ys = (ys if hasattr(ys, "filled") else np.asarray(ys)).tolist()  # that keeps a mask
    rows = list(ys) if np.iterable(ys) else [ys]
    if len(rows) != n:
        raise ValueError(
            f"ys must have one entry for each of the {n} rows asked, got {len(rows)}: {show(ys)}"
        )
    return [outcomes_of(f"ys[{i}]", row, lenient) for i, row in enumerate(rows)]


def plain(ys: Any, n: int) -> Array | None:
    """`ys` as a new array if it is n finite numbers, which is the case worth making fast."""
    kind = type(ys)
    if not (NUMBERS.issuperset(map(type, ys)) if kind is list else kind is np.ndarray):
        return None
    values: Array = np.array(ys)
    if values.dtype is not _FLOAT and values.dtype.kind in "biuf":
        values = values.astype(float)
    if values.dtype is not _FLOAT or values.shape != (n,):
        return None
    finite = math.isfinite(sum(values.tolist())) if n < 64 else np.isfinite(values).all()
    return values if finite else None
