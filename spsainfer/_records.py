"""What the parts hand to each other: context, design, observations, estimate."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from spsainfer._checks import Array, Indices

if TYPE_CHECKING:
    from spsainfer.projections import Region


@attrs.define(eq=False, on_setattr=attrs.setters.NO_OP)
class Context:
    """Where the run stands. An estimator reads it, and neither changes nor keeps it.

    Attributes:
        x: The current iterate, shape (p,).
        region: The feasible set's geometry, for placing probes.
        rng: The run's generator. Draw from it in `start` and `design` only.
        clearance: Every point within this distance of x is known to be feasible.
        k: Steps taken so far.
        perturbation: c_k, from the perturbation schedule.
        state: What `start`, or the latest `Estimate`, returned as state.
        remaining: Observations that may still be asked for; None without a budget.
        precision: The half-width at which the run will stop, if any.
        maximize: Whether larger is better. Parts always see values in the user's sign.
        crn: Whether rows of one stream share their seed (common random numbers).
    """

    x: Array
    region: Region
    rng: np.random.Generator
    clearance: float = 0.0
    k: int = 0
    perturbation: float = 1.0
    state: Any = None
    remaining: int | None = None
    precision: float | None = None
    maximize: bool = False
    crn: bool = False


@attrs.define(eq=False, on_setattr=attrs.setters.NO_OP)
class Design:
    """The observations that an estimator wants next.

    Attributes:
        points: The distinct points, shape (m, p).
        repeats: Observations wanted at each point: one number, or m of them.
        memo: Anything that `estimate` will need, such as the direction.
        displaced: True if the feasible set moved the probes in a way that biases the value.
        order: For each row, its point, shape (n,). Replaces `repeats`, which
            lists all rows of the first point, then all rows of the second, and so on.
        streams: For each row, a label in range(n). Under common random numbers, rows
            with one label share a seed. By default the j-th repeats of all points do.
    """

    points: Array
    repeats: int | tuple[int, ...] = 1
    memo: Any = None
    displaced: bool = False
    order: Indices | None = None
    streams: Indices | None = None


@attrs.define(eq=False, on_setattr=attrs.setters.NO_OP)
class Observations:
    """The results for a design. Failed observations are left out.

    Attributes:
        means: The mean at each point, shape (m,).
        counts: How many values stand behind each mean, shape (m,).
        values: Every value, shape (n,).
        rows: The row of the design that each value answers, shape (n,).
        failed: How many rows failed for good.
    """

    means: Array
    counts: Indices
    values: Array
    rows: Indices
    failed: int = 0


@attrs.define(eq=False, on_setattr=attrs.setters.NO_OP)
class Estimate:
    """What an estimator makes of one design's observations.

    Attributes:
        gradient: Shape (p,). The optimizer moves to project(x - a_k * gradient), or
            with a plus when maximising. None takes no step and counts no iteration.
        value: An estimate of the mean at x, for the tracker.
        state: The estimator's state from now on.
        evidence: More for a tracker that is written for this estimator.
    """

    gradient: Array | None
    value: Any
    state: Any = None
    evidence: Any = None
