"""A trial's result as a study stores it, in JSON.

It is a number, or a list of replicates. Each of those maps outputs to a number, to null for a gap,
or to [mean, standard error, count].
"""

from __future__ import annotations

import math
from typing import Any

from spsainfer._base.values import Summary

Replicates = list[dict[str, Any]]
Stored = float | Replicates


def stored(replicates: Replicates) -> Stored:
    first = next(iter(replicates[0].values()))
    return (
        first
        if len(replicates) == len(replicates[0]) == 1 and isinstance(first, float)
        else replicates
    )


def replicates_of(result: Stored, objective: str) -> Replicates:
    return result if isinstance(result, list) else [{objective: result}]


def mean_of(value: Any) -> float:
    return math.nan if value is None else float(value[0] if isinstance(value, list) else value)


def objective_mean(result: Stored) -> float:
    """Return the mean of the objective over a result's replicates."""
    if not isinstance(result, list):
        return result
    return sum(mean_of(next(iter(each.values()))) for each in result) / len(result)


def as_told(result: Stored) -> Any:
    """As `Optimizer.tell_trial` takes it."""
    if not isinstance(result, list):
        return result
    return [
        {name: Summary(*z) if isinstance(z, list) else z for name, z in each.items()}
        for each in result
    ]
