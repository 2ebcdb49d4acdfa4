"""Noisy problems with a known optimum, among them those of arXiv:2501.07795.

>>> problem = paper_problem("quadratic-2d", "normal")
>>> round(problem.mu_star, 2)
0.47
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array, Indices, choice, show, vector
from spsainfer.oracles import Oracle
from spsainfer.projections import Box

__all__ = ["FUNCTIONS", "NOISES", "Problem", "paper_problem"]


def _point(value: Any) -> Array:
    return vector("x_star", value)


@attrs.frozen(eq=False)
class Problem(Oracle):
    """A simulator whose true mean is known, for `replicate` and for tests.

    Attributes:
        mean: points (n, p) -> true means (n,).
        noise: (means, points, rng) -> one observation for each row.
        box: The feasible set.
        x_star: The optimal point.
        x0: Where runs start. None draws each start uniformly from the box.
        maximize: Whether larger is better.
        batch: (means, points, counts, rng) -> for each row, the average of that many
            observations. It is optional, and saves time where that law is known.

    Raises:
        ValueError: If `x_star` is outside the box, or the box is open and there is no `x0`.
    """

    mean: Callable[[Array], Array]
    noise: Callable[[Array, Array, np.random.Generator], Array]
    box: Box = attrs.field(validator=attrs.validators.instance_of(Box))
    x_star: Array = attrs.field(converter=_point)
    x0: Any = attrs.field(default=None, kw_only=True)
    maximize: bool = attrs.field(default=False, kw_only=True)
    batch: Callable[[Array, Array, Indices, np.random.Generator], Array] | None = attrs.field(
        default=None, kw_only=True
    )
    name: str = attrs.field(default="", kw_only=True)

    def __attrs_post_init__(self) -> None:
        if len(self.x_star) != self.box.dimension or not self.box.contains(self.x_star):
            raise ValueError(f"x_star must lie in the box, got {show(self.x_star)}")
        if self.x0 is None and not np.isfinite(self.box.upper - self.box.lower).all():
            raise ValueError("x0 is needed when the box has an open side")

    @property
    def mu_star(self) -> float:
        """The optimal mean."""
        return float(self.mean(self.x_star[None])[0])

    def start(self, rng: np.random.Generator) -> Array:
        if self.x0 is None:
            return rng.uniform(self.box.lower, self.box.upper)
        return vector("x0", self.x0)

    def sample(self, points: Array, rng: np.random.Generator) -> Array:
        """Return one independent observation, shape (n,), for each row of shape (n, p)."""
        return self.noise(self.mean(points), points, rng)

    def sample_means(self, points: Array, counts: Indices, rng: np.random.Generator) -> Array:
        """Return for each row i the average of counts[i] independent observations there."""
        means = self.mean(points)
        if self.batch is not None:
            return self.batch(means, points, counts, rng)
        ys = self.noise(means.repeat(counts), points.repeat(counts, axis=0), rng)
        return _averages(ys, counts)

    def observe(self, x: Array, seed: int) -> float:
        return float(self.sample(np.asarray(x)[None], np.random.default_rng(seed))[0])


def _averages(values: Array, counts: Indices) -> Array:
    averages: Array = np.add.reduceat(values, counts.cumsum() - counts) / counts
    return averages


# Each law gives the average of n observations with mean m. The paper's probes leave the box,
# where a mean can be negative. A probability is then clipped to [0, 1]; the Gamma, Pareto and
# lognormal laws multiply the mean by positive noise of mean 1, so the mean stays exact.


def _bernoulli(m: Array, x: Array, n: Indices, rng: np.random.Generator) -> Any:
    return rng.binomial(n, np.minimum(np.maximum(m, 0), 1)) / n


def _normal(m: Array, x: Array, n: Indices, rng: np.random.Generator) -> Any:
    deviation = 1.5 * np.sin(2 * np.pi * np.sqrt(np.einsum("ij,ij->i", x, x))) + 2.5
    return m + deviation / np.sqrt(n) * rng.standard_normal(len(m))


def _gamma(m: Array, x: Array, n: Indices, rng: np.random.Generator) -> Any:
    return m * rng.standard_gamma(4 * n) / (4 * n)


def _pareto(m: Array, x: Array, n: Indices, rng: np.random.Generator) -> Any:
    return m * 2 / 3 * _averages(np.exp(rng.standard_exponential(n.sum()) / 3), n)


def _lognormal(m: Array, x: Array, n: Indices, rng: np.random.Generator) -> Any:
    return m * np.exp(-0.5) * _averages(np.exp(rng.standard_normal(n.sum())), n)


def _once(law: Any, m: Array, x: Array, rng: np.random.Generator) -> Any:
    return law(m, x, np.ones(len(m), dtype=np.int64), rng)


def _concave(x: Array) -> Any:
    return (-0.02125 * x[:, 0] + 0.01825) * x[:, 0] + 0.0105


def _quadratic_1d(x: Array) -> Any:
    return (x[:, 0] - 2) * x[:, 0] + 1.5


def _quadratic_2d(x: Array) -> Any:
    a, b = x.T
    return (0.52 * a - 0.2 * b + 1) * a + (0.5 * b - 0.5) * b + 1


_J = np.arange(1.0, 11.0)
_PERM_TARGETS = (_J ** -_J[:, None]) @ (_J + 10)


def _perm(x: Array) -> Any:
    sums, power = np.empty((10, len(x))), np.ones_like(x)
    for row in sums:
        power *= x
        np.dot(power, _J + 10, out=row)
    sums -= _PERM_TARGETS[:, None]
    return 1e-10 * np.einsum("ij,ij->j", sums, sums)


def _logistic(function: Any, slope: float, shift: float, x: Array) -> Any:
    return 1 / (1 + np.exp(shift - slope * function(x)))


_LAWS = {
    "bernoulli": _bernoulli,
    "normal": _normal,
    "gamma": _gamma,
    "pareto": _pareto,
    "lognormal": _lognormal,
}
# The mean, the optimum, the start, and the logistic's slope and shift in the Bernoulli case.
_FUNCTIONS: dict[str, tuple[Any, Any, Any, tuple[float, float] | None]] = {
    "concave-1d": (_concave, [0.01825 / 0.0425], [0.5], None),
    "quadratic-1d": (_quadratic_1d, [1.0], [0.5], (1, 3)),
    "quadratic-2d": (_quadratic_2d, [-0.9, 0.32], None, (1, 2)),
    "perm-10d": (_perm, 1 / _J, None, (0.2, 1)),
}
FUNCTIONS = tuple(_FUNCTIONS)
NOISES = tuple(_LAWS)


def paper_problem(function: str, noise: str) -> Problem:
    """Return one of the paper's test functions under one of its noise distributions.

    Args:
        function: One of `FUNCTIONS`. "concave-1d" is to be maximised, on [0, 1]; the others
            are to be minimised, on [-2, 2] in each coordinate.
        noise: One of `NOISES`. The paper runs "perm-10d" with the first two only.

    Raises:
        ValueError: For an unknown name.
    """
    choice("function", function, FUNCTIONS)
    choice("noise", noise, NOISES)
    mean, x_star, x0, logistic = _FUNCTIONS[function]
    if noise == "bernoulli" and logistic is not None:
        mean = partial(_logistic, mean, *logistic)
    concave = function == "concave-1d"
    box = Box([0], [1]) if concave else Box([-2] * len(x_star), [2] * len(x_star))
    law, name = _LAWS[noise], f"{function}-{noise}"
    return Problem(
        mean, partial(_once, law), box, x_star, x0=x0, maximize=concave, batch=law, name=name
    )
