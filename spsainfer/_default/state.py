"""What the default method remembers between stages."""

from __future__ import annotations

import attrs

from spsainfer._checks import Array
from spsainfer._default.frame import Frame
from spsainfer._default.stages import Stages
from spsainfer.projections import Region


@attrs.frozen(eq=False)
class Clock:
    """The run's progress, and the plan for the open stage."""

    seed: int  # with `stage`, it fixes the directions
    stage: int = 0
    size: int = 0
    probe_share: float = 1.0
    received: int = 0  # rows of the open stage
    total: int = 0
    dropped: int = 0  # results that came after their stage was forgotten


@attrs.frozen(eq=False)
class Change:
    """The latest change that was seen in the system."""

    moved: bool  # the optimum moved; otherwise only the level did
    stage: int  # the first stage after it, which may straddle it
    when: int  # about how many observations had been made


@attrs.frozen(eq=False)
class State:
    """The estimator's state, which is also the evidence that the tracker gets.

    Values in `stages` are multiplied by `sign`, so that lower is better.
    """

    region: Region
    sign: int
    crn: bool
    tracking: int | None
    clock: Clock
    stages: Stages
    x: Array
    ranges: Array
    frame: Frame  # for the open stage
    fitted_centre: Array  # with `fitted_frame`: the coordinates of the last fit
    fitted_frame: Frame
    wary: Array  # for each coordinate, the stages for which its bounds still count as walls
    calm: float = 1.0  # 0 just after the probes were narrowed
    misfit: float = 0.0
    travelling: bool = True
    change: Change | None = None
