"""Looks for correlation between consecutive observations at the centre.

The level's error assumes that they are independent. A simulator that goes on from its last state
breaks that, and so does an instrument that wanders. The order of the rows stands in for time.
"""

from __future__ import annotations

import math

import numpy as np

from spsainfer._base.validation import Array

# Fewer values than this say almost nothing once their own mean is taken off.
LEAST_VALUES = 5
# Standard errors that raise the alarm: independent noise reaches it about once in 4,000 results.
ALARM = 3.5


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


def correlation(lags: Array) -> float | None:
    """The correlation in rows of `lag_sums`, if it is clearly positive."""
    total, variance, count = lags.sum(0)
    return float(total / count) if total > ALARM * math.sqrt(variance) else None
