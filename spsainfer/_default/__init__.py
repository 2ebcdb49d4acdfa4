"""The default method. docs/default-method.md explains it.

`cycle` takes each stage through fit, move and adapt; `inference` reads the same stages for the
tracker. With many parameters, `wide` takes the place of both.
"""

from spsainfer._default.estimator import AdaptiveEstimator
from spsainfer._default.tracker import PooledTracker

__all__ = ["AdaptiveEstimator", "PooledTracker"]
