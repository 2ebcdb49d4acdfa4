"""The sampling error of the pooled observations at the centres, and intervals around it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._records import Diagnostic, Inference, Place
from spsainfer.projections import Region


def extrapolated(draws: Array, tail: float) -> Array:
    """Return the draws, spread about their median if they are too few to resolve this tail.

    n draws show no quantile beyond 1 / n. From there on, the tail is taken to be normal.
    """
    from scipy.special import ndtri

    if len(draws) < 4 or tail * len(draws) >= 1:
        return draws
    median = np.sort(draws, axis=0)[len(draws) // 2]
    median = np.where(np.isfinite(median), median, 0)
    spread: Array = median + (draws - median) * ndtri(tail) / ndtri(1 / len(draws))
    return spread


@attrs.frozen
class Level:
    """The pooled mean, and the shape of the noise around it.

    Attributes:
        floor: The least standard deviation to assume. A pool without a single event
            would otherwise claim to be exact.
        offsets: The variance that the rounds' own offsets add to the mean.
    """

    n: float
    df: float
    mean: float
    variance: float
    skewness: float
    kurtosis: float
    floor: float = 0.0
    offsets: float = 0.0

    @classmethod
    def of(cls, centres: Array, jump: float) -> Level:
        """Pool moments, shape (5, k). `jump` is the size of an event seen nearby, or 0."""
        counts, means, *sums = centres[:, centres[0] > 0]
        n, df = counts.sum(), np.maximum(counts - 1, 0).sum()
        m2, m3, m4 = (float(column.sum()) for column in sums)
        mean = float(means[-1] + counts @ (means - means[-1]) / n)
        if not m2:
            # By the rule of three, events this rare would have been missed one time in 40.
            return cls(n, df, mean, 0.0, 0.0, 0.0, jump * 1.9 / math.sqrt(n))
        spread = m2 / n
        kurtosis = m4 / n / spread / spread
        # Heavy tails make the variance as uncertain as that of a smaller normal sample.
        steadiness = 1 / (1 / df + max(kurtosis - 3, 0) / (2 * n))
        return cls(n, steadiness, mean, m2 / df, m3 / n / spread**1.5, kurtosis)

    @property
    def error(self) -> float:
        if not self.df:
            return math.inf
        return math.sqrt(max(self.variance, self.floor**2) / self.n + self.offsets)

    def with_offsets(self, offsets: float, df: float) -> Level:
        """Satterthwaite's rule joins their degrees of freedom to the pool's."""
        if not offsets or not self.df:
            return self
        share = offsets / (self.error**2 + offsets)
        return attrs.evolve(
            self, offsets=offsets, df=1 / (share**2 / df + (1 - share) ** 2 / self.df)
        )

    def below(self, gap: Array) -> Array:
        """The confidence that the true mean is below `mean + gap`.

        Hall's transformation (1992) of Student's t removes the first effect of skewness,
        and for 0/1 outcomes comes close to the score interval.
        """
        from scipy.special import ndtr, stdtr

        t, a = -gap / self.error, self.skewness / (3 * math.sqrt(self.n))
        t = -(t * (1 + a * t * (1 + a * t / 3)) + a / 2)
        # Beyond 300 degrees the 97.5% points differ by 0.4%, and the normal one is far cheaper.
        return np.asarray(ndtr(t) if self.df > 300 else stdtr(self.df, t), dtype=float)

    def quantile(self, shifts: Array, tail: float, upper: bool) -> float:
        """An end for true mean + shift, where the shift is one of the equally likely `shifts`.

        The end has probability `tail` beyond it. Shifts may be infinite.
        """
        from scipy.optimize import brentq

        if upper:
            mirrored = attrs.evolve(self, mean=-self.mean, skewness=-self.skewness)
            return -mirrored.quantile(-shifts, tail, upper=False)
        shifts = extrapolated(shifts, tail)
        finite = np.sort(shifts[shifts > -np.inf])
        left = tail - (1 - len(finite) / len(shifts))
        error = self.error
        if left <= 0 or error == math.inf:
            return -math.inf
        if error <= 1e-9 * (finite[-1] - finite[0]) or not error:
            return self.mean + float(finite[int(left * len(shifts))])

        distinct, counts = np.unique(finite, return_counts=True)

        def excess(t: float) -> Any:
            return self.below(finite[0] + t * error - distinct) @ counts / len(shifts) - left

        low, high = -4.0, 4.0 + (finite[-1] - finite[0]) / error
        while excess(low) > 0:
            if (low := 4 * low) < -1e12:
                return -math.inf
        while excess(high) < 0:
            high *= 4
        return float(self.mean + finite[0] + error * brentq(excess, low, high, xtol=1e-5))


@attrs.frozen(eq=False)
class Mean:
    """A level with the equally likely shifts for the lower and the upper end of an interval."""

    level: Level | None
    down: Array
    up: Array

    def lowest(self, tail: float) -> float:
        return self.level.quantile(self.down, tail, upper=False) if self.level else -math.inf

    def highest(self, tail: float) -> float:
        return self.level.quantile(self.up, tail, upper=True) if self.level else math.inf


@attrs.frozen(eq=False)
class Rivals:
    """What the other searches of a race add to the leader's intervals: equation (13).

    Attributes:
        lowest: From a tail's probability to the least of their lower ends.
        contenders: How many searches may hold the best, the leader included.
        extent: Of their optimal points, shape (2, p).
    """

    lowest: Callable[[float], float]
    contenders: int
    extent: Array
    places: tuple[Place, ...]


@attrs.frozen(eq=False, kw_only=True)
class LevelInference(Inference):
    """Each end of an interval is the level plus one of many equally likely shifts.

    Attributes:
        sign: -1 when maximising. The level and the shifts are multiplied by it.
        better, worse: Shifts for the two ends of the optimal mean's interval.
        achieved: Such a pair for the mean at x.
        lower, upper: The extent of the feasible set.
        outputs: From an output's name to its mean at x. None names the objective, for when
            `level` has the limits `priced` in.
        gains, excesses: The limits' multipliers, and how far x is beyond each.
        risk: The chance that nothing near x meets the limits.
        shortfall: A bound on the least weighted excess, while the search only minimises that.
    """

    sign: int
    level: Level | None
    better: Array
    worse: Array
    achieved: tuple[Array, Array]
    lower: Array
    upper: Array
    outputs: Callable[[str | None], Mean] | None = None
    priced: bool = False
    gains: tuple[float, ...] = ()
    excesses: tuple[float, ...] = ()
    risk: float = 0.0
    shortfall: Mean | None = None
    rivals: Rivals | None = None

    @staticmethod
    def of(
        level: Level | None,
        sign: int,
        region: Region,
        found: list[Diagnostic],
        at_x: bool = False,
    ) -> LevelInference:
        """With no model, a level bounds the optimum on one side only."""
        unknown = np.array([0.0 if at_x else np.inf])
        return LevelInference(
            mean=sign * level.mean if level else math.nan,
            standard_error=level.error if level else math.inf,
            variance=level.variance if level else math.nan,
            diagnostics=tuple(found),
            averaged=int(level.n) if level else 0,
            sign=sign,
            level=level,
            better=np.array([-np.inf]),
            worse=np.zeros(1),
            achieved=(-unknown, unknown),
            lower=region.lower,
            upper=region.upper,
        )

    @property
    def optimum(self) -> Mean:
        return Mean(self.level, self.better, self.worse)

    def _ends(self, mean: Mean, alpha: float, sign: int) -> tuple[float, float]:
        """The winner of a race may have won by luck, so its worse end holds for all contenders."""
        contenders = self.rivals.contenders if self.rivals else 1
        low, high = mean.lowest(alpha / 2), mean.highest(alpha / 2 / contenders)
        return (low, high) if sign > 0 else (-high, -low)

    def interval(self, alpha: float) -> tuple[float, float]:
        ends = [*self._ends(self.optimum, alpha, self.sign), self.mean]
        if self.rivals is not None:
            ends.append(self.sign * min(self.rivals.lowest(alpha / 2), self.sign * ends[0]))
        return min(ends), max(ends)

    def achieved_interval(self, alpha: float) -> tuple[float, float]:
        mean = (
            self.outputs(None) if self.outputs and self.priced else Mean(self.level, *self.achieved)
        )
        return self._ends(mean, alpha, self.sign)

    def x_interval(self, alpha: float) -> tuple[Array, Array]:
        return self.lower, self.upper

    def _output_interval(self, name: str, alpha: float) -> tuple[float, float]:
        mean = self.outputs(name) if self.outputs else Mean(None, *self.achieved)
        return mean.lowest(alpha / 2), mean.highest(alpha / 2)

    def _places(self) -> tuple[Place, ...]:
        return self.rivals.places if self.rivals else ()

    def _gains(self) -> tuple[float, ...]:
        return self.gains
