"""What happens when a stage is complete: fit, check for change, step, adapt."""

from __future__ import annotations

import math

import attrs
import numpy as np

from spsainfer._checks import Array
from spsainfer._default import adapt, changes
from spsainfer._default.contrasts import contrasts, terms
from spsainfer._default.design import least_stage, pair_count
from spsainfer._default.fit import Fit, fit
from spsainfer._default.frame import Frame, first_steps
from spsainfer._default.lattice import on_lattice
from spsainfer._default.stages import KEPT, Stages, central_moments
from spsainfer._default.state import Change, Clock, State
from spsainfer._default.step import Solver
from spsainfer._records import Context

# A step this long, in units of the probe radius, is travel if its gain is significant.
LONG_STEP = 0.6
# The run has strayed into points that cannot be observed once this share of its probes fail.
FAILING = 0.4


def first_state(context: Context, seed: int, scale: Array | None, tracking: int | None) -> State:
    region, x, d = context.region, context.x, context.region.freedom
    steps, ranges = first_steps(region, x, scale)
    frame = Frame.first(region, x, steps, ranges)
    clock = Clock(seed, size=least_stage(d, context.crn))
    stages = Stages.empty(pair_count(d), len(x))
    sign = -1 if context.maximize else 1
    return State(region, sign, context.crn, tracking, clock, stages, x, ranges, frame, x, frame, np.ones(d))


def refit(state: State) -> Fit | None:
    rows = contrasts(state.stages, state.fitted_centre, state.fitted_frame, state.crn)
    return None if rows is None else fit(rows, state.region.freedom, state.misfit)


def _after_changes(state: State, fitted: Fit) -> tuple[State, Fit]:
    """The state and fit without the stages from before a change in the system."""
    moved = changes.slope_change(fitted)
    stage = changes.level_change(state, fitted, fitted.model.blended()) if moved is None else moved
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
    return state, refit(state) or fitted


def close(state: State, remaining: int | None) -> State:
    """The state for the next stage, with its centre in `x`."""
    region, stages, d = state.region, state.stages, state.region.freedom
    state = attrs.evolve(state, fitted_centre=stages.points[-1, 0], fitted_frame=state.frame)
    centre, frame = state.fitted_centre, state.frame
    counts = stages.centres[-1, 1], stages.cells[-1, 0].sum()
    failing = sum(counts) < (1 - FAILING) * state.clock.received
    fitted = refit(state)
    if fitted is None or (failing and not counts[0]):
        return _blind(state, failing)
    if not state.travelling:
        state, fitted = _after_changes(state, fitted)

    model = fitted.model.blended()
    axes = model.principal()
    turned = Frame(frame.axes @ axes.vectors, axes.vectors.T @ frame.inverse)
    solver = Solver(region, centre, turned.axes, turned.inverse)
    # A positive quartic term makes a step of half the radius meet this much more curvature.
    curvatures = np.maximum(np.abs(axes.curvatures), max(model.beta[-1], 0))
    curvatures = np.maximum(curvatures, axes.curvature_errors)
    v = solver.step(axes.slopes, curvatures)
    x = region.projection.project(solver.point(v))
    if region.spacing(x).any():
        x = on_lattice(region, centre, turned, axes.slopes, curvatures, x)
        v = turned.inverse @ (x - centre)

    length = float(np.linalg.norm(v))
    slope_error = math.sqrt(abs(v @ axes.slope_cov @ v))
    travelling = length > LONG_STEP and bool(-axes.slopes @ v > (2 + math.sqrt(d)) * slope_error)

    n, _, squares = central_moments(state.stages.centres[-KEPT // 4 :])[:3]
    noise = math.sqrt(squares.sum() / max(np.maximum(n - 1, 0).sum(), 1))
    regret = adapt.expected_regret(axes, solver.free_directions(v))
    total = state.clock.total
    relative = regret * math.sqrt(total) / noise if noise else 0.0
    strain = adapt.Strain.of(fitted)
    factor = adapt.radius_factor(fitted, axes, travelling, length, relative, strain)
    if failing or _overshot(state, fitted):
        factor = min(factor, adapt.SHRINK)
    stretch, calm = adapt.stretch(axes, factor, strain, state.calm)
    ranges = state.ranges
    if travelling:  # an open range keeps ahead of the steps
        open_ended = np.isinf(region.upper - region.lower)
        ranges = np.maximum(ranges, open_ended * 10 * np.abs(x - centre))
    hurried = travelling or not adapt.SHRINK <= factor <= adapt.GROW

    most = None if state.tracking is None else state.tracking // KEPT
    size = adapt.stage_size(total, hurried and factor < 1 or travelling, least_stage(d, state.crn), most)
    horizon = adapt.HORIZON * total if remaining is None else min(adapt.HORIZON * total, total + remaining)
    if state.tracking is not None:
        horizon = min(horizon, state.tracking)
    wanted = adapt.wanted_probes(regret, fitted.rows.probes, noise, horizon)
    least = adapt.LEAST_PROBES if state.tracking is None else adapt.TRACKING_PROBES
    share = (wanted - fitted.rows.probes) / size
    left = horizon - total
    cap = adapt.MOST_PROBES if remaining is None else min(adapt.MOST_PROBES, max(0.5, 2 * (wanted - fitted.rows.probes) / max(left, 1)) if left < total else 1)
    share = adapt.MOST_PROBES if travelling else min(max(share, least, 2 * min(d + 1, 6) / size), cap)
    return attrs.evolve(
        state,
        clock=Clock(state.clock.seed, state.clock.stage + 1, size, share, 0, total),
        x=x,
        ranges=ranges,
        frame=Frame.limited(frame.axes @ stretch, region, x, ranges),
        calm=calm,
        misfit=fitted.misfit * factor**3,
        travelling=travelling,
    )


def _overshot(state: State, fitted: Fit) -> bool:
    """Whether the last step, which the model said would help, clearly did harm."""
    n, mean, squares = central_moments(state.stages.centres[-2:])[:3]
    if n.min() < 2 or state.stages.keys[-2] < 0:
        return False
    error = math.sqrt(squares.sum() / (n.sum() - 2) * (1 / n).sum())
    return bool(mean[1] - mean[0] > max(3 * error, 2 * fitted.noise, 0.1 * fitted.size))


def _blind(state: State, failing: bool) -> State:
    """With nothing to fit: look wider on a plateau, and back off from points that fail."""
    stages, clock, x = state.stages, state.clock, state.x
    observed = (stages.centres[:, 1] > 0) & (stages.keys >= 0)
    if failing and observed.any():
        x = state.region.project_all((x + stages.points[observed][-1:, 0]) / 2)[0]
    factor = adapt.SHRINK if failing and observed.any() else adapt.GROW_FAST
    least = least_stage(state.region.freedom, state.crn)
    most = None if state.tracking is None else state.tracking // KEPT
    size = adapt.stage_size(clock.total, False, least, most)
    return attrs.evolve(
        state,
        clock=Clock(clock.seed, clock.stage + 1, size, adapt.MOST_PROBES, 0, clock.total),
        x=x,
        frame=Frame.limited(state.frame.axes * factor, state.region, x, state.ranges),
        travelling=False,
    )
