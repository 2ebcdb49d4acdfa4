"""What is kept of the order of a centre's observations, to check that they are independent.

A simulator that goes on from its last state breaks that. So does an instrument that wanders, and
a plate, a day or a job with an offset of its own. The order of the rows stands in for time.
"""

from __future__ import annotations

import numpy as np

from spsainfer._base.validation import Array, Indices

# Fewer values than this say almost nothing once their own mean is taken off.
LEAST_VALUES = 5
# A block tells this many rounds apart. Beyond that, neighbours count as one.
MOST_ROUNDS = 12


def lag_sums(values: Array) -> Array:
    """The sum of neighbours' standardised products, its variance, and the number of products.

    The sum has mean zero over all orders of the values. Its variance is taken from the products
    themselves, so that two outliers side by side raise no alarm.
    """
    n = len(values)
    if n < LEAST_VALUES or not (span := np.ptp(values)):
        return np.zeros(3)
    gaps = (values - values[0]) / span
    gaps -= gaps.mean()
    products = gaps[1:] * gaps[:-1] * (n / (gaps @ gaps))
    return np.array([products.sum() + 1, max(products @ products, n - 1), n - 1])


def lags_within(values: Array, rounds: Indices) -> Array:
    """`lag_sums` without the rounds' offsets, unless the rounds are too short to show anything."""
    cuts = np.flatnonzero(rounds[1:] != rounds[:-1]) + 1
    if not len(cuts) or len(values) < LEAST_VALUES * len(cuts) / 2:
        return lag_sums(values)
    total: Array = np.sum([lag_sums(part) for part in np.split(values, cuts)], 0)
    return total


def round_means(values: Array, rounds: Indices, weights: Array | None = None) -> Array:
    """The number, the count and the mean of each round; shape (3, rounds)."""
    if weights is not None:
        return by_round(np.array([rounds, weights, values]), rounds)
    if len(values) and (rounds == rounds[0]).all():
        return np.array([[rounds[0]], [len(values)], [values[0] + (values - values[0]).mean()]])
    return by_round(np.array([rounds, np.ones(len(values)), values]), rounds)


def by_round(columns: Array, labels: Array | Indices) -> Array:
    """Columns of number, count, mean and any more rows to average, with those of a label joined."""
    if not len(labels):
        return columns
    _, first, group = np.unique(labels, return_index=True, return_inverse=True)
    joined, counts = columns[:, first], np.bincount(group, columns[1])
    for row in range(2, len(columns)):
        joined[row] += np.bincount(group, columns[1] * (columns[row] - joined[row, group])) / counts
    joined[1] = counts
    return joined


def joined_rounds(first: Array, second: Array) -> Array:
    both = np.concatenate([first, second], 1)
    if both.shape[1] < 2:
        return both
    both = by_round(both, both[0])
    if both.shape[1] <= MOST_ROUNDS:
        return both
    return by_round(both, (both[1].cumsum() - both[1] / 2) * MOST_ROUNDS // both[1].sum())
