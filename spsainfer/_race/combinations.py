"""Which combinations of choices to try, and how good those left out may be.

Their optima are taken to be a sum of one effect for each choice, plus an interaction that scatters
as it does among those that were tried.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from spsainfer._base.validation import Array, Indices
from spsainfer._race.lanes import Lane

# Of a larger product, only about this many are looked at, near the best and at random.
MOST_LISTED = 4096
# The interactions' scatter must rest on this many degrees of freedom.
LEAST_FREEDOM = 3
# Combinations are tried until those left out hold a better one with no more than this chance.
OVERLOOKED = 0.01


def _dummies(combinations: Indices, sizes: Sequence[int]) -> Array:
    return np.hstack(
        [np.eye(size)[column] for size, column in zip(sizes, combinations.T, strict=True)]
    )


def _listed(sizes: Sequence[int], best: Indices, seed: int) -> Indices:
    if math.prod(sizes) <= MOST_LISTED:
        return np.array(list(itertools.product(*map(range, sizes))))
    rng = np.random.default_rng(seed)
    drawn = rng.integers(sizes, size=(MOST_LISTED, len(sizes)))
    changed = rng.random(drawn.shape) < rng.uniform(0, 1, (MOST_LISTED, 1)) ** 2
    single = [
        np.where(np.arange(len(sizes)) == i, c, best) for i, n in enumerate(sizes) for c in range(n)
    ]
    return np.unique(np.vstack([np.where(changed, drawn, best), single]), axis=0)


@attrs.frozen(eq=False)
class Untried:
    """Student's t predictions for those listed of the `count` combinations that have no lane."""

    count: int
    combinations: Indices
    centres: Array
    scales: Array
    df: float

    @classmethod
    def of(cls, sizes: Sequence[int], lanes: Sequence[Lane], leader: Lane) -> Untried | None:
        tried = {lane.choices for lane in lanes}
        if not (count := math.prod(sizes) - len(tried)):
            return None
        listed = _listed(sizes, np.array(leader.choices), len(lanes))
        listed = listed[[tuple(row) not in tried for row in listed.tolist()]]
        known = [
            lane for lane in lanes if math.isfinite(lane.standing.hope + sum(lane.standing.ends))
        ]
        best = {
            lane.choices: lane.standing
            for lane in sorted(known, key=lambda lane: -lane.standing.value)
        }
        unknown = cls(count, listed, np.zeros(len(listed)), np.full(len(listed), np.inf), 1.0)
        if not best:
            return unknown
        x, new = _dummies(np.array(list(best)), sizes), _dummies(listed, sizes)
        y, inverse = (
            np.array([standing.value for standing in best.values()]),
            np.linalg.pinv(x, 1e-9),
        )
        if (df := len(y) - round(float((inverse @ x).trace()))) < LEAST_FREEDOM:
            return unknown
        residuals = y - x @ (effects := inverse @ y)
        errors = np.median([np.ptp(standing.ends) / 4 for standing in best.values()])
        scatter = max(
            math.sqrt(residuals @ residuals / df), float(errors), 1e-9 * float(np.ptp(y)), 1e-150
        )
        scales = scatter * np.sqrt(1 + ((new @ inverse) ** 2).sum(1))
        spanned = np.abs(new - new @ inverse @ x).max(1) < 1e-6
        return cls(count, listed, new @ effects, np.where(spanned, scales, np.inf), df)

    def chances(self, value: float) -> Array:
        """For each, that its optimum is below `value`."""
        from scipy.special import stdtr

        return np.asarray(stdtr(self.df, (value - self.centres) / self.scales), dtype=float)

    def lowest(self, tail: float) -> float:
        """A bound that any of them passes with at most this chance."""
        from scipy.optimize import brentq
        from scipy.special import stdtrit

        if np.isinf(self.scales).any():
            return -math.inf
        low, high = (
            (self.centres + self.scales * stdtrit(self.df, z)).min()
            for z in (tail / 2 / len(self.centres), tail * 1.1)
        )
        return float(brentq(lambda value: self.chances(value).sum() - tail, low, high))

    def next(
        self, sizes: Sequence[int], lanes: Sequence[Lane], target: float, most: int, every: bool
    ) -> list[Indices]:
        """Up to `most` to try now: those that may beat `target`, or with `every` any."""
        if not np.isinf(self.scales).any() and math.isfinite(target):
            chances = self.chances(target)
            order = (-chances).argsort(kind="stable")
            left = chances[order][::-1].cumsum()[::-1]
            return list(self.combinations[order[every | (left > OVERLOOKED)][:most]])
        # Else those that say most about the effects, given the lanes that are under way.
        x, new = (
            _dummies(np.array([lane.choices for lane in lanes]), sizes),
            _dummies(self.combinations, sizes),
        )
        cov, chosen = np.linalg.inv(x.T @ x + 1e-3 * np.eye(x.shape[1])), list[int]()
        links = new @ cov
        for _ in range(min(most, len(new))):
            leverages = (links * new).sum(1).round(6)
            leverages[chosen] = -1
            chosen.append(best := int(leverages.argmax()))
            links -= np.outer(links @ new[best], links[best]) / (1 + links[best] @ new[best])
        return list(self.combinations[chosen])
