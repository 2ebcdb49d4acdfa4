from __future__ import annotations

from statistics import NormalDist
from typing import Any, NamedTuple

import attrs
import numpy as np

from spsainfer._base.validation import Array, Indices


class Measured(NamedTuple):
    """A figure and its Monte Carlo standard error, for each checkpoint."""

    value: Array
    error: Array


def _mean(samples: Any) -> Measured:
    runs = samples.shape[1]
    return Measured(samples.mean(1), samples.std(1, ddof=1) / np.sqrt(runs))


@attrs.frozen(eq=False, repr=False)
class Replications:
    """The state of r runs at c checkpoints. Arrays have shape (c, r) unless stated.

    Attributes:
        nfev: Observations made in one run at each checkpoint, shape (c,).
        x: The recommended points, shape (c, r, p).
        achieved: The true mean at each of them.
        fun, standard_error: As in `Result`.
        low, high: The confidence interval, at `confidence_level`.
        reliable: As in `Result`. None for runs that advanced as arrays, which skip diagnostics.
    """

    nfev: Indices
    x: Array
    achieved: Array
    fun: Array
    standard_error: Array
    low: Array
    high: Array
    reliable: Any
    x_star: Array
    mu_star: float
    confidence_level: float

    @property
    def rmse(self) -> Measured:
        """The root mean square distance of x from the optimal point."""
        square, error = _mean(((self.x - self.x_star) ** 2).sum(2))
        root = np.sqrt(square)
        return Measured(root, error / np.maximum(2 * root, 1e-300))

    @property
    def gap(self) -> Measured:
        """The mean optimality gap, |mean(x) - optimal mean|."""
        return _mean(np.abs(self.achieved - self.mu_star))

    @property
    def normalized(self) -> Array:
        """(fun - optimal mean) / standard_error, which should be standard normal."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return (self.fun - self.mu_star) / self.standard_error

    @property
    def normalized_mean(self) -> Measured:
        with np.errstate(invalid="ignore"):
            return _mean(self.normalized)

    @property
    def normalized_deviation(self) -> Measured:
        with np.errstate(invalid="ignore"):
            z = self.normalized
            variance, error = _mean((z - z.mean(1, keepdims=True)) ** 2)
            root = np.sqrt(variance * z.shape[1] / (z.shape[1] - 1))
            return Measured(root, error / np.maximum(2 * root, 1e-300))

    @property
    def coverage(self) -> Measured:
        """The share of runs whose interval holds the optimal mean."""
        return _mean((self.low <= self.mu_star) & (self.mu_star <= self.high))

    def __repr__(self) -> str:
        columns = {
            "RMSE": self.rmse,
            "gap": self.gap,
            "normalized mean": self.normalized_mean,
            "normalized s.d.": self.normalized_deviation,
            f"{100 * self.confidence_level:g}% coverage": self.coverage,
        }
        lines = [
            f"{self.fun.shape[1]} runs; Monte Carlo errors in brackets",
            f"{'nfev':>11}" + "".join(f"{name:>20}" for name in columns),
        ]
        for i, nfev in enumerate(self.nfev):
            cells = (f"{value[i]:.3g} ({error[i]:.1g})" for value, error in columns.values())
            lines.append(f"{nfev:>11,}" + "".join(f"{cell:>20}" for cell in cells))
        return "\n".join(lines)


def normal_ends(fun: Array, error: Array, confidence_level: float) -> tuple[Array, Array]:
    half = NormalDist().inv_cdf((1 + confidence_level) / 2) * error
    return fun - half, fun + half
