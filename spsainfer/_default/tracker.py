from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from spsainfer._checks import Array
from spsainfer._default import findings, inference, wide
from spsainfer._records import Estimate
from spsainfer.trackers import Inference, PerformanceTracker


@attrs.frozen
class PooledTracker(PerformanceTracker):
    """The default method's tracker. It needs `AdaptiveEstimator`.

    It pools the observations at recent centres, which carry no perturbation bias, and
    subtracts how far above the optimum the estimator's model puts those centres.
    """

    def start(self) -> Any:
        return None

    def update(self, state: Any, estimate: Estimate) -> Any:
        return estimate.evidence

    def infer(self, state: Any) -> Inference:
        if state is None:
            return _NoData(math.nan, math.inf, diagnostics=(findings.TOO_SHORT,), averaged=0)
        return wide.infer(state) if isinstance(state, wide.WideState) else inference.infer(state)


class _NoData(Inference):
    def achieved_interval(self, alpha: float) -> tuple[float, float]:
        return -math.inf, math.inf

    def x_interval(self, alpha: float) -> tuple[Array, Array]:
        return np.array([-np.inf]), np.array([np.inf])
