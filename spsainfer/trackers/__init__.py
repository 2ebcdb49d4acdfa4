"""Running estimates of the optimal mean, and the intervals that follow from them."""

from spsainfer._records import Inference
from spsainfer.trackers._base import PerformanceTracker
from spsainfer.trackers._pooled import PooledTracker
from spsainfer.trackers._recursive import (
    AverageTracker,
    ConstantGammaTracker,
    MultiTimeScaleTracker,
)

__all__ = [
    "AverageTracker",
    "ConstantGammaTracker",
    "Inference",
    "MultiTimeScaleTracker",
    "PerformanceTracker",
    "PooledTracker",
]
