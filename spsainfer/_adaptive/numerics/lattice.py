"""The neighbours of a point whose coordinates are integers, or lie on a grid."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from spsainfer._base.validation import Array, Indices

# Tuned: two coordinates change at once only among this many, as k of them have 2 k^2 such moves.
MOST_PAIRED = 4


def neighbour_moves(which: Sequence[int] | Indices, spacing: Array) -> Array:
    """Return no move, then the moves by one step in one or two of these coordinates, as rows."""
    axes = np.arange(len(spacing))
    singles = [sign * spacing * (axes == i) for i in which for sign in (1, -1)]
    pairs = itertools.combinations(singles if len(which) <= MOST_PAIRED else [], 2)
    return np.array([0 * spacing, *singles, *(a + b for a, b in pairs if (a + b).any())])
