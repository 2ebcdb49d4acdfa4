"""Tests whether the optimum has moved between the earlier and the later blocks."""

from __future__ import annotations

import numpy as np

from spsainfer._adaptive.local_search.base import LocalSearch
from spsainfer._adaptive.local_search.radius import LEAST_MOVE
from spsainfer._adaptive.numerics import ROUNDING
from spsainfer._adaptive.numerics.statistics import (
    Z_REPEATED,
    chi_square_to_z,
    sums_after,
    sums_before,
)
from spsainfer._adaptive.surrogates.polynomial.regression import ResponseSurface

# Tuned: the mean is compared over this many blocks on each side of a change.
WIDTH = 3


def moved_at(search: LocalSearch, surface: ResponseSurface) -> int | None:
    """Return the number of the first block after a change in the gradient, if there was one.

    The statistic is the largest score test over all splits of the window, as in Andrews (1993).
    """
    d, m, size = surface.full.d, surface.rows.pairs, surface.size
    if len(surface.weights) <= WIDTH:
        return None
    x, weights = surface.x[:, :m, :d], surface.weights[:, :m] * size**2
    weighted = (x * weights[..., None]).transpose(0, 2, 1)
    scores, information = weighted @ surface.residuals[:, :m, None] / size, weighted @ x
    information += np.eye(d) * ROUNDING * (information.max() or 1.0)
    before, after = (np.linalg.inv(sums(information)) for sums in (sums_before, sums_after))
    changes = after @ sums_after(scores) - before @ sums_before(scores)
    chi_squares = (changes * np.linalg.solve(before + after, changes)).sum((1, 2))
    chi_squares *= np.linalg.norm(changes, axis=(1, 2)) * size > 2 * LEAST_MOVE * surface.full.rise
    if (z := chi_square_to_z(float(chi_squares.max()), d)) < Z_REPEATED:
        return None
    # A mean that is no polynomial seems to change its gradient too. But only a move makes x worse.
    number = int(surface.rows.numbers[chi_squares.argmax() + 1])
    return number if z > 2 * Z_REPEATED or search.worsening_z(number, WIDTH) > 2 else None
