"""What a result holds besides the objective's value, from its telling until it is used.

A note is None for a plain number. Otherwise it is a dict, as a saved run stores it, with the keys
"objective", "others", "variance" and "used".
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from spsainfer._base.validation import Array
from spsainfer._core.weights import Weigher
from spsainfer._records import Extras, Sample, Task

Note = dict[str, Any] | None


def note_of(value: float, point: Any, weigher: Weigher) -> tuple[Note, Weigher]:
    """`value` is a number or a `Reading`, and `point` anything that repeats of one point share."""
    told, variance = getattr(value, "__dict__", {}), None
    if "sem" in told or weigher.variances:
        weigher, variance = weigher.adding(point, float(value), told.get("sem"), told.get("n"))
    if not told and variance is None:
        return None, weigher
    note = {"objective": told.get("name"), "others": told.get("others", {}), "variance": variance}
    return note | {"used": told.get("used")}, weigher


def extras_of(notes: Sequence[Note], asked: Array, task: Task, weigher: Weigher) -> Extras | None:
    """`asked` has the point of each."""
    if not any(notes):
        return None
    rows = [
        note or {"objective": None, "others": {}, "variance": None, "used": None} for note in notes
    ]
    names = dict.fromkeys(name for row in rows for name in row["others"])
    others = {name: np.array([row["others"].get(name, np.nan) for row in rows]) for name in names}
    weights = np.array([weigher.weight(row["variance"]) for row in rows])
    used = None
    if any(row["used"] is not None for row in rows):
        pairs = zip(rows, asked, strict=True)
        used = np.array([x if row["used"] is None else row["used"] for row, x in pairs])
    objective = task.objective or rows[0]["objective"] or "y"
    return Extras(
        objective, others, tuple(task.ranges), None if weights.min() == 1 else weights, used
    )


def sample_of(points: Array, values: Sequence[float], task: Task) -> Sample:
    """`values` are numbers or `Reading`s, in the order of time."""
    notes, weigher = [], Weigher()
    for point, value in zip(points, values, strict=True):
        note, weigher = note_of(value, point.tobytes(), weigher)
        notes.append(note)
    extras = extras_of(notes, points, task, weigher) or Extras()
    return Sample(points, np.array(values, dtype=float), extras)
