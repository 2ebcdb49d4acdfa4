"""The survey with a quadratic model. Each stage ends with: fit, check for change, step, adapt."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.changes import Change, new_change
from spsainfer._models.contrasts import contrasts
from spsainfer._models.frame import WIDEST_SHARE, Frame, first_steps
from spsainfer._models.kept import KEPT
from spsainfer._models.local import Local, fit_near
from spsainfer._models.quadratic import fit
from spsainfer._models.stages import Stages
from spsainfer._records import Diagnostic
from spsainfer._search import radius, step, walls
from spsainfer._search.probes import least_stage, probe_points
from spsainfer._search.retreat import is_failing, retreat
from spsainfer._search.survey import Survey

# A stage's size as a share of the observations so far. Short stages give more steps.
GROWTH = 0.15
TRAVEL_GROWTH = 0.03
# Without two bounds, a coordinate's range is kept at this many of its latest moves.
RANGE_AHEAD = 10.0
# The noise at the centre is measured on this many of the latest stages.
RECENT = 7
# A change no longer counts once the run is this many times as long as it was then. The start
# of a run, with the model still far off, can look like one.
FORGIVEN = 8
# A point is well inside the model's range within this many probe radii of the centre.
LEASH = 0.7


def _stage_size(nfev: int, tracking: int | None, hurried: bool) -> int:
    size = round(nfev * (TRAVEL_GROWTH if hurried else GROWTH))
    return size if tracking is None else min(size, tracking // KEPT)


@attrs.frozen(eq=False, kw_only=True)
class SecondOrder(Survey):
    """Probes on an ellipsoid that adapts to the curvature, and steps to the model's best point.

    Attributes:
        ranges: Limit the probes along each coordinate.
        frame: For the open stage.
        fitted_centre, fitted_frame: The coordinates of the last fit.
        pace: Scales the radius's growth; 0 just after the probes were narrowed.
        noise, probes: The standard deviation at the centre, and the probes in the last fit.
    """

    ranges: Array
    frame: Frame
    fitted_centre: Array
    fitted_frame: Frame
    wall_timers: Array
    pace: float = 1.0
    misfit: float = 0.0
    change: Change | None = None
    noise: float = 0.0
    probes: float = 0.0

    modelled: ClassVar[bool] = True

    @classmethod
    def first(cls, common: dict[str, Any], scale: Array | None, moves: Array, nfev: int) -> Self:
        """`moves` are the latest probes' offsets, if the run has a past."""
        region, x = common["region"], common["target"]
        steps, ranges = first_steps(region, x, scale)
        frame = Frame.spanning(moves, Frame.first(region, x, steps, ranges), region, x, ranges)
        usual = _stage_size(common["begun"], common["tracking"], hurried=False)
        survey = cls(
            **common,
            size=max(usual, least_stage(region.freedom, common["crn"]), nfev - common["begun"] + 1),
            ranges=ranges,
            frame=frame,
            fitted_centre=x,
            fitted_frame=frame,
            wall_timers=walls.first_timers(region, x) * (scale is None and not len(moves)),
        )
        local = survey.refit() if survey.kept.blocks else None
        if local is None:
            return survey
        move = step.choose(local, region, survey.wall_timers)
        return attrs.evolve(survey, misfit=local.fit.misfit, travelling=move.travelling)

    def points(self, centre: Array, rng: np.random.Generator) -> Array:
        return probe_points(self.region, self.frame, centre, self.wall_timers, rng)

    def within_reach(self, x: Array) -> Array:
        distance = math.hypot(*self.frame.inverse @ (self.target - x))
        if distance <= LEASH:
            return self.target
        nearer: Array = self.region.project_all(x + (self.target - x)[None] * LEASH / distance)[0]
        return nearer

    def stages(self) -> Stages:
        """Those since the latest change."""
        first = self.change.stage if self.change else -1
        return Stages.of([b for b in self.kept.blocks if b.number >= first], self.sign)

    def refit(self) -> Local | None:
        return fit_near(self.stages(), self.fitted_centre, self.fitted_frame, self.crn, self.misfit)

    def after_changes(self, local: Local, nfev: int) -> tuple[Self, Local | None]:
        """The survey and the model without the stages from before a change in the system."""
        change = None if self.travelling else new_change(local, self.change, nfev)
        if change is None:
            return self, local
        survey = attrs.evolve(self, change=change, misfit=0.0)
        return survey, survey.refit()

    def closed(self, x: Array, nfev: int) -> Self:
        block = self.kept.blocks[-1]
        survey = attrs.evolve(self, fitted_centre=block.points[0], fitted_frame=self.frame)
        failing = is_failing(block)
        survey, local = survey._fit_without_walls()
        if local is not None:
            survey, local = survey.after_changes(local, nfev)
        if local is None or (failing and not block.moments[0, 0]):
            return survey._blind(x, nfev, failing)
        return survey._stepped(local, nfev, failing)

    def _fit_without_walls(self) -> tuple[Self, Local | None]:
        stages, centre, block = self.stages(), self.fitted_centre, self.kept.blocks[-1]
        rows = contrasts(stages, centre, self.frame, self.crn)
        if rows is None:
            return self, None
        pairs, coordinates = walls.hits(self.region, stages, rows)
        if not pairs[: block.pairs].any():
            fitted = fit(rows, self.region.freedom, self.misfit)
            return self, Local(stages, centre, self.frame, self.crn, fitted) if fitted else None
        survey = attrs.evolve(
            self,
            kept=self.kept.holding(block.without(np.flatnonzero(pairs[: block.pairs]))),
            wall_timers=walls.after_hit(self.region, centre, self.wall_timers, coordinates),
        )
        return survey, survey.refit()

    def _stepped(self, local: Local, nfev: int, failing: bool) -> Self:
        stages, region = local.stages, self.region
        move = step.choose(local, region, self.wall_timers)
        n, _, squares = stages.centres[:3, -RECENT:]
        noise = math.sqrt(squares.sum() / max(np.maximum(n - 1, 0).sum(), 1))
        strained, x, ranges = radius.strain(local.fit), move.x, self.ranges
        if move.travelling:
            factor = radius.travel_factor(local.fit, strained)
            open_ended = np.isinf(region.upper - region.lower)  # such a range keeps ahead of x
            ranges = np.maximum(ranges, open_ended * RANGE_AHEAD * np.abs(x - local.centre))
        else:
            in_errors = move.regret / noise * math.sqrt(nfev) if noise else 0.0
            worst = max(strained, radius.noise_strain(local))
            factor = radius.settled_factor(move.axes, worst, move.length, in_errors)
        if failing and not stages.cells[-1, 0].reshape(2, -1).all(0).any():  # x is at the very edge
            x = retreat(stages, region, x)
        if failing or step.overshot(local):
            factor = min(factor, radius.SHRINK)
        return self._next(
            x,
            self.frame.axes @ radius.stretch(move.axes, factor, strained, self.pace),
            ranges,
            nfev,
            hurried=move.travelling or factor < radius.SHRINK,
            pace=0.0 if factor < 1 else min(self.pace + radius.RECOVERY, 1.0),
            misfit=local.fit.misfit * factor**3,
            travelling=move.travelling,
            gap=None if move.travelling else move.regret,
            noise=noise,
            probes=local.fit.rows.probes,
        )

    def _blind(self, x: Array, nfev: int, failing: bool) -> Self:
        """With nothing to fit: look wider on a plateau, and back off from points that fail."""
        stages = self.stages()
        x = retreat(stages, self.region, x) if failing else x
        factor = radius.SHRINK if failing and stages.centres[0].any() else radius.GROW_FAST
        axes = self.frame.axes * factor
        return self._next(x, axes, self.ranges, nfev, hurried=False, travelling=False, gap=None)

    def _next(
        self, x: Array, axes: Array, ranges: Array, nfev: int, *, hurried: bool, **learnt: Any
    ) -> Self:
        timers = np.maximum(self.wall_timers - 1, 0)
        widest = walls.TYPICAL_SHARE * walls.leeway(self.region, x, timers) / WIDEST_SHARE
        return attrs.evolve(
            self,
            target=x,
            stage=self.stage + 1,
            begun=nfev,
            size=max(_stage_size(nfev, self.tracking, hurried), self.least_stage),
            ranges=ranges,
            frame=Frame.limited(axes, self.region, x, np.minimum(ranges, widest)),
            wall_timers=timers,
            **learnt,
        )

    def findings(self) -> Iterator[Diagnostic]:
        yield from Survey.findings(self)
        change = self.change
        if change is not None and change.when * FORGIVEN >= max(self.begun, self.kept.total):
            what = "The optimum moved" if change.moved else "The level of the observations shifted"
            advice = " If the system keeps changing, set tracking=." * (self.tracking is None)
            yield Diagnostic(
                "moved" if change.moved else "drift",
                f"{what} at about observation {change.when:,}. Only later observations are "
                f"used.{advice}",
                serious=self.tracking is None,
            )
