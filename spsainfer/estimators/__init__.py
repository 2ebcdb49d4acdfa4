"""Where to observe next, and what the observations say about the gradient."""

from spsainfer.estimators._base import GradientEstimator
from spsainfer.estimators._differences import Forward, FourPoint, TwoPoint

__all__ = ["Forward", "FourPoint", "GradientEstimator", "TwoPoint"]
