"""The Hessian of many parameters, learnt stage by stage from even rows: equation (5).

A Kalman filter whose covariance is three numbers: for the mean curvature, for a diagonal entry
and for any other. Its gains are near zero until the data pay for an entry, so the model grows from
a sphere to a diagonal to a full matrix. All is in units in which a probe's entries are about 1.
"""

from __future__ import annotations

import math

import attrs
import numpy as np

from spsainfer._base.validation import Array

# Beyond this many parameters only the diagonal is kept, so that the cost stays linear in them.
MOST_COUPLED = 128
# A variance that the filter predicts is taken to be right to within this share.
VARIANCE_DOUBT = 0.5
# The squares of the probes' moves count as equal if they differ by less than this share.
ROUNDING = 1e-6


def _revised(predicted: float, measured: float, error: float) -> float:
    """A variance, after a measurement of it. One that is far off replaces the prediction."""
    doubt = max((VARIANCE_DOUBT * predicted) ** 2, (measured - predicted) ** 2 - 25 * error**2)
    revised = predicted + (measured - predicted) * doubt / (doubt + error**2 + 1e-300)
    return max(revised, predicted / 4)


@attrs.frozen(eq=False)
class Curvature:
    """`matrix` has shape (d, d), or (d,) for a diagonal. The variances are those of its errors."""

    matrix: Array
    mean_variance: float = math.inf
    diagonal_variance: float = 0.0
    entry_variance: float = 0.0

    @classmethod
    def unknown(cls, d: int) -> Curvature:
        return cls(np.zeros((d, d) if d <= MOST_COUPLED else d))

    @property
    def diagonal(self) -> Array:
        return self.matrix.diagonal() if self.matrix.ndim > 1 else self.matrix

    @property
    def row_variance(self) -> float:
        """Of the error in H v, for a unit vector v."""
        return len(self.matrix) * self.entry_variance + self.diagonal_variance + self.mean_variance

    @property
    def typical(self) -> float:
        """The root mean square of the curvatures, with what is unknown of them."""
        return math.sqrt(float((self.diagonal**2).mean()) + self.row_variance)

    def coupling(self, shares: Array) -> float:
        """The mean square of a row's other entries together, learnt or not.

        Little is learnt of a coordinate whose probes move by only a small share of its size.
        """
        learnt, weights = 0.0, shares**2
        if self.matrix.ndim > 1:
            others = self.matrix**2 - np.diag(self.diagonal**2)
            learnt = float(weights @ others @ weights) / float(weights.sum()) ** 2
        return len(shares) * (self.entry_variance + learnt)

    def unlearnt(self, shares: Array) -> Array:
        """The variance of each diagonal entry's error, if its own probes have told little of it."""
        squares = (self.diagonal - np.average(self.diagonal, weights=shares**4)) ** 2
        spread = np.average(squares, weights=shares**4)
        variances: Array = self.mean_variance + self.diagonal_variance + spread + squares
        return variances

    def times(self, v: Array) -> Array:
        """H v for each row of v."""
        return v @ self.matrix if self.matrix.ndim > 1 else v * self.matrix

    def rises(self, u: Array) -> Array:
        rises: Array = (self.times(u) * u).sum(-1) / 2
        return rises

    def rescaled(self, factors: Array, moved: float) -> Curvature:
        """For probes that are `factors` times as large, after a step of `moved` radii."""
        squares = factors * factors
        matrix = self.matrix * (np.outer(factors, factors) if self.matrix.ndim > 1 else squares)
        scale = float(squares.mean()) ** 2
        # Over one radius the mean curvature may change by as much as it is.
        drift = (moved + abs(math.log(scale)) / 16) * float(self.diagonal.mean())
        variances = self.mean_variance + drift**2, self.diagonal_variance, self.entry_variance
        return Curvature(matrix, *(scale * variance for variance in variances))

    def updated(self, u: Array, even: Array, noise: float, df: float, level: float) -> Curvature:
        """After even rows at u, shape (n, d).

        Each row has the variance `noise`, known to `df` degrees of freedom, and all share an error
        of variance `level`.
        """
        (n, d), squares = u.shape, u * u / 2
        residuals, length = even - self.rises(u), float(squares.sum()) / n
        if self.mean_variance < math.inf and residuals.var() > 4 * max(even.var(), noise):
            return Curvature.unknown(d).updated(u, even, noise, df, level)  # it has gone stale
        error = (level + max(float(residuals.var()), noise) / n) / length**2
        surprise = float(residuals.mean()) / length
        prior = max(self.mean_variance, surprise**2 - 9 * error)
        gain = 1.0 if prior == math.inf or not error else prior / (prior + error)
        diagonal = np.full(d, gain * surprise)
        known = self.diagonal_variance, self.entry_variance
        if self.mean_variance == math.inf:  # curvatures differ by about as much as they are
            known = (surprise**2 + error) / 4, (surprise**2 + error) / d
        if n < 4:
            return Curvature(self._plus(diagonal), gain * error, *known)

        residuals = residuals - residuals.mean()
        total = max(float(residuals @ residuals) / (n - 1), 1e-300)
        squares -= squares.mean(0)
        information = (squares * squares).sum(0) + 1e-300
        spread, score = float(information.mean()) / n, residuals @ squares
        # Probes of random signs all have the same squares, so they say nothing of single entries.
        own = known[0]
        if math.sqrt(spread) > ROUNDING * length / d:
            raw_variance = max(total, noise) / (n * spread)
            measured = (float(score @ (score / information)) / d - total) / (n * spread)
            own = _revised(own, measured, (raw_variance + own) * math.sqrt(8 / d))
        weight = 2 * length**2  # a row's variance for each unit of an entry's
        measured = (total - noise - d * spread * own) / weight
        entry = _revised(
            known[1], measured, math.hypot(total / n**0.5, noise / df**0.5) * 2**0.5 / weight
        )
        total = max(total, noise + weight * entry + d * spread * own)
        share = own / (own + total / (n * spread))
        change = own * score / (own * information + total)
        matrix = self._plus(diagonal + change)
        if matrix.ndim > 1:
            rate = entry / (total + n * entry)
            coupling = (u.T * (rate * (residuals - squares @ change))) @ u
            np.fill_diagonal(coupling, 0)
            matrix, entry = matrix + coupling, entry * (1 - n * rate)
        return Curvature(matrix, gain * error, own * (1 - share), entry)

    def _plus(self, diagonal: Array) -> Array:
        return self.matrix + (np.diag(diagonal) if self.matrix.ndim > 1 else diagonal)
