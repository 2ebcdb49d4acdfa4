"""What happens when a stage is complete: fit, check for change, step, adapt."""

from __future__ import annotations

import math

import attrs
import numpy as np

from spsainfer._checks import Array
from spsainfer._default import adapt, changes, effort, move, walls
from spsainfer._default.contrasts import contrasts
from spsainfer._default.design import least_stage, pair_count
from spsainfer._default.failing import is_failing, retreat
from spsainfer._default.fit import Fit, fit
from spsainfer._default.frame import WIDEST_SHARE, Frame, first_steps
from spsainfer._default.stages import Stages, central_moments
from spsainfer._default.state import Change, Clock, State
from spsainfer._records import Context

# Without two bounds, a coordinate's range is kept at this many of its latest moves.
RANGE_AHEAD = 10.0
# The noise at the centre is measured on this many of the latest stages.
RECENT = 7


def first_state(context: Context, seed: int, scale: Array | None, tracking: int | None) -> State:
    region, x, d = context.region, context.x, context.region.freedom
    steps, ranges = first_steps(region, x, scale)
    frame = Frame.first(region, x, steps, ranges)
    return State(
        region,
        -1 if context.maximize else 1,
        context.crn,
        tracking,
        Clock(seed, size=least_stage(d, context.crn), probe_share=effort.MOST_PROBES),
        Stages.empty(pair_count(d), len(x)),
        x,
        ranges,
        frame,
        x,
        frame,
        walls.first_wariness(region, x) * (scale is None),
    )


def refit(state: State) -> Fit | None:
    rows = contrasts(state.stages, state.fitted_centre, state.fitted_frame, state.crn)
    return None if rows is None else fit(rows, state.region.freedom, state.misfit)


def close(state: State, context: Context) -> State:
    """The state for the next stage, with its centre in `x`."""
    stages = state.stages
    state = attrs.evolve(state, fitted_centre=stages.points[-1, 0], fitted_frame=state.frame)
    failing = is_failing(state)
    state, fitted = _fit_without_walls(state)
    if fitted is not None and not state.travelling:
        state, fitted = _after_changes(state, fitted)
    if fitted is None or (failing and not stages.centres[-1, 1]):
        return _blind(state, failing)
    step = move.choose(state, fitted)

    n, _, squares = central_moments(state.stages.centres[-RECENT:])[:3]
    noise = math.sqrt(squares.sum() / max(np.maximum(n - 1, 0).sum(), 1))
    regret = step.regret / max(noise, 1e-9 * step.regret, 1e-300)
    strained = adapt.strain(fitted)
    if step.travelling:
        factor = adapt.travel_factor(fitted, strained)
    else:
        in_errors = regret * math.sqrt(state.clock.total) if noise else 0.0
        worst = max(strained, adapt.noise_strain(state, fitted))
        factor = adapt.settled_factor(step.axes, worst, step.length, in_errors)
    if failing and not stages.cells[-1, 0].reshape(2, -1).all(0).any():  # x is at the very edge
        step = attrs.evolve(step, x=retreat(state, step.x))
    if failing or move.overshot(state, fitted):
        factor = min(factor, adapt.SHRINK)

    size = effort.stage_size(state, hurried=step.travelling or factor < adapt.SHRINK)
    share = effort.MOST_PROBES
    if step.travelling:  # an open range keeps ahead of the steps
        open_ended = np.isinf(state.region.upper - state.region.lower)
        ahead = open_ended * RANGE_AHEAD * np.abs(step.x - state.fitted_centre)
        state = attrs.evolve(state, ranges=np.maximum(state.ranges, ahead))
    else:
        end = effort.expected_end(state, context, noise)
        share = effort.probe_share(state, size, end, fitted.rows.probes, regret)
    axes = state.frame.axes @ adapt.stretch(step.axes, factor, strained, state.calm)
    return attrs.evolve(
        _next(state, step.x, axes, size, share),
        calm=0.0 if factor < 1 else min(state.calm + adapt.RECOVERY, 1.0),
        misfit=fitted.misfit * factor**3,
        travelling=step.travelling,
    )


def _next(state: State, x: Array, axes: Array, size: int, share: float) -> State:
    clock, wary = state.clock, np.maximum(state.wary - 1, 0)
    widest = walls.TYPICAL_SHARE * walls.leeway(state.region, x, wary) / WIDEST_SHARE
    return attrs.evolve(
        state,
        clock=attrs.evolve(clock, stage=clock.stage + 1, size=size, probe_share=share, received=0),
        x=x,
        frame=Frame.limited(axes, state.region, x, np.minimum(state.ranges, widest)),
        wary=wary,
    )


def _fit_without_walls(state: State) -> tuple[State, Fit | None]:
    stages = state.stages
    rows = contrasts(stages, state.fitted_centre, state.fitted_frame, state.crn)
    if rows is None:
        return state, None
    pairs, coordinates = walls.hits(state.region, stages, rows)
    if not pairs.any():
        return state, fit(rows, state.region.freedom, state.misfit)
    cells = stages.cells.copy()
    cells[-1, :, np.tile(pairs, 2)] = 0
    wary = walls.after_hit(state.region, state.fitted_centre, state.wary, coordinates)
    state = attrs.evolve(state, stages=attrs.evolve(stages, cells=cells), wary=wary)
    return state, refit(state)


def _after_changes(state: State, fitted: Fit) -> tuple[State, Fit | None]:
    """The state and fit without the stages from before a change in the system."""
    moved = changes.slope_change(fitted)
    stage = changes.level_change(state, fitted) if moved is None else moved
    if stage is None:
        return state, fitted
    stages = state.stages
    later = stages.keys >= stage
    since = stages.centres[later, 1].sum() + stages.cells[later, 0].sum()
    state = attrs.evolve(
        state,
        stages=attrs.evolve(stages, keys=np.where(later, stages.keys, -1)),
        change=Change(moved is not None, stage, max(0, state.clock.total - int(since))),
        misfit=0.0,
    )
    return state, refit(state)


def _blind(state: State, failing: bool) -> State:
    """With nothing to fit: look wider on a plateau, and back off from points that fail."""
    x = retreat(state, state.x) if failing else state.x
    factor = adapt.SHRINK if failing and state.stages.centres[:, 1].any() else adapt.GROW_FAST
    size = effort.stage_size(state, hurried=False)
    state = _next(state, x, state.frame.axes * factor, size, effort.MOST_PROBES)
    return attrs.evolve(state, travelling=False)
