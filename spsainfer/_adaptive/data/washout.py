"""Designs that dwell on each point, and discard the first values after each change.

As in a crossover trial, this washout lets a system with a memory settle. A design shows its own
washout, which is a third of its shortest stay at a probe. So nothing else has to remember it.
"""

from __future__ import annotations

import numpy as np

from spsainfer._base.validation import Indices
from spsainfer._records import Design

# Tuned: a stay at a probe is this many times as long as its washout.
STAY = 3


def places_in_stay(order: Indices) -> Indices:
    """Return for each row how many rows at the same point come just before it."""
    rows = np.arange(len(order))
    places: Indices = rows - np.maximum.accumulate(rows * (np.diff(order, prepend=-1) != 0))
    return places


def washout_of(design: Design) -> int:
    """Return how many rows to discard after each change of point."""
    if (order := design.order) is None or not (order[1:] * (order[1:] == order[:-1])).any():
        return 0
    last = (np.diff(order, append=-1) != 0) & (order > 0)
    return int(places_in_stay(order)[last].min() + 1) // STAY
