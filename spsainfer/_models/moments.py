"""Counts and central moments, as arrays of shape (5, ...).

The rows are the count, the mean, and the sums of deviations to the powers 2, 3 and 4. Deviations
are taken from one of the values themselves, so that identical repeats stay exact.

An imprecise value has a weight below 1, and counts as that share of one. Its deviation is scaled
to match, so that the moments are those of as many precise values as the weights add up to.
"""

from __future__ import annotations

import numpy as np

from spsainfer._base.validation import Array, Indices


@np.errstate(over="ignore", invalid="ignore")  # only a distant probe's higher powers overflow
def with_values(moments: Array, at: Indices, values: Array, weights: Array | None = None) -> Array:
    """`moments`, shape (5, m), after each of `values` is added to its column in `at`."""
    if weights is not None or (moments[0] % 1).any():
        weights = np.ones(len(at)) if weights is None else weights
        n, means, surprises, shares = _in_turn(moments[0], moments[1:2], at, values[None], weights)
        sums = [np.bincount(at, shares * surprises[0] ** k, len(n)) for k in (2, 3, 4)]
        return np.array([n, means[0], *(moments[2:] + sums)])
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
def products(
    counts: Array, means: Array, at: Indices, values: Array, weights: Array | None
) -> Array:
    """What k outputs' values, shape (k, n), add to the sums of their deviations' products.

    `counts` and `means`, shape (k, m), are from before. The result has shape (k, k, m).
    """
    weights = np.ones(len(at)) if weights is None else weights
    _, _, surprises, shares = _in_turn(counts, means, at, values, weights)
    pairs = ((np.bincount(at, shares * a * b, len(counts)) for b in surprises) for a in surprises)
    return np.array([list(row) for row in pairs], dtype=float)


def _in_turn(
    counts: Array, means: Array, at: Indices, values: Array, weights: Array
) -> tuple[Array, Array, Array, Array]:
    """Welford's recursion: the new counts and means, then each value's standardised deviation
    from the mean before it, and the degrees of freedom that it adds."""
    counts, means = counts.copy(), means.copy()
    surprises, shares = np.zeros_like(values), np.zeros(len(at))
    order = at.argsort(kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(at[order])) + 1) if len(at) else ():
        cell, w = at[rows[0]], weights[rows]
        origin = means[:, cell] if counts[cell] else values[:, rows[0]]
        gaps, totals = values[:, rows] - origin[:, None], counts[cell] + w.cumsum()
        running, before = (w * gaps).cumsum(1) / totals, np.append(counts[cell], totals[:-1])
        gaps[:, 1:] -= running[:, :-1]
        surprises[:, rows] = gaps * np.sqrt(w * before / totals)
        shares[rows] = np.maximum(totals - 1, 0) - np.maximum(before - 1, 0)
        counts[cell], means[:, cell] = totals[-1], origin + running[:, -1]
    return counts, means, surprises, shares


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
    d = s1 / np.maximum(n, 1e-300)
    m3 = s3 - d * (3 * s2 - 2 * d * s1)
    m4 = s4 - d * (4 * s3 - d * (6 * s2 - 3 * d * s1))
    return np.array([n, origin + d, np.maximum(s2 - d * s1, 0), m3, np.maximum(m4, 0)])


def signed(moments: Array, sign: int) -> Array:
    """The moments of sign * y."""
    return moments if sign > 0 else (moments.T * np.array([1.0, -1, 1, -1, 1])).T


@np.errstate(over="ignore", invalid="ignore")
def of_sum(factors: Array, moments: Array, cross: Array | None) -> Array:
    """The moments of a weighted sum of k outputs, from theirs, shape (k, 5, m), and `products`.

    The variance is exact. The skewness and the kurtosis are those of independent terms.
    """
    n, terms = moments[0, 0], moments[:, 1:] * (factors[:, None] ** np.arange(1, 5))[..., None]
    mean, apart, m3, m4 = terms.sum(0)
    m2 = apart if cross is None else np.maximum(factors @ (factors @ cross), 0) * (apart > 0)
    m4 = m4 + 3 * (apart**2 - (terms[:, 1] ** 2).sum(0)) / np.maximum(n, 1)
    ratio = m2 / (apart + 1e-300)
    return np.array([n, mean, m2, m3 * ratio**1.5, m4 * ratio**2])
