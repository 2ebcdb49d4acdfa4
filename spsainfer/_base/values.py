"""Results as simulators and people give them."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array, count, real, show

# An imaginary part within this many rounding errors of zero is one, as in an expectation value.
ROUNDING_ERRORS = 100


def _sem(value: Any) -> float | None:
    unknown = is_missing(value) or value != value  # one value has a standard error of NaN
    return None if unknown else real("sem", value, 0, closed=True)


def _count(value: Any) -> int | None:
    return None if value is None else count("n", value)


@attrs.frozen
class Summary:
    """One observation that is already an average. It stands wherever a number may.

    It counts once against the budget, and is weighted by its precision. One without `sem`, or
    with 0, is taken to be as precise as is usual for its `n`. The intervals still rest on how much
    the means differ between repeats, so a wrong `sem` costs width but not coverage.

    Attributes:
        mean: The average.
        sem: Its standard error, if known.
        n: How many values it averages, if known.

    Raises:
        ValueError: If `sem` is negative, or `n` is no whole number from 1.
    """

    mean: float
    sem: float | None = attrs.field(default=None, converter=_sem)
    n: int | None = attrs.field(default=None, converter=_count)


def is_missing(value: Any) -> bool:
    """None, NumPy's masked constant or pandas' NA, without importing either."""
    return value is None or type(value).__name__ in ("MaskedConstant", "NAType")


def _plain(value: Any) -> Any:
    """Numbers, arrays and lists of them, with NaN for each that is missing."""
    if is_missing(value):
        return math.nan
    if isinstance(value, Summary):
        return _plain(value.mean)
    if isinstance(value, np.ndarray) and hasattr(value, "mask"):
        return _plain(value.tolist())  # None where it is masked
    if isinstance(value, list | tuple):
        return [item if type(item) is float else _plain(item) for item in value]
    array = np.asarray(value)
    if array.dtype.kind != "O":
        return array
    if array.ndim:
        return _plain(array.tolist())
    item = array.item()
    return _plain(item) if is_missing(item) else complex(item)  # a Decimal or a Fraction, say


def results_from(name: str, value: Any) -> Array:
    """A new float array, with NaN for a missing value. Text and ragged lists are refused."""
    try:
        given = np.asarray(_plain(value))
    except (TypeError, ValueError, OverflowError):
        given = np.asarray("")
    if given.dtype.kind == "c":
        slack = ROUNDING_ERRORS * np.finfo(given.dtype).eps * np.maximum(np.abs(given.real), 1)
        given = given if (np.abs(given.imag) > slack).any() else given.real
    if given.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got {show(value)}")
    return given.astype(float)
