"""A new run from `Optimizer`'s arguments."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from spsainfer._base.seeds import SEEDS, own_generator
from spsainfer._base.validation import choice, count, numbers_from, real, show, vector
from spsainfer._core.assembly import assemble
from spsainfer._core.diagnosis.path import Path
from spsainfer._core.iteration import Iteration
from spsainfer._core.ledger import Ledger
from spsainfer._core.run import Run
from spsainfer._records import Context
from spsainfer._results import Recorder
from spsainfer._space import Space, View

# An x0 this near the feasible set, relative to its size, is off by rounding only.
ROUNDED = 1e-9
SNAPSHOTS = 1000


def begin(
    x0: Any,
    *,
    bounds: Any = None,
    maximize: bool = False,
    budget: int | None = None,
    rng: Any = None,
    scale: Any = None,
    tracking: int | None = None,
    precision: float | None = None,
    crn: bool = False,
    on_failure: str = "raise",
    history: bool | int = False,
    **given: Any,
) -> Run:
    """`given` maps roles to parts or None."""
    choice("maximize", maximize, (False, True))
    choice("crn", crn, (False, True))
    choice("on_failure", on_failure, ("raise", "retry", "skip"))
    budget = None if budget is None else count("budget", budget)
    precision = None if precision is None else real("precision", precision, 0)
    snapshots = SNAPSHOTS * history if isinstance(history, bool) else count("history", history, 4)

    space = Space(x0) if isinstance(x0, Mapping) else None
    if space is not None:
        if bounds is not None or given.get("projection") is not None:
            raise ValueError(
                "named parameters carry their own bounds: give no bounds or projection"
            )
        x0, bounds = space.start(), space.box()
    shaped = np.atleast_1d(numbers_from("x0", x0))
    view, start = View(shaped.shape, space), vector("x0", shaped.ravel())
    if np.shape(scale) == shaped.shape:
        scale = np.ravel(scale)
    parts = assemble(view.shape, bounds, given, {"scale": scale, "tracking": tracking})
    x = np.array(parts.projection.project(start.copy()), dtype=float)
    if np.abs(x - start).max() > ROUNDED * np.abs(start).max() or (
        bounds is not None and (x != start).any()
    ):
        raise ValueError(
            f"x0 = {show(start)} is outside the feasible set; the nearest point in it is {show(x)}"
        )
    region = view.region(parts.projection, x)
    if not region.freedom:
        raise ValueError(f"the bounds or projection fix every coordinate, at {show(x)}")

    generator = own_generator(rng)
    first_seed = int(generator.integers(SEEDS))
    context = Context(
        x.copy(),
        region,
        generator,
        remaining=budget,
        precision=precision,
        maximize=maximize,
        crn=crn,
    )
    iteration = Iteration(parts, context, Path.at(x))
    iteration.start()
    ledger = Ledger(iteration, budget, on_failure, first_seed)
    if not ledger.can_open() and ledger.upcoming is not None:
        needed = len(ledger.upcoming.sequence)
        raise ValueError(f"budget={budget} is less than one iteration, which needs {needed}")
    return Run(ledger, x, view, Recorder(snapshots) if snapshots else None)
