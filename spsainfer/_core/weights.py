"""How much each `Summary` counts.

A standard error is itself an estimate, and under skewed noise it is large just when the mean is.
Weights that follow it would then bias the answer. So it counts only as far as it differs from the
usual one by more than its own error, and not at all while it goes with the mean.
"""

from __future__ import annotations

import math
from statistics import median
from typing import Any

import attrs

# The usual precision and the best are those among this many of the latest results.
WINDOW = 64
# The best few of them have full weight. No result has more, whatever it claims.
BEST = 3
# A standard error that comes without its n is taken to rest on this many values.
USUAL_COUNT = 17
# Standard errors at which the errors are taken to go with the means. A false alarm costs little.
LEANING = 2.0


@attrs.frozen
class Weigher:
    """A spread is the variance of one of the values that a result averages.

    Attributes:
        spreads, variances: Of the latest results that have them.
        counted: Whether any result had an n, so that a plain number is a mean of one.
        waiting: For a few points, the value, variance and spread of a result without a partner.
        lean: Over pairs at one point, the sum and the squares of how far the less precise
            result was above the other.
    """

    spreads: tuple[float, ...] = ()
    variances: tuple[float, ...] = ()
    counted: bool = False
    waiting: tuple[tuple[Any, float, float, float], ...] = ()
    lean: tuple[float, float] = (0.0, 0.0)

    @property
    def trusts_errors(self) -> bool:
        return self.lean[0] ** 2 <= LEANING**2 * self.lean[1]

    def adding(
        self, point: Any, value: float, sem: float | None, n: int | None
    ) -> tuple[Weigher, float | None]:
        """With one more result; and its variance, up to a factor, if anything is known of that."""
        new = attrs.evolve(self, counted=self.counted or n is not None)
        squared = (sem or 0.0) * (sem or 0.0)
        if known := 1e-300 < squared < 1e300:
            spread = squared * (n or 1)
            new = new._comparing((point, value, squared, spread))
            new = attrs.evolve(new, spreads=(*self.spreads, spread)[-WINDOW:])
            if not self.spreads:  # the factor was arbitrary until now
                new = attrs.evolve(new, variances=tuple(v * spread for v in self.variances))
        elif not new.counted:
            return new, median(self.variances) if self.variances else None
        usual = median(new.spreads or [1.0])
        if known and new.trusts_errors:
            slack = 2 * math.sqrt(2 / max((n or USUAL_COUNT) - 1, 1))
            # The non-negative garrote ignores a ratio within the slack, and keeps most of others.
            if abs(log_ratio := math.log(spread) - math.log(usual)) > slack:
                usual = spread * math.exp(-(slack**2) / log_ratio)
        variance = usual / (n or 1)
        return attrs.evolve(new, variances=(*new.variances, variance)[-WINDOW:]), variance

    def _comparing(self, result: tuple[Any, float, float, float]) -> Weigher:
        partner = next((each for each in self.waiting if each[0] == result[0]), None)
        if partner is None:
            return attrs.evolve(self, waiting=(*self.waiting, result)[-WINDOW // 4 :])
        z = (result[1] - partner[1]) / math.sqrt(result[2] + partner[2])
        z *= (result[3] > partner[3]) - (result[3] < partner[3])
        waiting = tuple(each for each in self.waiting if each is not partner)
        z = min(max(z, -1e100), 1e100)
        return attrs.evolve(self, waiting=waiting, lean=(self.lean[0] + z, self.lean[1] + z * z))

    def weight(self, variance: float | None) -> float:
        if not self.variances:
            return 1.0
        best = sorted(self.variances)[min(BEST - 1, len(self.variances) // 8)]
        return min(max(best / (variance or median(self.variances)), 1e-9), 1.0)
