"""The survey for many parameters: first-order steps with gains that set themselves.

Only the mean curvature is measured, so memory and time per observation are linear in p.
"""

from __future__ import annotations

import math
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.frame import first_steps
from spsainfer._models.moments import combined
from spsainfer._models.stages import Stages
from spsainfer._records import Design
from spsainfer._search.probes import INNER_RADIUS
from spsainfer._search.survey import Survey

# Pairs in a stage, the last quarter at the inner radius, and the probes' share of its rows.
PAIRS = 32
INNER = 8
PROBE_SHARE = 0.8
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


@attrs.frozen(eq=False, kw_only=True)
class FirstOrder(Survey):
    """Probes along random signs. Each complete pair is used for one step and then forgotten."""

    sizes: Array  # of the probes, along each coordinate
    ranges: Array
    levels: Array  # the centres' moments in each of the latest epochs, shape (5, epochs)
    epoch: Epoch
    rise: float = 0.0  # from the centre to the probes, smoothed
    age: float = 0.0  # steps taken, less those that travel has undone

    blocks_kept: ClassVar[int] = 6  # only for results that arrive late
    modelled: ClassVar[bool] = False

    @classmethod
    def first(cls, common: dict[str, Any], scale: Array | None, moves: Array, nfev: int) -> Self:
        region, x = common["region"], common["target"]
        sizes, ranges = first_steps(region, x, scale)
        if scale is None:
            sizes = sizes / region.freedom**0.25
        if len(moves):
            recalled = np.sqrt((moves**2).mean(0))
            sizes = np.where(recalled > 0, recalled, sizes)
        if not region.separable:
            sizes = np.full(len(x), min(np.median(sizes), region.radius / math.sqrt(len(x))))
        levels, kept = np.zeros((5, 2 * POOLED + 1)), common["kept"]
        for i, block in enumerate(closed := [b for b in kept.blocks if b.number < common["stage"]]):
            epoch = POOLED * (2 * i >= len(closed))
            levels[:, epoch] = combined(levels[:, epoch], block.moments[:, 0])
        size = round(PAIRS * (3 if common["crn"] else 2 / PROBE_SHARE))
        epochs: dict[str, Any] = {"levels": levels, "epoch": Epoch(x, 0 * x)}
        return cls(**common, **epochs, sizes=sizes, ranges=ranges, size=size, age=kept.total / size)

    @property
    def least_stage(self) -> int:
        return self.size

    def design(self, centre: Array, rows: int, probe_share: float) -> Design:
        return Survey.design(self, centre, rows, PROBE_SHARE)

    def points(self, centre: Array, rng: np.random.Generator) -> Array:
        return _probe_points(self, centre, rng)

    def closed(self, x: Array, nfev: int) -> Self:
        levels = self.levels.copy()
        levels[:, -1] = combined(levels[:, -1], self.kept.blocks[-1].moments[:, 0])
        survey = attrs.evolve(self, target=x, stage=self.stage + 1, begun=nfev, levels=levels)
        return _stepped(survey)  # type: ignore[return-value]

    def within_reach(self, x: Array) -> Array:
        return x


def _local_sizes(state: FirstOrder, x: Array) -> Array:
    region = state.region
    if not region.separable:
        return state.sizes
    room = np.minimum(x - region.lower, region.upper - x)
    sizes: Array = np.maximum(np.clip(room, CRAMPED * state.sizes, state.sizes), region.spacing(x))
    return sizes


def _probe_points(state: FirstOrder, x: Array, rng: np.random.Generator) -> Array:
    """The centre, then the plus probes, then their mirror images: Spall's random signs."""
    region = state.region
    signs = np.copysign(1.0, rng.random((PAIRS, len(x))) - 0.5)
    moves = region.tangent(signs * _local_sizes(state, x))
    moves[-INNER:] *= INNER_RADIUS
    if region.separable:
        margin = np.minimum(np.abs(moves), (region.upper - region.lower) / 2)
        middles = np.clip(x, region.lower + margin, region.upper - margin)
        return region.project_all(np.concatenate([x[None], middles + moves, middles - moves]))
    both_ways, lengths = np.array([[1.0], [-1.0]]), np.linalg.norm(moves, axis=1)
    pairs = [region.place(x, v / c, c, both_ways)[0] for v, c in zip(moves, lengths, strict=True)]
    return np.concatenate([x[None], *np.transpose(pairs, (1, 0, 2))])


def _stepped(state: FirstOrder) -> FirstOrder:
    """Use up every complete pair: step, and review the radius and gain if an epoch is over."""
    blocks = [block for block in state.kept.blocks if block.pairs and block.moments[0, 1:].any()]
    if not blocks:
        return state
    stages, d = Stages.of(blocks, state.sign), state.region.freedom
    count, mean, m = stages.cells[:, 0], stages.cells[:, 1], stages.cells.shape[2] // 2
    complete = (count[:, :m] > 0) & (count[:, m:] > 0) & (stages.centres[0] > 0)[:, None]
    stage, pair = np.nonzero(complete)
    odd, even = mean[stage, pair], mean[stage, m + pair]
    if not state.crn:
        odd, even = (odd - even) / 2, (odd + even) / 2 - stages.centres[1, stage]
    kept = state.kept
    for block, used in zip(blocks, complete, strict=True):
        kept = kept.holding(block.without(np.flatnonzero(used)), state.blocks_kept)
    state = attrs.evolve(state, kept=kept)
    inner = pair % PAIRS >= PAIRS - INNER
    if inner.all():
        return state
    sizes = _local_sizes(state, state.target)
    u = (stages.points[stage, 1 + pair] - stages.points[stage, 1 + m + pair]) / (2 * sizes)
    slopes = [
        odd[ring] @ u[ring] * d / max((u[ring] ** 2).sum(), 1e-300) for ring in (~inner, inner)
    ]
    slope = odd @ u * d / max((u * u).sum(), 1e-300)
    bend = (slopes[0] - slopes[1]) * inner.any()

    outer = even[~inner]
    measured = math.hypot(outer.mean(), outer.std() / math.sqrt(len(outer)))
    rise = state.rise + (measured - state.rise) / min(state.stage, LEAST_EPOCH)
    rise = rise if state.rise else measured
    # With m directions out of d, the others' slopes act as noise, which caps the useful gain.
    gain = min(len(odd) / (len(odd) + d), GAIN / (state.age + 1)) * d / (2 * rise or 1.0)
    step = -gain * slope
    step /= max(1.0, math.sqrt(float(step @ step) / d))
    x = state.region.projection.project(state.target + state.sizes * step)
    epoch, moved = state.epoch, (x - state.target) / state.sizes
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
    oldest = math.inf if state.tracking is None else state.tracking / state.size
    state = attrs.evolve(state, target=x, rise=rise, age=min(state.age + 1, oldest), epoch=epoch)
    due = max(LEAST_EPOCH, EPOCH * min(state.stage - 1, oldest))
    return _reviewed(state) if epoch.stages >= due else state


def _reviewed(state: FirstOrder) -> FirstOrder:
    epoch, d = state.epoch, state.region.freedom
    # A sum of unrelated vectors has about the sum of their squared lengths.
    chance = 1 + BELIEVED * math.sqrt(2 / d)
    moved = (state.target - epoch.start) / state.sizes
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
    if not state.region.separable:
        sizes[:] = min(sizes.min(), state.region.radius / math.sqrt(len(sizes)))
    same = bool((sizes == state.sizes).all()) and not travelling  # evidence of a bend then adds up
    return attrs.evolve(
        state,
        sizes=sizes,
        rise=state.rise * float(np.mean((sizes / state.sizes) ** 2)),
        age=state.age / (1 + EPOCH) ** 2 if drifting else state.age,
        travelling=travelling,
        levels=np.concatenate([state.levels[:, 1:], np.zeros((5, 1))], 1),
        epoch=Epoch(state.target, same * epoch.bend, bend_squares=same * epoch.bend_squares),
    )
