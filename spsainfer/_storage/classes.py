"""The classes that a saved run may name."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from spsainfer import estimators, projections, schedules, trackers
from spsainfer._base.validation import Array, Indices
from spsainfer._base.values import Summary
from spsainfer._default.pooling import Pool
from spsainfer._inference.level import Level, Mean
from spsainfer._models.block import Block
from spsainfer._models.changes import Change
from spsainfer._models.curvature import Curvature
from spsainfer._models.frame import Frame
from spsainfer._models.sketch import Sketch
from spsainfer._models.slopes import Estimates
from spsainfer._race.combinations import Untried
from spsainfer._race.lanes import Lane, Standing
from spsainfer._race.race import Race
from spsainfer._records import (
    Context,
    Design,
    Diagnostic,
    Estimate,
    Extras,
    Inference,
    Limit,
    Observations,
    Sample,
    Task,
)
from spsainfer._search.fixed import Fixed
from spsainfer._search.scout import Scout
from spsainfer._search.second_order import SecondOrder
from spsainfer._search.sketched import Sketched
from spsainfer._space import Categorical, Integer, Linear, Real

# Raise it whenever a state of the default method would mean something else than when it was saved.
CACHE_VERSION = 2


@attrs.frozen(eq=False)
class Origins:
    """The points, seeds and rounds of observations that a user's part holds on to."""

    points: Array
    seeds: Indices
    rounds: Indices

    def describe(self, rows: Indices) -> tuple[Array, Indices, Indices]:
        return self.points, self.seeds, self.rounds

    def timing(self, rows: Indices) -> tuple[Indices, Any]:
        return self.rounds, np.zeros(len(rows), dtype=bool)


def _by_name(*classes: type) -> dict[str, type]:
    return {cls.__name__: cls for cls in classes}


# These are saved among the facts, under their public names. They may gain fields with defaults.
PERMANENT = _by_name(
    *(estimators.TwoPoint, estimators.Forward, estimators.FourPoint, estimators.AdaptiveEstimator),
    *(projections.Unconstrained, projections.Box, projections.Ball),
    *(projections.Simplex, projections.Polytope, projections.ConvexSet),
    *(schedules.PowerSchedule, schedules.ConstantSchedule, trackers.PooledTracker),
    *(trackers.ConstantGammaTracker, trackers.AverageTracker, trackers.MultiTimeScaleTracker),
    *(Real, Integer, Summary, Context, Design, Observations, Origins),
    *(Estimate, Inference, Diagnostic, Categorical, Linear, Extras, Sample, Task),
)
# A state that holds one of these goes into the cache. They may change in any way.
CACHED = _by_name(
    *(SecondOrder, Frame, Change, Block, Pool, Scout, Limit, Fixed),
    *(Race, Lane, Standing, Untried, Mean, Level),
    *(Sketched, Sketch, Curvature, Estimates),
)
