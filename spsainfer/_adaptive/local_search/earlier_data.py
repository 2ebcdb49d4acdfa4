"""Where earlier data put the optimum. They choose a start and a scale, and nothing else."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from spsainfer._adaptive.data.problem import Problem
from spsainfer._adaptive.local_search.evolution_strategy import feasible_first
from spsainfer._adaptive.numerics import ROOT_TINY, ROUNDING, TINY
from spsainfer._adaptive.surrogates.polynomial.polynomial import products
from spsainfer._base.validation import Array
from spsainfer._records import Sample

# Tuned: the start moves only for a gain of this many standard errors.
CLEAR = 2.0
# Beyond this many terms, a fit leaves out the products of two parameters.
MOST_TERMS = 600
RIDGES = np.geomspace(1e-8, 10, 19)


def _terms(z: Array, coupled: bool) -> Array:
    i, j, _ = products(z.shape[-1]) if coupled else (slice(None), slice(None), None)
    return np.concatenate([z, z[..., i] * z[..., j]], -1)


@attrs.frozen(eq=False)
class _Fit:
    """A quadratic for each output by ridge regression, in z = (x - middle) / sizes.

    Attributes:
        errors: The objective's leave-one-out residuals.
        root: A square root of the covariance of the objective's coefficients.
    """

    middle: Array
    sizes: Array
    coupled: bool
    offsets: Array
    beta: Array
    root: Array
    errors: Array

    @classmethod
    def of(cls, points: Array, ys: Array, weights: Array) -> _Fit:
        (n, d), shares = points.shape, weights / weights.sum()
        middle, sizes = shares @ points, np.where(np.ptp(points, axis=0) > 0, points.std(0), np.inf)
        coupled = d * (d + 3) / 2 < min(n / 2, MOST_TERMS)
        x, root = _terms((points - middle) / sizes, coupled), np.sqrt(shares)[:, None]
        left, values, right = np.linalg.svd((x - shares @ x) * root, full_matrices=False)
        y = (ys - shares @ ys) * root
        along, kept = left.T @ y, values**2 / (values**2 + RIDGES[:, None])
        leverages = np.minimum(shares + kept @ left.T**2, 1 - ROUNDING)
        beta, columns = [], []
        for k in range(ys.shape[1]):
            errors = (y[:, k] - (kept * along[:, k]) @ left.T) / (1 - leverages)
            best = int((errors**2).sum(1).argmin())
            gains = values / (values**2 + RIDGES[best])
            beta.append((gains * along[:, k]) @ right)
            columns.append((errors[best], gains))
        errors, gains = columns[0]
        spread = right.T * gains * math.sqrt(errors @ errors / n)
        offsets = shares @ ys - np.array(beta) @ (shares @ x)
        return cls(middle, sizes, coupled, offsets, np.array(beta).T, spread, errors / root[:, 0])

    def terms(self, x: Array) -> Array:
        return _terms((x - self.middle) / self.sizes, self.coupled)

    def at(self, x: Array) -> Array:
        return self.offsets + self.terms(x) @ self.beta

    def gradients(self, x: Array) -> Array:
        """Return each output's gradient at x, shape (outputs, d)."""
        z, d = (x - self.middle) / self.sizes, len(x)
        i, j, _ = products(d) if self.coupled else (np.arange(d), np.arange(d), None)
        rows = [
            b[:d] + np.bincount(i, b[d:] * z[j], d) + np.bincount(j, b[d:] * z[i], d)
            for b in self.beta.T
        ]
        gradients: Array = np.array(rows) / self.sizes
        return gradients


def suggestion(sample: Sample, problem: Problem, x: Array) -> tuple[Array, Array] | None:
    """Return a point that is clearly better than x, and the radii at which the data show that.

    It fits all the data, and then the nearer half for as long as that predicts clearly better.
    """
    region = problem.region
    free, d = region.upper > region.lower, region.freedom
    if len(sample) < 4:
        return None
    columns = sample.columns(problem.sign, problem.limits)
    ys = columns.T / (np.abs(columns).max(1) + TINY)
    best = sample.points[feasible_first(ys[:, 0], list(columns[1:])).argmin()]
    everywhere = region.beside(sample.points, best)
    points, rows = everywhere[:, free], np.arange(len(sample))
    whole = fitted = _Fit.of(points, ys, sample.weights)
    chosen = rows
    while len(rows) >= 2 * (2 * d + 6):
        best = _least(fitted, problem, x, everywhere[chosen])
        nearest = np.linalg.norm((points[chosen] - best[free]) / whole.sizes, axis=1).argsort()
        nearest = nearest[: len(rows) // 2]
        rows = chosen[nearest]
        closer = _Fit.of(points[rows], ys[rows], sample.weights[rows])
        gains = fitted.errors[nearest] ** 2 - closer.errors**2
        if gains.mean() * math.sqrt(len(gains)) > CLEAR * gains.std():
            fitted, chosen = closer, rows
    best = _least(fitted, problem, x, everywhere[chosen])
    x = region.beside(x, best)
    inside = np.clip(x[free], points[chosen].min(0), points[chosen].max(0))
    judge = fitted if (inside == x[free]).all() else whole
    before, after = judge.at(x[free]), judge.at(best[free])
    if judge is not fitted:  # the wide fit cannot see into the dip
        after = fitted.at(best[free])
    error = np.linalg.norm((judge.terms(x[free]) - judge.terms(best[free])) @ judge.root)
    clear = before[0] - after[0] > (CLEAR + math.sqrt(d) / 2) * error + 1e-12
    if not (clear or (before[1:] > np.maximum(after[1:], 0) + ROUNDING).any()):
        return None
    sizes = np.zeros(len(x))
    sizes[free] = np.where(np.isinf(fitted.sizes), 0, fitted.sizes) * math.sqrt(d)
    return best, sizes


def _least(fitted: _Fit, problem: Problem, x: Array, points: Array) -> Array:
    """Return the fit's best feasible point within the box that these points span."""
    from scipy.optimize import minimize

    region = problem.region
    free = region.upper > region.lower
    low, high = (
        np.clip(end, region.lower, region.upper)[free] for end in (points.min(0), points.max(0))
    )
    unvaried = np.isinf(fitted.sizes)
    low, high = np.where(unvaried, x[free], low), np.where(unvaried, x[free], high)
    units, predicted = np.where(high > low, high - low, 1.0), fitted.at(points[:, free])
    scales = predicted.std(0) + ROOT_TINY
    first = points[feasible_first(predicted[:, 0], list(predicted.T[1:])).argmin(), free]

    def values(z: Array) -> Array:
        return fitted.at(low + units * z) / scales  # type: ignore[no-any-return]

    def slopes(z: Array) -> Array:
        return fitted.gradients(low + units * z) * units / scales[:, None]  # type: ignore[no-any-return]

    conditions: list[Any] = []
    if problem.limits:
        conditions.append(
            {"type": "ineq", "fun": lambda z: -values(z)[1:], "jac": lambda z: -slopes(z)[1:]}
        )
    a, b = region.projection.faces(len(x))
    if not region.separable and len(b):
        rows, room = a[:, free] * units, b - a[:, ~free] @ x[~free] - a[:, free] @ low
        conditions.append(
            {"type": "ineq", "fun": lambda z: room - rows @ z, "jac": lambda z: -rows}
        )
    solve: Any = minimize
    start = np.clip((first - low) / units, 0, (high - low) / units)
    found = solve(
        lambda z: values(z)[0],
        start,
        jac=lambda z: slopes(z)[0],
        bounds=[(0, max(end, 1e-12)) for end in (high - low) / units],
        constraints=conditions,
        method="SLSQP" if conditions else "L-BFGS-B",
    )
    best = x.copy()
    best[free] = low + units * (found.x if found.success else start)
    return region.project_all(best[None])[0]  # type: ignore[no-any-return]
