"""The intervals: the level observed at recent centres, less their gap. Equation (7)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import attrs
import numpy as np

from spsainfer._base.validation import Array, Indices
from spsainfer._inference import findings, gap, sketch_gap
from spsainfer._inference.centres import Centres, Rounds, recent_progress
from spsainfer._inference.level import Level, LevelInference
from spsainfer._inference.outlook import Outlook, fractions
from spsainfer._inference.profile import Profile
from spsainfer._models.changes import Change
from spsainfer._models.kept import Block
from spsainfer._records import Diagnostic
from spsainfer._search import cliffs
from spsainfer._search.second_order import SecondOrder
from spsainfer._search.sketched import Sketched
from spsainfer._search.survey import TRAVELLING, Survey


@attrs.frozen(eq=False, kw_only=True)
class ModelInference(LevelInference):
    """The fields are those of `Outlook`."""

    optima: Array
    profile: Callable[[int], Profile | None]

    _weighs_failures: ClassVar[bool] = True

    def x_interval(self, alpha: float) -> tuple[Array, Array]:
        optima, beyond = self.optima, int(alpha / 2 * len(self.optima))
        low = np.sort(np.where(np.isnan(optima), -np.inf, optima), axis=0)[beyond]
        high = np.sort(np.where(np.isnan(optima), np.inf, optima), axis=0)[-1 - beyond]
        return np.clip(low, self.lower, self.upper), np.clip(high, self.lower, self.upper)


def inferred(survey: Survey, x: Array) -> LevelInference:
    """For the recommended point x, and the optimum near it."""
    blocks = [block for block in reversed(survey.blocks) if block.moments[0, 0]]
    outlook = None
    if blocks and cliffs.too_large(blocks[0].moments)[0]:
        return LevelInference.of(None, survey.sign, survey.region, [findings.HUGE])
    if blocks and isinstance(survey, SecondOrder):
        outlook = gap.outlook(survey, x, np.array([block.points[0] for block in blocks]))
    elif blocks and isinstance(survey, Sketched):
        outlook = sketch_gap.outlook(survey, x, np.array([block.points[0] for block in blocks]))
    if outlook is None:
        return _without_model(survey, x, blocks)

    moved = survey.change is not None and survey.change.moved
    usable = outlook.near & [block.number >= survey.since + moved for block in blocks]
    chosen = np.flatnonzero(usable)
    if not len(chosen):
        return _without_model(survey, x, [])
    heights, doubts = outlook.likely.heights.mean(0)[chosen], outlook.doubts[chosen]
    centres = Centres.of([blocks[i] for i in chosen], survey.sign, heights, doubts)
    rounds = centres.rounds()
    if not survey.travelling and (age := rounds.change()) is not None:
        stage = centres.blocks[age].number
        later = sum(block.size for block in survey.kept.blocks if block.number >= stage)
        change = Change(False, stage, max(survey.kept.total - later, 0))
        survey = attrs.evolve(survey, change=survey.change if moved else change, first_level=None)
        centres, chosen = centres.newest(max(age, 1)), chosen[: max(age, 1)]
        rounds = centres.rounds()
    return _with_model(survey, x, outlook, centres, rounds, chosen)


def _jump(blocks: Sequence[Block]) -> float:
    """The size of an event seen nearby, if any point's repeats have differed."""
    return next((block.span for block in blocks if block.moments[2].any()), 0.0)


def _without_model(survey: Survey, x: Array, blocks: list[Block]) -> LevelInference:
    found, level = [findings.TOO_SHORT], None
    if blocks:
        moments = Centres.of(blocks[:1], survey.sign, np.zeros(1), np.zeros(1)).moments
        level = Level.of(moments, _jump(blocks))
        if survey.travelling and survey.stage:
            found = [TRAVELLING]
        elif survey.stage:
            found = [findings.NO_SIGNAL]
    at_x = bool(blocks) and np.array_equal(blocks[0].points[0], x)
    return LevelInference.of(level, survey.sign, survey.region, [*found, *survey.findings()], at_x)


def _with_model(
    survey: Survey, x: Array, outlook: Outlook, centres: Centres, rounds: Rounds, chosen: Indices
) -> LevelInference:
    region, sign, trusted = survey.region, survey.sign, outlook.trusted
    likely, guarded = outlook.likely.heights[:, chosen], outlook.guarded.heights[:, chosen]
    between = rounds.offset_variance()
    offsets = between * np.array([rounds.concentration(k + 1) for k in range(len(chosen))])
    pooled = _best_pool(centres.moments, likely, outlook, offsets)
    pool = centres.newest(pooled)
    level = Level.of(pool.moments, _jump(centres.blocks))
    level = level.with_offsets(offsets[pooled - 1], len(rounds.counts) - 1)

    shares = pool.moments[0] / level.n
    achieved = -guarded[:, :pooled] @ shares
    regret = likely[:, :pooled] @ shares + outlook.likely.gaps
    most = outlook.guarded.gaps - achieved
    if not region.spacing(x).any():  # else centres with other integers may well be better
        regret, most = np.maximum(regret, 0), np.maximum(most, 0)
    most += outlook.widening * np.maximum(most, 0)
    if survey.change is None and survey.tracking is None:
        # A sketch is the likelier to miss a slow direction, so less evidence will do for it.
        z = 2.0 if trusted else 0.5
        progress = recent_progress(survey.blocks, survey.kept.total, sign, level, z)
        most = np.maximum(most, progress * fractions(len(most)) * 1.2)
    # An exact level leaves only the model's own numerical floor to allow for.
    resolution = 0.0 if level.error else outlook.resolution
    regret = regret * (np.abs(regret) > resolution)
    typical = float(np.median(regret))

    found: list[Diagnostic] = [*survey.findings(), *outlook.found]
    unbounded = outlook.beyond and (survey.travelling or findings.AWAY in found)
    if not (survey.felt or outlook.felt or survey.travelling):
        found.append(findings.NO_SIGNAL)
        unbounded = True
    elif unbounded and findings.AWAY not in found:
        found.append(TRAVELLING)
    shifts = achieved, np.maximum(achieved, achieved / 2)
    if findings.AWAY in found and not (pool.blocks[-1].points[0] == x).all():
        shifts = np.array([-np.inf]), np.array([np.inf])
    inference = ModelInference(
        mean=sign * (level.mean - typical),
        standard_error=math.hypot(level.error, float(most.std())),
        variance=level.variance,
        averaged=int(level.n),
        sign=sign,
        level=level,
        better=np.where(unbounded, -np.inf, -most - resolution),
        worse=-np.minimum(regret, trusted * regret * (level.error > 0)),
        achieved=shifts,
        lower=region.lower,
        upper=region.upper,
        optima=outlook.optima,
        profile=outlook.profile,
    )
    found += findings.of_noise(level, centres.blocks)
    found += findings.of_order(pool.blocks, survey.kept.blocks, bool(between))
    found += findings.of_failures(centres.blocks, level)
    found += findings.of_start(survey, level, between)
    if outlook.rough > 3 * level.error:
        found.append(findings.MISFIT)
    if outlook.flat and not unbounded:
        found.append(findings.of_neighbourhood(outlook.reach))
    found += findings.of_place(survey, x, *inference.x_interval(0.05))
    return attrs.evolve(inference, diagnostics=tuple(found))


def _best_pool(moments: Array, heights: Array, outlook: Outlook, offsets: Array) -> int:
    """How many of the newest centres to pool, for the least squared error."""
    n, _, squares = moments[:3]
    total, df = n.cumsum(), (n - 1).cumsum()
    above, gaps = (heights * n).cumsum(1) / total, outlook.likely.gaps[:, None]
    errors = squares.sum() / max(df[-1], 1) / total + offsets + (above + gaps).var(0)
    # Half of the centres' modelled height above x is counted as a bias.
    errors += above.var(0) * (not outlook.trusted) + (above.mean(0) / 2) ** 2
    if squares.any():
        errors[df < min(findings.LEAST_EVENTS, df[-1])] = np.inf
    return int(errors.argmin()) + 1
