"""The survey with a quadratic model. Each stage ends with: fit, check for change, step, adapt."""

from __future__ import annotations

import math
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.changes import ALARM, slope_change
from spsainfer._models.contrasts import contrasts
from spsainfer._models.edge import edges_near
from spsainfer._models.frame import WIDEST_SHARE, Frame
from spsainfer._models.local import Local, fit_near
from spsainfer._models.quadratic import fit
from spsainfer._models.solver import Solver
from spsainfer._models.stages import Stages
from spsainfer._search import cliffs, radius, step, walls
from spsainfer._search.constrained import Aim, restoring_weights
from spsainfer._search.probes import probe_points, with_far_points
from spsainfer._search.survey import Survey, widest

# A stage's share of the observations so far on the way, where short stages give more steps.
TRAVEL_GROWTH = 0.03
# When x and the probes change by less than this many radii, a short stage is not worth its fit.
# Stages then grow faster, up to this many rows.
QUIET, QUIET_ROWS = 0.1, 300


def _worth(local: Local) -> float:
    """How many stages like the newest would tell as much about the slope as all in the fit do."""
    fitted, d = local.fit, local.fit.model.d
    information = (fitted.weights[..., None] * fitted.x[..., :d] ** 2).sum((1, 2))
    return float(information.sum() / (information[-1] + 1e-300))


@attrs.frozen(eq=False, kw_only=True)
class SecondOrder(Survey):
    """Probes on an ellipsoid that adapts to the curvature, and steps to the model's best point.

    Attributes:
        frame: For the open stage.
        fitted_centre, fitted_frame: The coordinates of the last fit.
    """

    frame: Frame
    fitted_centre: Array
    fitted_frame: Frame
    wall_timers: Array
    misfit: float = 0.0

    growth: ClassVar[float] = 0.15

    @classmethod
    def first(cls, common: dict[str, Any], steps: Array, moves: Array, given: bool) -> Self:
        region, x, ranges = common["region"], common["target"], common["ranges"]
        ranges = widest(region, x, ranges)
        frame = Frame.spanning(moves, Frame.first(region, x, steps, ranges), region, x, ranges)
        survey = cls(
            **common,
            frame=frame,
            fitted_centre=x,
            fitted_frame=frame,
            wall_timers=walls.first_timers(region, x) * (not given and not len(moves)),
        )
        survey = attrs.evolve(survey, size=survey.stage_size(survey.begun * cls.growth))
        local = survey.refit()
        if local is None:
            return attrs.evolve(survey, size=survey.least_stage)
        survey, aim = survey._aimed()
        local = survey.refit() or local
        move = step.choose(local, region, survey.wall_timers, x, aim)
        return attrs.evolve(
            survey._priced(move), misfit=local.fit.misfit, travelling=move.travelling
        )

    @property
    def spread(self) -> Array:
        return self.frame.axes / math.sqrt(self.region.freedom)

    def points(self, centre: Array, rng: np.random.Generator) -> Array:
        points = probe_points(self.region, self.frame, centre, self.wall_timers, rng)
        return with_far_points(points, self.region, self.ranges, rng) if self.is_numb else points

    def within_reach(self, x: Array) -> Array:
        distance = math.hypot(*self.frame.inverse @ (self.target - x))
        if distance <= step.LONG_STEP:
            return self.target
        nearer = x + (self.target - x) * step.LONG_STEP / distance
        return self.region.project_all(nearer[None])[0]  # type: ignore[no-any-return]

    def refit(self) -> Local | None:
        if not (blocks := self.blocks):
            return None
        stages = Stages.of(blocks, self.sign)
        return fit_near(stages, self.fitted_centre, self.fitted_frame, self.crn, self.misfit)

    def closed(self, x: Array, nfev: int) -> Self:
        block = self.kept.blocks[-1]
        survey = attrs.evolve(self, fitted_centre=block.points[0], fitted_frame=self.frame)
        failing = cliffs.is_failing(block)
        survey, aim = survey._aimed()
        survey, local = survey._fit_without_walls()
        moved = None if local is None or self.travelling else slope_change(local)
        if moved is not None:
            survey = attrs.evolve(survey.moved_at(moved, nfev), misfit=0.0)
            local = survey.refit()
        if self.is_numb and (lower := step.far_better(survey.blocks[-1], self.sign)) is not None:
            axes = self.frame.axes * radius.SHRINK_FAST
            return survey._next(lower, axes, self.ranges, nfev, worth=0, felt=True, start=lower)
        if local is None or cliffs.lost_centre(block):
            return survey._blind(x, nfev, failing)
        if aim.edges and not any(aim.multipliers):  # a limit may have come near
            move = step.choose(local, self.region, self.wall_timers, None, aim)
            if any(move.multipliers):
                survey, aim = survey._priced(move), attrs.evolve(aim, multipliers=move.multipliers)
                local = survey.refit() or local
        return survey._stepped(local, aim, nfev, failing)

    def _aimed(self) -> tuple[Self, Aim]:
        """With the choice made between the objective and the way back within the limits."""
        if not self.limits:
            return self, Aim()
        centre, frame = self.fitted_centre, self.fitted_frame
        edges = edges_near(self.observed, self.limits, centre, frame, self.crn, centre)
        if not edges:
            return self, Aim()
        aim, solver = (
            Aim(self.limits, edges),
            Solver(self.region, centre, frame.axes, frame.inverse),
        )
        if weights := restoring_weights(aim, solver, self.multipliers * self.restoring):
            back: Any = {"restoring": True, "prices": (), "first_level": None}
            return attrs.evolve(
                self, multipliers=weights, misfit=self.misfit * self.restoring, **back
            ), Aim()
        if self.restoring:
            return attrs.evolve(self, multipliers=(), misfit=0.0, restoring=False), aim
        return self, attrs.evolve(aim, multipliers=self.multipliers)

    def _priced(self, move: step.Move) -> Self:
        if self.restoring or not self.limits:
            return self
        first_level = None if any(move.prices) else self.first_level
        return attrs.evolve(
            self, multipliers=move.multipliers, prices=move.prices, first_level=first_level
        )

    def _fit_without_walls(self) -> tuple[Self, Local | None]:
        stages, block = Stages.of(self.blocks, self.sign), self.kept.blocks[-1]
        centre = self.fitted_centre
        rows = contrasts(stages, centre, self.frame, self.crn)
        if rows is None:
            return self, None
        pairs, coordinates = walls.hits(self.region, stages, rows)
        if not pairs[: block.pairs].any():
            fitted = fit(rows, self.region.freedom, self.misfit)
            return self, Local(stages, centre, self.frame, self.crn, fitted) if fitted else None
        hit = np.zeros(len(block.points), dtype=bool)
        hit[1 : 1 + 2 * block.pairs] = np.tile(pairs[: block.pairs], 2)
        survey = attrs.evolve(
            self,
            kept=self.kept.holding(block.without(hit)),
            wall_timers=walls.after_hit(self.region, centre, self.wall_timers, coordinates),
        )
        return survey, survey.refit()

    def _stepped(self, local: Local, aim: Aim, nfev: int, failing: bool) -> Self:
        region, fitted, noise = self.region, local.fit, self.recent_noise()
        start = None if any(self.prices) or self.restoring else self.start
        move = step.choose(local, region, self.wall_timers, start, aim)
        strained, x, ranges, pace = radius.strain(fitted), move.x, self.ranges, self.pace
        if move.travelling:
            factor = radius.travel_factor(fitted, strained)
            open_ended = np.isinf(region.widths)  # such a range keeps ahead of x
            ranges = np.maximum(ranges, open_ended * 10 * np.abs(x - local.centre))
        else:
            in_errors = move.regret / noise * math.sqrt(nfev) if noise else 0.0
            factor = radius.settled_factor(move.axes, strained, move.length, in_errors)
            if factor == radius.SHRINK and self.size > self.least_stage:  # as if in usual stages
                factor **= max(self.size / (self.growth * nfev), 1)
            factor = min(factor, radius.noise_factor(self.blocks))
        if failing and not local.stages.cells[-1, 0].reshape(2, -1).all(0).any():
            x = cliffs.retreat(self.kept, region, x)  # it is at the very edge
        if step.overshot(local):
            factor = min(factor, radius.SHRINK)
        # While the probes show nothing at all, what looks like a strain is the noise's tail.
        if fitted.evidence < radius.BELIEVED and strained < radius.OVERWHELMING and not failing:
            factor, pace = max(factor, radius.GROPE if self.is_numb else radius.GROW), 1.0
        axes = self.frame.axes @ radius.stretch(move.axes, factor, strained, pace)
        # Stages grow only as far as their data add up: equation (2).
        hurried = move.travelling or not radius.SHRINK <= factor <= radius.GROW_FAST
        share = 1.0 if move.travelling else min(self.size / (self.growth * nfev), 1.0)
        survey = self._priced(move)._next(
            x,
            self._off_the_cliff(axes) if failing else axes,
            ranges,
            nfev,
            worth=0 if hurried else 2.5 * _worth(local) * self.size,
            pace=0.0 if factor < 1 or failing else min(self.pace + radius.RECOVERY * share, 1.0),
            misfit=fitted.misfit * factor**3,
            travelling=move.travelling,
            gap=None if move.travelling else move.regret,
            felt=self.felt or move.travelling or fitted.evidence > ALARM or any(move.prices),
            coarse=() if failing else self._coarse(aim, move, strained),
            noise=noise,
            rise=fitted.shrunk.rise,
            probes=fitted.rows.probes,
        )
        change = np.abs(self.frame.inverse @ survey.frame.axes - np.eye(len(move.axes.slopes)))
        if survey.felt and strained < 1 and max(change.max(), move.length) < QUIET:
            size = max(survey.size, self.stage_size(min(nfev * 4 * self.growth, QUIET_ROWS)))
            return attrs.evolve(survey, size=size)
        return survey

    def _coarse(self, aim: Aim, move: step.Move, strained: float) -> tuple[int, ...]:
        """Those that keep strained probes from narrowing, or that jump across an active limit."""
        spacing, d = self.region.spacing(move.x), self.region.freedom
        been_there = any((block.points[0] == move.x)[spacing > 0].all() for block in self.observed)
        if not spacing.any() or (move.travelling and not been_there):
            return ()
        coarse = (self.radii < 1.5 * math.sqrt(d) * spacing) & (strained > 1.5)
        for edge, multiplier in zip(aim.edges, move.multipliers, strict=False):
            steps = np.abs(edge.model.beta[:d] @ self.frame.inverse) * spacing
            if multiplier and aim.multipliers:
                coarse |= steps > max(edge.noise / 4, 2 * edge.error(np.zeros(d)))
        # A model would do little better for the others that its probes span in a few steps.
        return tuple(np.flatnonzero(coarse.any() & (coarse | (self.radii < 6 * spacing))).tolist())

    def _off_the_cliff(self, axes: Array) -> Array:
        """Narrower toward the side on which probes failed, or all round if that is not clear."""
        u = cliffs.safe_moves(self.kept.blocks[-1]) @ self.frame.inverse.T
        if not len(u) or not (side := u.mean(0)).any():
            return axes * radius.SHRINK
        narrowing = np.outer(side, side) * (1 - radius.SHRINK**2) / (side @ side)
        narrower: Array = axes - axes @ narrowing
        return narrower

    def _blind(self, x: Array, nfev: int, failing: bool) -> Self:
        """With nothing to fit: look wider on a plateau, and back off from points that fail."""
        x = cliffs.retreat(self.kept, self.region, x) if failing else x
        axes = self.frame.axes * (radius.SHRINK_FAST if failing else radius.GROW_FAST)
        return self._next(x, axes, self.ranges, nfev, worth=0, travelling=False, gap=None)

    def _next(
        self, x: Array, axes: Array, ranges: Array, nfev: int, *, worth: float, **learnt: Any
    ) -> Self:
        timers = np.maximum(self.wall_timers - 1, 0)
        leeway = walls.TYPICAL_SHARE * walls.leeway(self.region, x, timers) / WIDEST_SHARE
        axes = axes * walls.relief(self.region, x, timers, self.radii, ranges)[:, None]
        return attrs.evolve(
            self,
            target=x,
            stage=self.stage + 1,
            begun=nfev,
            size=self.stage_size(max(TRAVEL_GROWTH * nfev, self.growth * min(worth, nfev))),
            ranges=ranges,
            frame=Frame.limited(
                axes, self.region, x, widest(self.region, x, np.minimum(ranges, leeway))
            ),
            wall_timers=timers,
            **learnt,
        )
