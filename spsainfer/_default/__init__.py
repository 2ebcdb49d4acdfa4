"""The default method. docs/default-method.md explains it.

design -> stages -> fit -> step -> adapt form the estimator's cycle; inference reads the same
stages for the tracker. Beyond `MOST_MODELLED` parameters, wide takes the place of all of them.
"""

from spsainfer._default.estimator import AdaptiveEstimator
from spsainfer._default.tracker import PooledTracker

__all__ = ["AdaptiveEstimator", "PooledTracker"]
