"""Which combinations of choices to try, and how good those that are left out may be.

Their optima are taken to be a sum of one main effect for each choice, plus an interaction that
scatters as it does among the combinations that were tried.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from spsainfer._adaptive.numerics import ROOT_TINY, ROUNDING
from spsainfer._adaptive.selection.alternatives import Alternative
from spsainfer._base.validation import Array, Indices

# Of more combinations than this, only about so many are considered, near the best and at random.
MOST_LISTED = 4096
# Tuned: the interactions' variance must rest on this many degrees of freedom.
LEAST_DF = 3
# Tuned: combinations are tried until those left out hold a better one with this probability at
# most.
OVERLOOKED = 0.01


def _indicators(combinations: Indices, sizes: Sequence[int]) -> Array:
    columns = zip(sizes, combinations.T, strict=True)
    return np.hstack([np.eye(size)[column] for size, column in columns])


def _listed(sizes: Sequence[int], best: Indices, seed: int) -> Indices:
    if math.prod(sizes) <= MOST_LISTED:
        return np.array(list(itertools.product(*map(range, sizes))))
    rng, which = np.random.default_rng(seed), np.arange(len(sizes))
    drawn = rng.integers(sizes, size=(MOST_LISTED, len(sizes)))
    changed = rng.random(drawn.shape) < rng.uniform(0, 1, (MOST_LISTED, 1)) ** 2
    single = [np.where(which == i, c, best) for i, n in enumerate(sizes) for c in range(n)]
    return np.unique(np.vstack([np.where(changed, drawn, best), single]), axis=0)


@attrs.frozen(eq=False)
class Untried:
    """Student's t predictions for the listed ones among the `count` combinations not yet tried."""

    count: int
    combinations: Indices
    means: Array
    scales: Array
    df: float

    @classmethod
    def of(cls, sizes: Sequence[int], ranked: Sequence[Alternative]) -> Untried | None:
        """Return the predictions of the additive model, or None if all have been tried."""
        tried = {each.choices for each in ranked}
        if not (count := math.prod(sizes) - len(tried)):
            return None
        listed = _listed(sizes, np.array(ranked[0].choices), len(ranked))
        listed = listed[[tuple(row) not in tried for row in listed.tolist()]]
        worst_first = sorted(ranked, key=lambda each: -each.assessment.estimate)
        best = {
            each.choices: z
            for each in worst_first
            if math.isfinite((z := each.assessment).lower_bound + z.low + z.high)
        }
        unknown = cls(count, listed, np.zeros(len(listed)), np.full(len(listed), np.inf), 1.0)
        if not best:
            return unknown
        x, new = _indicators(np.array(list(best)), sizes), _indicators(listed, sizes)
        y, inverse = np.array([z.estimate for z in best.values()]), np.linalg.pinv(x, ROUNDING)
        if (df := len(y) - round(float((inverse @ x).trace()))) < LEAST_DF:
            return unknown
        residuals = y - x @ (effects := inverse @ y)
        error = float(np.median([(z.high - z.low) / 4 for z in best.values()]))
        sd = max(
            math.sqrt(residuals @ residuals / df), error, ROUNDING * float(np.ptp(y)), ROOT_TINY
        )
        scales = sd * np.sqrt(1 + ((new @ inverse) ** 2).sum(1))
        estimable = np.abs(new - new @ inverse @ x).max(1) < 1e-6
        return cls(count, listed, new @ effects, np.where(estimable, scales, np.inf), df)

    @property
    def unbounded(self) -> bool:
        return bool(np.isinf(self.scales).any())

    def probabilities(self, value: float) -> Array:
        """Return for each the probability that its optimum is below this value."""
        from scipy.special import stdtr

        return np.asarray(stdtr(self.df, (value - self.means) / self.scales), dtype=float)

    def lower_bound(self, tail: float) -> float:
        """Return a value that any of them is below with probability `tail`, by the union bound."""
        from scipy.optimize import brentq
        from scipy.special import stdtrit

        if self.unbounded:
            return -math.inf
        tails = tail / 2 / len(self.means), tail * 1.1
        low, high = ((self.means + self.scales * stdtrit(self.df, z)).min() for z in tails)
        return float(brentq(lambda value: self.probabilities(value).sum() - tail, low, high))

    def to_try(
        self, sizes: Sequence[int], ranked: Sequence[Alternative], most: int, every: bool
    ) -> list[Indices]:
        """Return up to `most` that may beat the incumbent, or with `every` the likeliest to."""
        if not self.unbounded and math.isfinite(best := ranked[0].assessment.estimate):
            probabilities = self.probabilities(best)
            order = (-probabilities).argsort(kind="stable")
            left = probabilities[order][::-1].cumsum()[::-1]
            return list(self.combinations[order[every | (left > OVERLOOKED)][:most]])
        # Until the effects can be estimated, it adds the rows of a greedy D-optimal design.
        x = _indicators(np.array([each.choices for each in ranked]), sizes)
        new, chosen = _indicators(self.combinations, sizes), list[int]()
        covariances = new @ np.linalg.inv(x.T @ x + 1e-3 * np.eye(x.shape[1]))
        for _ in range(min(most, len(new))):
            leverages = (covariances * new).sum(1).round(6)
            leverages[chosen] = -1
            chosen.append(i := int(leverages.argmax()))
            covariances -= np.outer(covariances @ new[i], covariances[i]) / (
                1 + covariances[i] @ new[i]
            )
        return list(self.combinations[chosen])
