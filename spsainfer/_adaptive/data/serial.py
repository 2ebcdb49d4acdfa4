"""What is kept of the order of a centre's replicates, to check that they are independent.

A simulator that goes on from its last state breaks that. So does an instrument that drifts, and a
plate, a day or a job with an offset of its own. The order of the rows stands in for time, and a
round is one call of `ask` or `ask_trials`.
"""

from __future__ import annotations

import numpy as np

from spsainfer._base.validation import Array, Indices

# Tuned: fewer values than this say almost nothing once their own mean is taken off.
LEAST_VALUES = 5
# A block tells this many rounds apart, to bound its memory. Beyond that, neighbours are joined.
MOST_ROUNDS = 12


def lag_products(values: Array) -> Array:
    """Return the sum of neighbours' standardised products, its variance, and their number.

    The sum has mean zero over all orders of the values. Its variance is taken from the products
    themselves, so that two outliers side by side raise no alarm.
    """
    n = len(values)
    if n < LEAST_VALUES or not (span := np.ptp(values)):
        return np.zeros(3)
    deviations = (values - values[0]) / span
    deviations -= deviations.mean()
    products = deviations[1:] * deviations[:-1] * (n / (deviations @ deviations))
    return np.array([products.sum() + 1, max(products @ products, n - 1), n - 1])


def lag_products_within(values: Array, rounds: Indices) -> Array:
    """Return `lag_products` summed over the rounds, unless those are too short to show any."""
    cuts = np.flatnonzero(rounds[1:] != rounds[:-1]) + 1
    if not len(cuts) or len(values) < LEAST_VALUES * len(cuts) / 2:
        return lag_products(values)
    total: Array = np.sum([lag_products(part) for part in np.split(values, cuts)], 0)
    return total


def round_means(values: Array, rounds: Indices, weights: Array | None = None) -> Array:
    """Return the number, the count and the mean of each round, shape (3, rounds)."""
    if weights is None and len(values) and (rounds == rounds[0]).all():
        return np.array([[rounds[0]], [len(values)], [values[0] + (values - values[0]).mean()]])
    counts = np.ones(len(values)) if weights is None else weights
    return grouped(np.array([rounds, counts, values]), rounds)


def grouped(columns: Array, labels: Array | Indices) -> Array:
    """Return the columns with those that have the same label joined.

    The first row is a number, which the first of them keeps. The second is a count, which is
    summed. The other rows are averaged with the counts as weights.
    """
    if not len(labels):
        return columns
    _, first, group = np.unique(labels, return_index=True, return_inverse=True)
    joined, counts = columns[:, first], np.bincount(group, columns[1])
    for row in range(2, len(columns)):
        joined[row] += np.bincount(group, columns[1] * (columns[row] - joined[row, group])) / counts
    joined[1] = counts
    return joined


def joined_rounds(first: Array, second: Array) -> Array:
    """Return two results of `round_means` as one, with at most `MOST_ROUNDS` columns."""
    both = np.concatenate([first, second], 1)
    if both.shape[1] < 2:
        return both
    both = grouped(both, both[0])
    if both.shape[1] <= MOST_ROUNDS:
        return both
    counts = both[1]
    return grouped(both, (counts.cumsum() - counts / 2) * MOST_ROUNDS // counts.sum())
