"""Where to observe next, and what the observations say about the gradient."""

from spsainfer.estimators._adaptive import AdaptiveEstimator
from spsainfer.estimators._base import GradientEstimator
from spsainfer.estimators._differences import Forward, FourPoint, TwoPoint

__all__ = ["AdaptiveEstimator", "Forward", "FourPoint", "GradientEstimator", "TwoPoint"]
