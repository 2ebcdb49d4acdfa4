"""Comparisons within one seed, for common random numbers. Values have shape (..., n)."""

from __future__ import annotations

import numpy as np

from spsainfer._base.validation import Array, Indices


def once_a_seed(at: Indices, values: Array, seeds: Indices, m: int) -> tuple[Indices, Array]:
    """Replicates under one seed are not independent: the first of each set, and their mean."""
    _, first, cell = np.unique(seeds * m + at, return_index=True, return_inverse=True)
    in_time = first.argsort()
    means = np.array([np.bincount(cell, each) for each in np.atleast_2d(values)]) / np.bincount(
        cell
    )
    return first[in_time], means.reshape(*values.shape[:-1], -1)[..., in_time]


def contrasts(
    at: Indices, values: Array, seeds: Indices, weights: Array | None, q: int
) -> tuple[Indices, Array, Array | None]:
    """Those of each pair whose points were both seen under a seed that saw the centre.

    It gives their columns in `Block.contrasts`, their values, and their least weights.
    """
    width = max(int(at.max()), 2 * q) + 1
    cells = np.unique(seeds, return_inverse=True)[1] * width + at
    order, firsts = cells.argsort(), np.flatnonzero((at > 0) & (at <= q))
    wanted = np.array([cells[firsts] - at[firsts], cells[firsts], cells[firsts] + q])
    found = order[cells[order].searchsorted(wanted).clip(max=len(cells) - 1)]
    whole = (cells[found] == wanted).all(0)
    pair, rows = at[firsts[whole]] - 1, found[:, whole]
    centre, first, second = (values[..., each] for each in rows)
    both = np.concatenate([(first - second) / 2, (first + second) / 2 - centre], -1)
    if weights is not None:
        weights = np.concatenate([weights[rows[1:]].min(0), weights[rows].min(0)])
    return np.concatenate([pair, pair + q]), both, weights
