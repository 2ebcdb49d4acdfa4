"""The repeats at the stages' centres: which of them to pool, and how independent they are."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array, Indices
from spsainfer._inference.findings import LEAST_EVENTS
from spsainfer._inference.level import Level
from spsainfer._models.block import Block
from spsainfer._models.changes import ALARM, after, before
from spsainfer._models.moments import signed
from spsainfer._models.quadratic import significance
from spsainfer._models.serial import by_round

# Rounds are taken to have offsets of their own at this many standard errors. A false alarm only
# widens the interval, so the threshold is low.
OFFSETS = 2.0


@attrs.frozen(eq=False)
class Centres:
    """K blocks' centres, newest first. Lower values are better.

    Attributes:
        moments: Shape (5, K).
        heights: How far a model puts the mean at each above that at x.
        doubts: How far off each height may be.
    """

    blocks: tuple[Block, ...]
    sign: int
    moments: Array
    heights: Array
    doubts: Array

    @classmethod
    def of(cls, blocks: Sequence[Block], sign: int, heights: Array, doubts: Array) -> Centres:
        moments = signed(np.array([block.moments[:, 0] for block in blocks]).T, sign)
        return cls(tuple(blocks), sign, moments, heights, doubts)

    def newest(self, k: int) -> Centres:
        arrays = self.moments[:, :k], self.heights[:k], self.doubts[:k]
        return Centres(self.blocks[:k], self.sign, *arrays)

    def pooled(
        self, rounds: Rounds, heights: Array, gaps: Any, trusted: bool, jump: float
    ) -> tuple[Level, Array]:
        """The level of as many of the newest as gives the least squared error, and their shares.

        `heights` and `gaps` are draws, of shapes (draws, K) and (draws, 1).
        """
        n, _, squares = self.moments[:3]
        total, df = n.cumsum(), np.maximum(n - 1, 0).cumsum()
        between = rounds.offset_variance()
        offsets = between * np.array(
            [between and rounds.concentration(k + 1) for k in range(len(n))]
        )
        above = (heights * n).cumsum(1) / total
        errors = squares.sum() / max(df[-1], 1) / total + offsets + (above + gaps).var(0)
        # Half of the centres' modelled height above x is counted as a bias.
        errors += above.var(0) * (not trusted) + (above.mean(0) / 2) ** 2
        if squares.any():
            errors[df < min(LEAST_EVENTS, df[-1])] = np.inf
        elif jump:
            errors += (jump / total) ** 2
        k = int(errors.argmin()) + 1
        level = Level.of(self.moments[:, :k], jump).with_offsets(
            offsets[k - 1], len(rounds.counts) - 1
        )
        return level, n[:k] / level.n

    def rounds(self) -> Rounds:
        columns, squares, df = [], 0.0, 0.0
        for i, block in enumerate(self.blocks):
            n, mean, total = block.moments[:3, 0]
            number, counts, means = block.rounds if block.rounds.size else ([-1 - i], [n], [mean])
            within = max(total - np.dot(counts, np.square(means - mean)), 0)
            squares, df = squares + within, df + max(n - len(counts), 0)
            own = within / max(n - len(counts), 1)
            levels = self.sign * np.asarray(means) - self.moments[1, 0] - self.heights[i]
            alike = np.outer([self.doubts[i], i, own], np.ones(len(counts)))
            columns.append([number, counts, levels, *alike])
        joined = np.concatenate(columns, 1)
        n, _, total = self.moments[:3]
        if df < (all_df := np.maximum(n - 1, 0).sum()) / 4:  # rounds of one have no scatter within
            squares, df = total.sum(), all_df
        joined = by_round(joined, joined[0])
        _, counts, levels, doubts, ages, own = joined[:, np.argsort(-joined[4], kind="stable")]
        pooled = squares / max(df, 1)
        # Noise may differ between centres. A small round's own variance is too rough to be used.
        variances = np.maximum(pooled, (own * counts + 4 * pooled) / (counts + 4)) / counts
        return Rounds(counts, levels, variances, doubts, np.round(ages).astype(int), max(df, 1))


@attrs.frozen(eq=False)
class Rounds:
    """The rounds in which the centres were observed, oldest first, with their levels at x.

    Attributes:
        variances, df: Of the levels, from the scatter within rounds.
        ages: Which of the centres each belongs to.
    """

    counts: Array
    levels: Array
    variances: Array
    doubts: Array
    ages: Indices
    df: float

    @property
    def _errors(self) -> Array:
        return self.variances + self.doubts**2 + 1e-300

    def _excess(self, chi_square: float, df: int) -> bool:
        return significance(chi_square, df) > OFFSETS * (1 + math.sqrt(df) / self.df)

    def offset_variance(self) -> float:
        """The variance between rounds, if there is any (DerSimonian and Laird's estimate)."""
        k, errors = len(self.counts), self._errors
        if k < 2 or not self.variances.any():
            return 0.0
        between = 0.0
        for _ in range(2):  # the second pass weighs the rounds by what the first has found
            weights = 1 / (errors + between)
            shares = weights / weights.sum()
            chi_square = float(weights @ (self.levels - shares @ self.levels) ** 2)
            if not between and not self._excess(chi_square, k - 1):
                return 0.0
            between = max(between + (chi_square - k + 1) / max(weights @ (1 - shares), 1e-300), 0)
        return between

    def change(self) -> int | None:
        """The age of the centre at which the level shifted for good, if it did."""
        if (k := len(self.counts)) < 2:
            return None
        errors, df, between = self._errors, self.df, 0.0
        # A shift shows in one or two successive differences, and the rounds' offsets in all.
        jumps, expected = np.diff(self.levels) ** 2, errors[1:] + errors[:-1]
        usual = np.argsort(jumps / expected)[:-2]
        if len(usual) and self._excess(float((jumps / expected)[usual].sum()) * 1.5, len(usual)):
            between, df = float(np.sort(jumps)[:-1].mean()) / 2, k - 2
        variances = self.variances + between
        weights = 1 / (variances + k * self.doubts**2 + 1e-300)
        weights /= weights.max()
        columns = np.stack([weights, weights * self.levels, weights * self.doubts], 1)
        sides: list[Any] = []
        for side in (before, after):
            total, level, bias = side(columns).T + 1e-300
            sides.append(
                (
                    level / total,
                    (np.sqrt(side(weights**2 * variances)) / total) ** 2 + (bias / total) ** 2,
                )
            )
        z = np.abs(sides[1][0] - sides[0][0]) / np.sqrt(sides[0][1] + sides[1][1] + 1e-300)
        if z.max() < ALARM * (1 + ALARM**2 / (2 * df)):  # Student's t has longer tails
            return None
        return int(self.ages[z.argmax() + 1])

    def concentration(self, pooled: int) -> float:
        """The share of the offsets' variance that stays in the mean of the newest centres."""
        counts = self.counts[self.ages < max(pooled, self.ages.min() + 1)]
        return float(counts @ counts / counts.sum() ** 2)


def event_size(blocks: Sequence[Block]) -> float:
    """The size of an event seen nearby, if any point's repeats have differed."""
    return next((block.span for block in blocks if block.moments[2].any()), 0.0)


def recent_progress(
    blocks: Sequence[Block], total: int, sign: int, level: Level, z: float
) -> float:
    """What the level has clearly gained since a quarter of the run, as in equation (11).

    A search along a bending valley is further from its end than a local model can see. If its
    regret falls like 1 / n, it gains a third as much from the middle of the run on.
    `blocks` are the latest of `total` observations, oldest first. Clear is z standard errors.
    """
    n, means, squares = np.array([block.moments[:3, 0] for block in blocks]).T
    sizes = np.array([block.size for block in blocks])
    times = np.log(np.maximum(total - sizes[::-1].cumsum()[::-1] + sizes / 2, 1) / total)
    # Coming back from a step that did harm is no progress.
    doubts = 2 * np.sqrt(
        np.maximum(squares / np.maximum(n - 1, 1), level.variance) / np.maximum(n, 1e-9)
    )
    n = n * (sign * means - doubts <= np.minimum.accumulate(sign * means + doubts))
    gains, errors = [], []
    for share in 0.25, 0.5:
        apart = np.where(n > 0, np.abs(times - math.log(share)), np.inf)
        then = apart <= max(apart.min(), math.log(2) / 2)
        count = n[then].sum()
        variance = max(squares[then].sum() / max(count - then.sum(), 1), level.variance)
        gains.append(sign * (n[then] @ means[then]) / count - level.mean)
        errors.append(math.sqrt(variance / count + level.error**2 + 2 * level.offsets))
    if not gains[0] > z * errors[0]:
        return 0.0
    later = max(gains[1] + errors[1], 0)
    # One that gains far less than that is closing in fast, and has less left.
    return float(min(gains[0] + max(gains[1], 0), 3 * later * min(4 * later / gains[0], 1)))
