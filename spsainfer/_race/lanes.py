"""One search of a race, and how it stands. Lower values are better."""

from __future__ import annotations

import math

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._inference import limits
from spsainfer._inference.intervals import inferred
from spsainfer._inference.level import LevelInference, Mean
from spsainfer._models.kept import Kept
from spsainfer._models.programs import neighbours
from spsainfer._records import Context, Diagnostic
from spsainfer._search.course import first_survey
from spsainfer._search.survey import Survey
from spsainfer.projections._region import Held, Region

# A lane is judged anew each time it has grown by this factor.
REVIEW = 1.3
# A lane in which this many least stages have all failed is given up.
FAILED_STAGES = 4
# A lane needs about this many least stages before its optimum is bounded.
USUAL_STAGES = 6


@attrs.frozen(eq=False)
class Standing:
    """What a lane's first `rows` say of its optimum.

    Attributes:
        hope: A lower end that is wrong once in a thousand times; infinite if the lane is out.
        ends: The 95% interval.
        rank: The leader has the least: first by how it meets the limits, then by its upper end.
        extent: The 95% interval of its optimal point, shape (2, p).
        excesses: How far its point is beyond each limit.
        doubts: Its serious findings.
    """

    rows: int
    optimum: Mean
    value: float
    hope: float
    ends: tuple[float, float]
    rank: tuple[float, float]
    extent: Array
    excesses: tuple[float, ...]
    doubts: tuple[Diagnostic, ...]

    @classmethod
    def of(cls, survey: Survey, inference: LevelInference) -> Standing:
        optimum, rows = inference.optimum, survey.kept.total
        hope = (
            optimum.lowest(limits.PROOF)
            if inference.level and inference.level.df > 2
            else -math.inf
        )
        failed = not any(block.moments[0].any() for block in survey.kept.blocks)
        breach = inference.risk * (inference.risk > limits.SAFE / 2) + (3 if rows else 2.5) * failed
        if survey.limits and limits.is_hopeless(inference.risk, inference.shortfall):
            pairs = zip(inference.excesses, survey.limits, strict=True)
            shares = [max(z, 0) / (abs(z) + (abs(lim.bound) or 1)) for z, lim in pairs]
            hope, breach = math.inf, 1 + float(np.mean(shares))
        elif failed and rows >= FAILED_STAGES * survey.least_stage:
            hope = math.inf
        value = math.inf if math.isnan(inference.mean) else survey.sign * inference.mean
        ends = (
            min(optimum.lowest(0.025), value),
            max(optimum.highest(0.025), value if value < math.inf else 0),
        )
        return cls(
            rows,
            optimum,
            value,
            min(hope, value) if hope < math.inf else hope,
            ends,
            (breach, optimum.highest(0.16)),
            np.array(inference.x_interval(0.05)),
            inference.excesses,
            tuple(finding for finding in inference.diagnostics if finding.serious),
        )

    def lowest(self, tail: float) -> float:
        return self.hope if self.hope == math.inf else min(self.optimum.lowest(tail), self.value)


@attrs.frozen(eq=False)
class Lane:
    """`near` lists what its neighbours hold, if it holds integers."""

    survey: Survey
    standing: Standing
    near: tuple[Held, ...] = ()

    @classmethod
    def begun(
        cls,
        context: Context,
        kept: Kept,
        x: Array,
        scale: Array | None,
        budget: int | None,
        seed: int,
    ) -> Lane:
        """At x, or the nearest point that has the choices of `kept`."""
        region = context.region.holding(kept.held)
        own = attrs.evolve(
            context,
            x=region.project_all(x[None])[0],
            region=region,
            rng=np.random.default_rng([seed, kept.lane]),
            remaining=budget,
            nfev=kept.total,
            earlier=[kept],
        )
        lane = cls.of(first_survey(own, scale, None))
        if not (which := lane.pinned):
            return lane
        moves = neighbours(which, context.region.spacing(own.x))
        near = dict.fromkeys(
            tuple((i, float(point[i])) for i, _ in kept.held)
            for point in context.region._on_grid(own.x + moves)
        )
        others = (held for held in near if held != kept.held and _exists(context.region, held))
        return attrs.evolve(lane, near=tuple(others))

    @classmethod
    def of(cls, survey: Survey) -> Lane:
        return cls(
            survey, Standing.of(survey, LevelInference.of(None, survey.sign, survey.region, []))
        )

    @property
    def number(self) -> int:
        return self.survey.kept.lane

    @property
    def held(self) -> Held:
        return self.survey.kept.held

    @property
    def choices(self) -> tuple[int, ...]:
        return tuple(int(value) for i, value in self.held if self.survey.region.choices[i])

    @property
    def pinned(self) -> list[int]:
        """The integers that it holds."""
        return [i for i, _ in self.held if not self.survey.region.choices[i]]

    @property
    def rows(self) -> int:
        return self.survey.kept.total

    @property
    def unbounded(self) -> bool:
        return self.standing.hope == -math.inf

    @property
    def is_stale(self) -> bool:
        waiting = self.unbounded and not self.survey.travelling
        return self.rows > self.standing.rows * (1 if waiting else REVIEW)

    def inference(self, jump: float, felt: bool) -> LevelInference:
        """`felt` says that something has made a difference in the race."""
        survey = attrs.evolve(self.survey, felt=True) if felt else self.survey
        return inferred(survey, survey.target, jump)

    def judged(self, jump: float) -> Lane:
        return attrs.evolve(self, standing=Standing.of(self.survey, self.inference(jump, True)))


def choices_at(context: Context, x: Array) -> Held:
    return tuple((int(i), float(x[i])) for i in np.flatnonzero(context.region.choices > 1))


def _exists(region: Region, held: Held) -> bool:
    """Whether the constraints allow these values."""
    if region.separable:
        return True
    try:
        part = region.holding(held)
        part.project_all(np.clip(0.0, part.lower, part.upper)[None])
    except ValueError:
        return False
    return True
