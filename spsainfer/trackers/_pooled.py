from __future__ import annotations

from typing import Any, ClassVar

import attrs

from spsainfer._records import Context, Design, Estimate, Inference, Observations
from spsainfer._records.declarations import Feature, sound
from spsainfer.trackers._base import PerformanceTracker


@attrs.frozen
class PooledTracker(PerformanceTracker):
    """The default method's tracker. It works beside any estimator.

    It repeats observations near the optimum, where they carry no perturbation bias, pools them,
    and subtracts how far above the optimum a local model puts them. Beside `AdaptiveEstimator`
    it fits that model to the search's probes. Beside any other estimator it takes half of the
    observations, and makes probes of its own around x.
    """

    reads_values: ClassVar[bool] = False
    measures_gap: ClassVar[bool] = True
    _honours: ClassVar[frozenset[Feature]] = frozenset(Feature)

    def start(self) -> Any:
        from spsainfer._default.pooling import Pool

        return Pool()

    def locate(self, state: Any, context: Context) -> Any:
        from spsainfer._default.pooling import locate

        return locate(state, context)

    def update(self, state: Any, estimate: Estimate) -> Any:
        from spsainfer._default.pooling import update

        return update(state, estimate)

    @sound
    def request(self, state: Any, context: Context) -> Design | None:
        from spsainfer._default.pooling import request

        return request(state, context)

    def receive(
        self, state: Any, context: Context, design: Design, observations: Observations
    ) -> Any:
        from spsainfer._default.pooling import receive

        return receive(state, context, design, observations)

    def infer(self, state: Any) -> Inference:
        from spsainfer._default.pooling import infer

        return infer(state)
