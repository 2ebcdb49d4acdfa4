from __future__ import annotations

import math
from typing import Any

import attrs

from spsainfer._default import findings, inference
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
            return Inference(math.nan, math.inf, diagnostics=(findings.NOTHING,))
        return inference.infer(state)
