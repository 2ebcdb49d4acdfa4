"""Counts and central moments, as arrays of shape (5, ...).

The rows are the count, the mean, and the sums of deviations to the powers 2, 3 and 4. Deviations
are taken from one of the values themselves, so that identical repeats stay exact.
"""

from __future__ import annotations

import numpy as np

from spsainfer._base.validation import Array, Indices


@np.errstate(over="ignore", invalid="ignore")  # only a distant probe's higher powers overflow
def with_values(moments: Array, at: Indices, values: Array) -> Array:
    """`moments`, shape (5, m), after each of `values` is added to its column in `at`."""
    before, origin = moments[0], moments[1].copy()
    size, fresh = len(before), before[at] == 0
    origin[at[fresh]] = values[fresh]
    gaps = values - origin[at]
    squares = gaps * gaps
    powers = gaps, squares, squares * gaps, squares * squares
    s1, s2, s3, s4 = (np.bincount(at, z, size).astype(float, copy=False) for z in powers)
    n = before + np.bincount(at, minlength=size)
    return _centred(n, origin, s1, s2 + moments[2], s3 + moments[3], s4 + moments[4])


@np.errstate(over="ignore", invalid="ignore")
def combined(first: Array, second: Array) -> Array:
    """The moments of both sets of values together."""
    origin = np.where(first[0] > 0, first[1], second[1])
    n, mean, m2, m3, m4 = second
    d = (mean - origin) * (n > 0)
    s2, s3 = m2 + n * d * d, m3 + d * (3 * m2 + n * d * d)
    s4 = m4 + d * (4 * m3 + d * (6 * m2 + n * d * d))
    return _centred(first[0] + n, origin, n * d, first[2] + s2, first[3] + s3, first[4] + s4)


def _centred(n: Array, origin: Array, s1: Array, s2: Array, s3: Array, s4: Array) -> Array:
    d = s1 / np.maximum(n, 1)
    m3 = s3 - d * (3 * s2 - 2 * d * s1)
    m4 = s4 - d * (4 * s3 - d * (6 * s2 - 3 * d * s1))
    return np.array([n, origin + d, np.maximum(s2 - d * s1, 0), m3, np.maximum(m4, 0)])


def signed(moments: Array, sign: int) -> Array:
    """The moments of sign * y."""
    return moments if sign > 0 else (moments.T * np.array([1.0, -1, 1, -1, 1])).T
