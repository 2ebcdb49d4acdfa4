"""The trackers of Lian, Hu, Wu and Zheng (arXiv:2501.07795).

All three are one recursion with different gains, and it also runs on arrays of replications:

    mean     += gamma_k * (value - mean)
    variance += zeta_k * (r_k * (value - mean before this update)^2 - variance)
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import attrs

from spsainfer._base.validation import is_real, real, show
from spsainfer._records import Diagnostic, Estimate, Inference
from spsainfer.schedules import PowerSchedule, StepSchedule
from spsainfer.trackers._base import PerformanceTracker

State: TypeAlias = tuple[int, Any, Any]  # n, mean, variance

# Below this many values, a variance is too rough for a normal quantile.
LEAST_VALUES = 30
# The starting mean matters while it moves the estimate by this share of a standard error.
START_BIAS = 0.5


@attrs.frozen
class Recursive(PerformanceTracker):
    mean0: float | None = attrs.field(
        default=None, validator=attrs.validators.optional(is_real()), kw_only=True
    )
    variance0: float = attrs.field(default=0.0, validator=is_real(0, closed=True), kw_only=True)
    weights: Callable[[int], float] | None = attrs.field(
        default=None,
        validator=attrs.validators.optional(attrs.validators.is_callable()),
        kw_only=True,
    )

    averages: ClassVar[bool] = False

    @abstractmethod
    def _gains(self, k: int) -> tuple[float, float]:
        """gamma_k and zeta_k."""

    @abstractmethod
    def _variance_share(self, n: int) -> float:
        """The squared standard error after n values, over v_n."""

    def _findings(self, state: State, error: float) -> list[Diagnostic]:
        if state[0] >= LEAST_VALUES:
            return []
        message = (
            f"The variance is estimated from only {state[0]} iterations. "
            f"Run at least {LEAST_VALUES}, or use smaller batches."
        )
        return [Diagnostic("too_short", message)]

    def start(self) -> State:
        return 0, self.mean0, self.variance0

    def update(self, state: State, estimate: Estimate) -> State:
        if estimate.value is None:
            return state
        k, mean, variance = state
        if mean is None:
            mean = estimate.value
        gamma, zeta = self._gains(k)
        surprise = estimate.value - mean
        square = surprise * surprise
        if self.weights is not None:
            square = square * real(f"weights({k})", self.weights(k), 0, closed=True)
        return k + 1, mean + gamma * surprise, variance + zeta * (square - variance)

    def _standard_error(self, state: State) -> Any:
        return (self._variance_share(state[0]) * state[2]) ** 0.5

    def infer(self, state: State) -> Inference:
        n, mean, variance = state
        error = float(self._standard_error(state)) if n > 1 else math.inf
        findings = tuple(self._findings(state, error))
        mean = float(mean) if n else math.nan
        shrinkage = self._variance_share(n + 1) / self._variance_share(2 * n + 2)
        return Inference(
            mean,
            error,
            float(variance),
            findings,
            averaged=n if self.averages else None,
            updates=n,
            narrowing=math.log2(shrinkage) / 2,
        )


@attrs.frozen
class ConstantGammaTracker(Recursive):
    """Algorithm 1's tracker: gamma_k = gamma, zeta_k = 1/(k+1), error sqrt(gamma v_n / 2).

    Its mean discounts old values. So it forgets the approach to the optimum, but its interval
    also stops narrowing.

    Attributes:
        gamma: The weight of the newest value, in (0, 1).
        mean0: mu_0. None starts the mean at the first value.
        variance0: v_0.
        weights: k -> r_k, which should tend to 1. Small early weights keep the approach to
            the optimum out of the variance, which otherwise remembers it for ever.

    Raises:
        ValueError: If `gamma` is outside (0, 1), or `variance0` is negative.
    """

    gamma: float = attrs.field(default=0.05, validator=is_real(0, 1))

    def _gains(self, k: int) -> tuple[float, float]:
        return self.gamma, 1 / (k + 1)

    def _variance_share(self, n: int) -> float:
        return self.gamma / 2

    def _findings(self, state: State, error: float) -> list[Diagnostic]:
        n, mean, _ = state
        needed = -math.log(self.gamma) / (2 * self.gamma)
        left = (1 - self.gamma) ** n
        start = abs(mean - self.mean0) * left / (1 - left) if n and self.mean0 is not None else 0
        if n > needed and start <= START_BIAS * error:
            return Recursive._findings(self, state, error)
        message = (
            f"{n} iterations are too few for gamma = {self.gamma:g}: the mean still remembers "
            f"its start. Run well over {math.ceil(needed)} iterations, or raise gamma."
        )
        return [Diagnostic("too_short", message)]


@attrs.frozen
class AverageTracker(Recursive):
    """The plain average: gamma_k = zeta_k = 1/(k+1), error sqrt(v_n / n).

    It suits `FourPoint` and `Forward`. With `TwoPoint` its interval is invalid.
    `mean0`, `variance0` and `weights` are as for `ConstantGammaTracker`.
    """

    averages: ClassVar[bool] = True

    def _gains(self, k: int) -> tuple[float, float]:
        return 1 / (k + 1), 1 / (k + 1)

    def _variance_share(self, n: int) -> float:
        return 1 / n


def _is_gain(_: Any, field: Any, value: Any) -> None:
    if not isinstance(value, StepSchedule):
        raise TypeError(f"{field.name} must be a StepSchedule, got {show(value)}")
    if not 0 < value(0) <= 1:
        raise ValueError(f"{field.name} must start in (0, 1], but {field.name}(0) is {value(0)}")


@attrs.frozen
class MultiTimeScaleTracker(Recursive):
    """Falling gains gamma_k and zeta_k, with error sqrt(gamma_n v_n / 2).

    The defaults are the paper's. `mean0`, `variance0` and `weights` are as for
    `ConstantGammaTracker`.

    Attributes:
        gamma: The mean's gains, which should fall more slowly than the steps.
        zeta: The variance's gains, which should fall more slowly still.

    Raises:
        ValueError: If a first gain is outside (0, 1].
    """

    gamma: StepSchedule = attrs.field(default=PowerSchedule(1, 0.666), validator=_is_gain)
    zeta: StepSchedule = attrs.field(default=PowerSchedule(1, 0.55), validator=_is_gain)

    @property
    def gain_decays(self) -> tuple[float | None, ...]:
        return self.zeta.decay, self.gamma.decay

    def _gains(self, k: int) -> tuple[float, float]:
        return self.gamma(k), self.zeta(k)

    def _variance_share(self, n: int) -> float:
        return self.gamma(n) / 2
