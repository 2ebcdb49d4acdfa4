"""The default method for many parameters: first-order steps with gains that set themselves.

A quadratic model would cost p^2 numbers and more, so beyond `MOST_MODELLED` free parameters
only the mean curvature is measured. Memory and time per observation are linear in p.
"""

from __future__ import annotations

import math

import attrs
import numpy as np

from spsainfer._checks import Array
from spsainfer._default import findings
from spsainfer._default.design import INNER_RADIUS
from spsainfer._default.frame import first_steps
from spsainfer._default.level import Level, LevelInference
from spsainfer._default.stages import Stages, with_powers
from spsainfer._default.state import Clock
from spsainfer._records import Context
from spsainfer.projections import Region
from spsainfer.projections._box import BoxRegion

MOST_MODELLED = 32
# Pairs in a stage, the last quarter at the inner radius, and the probes' share of its rows.
PAIRS = 32
INNER = 8
PROBE_SHARE = 0.8
# Stages kept, only for results that arrive late.
KEPT = 6
# The gain is this over the steps taken, in units of 1 / mean curvature. It converges at the full
# rate in every direction whose curvature is above 1/8 of the mean.
GAIN = 4.0
# An epoch, after which radius and gain are reviewed, is this share of the steps so far.
EPOCH = 0.25
LEAST_EPOCH = 4
# Higher terms are believed, and travel is, at this many standard errors.
BELIEVED = 2.5
# Next to a bound, a coordinate's probes shrink to no less than this share of their size.
CRAMPED = 0.25
WIDEST_SHARE = 0.2
SHRINK, GROW = 0.6, 1.5
# The level is pooled over this many epochs: about the last third of the run.
POOLED = 2


@attrs.frozen(eq=False)
class Epoch:
    """Sums over the stages since the last review."""

    start: Array
    bend: Array  # outer gradients less inner ones: zero on average for a quadratic
    stages: int = 0
    bend_squares: float = 0.0
    step_squares: float = 0.0
    rises: float = 0.0
    rise_squares: float = 0.0
    slope_squares: float = 0.0


@attrs.frozen(eq=False)
class WideState:
    """Values in `stages` and `levels` are multiplied by `sign`, so that lower is better."""

    region: Region
    sign: int
    crn: bool
    tracking: int | None
    clock: Clock
    stages: Stages
    x: Array
    sizes: Array  # of the probes, along each coordinate
    ranges: Array
    levels: Array  # rows like those of `Stages.centres`, one for each of the latest epochs
    epoch: Epoch
    rise: float = 0.0  # from the centre to the probes, smoothed
    age: float = 0.0  # steps taken, less those that travel has undone
    travelling: bool = True


def first_state(
    context: Context, seed: int, scale: Array | None, tracking: int | None
) -> WideState:
    region, x = context.region, context.x
    sizes, ranges = first_steps(region, x, scale)
    if scale is None:
        sizes = sizes / region.freedom**0.25
    if not isinstance(region, BoxRegion):
        sizes = np.full(len(x), min(np.median(sizes), region.radius / math.sqrt(len(x))))
    size = round(PAIRS * (3 if context.crn else 2 / PROBE_SHARE))
    return WideState(
        region,
        -1 if context.maximize else 1,
        context.crn,
        tracking,
        Clock(seed, size=size, probe_share=PROBE_SHARE),
        Stages.empty(PAIRS, len(x), KEPT),
        x,
        sizes,
        ranges,
        np.zeros((2 * POOLED + 1, 6)),
        Epoch(x, 0 * x),
    )


def _local_sizes(state: WideState, x: Array) -> Array:
    region = state.region
    if not isinstance(region, BoxRegion):
        return state.sizes
    room = np.minimum(x - region.lower, region.upper - x)
    sizes: Array = np.maximum(np.clip(room, CRAMPED * state.sizes, state.sizes), region.spacing(x))
    return sizes


def probe_points(state: WideState, x: Array, rng: np.random.Generator) -> Array:
    """The centre, then the plus probes, then their mirror images: Spall's random signs."""
    region = state.region
    signs = np.copysign(1.0, rng.random((PAIRS, len(x))) - 0.5)
    moves = region.tangent(signs * _local_sizes(state, x))
    moves[-INNER:] *= INNER_RADIUS
    if isinstance(region, BoxRegion):
        margin = np.minimum(np.abs(moves), (region.upper - region.lower) / 2)
        middles = np.clip(x, region.lower + margin, region.upper - margin)
        return region.project_all(np.concatenate([x[None], middles + moves, middles - moves]))
    both_ways, lengths = np.array([[1.0], [-1.0]]), np.linalg.norm(moves, axis=1)
    pairs = [region.place(x, v / c, c, both_ways)[0] for v, c in zip(moves, lengths, strict=True)]
    return np.concatenate([x[None], *np.transpose(pairs, (1, 0, 2))])


def close(state: WideState) -> WideState:
    """Use up every complete pair: step, and review the radius and gain if an epoch is over."""
    stages, clock, d = state.stages, state.clock, state.region.freedom
    count, mean = stages.cells[:, 0], stages.cells[:, 1]
    n0 = stages.centres[:, 1]
    level = stages.centres[:, 0] + stages.centres[:, 2] / np.maximum(n0, 1)
    complete = (count[:, :PAIRS] > 0) & (count[:, PAIRS:] > 0) & (n0 > 0)[:, None]
    stage, pair = np.nonzero(complete)
    odd, even = mean[stage, pair], mean[stage, PAIRS + pair]
    if not state.crn:
        odd, even = (odd - even) / 2, (odd + even) / 2 - level[stage]
    cells = stages.cells * ~np.tile(complete, 2)[:, None]
    state = attrs.evolve(
        state,
        stages=attrs.evolve(stages, cells=cells),
        clock=attrs.evolve(clock, stage=clock.stage + 1, received=0),
    )
    inner = pair >= PAIRS - INNER
    if inner.all():
        return state
    sizes = _local_sizes(state, state.x)
    u = (stages.points[stage, 1 + pair] - stages.points[stage, 1 + PAIRS + pair]) / (2 * sizes)
    slopes = [
        odd[ring] @ u[ring] * d / max((u[ring] ** 2).sum(), 1e-300) for ring in (~inner, inner)
    ]
    slope = odd @ u * d / max((u * u).sum(), 1e-300)
    bend = (slopes[0] - slopes[1]) * inner.any()

    outer = even[~inner]
    measured = math.hypot(outer.mean(), outer.std() / math.sqrt(len(outer)))
    rise = state.rise + (measured - state.rise) / min(clock.stage + 1, LEAST_EPOCH)
    # With m directions out of d, the others' slopes act as noise, which caps the useful gain.
    gain = min(len(odd) / (len(odd) + d), GAIN / (state.age + 1)) * d / (2 * rise or 1.0)
    step = -gain * slope
    step /= max(1.0, math.sqrt(float(step @ step) / d))
    x = state.region.projection.project(state.x + state.sizes * step)
    epoch, moved = state.epoch, (x - state.x) / state.sizes
    epoch = Epoch(
        epoch.start,
        epoch.bend + bend,
        epoch.stages + 1,
        epoch.bend_squares + float(bend @ bend),
        epoch.step_squares + float(moved @ moved),
        epoch.rises + float(outer.mean()),
        epoch.rise_squares + float(outer.mean()) ** 2,
        epoch.slope_squares + float(odd @ odd) / len(odd),
    )
    oldest = math.inf if state.tracking is None else state.tracking / clock.size
    state = attrs.evolve(state, x=x, rise=rise, age=min(state.age + 1, oldest), epoch=epoch)
    due = max(LEAST_EPOCH, EPOCH * min(clock.stage, oldest))
    return _reviewed(state) if epoch.stages >= due else state


def _reviewed(state: WideState) -> WideState:
    epoch, d = state.epoch, state.region.freedom
    # A sum of unrelated vectors has about the sum of their squared lengths.
    chance = 1 + BELIEVED * math.sqrt(2 / d)
    moved = (state.x - epoch.start) / state.sizes
    drifting = moved @ moved > epoch.step_squares  # at rest, steps undo each other
    travelling = bool(moved @ moved > chance * epoch.step_squares)
    bent = epoch.bend @ epoch.bend > chance * epoch.bend_squares
    rise = epoch.rises / epoch.stages
    factor = 1.0
    if bent and not travelling:
        factor = SHRINK
    elif not bent and rise**2 < d * epoch.slope_squares / epoch.stages:
        factor = GROW  # the curvature does not yet stand out from the slopes and the noise
    sizes = np.minimum(factor * state.sizes, np.maximum(WIDEST_SHARE * state.ranges, state.sizes))
    if not isinstance(state.region, BoxRegion):
        sizes[:] = min(sizes.min(), state.region.radius / math.sqrt(len(sizes)))
    same = bool((sizes == state.sizes).all()) and not travelling  # evidence of a bend then adds up
    return attrs.evolve(
        state,
        sizes=sizes,
        rise=state.rise * float(np.mean((sizes / state.sizes) ** 2)),
        age=state.age / (1 + EPOCH) ** 2 if drifting else state.age,
        travelling=travelling,
        levels=np.concatenate([state.levels[1:], np.zeros((1, 6))]),
        epoch=Epoch(state.x, same * epoch.bend, bend_squares=same * epoch.bend_squares),
    )


def with_centres(state: WideState, values: Array) -> WideState:
    levels = np.concatenate([state.levels[:-1], with_powers(state.levels[-1], values)[None]])
    return attrs.evolve(state, levels=levels)


def infer(state: WideState) -> LevelInference:
    earlier, recent = (
        Level.of(rows, 0.0) if rows[:, 1].any() else None
        for rows in (state.levels[:POOLED], state.levels[POOLED:])
    )
    found = [findings.MANY_PARAMETERS, *findings.of_run(state)]
    found += findings.of_noise(recent, state.stages.spans) if recent else [findings.TOO_SHORT]
    # What the level gained before the pool, it may have gained again within it.
    progress = max(earlier.mean - recent.mean, 0.0) if earlier and recent else math.inf
    return LevelInference.of(recent, state.sign, state.region, found, progress)
