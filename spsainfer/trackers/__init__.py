"""Running estimates of the optimal mean, and the intervals that follow from them."""

from spsainfer.trackers._base import Inference, PerformanceTracker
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
]
