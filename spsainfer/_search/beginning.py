"""The first survey of a run, or of a run that starts again from its kept observations."""

from __future__ import annotations

from typing import Any

import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.kept import Kept
from spsainfer._records import Context
from spsainfer._search.first_order import FirstOrder
from spsainfer._search.second_order import SecondOrder
from spsainfer._search.survey import Survey

# The quadratic model has about d^2 / 2 terms, which is too many beyond this.
MOST_MODELLED = 32
# The probes of this many blocks show the scale at which the run was working.
RECALLED = 2


def first_survey(context: Context, scale: Array | None, tracking: int | None) -> Survey:
    kept: Kept = context._earlier or Kept("search")
    latest = kept.blocks[-1] if kept.blocks else None
    at_x = latest is not None and np.array_equal(latest.points[0], context.x)
    common: dict[str, Any] = {
        "region": context.region,
        "sign": -1 if context.maximize else 1,
        "crn": context.crn,
        "tracking": tracking,
        "seed": int(context.rng.integers(2**62)),
        "kept": kept,
        "target": context.x,
        "stage": 0 if latest is None else latest.number + (not at_x),
        "begun": max(context.nfev - (latest.size if latest and at_x else 0), 0),
    }
    probed = [block for block in kept.blocks if len(block.points) > 1][-RECALLED:]
    moves = [np.empty((0, len(context.x))), *(b.points[1:] - b.points[0] for b in probed)]
    kind = FirstOrder if context.region.freedom > MOST_MODELLED else SecondOrder
    return kind.first(common, scale, np.concatenate(moves), context.nfev)
