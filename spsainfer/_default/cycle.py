"""What happens when a stage is complete: fit, check for change, step, adapt."""

from __future__ import annotations

import math

import attrs
import numpy as np

from spsainfer._checks import Array
from spsainfer._default import adapt, changes, effort, walls
from spsainfer._default.contrasts import Contrasts, contrasts
from spsainfer._default.design import least_stage, pair_count
from spsainfer._default.fit import Fit, Principal, fit
from spsainfer._default.frame import WIDEST_SHARE, Frame, first_steps
from spsainfer._default.lattice import on_lattice
from spsainfer._default.stages import Stages, central_moments
from spsainfer._default.state import Change, Clock, State
from spsainfer._default.step import Solver
from spsainfer._records import Context

# A step this long, in units of the probe radius, is travel if its gain is significant.
LONG_STEP = 0.6
# The run has strayed into points that cannot be observed once this share of its rows, or of
# its pairs, fail.
FAILING = 0.4
# A slope that is all noise moves x by at most 1 / DAMPING probe radii.
DAMPING = 1.5
# Without two bounds, a coordinate's range is kept at this many of its latest moves.
RANGE_AHEAD = 10.0
# The noise at the centre is measured on this many of the latest stages.
RECENT = 7
# Standard errors by which a single probe must beat the model to be stepped to.
CLEARLY = 5.0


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
    failing = _failing(state)
    state, fitted = _fit_without_walls(state)
    if fitted is not None and not state.travelling:
        state, fitted = _after_changes(state, fitted)
    if fitted is None or (failing and not stages.centres[-1, 1]):
        return _blind(state, failing)
    step = _step(state, fitted)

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
        step = attrs.evolve(step, x=_retreat(state, step.x))
    if failing or _overshot(state, fitted):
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


@attrs.frozen(eq=False)
class _Step:
    x: Array
    length: float
    travelling: bool
    regret: float  # to be expected at x
    axes: Principal


def _step(state: State, fitted: Fit) -> _Step:
    region, centre, model = state.region, state.fitted_centre, fitted.blended
    axes = model.principal()
    turned = Frame(state.frame.axes @ axes.vectors, axes.vectors.T @ state.frame.inverse)
    solver = Solver(region, centre, turned.axes, turned.inverse)
    solver.confine(walls.GREATEST_SHARE * walls.leeway(region, centre, state.wary))
    # Floors on the curvature: what a step of half the radius meets from the quartic term, and
    # what keeps the slope's noise from throwing x across the whole region.
    floor = max(model.beta[-1], DAMPING * math.sqrt(abs(axes.slope_cov.trace())))
    curvatures = np.maximum(np.maximum(np.abs(axes.curvatures), floor), axes.curvature_errors)
    v = solver.step(axes.slopes, curvatures)
    x = region.projection.project(solver.point(v))
    if region.spacing(x).any():
        x = on_lattice(region, centre, turned, axes.slopes, curvatures, x)
        v = turned.inverse @ (x - centre)
    length, error = math.hypot(*v), math.sqrt(abs(v @ axes.slope_cov @ v))
    travelling = length > LONG_STEP and bool(-axes.slopes @ v > (2 + math.sqrt(len(v))) * error)
    regret = adapt.expected_regret(axes, solver.free_directions(v))
    probe = _better_probe(state, fitted.rows, float(axes.slopes @ v))
    if probe is not None:
        x, length, travelling = probe, 1.0, True
    return _Step(x, length, travelling, regret, axes)


def _better_probe(state: State, rows: Contrasts, promised: float) -> Array | None:
    """A probe that is clearly lower than the step promises to be, as at the edge of a plateau."""
    m = rows.y.shape[1] // 2
    (odd, even), noise = rows.y[-1, :-1].reshape(2, m), rows.noise[-1]
    errors = np.sqrt(noise[:m] + noise[m:-1] + noise[-1])
    margins = (even - np.abs(odd) + CLEARLY * errors - 2 * promised) * (rows.fade[-1, :m] > 0)
    best = int(margins.argmin())
    if rows.keys[-1] != state.stages.keys[-1] or margins[best] >= -rows.rounding:
        return None
    point: Array = state.stages.points[-1, 1 + best + m * (odd[best] > 0)]
    return point


def _overshot(state: State, fitted: Fit) -> bool:
    """Whether the last step, which the model said would help, clearly did harm."""
    n, mean, squares = central_moments(state.stages.centres[-2:])[:3]
    if n.min() < 2 or state.stages.keys[-2] < 0:
        return False
    error = math.sqrt(squares.sum() / (n.sum() - 2) * (1 / n).sum())
    return bool(mean[1] - mean[0] > max(3 * error, 2 * fitted.noise, 0.1 * fitted.size))


def _failing(state: State) -> bool:
    """Whether the newest stage failed by place, rather than now and then."""
    stages = state.stages
    plus, minus = stages.cells[-1, 0].reshape(2, -1) > 0
    if state.crn:  # a failure takes its whole seed out of the cells
        seen = stages.centres[-1, 1] + stages.cells[-1, 0].sum()
        return bool(seen < (1 - FAILING) * state.clock.received and not plus.all())
    lost_centre = not stages.centres[-1, 1] and state.clock.received > 5
    return bool(lost_centre or (plus != minus).sum() > max(FAILING * (plus | minus).sum(), 2))


def _retreat(state: State, x: Array) -> Array:
    """Halfway from x to the probes whose mirror images failed, or else to the last good centre."""
    stages = state.stages
    seen = stages.cells[-1, 0] > 0
    safe = stages.points[-1, 1:][seen & ~np.roll(seen, len(seen) // 2)]
    if not len(safe):
        safe = stages.points[(stages.centres[:, 1] > 0) & (stages.keys >= 0), 0][-1:]
    if not len(safe):
        return x
    retreat: Array = state.region.project_all((x + safe.mean(0))[None] / 2)[0]
    return retreat


def _blind(state: State, failing: bool) -> State:
    """With nothing to fit: look wider on a plateau, and back off from points that fail."""
    x = _retreat(state, state.x) if failing else state.x
    factor = adapt.SHRINK if failing and state.stages.centres[:, 1].any() else adapt.GROW_FAST
    size = effort.stage_size(state, hurried=False)
    state = _next(state, x, state.frame.axes * factor, size, effort.MOST_PROBES)
    return attrs.evolve(state, travelling=False)
