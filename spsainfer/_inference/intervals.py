"""The intervals: the level observed at recent centres, less their gap. Equation (7)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import attrs
import numpy as np

from spsainfer._base.validation import Array, Indices
from spsainfer._inference import constrained_gap, findings, gap, limits, sketch_gap
from spsainfer._inference.centres import Centres, Rounds, event_size, recent_progress
from spsainfer._inference.level import Level, LevelInference, Mean, extrapolated
from spsainfer._inference.outlook import Outlook, fractions
from spsainfer._inference.outputs import Outputs
from spsainfer._inference.profile import Profile
from spsainfer._models.block import Block
from spsainfer._models.edge import Edge, edges_near
from spsainfer._models.frame import Frame
from spsainfer._records import Diagnostic
from spsainfer._search import cliffs
from spsainfer._search.fixed import Fixed
from spsainfer._search.scout import CALM, Scout
from spsainfer._search.second_order import SecondOrder
from spsainfer._search.sketched import Sketched
from spsainfer._search.survey import TRAVELLING, Survey


@attrs.frozen(eq=False, kw_only=True)
class ModelInference(LevelInference):
    """The fields are those of `Outlook`."""

    optima: Array
    profile: Callable[[int], Profile | None] | None

    _weighs_failures: ClassVar[bool] = True

    def x_interval(self, alpha: float) -> tuple[Array, Array]:
        optima, beyond = self.optima, int(alpha / 2 * len(self.optima))
        low, high = (
            np.sort(extrapolated(np.where(np.isnan(optima), end, optima), alpha / 2), axis=0)[i]
            for end, i in ((-np.inf, beyond), (np.inf, -1 - beyond))
        )
        low, high = np.clip(low, self.lower, self.upper), np.clip(high, self.lower, self.upper)
        if self.rivals is None:
            return low, high
        return np.minimum(low, self.rivals.extent[0]), np.maximum(high, self.rivals.extent[1])


def inferred(survey: Survey, x: Array, jump: float | None = None) -> LevelInference:
    """For the recommended point x, and the optimum near it.

    In a race, `jump` is the size of an event that any of its searches has seen, or 0.
    """
    if survey.limits:
        return _under_limits(survey, x, jump)
    inference = _inferred(survey, x, jump, (), ())
    if any(block.others for block in survey.kept.blocks):
        return attrs.evolve(inference, outputs=Outputs.of(survey, x))
    return inference


def _under_limits(survey: Survey, x: Array, jump: float | None) -> LevelInference:
    centre, frame = x, Frame(np.zeros((len(x), 0)), np.zeros((0, len(x))))
    if isinstance(survey, SecondOrder):
        centre, frame = survey.fitted_centre, survey.fitted_frame
    usable = survey.observed[-1:] if isinstance(survey, Scout) else survey.observed
    usable = [block for block in usable if not cliffs.wild_outputs(block, survey.limits)[0]]
    edges = edges_near(usable, survey.limits, centre, frame, survey.crn, x)
    u = frame.inverse @ (x - centre)
    excesses = [(float(edge.excess(u)), float(edge.error(u))) for edge in edges]
    priced = attrs.evolve(survey, multipliers=survey.prices * bool(edges), restoring=False)
    inference, shortfall = _inferred(priced, x, jump or 0.0, edges, excesses), None
    if not isinstance(inference, ModelInference) and (not edges or max(map(sum, excesses)) > 0):
        inference = attrs.evolve(inference, risk=0.5, worse=np.array([np.inf]))
    if inference.risk > 0.5 and not isinstance(survey, Fixed):
        inference = attrs.evolve(inference, better=np.array([-np.inf]))
        shortfall = Mean(None, *inference.achieved)
        if survey.restoring:
            least = _inferred(
                attrs.evolve(survey, felt=survey.felt or survey.is_numb), x, 0.0, (), ()
            )
            shortfall = least.optimum
    gains = survey.prices
    hopeless = limits.is_hopeless(inference.risk, shortfall)
    found = tuple(limits.findings(survey.limits, excesses, gains, inference.risk, hopeless))
    return attrs.evolve(
        inference,
        diagnostics=found if hopeless else (*found, *inference.diagnostics),
        outputs=Outputs.of(survey, x),
        priced=any(survey.prices),
        gains=gains,
        excesses=tuple(excess for excess, _ in excesses),
        shortfall=shortfall,
    )


def _inferred(
    survey: Survey,
    x: Array,
    jump: float | None,
    edges: Sequence[Edge],
    excesses: Sequence[tuple[float, float]],
) -> LevelInference:
    blocks = [block for block in reversed(survey.blocks) if block.moments[0, 0]]
    outlook, places = None, np.array([block.places[0] for block in blocks])
    if blocks and cliffs.too_large(blocks[0].moments)[0]:
        return LevelInference.of(None, survey.sign, survey.region, [findings.HUGE])
    if blocks and isinstance(survey, SecondOrder):
        outlook = gap.outlook(survey, x, places, edges)
    elif blocks and isinstance(survey, Sketched):
        outlook = sketch_gap.outlook(survey, x, places)
    if blocks and outlook is None and jump is not None and _is_level(survey):
        outlook = constrained_gap.level_outlook(survey, x, len(blocks), excesses)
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
        change = survey.change_at(centres.blocks[age].number, survey.kept.total, moved=False)
        survey = attrs.evolve(survey, change=survey.change if moved else change, first_level=None)
        centres, chosen = centres.newest(max(age, 1)), chosen[: max(age, 1)]
        rounds = centres.rounds()
    return _with_model(survey, x, outlook, centres, rounds, chosen, jump or 0.0)


def _is_level(survey: Survey) -> bool:
    """Whether the objective is known not to depend on what the survey moves."""
    if isinstance(survey, Fixed):
        return True
    latest = survey.blocks[-CALM:]
    values = np.concatenate([block.moments[1, block.moments[0] > 0] for block in latest])
    return len(latest) == CALM and not np.ptp(values) and not any(b.failed for b in latest)


def _without_model(survey: Survey, x: Array, blocks: list[Block]) -> LevelInference:
    found, level = [findings.TOO_SHORT], None
    if blocks:
        moments = Centres.of(blocks[:1], survey.sign, np.zeros(1), np.zeros(1)).moments
        level = Level.of(moments, event_size(blocks))
        if survey.travelling and survey.stage:
            found = [TRAVELLING]
        elif survey.stage:
            found = [findings.NO_SIGNAL]
    at_x = bool(blocks) and np.array_equal(blocks[0].points[0], x)
    return LevelInference.of(level, survey.sign, survey.region, [*found, *survey.findings()], at_x)


def _with_model(
    survey: Survey,
    x: Array,
    outlook: Outlook,
    centres: Centres,
    rounds: Rounds,
    chosen: Indices,
    jump: float,
) -> LevelInference:
    region, sign, trusted = survey.region, survey.sign, outlook.trusted
    likely, guarded = outlook.likely.heights[:, chosen], outlook.guarded.heights[:, chosen]
    between, jump = rounds.offset_variance(), event_size(centres.blocks) or jump
    level, shares = centres.pooled(
        rounds, likely, outlook.likely.gaps[:, None], bool(trusted), jump
    )
    pool = centres.newest(pooled := len(shares))
    achieved = -guarded[:, :pooled] @ shares
    regret = likely[:, :pooled] @ shares + outlook.likely.gaps
    most = outlook.guarded.gaps - achieved
    if not survey.limits:  # else a centre that breaks them may well be better
        most = np.maximum(most, 0)
        regret = regret if region.spacing(x).any() else np.maximum(regret, 0)
    # Settings that scatter about a centre raise its mean.
    scatter, smear = shares @ np.array([block.smear for block in pool.blocks]), 0.0
    if scatter.any():
        smear = outlook.rise * float(scatter @ np.maximum(survey.radii, 1e-150) ** -2)
    most, regret = most + 1.5 * smear, regret + smear
    most += outlook.widening * np.maximum(most, 0)
    since = [block for block in survey.blocks if block.number >= survey.corrected]
    if survey.change is None and survey.tracking is None and any(b.moments[0, 0] for b in since):
        # A sketch is the likelier to miss a slow direction, so less evidence will do for it.
        z = 2.0 if trusted else 0.5
        total = sum(block.size for block in since) if survey.corrected else survey.kept.total
        progress = recent_progress(since, total, sign, level, z)
        most = np.maximum(most, progress * fractions(len(most)) * 1.2) if progress else most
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
    shifts = achieved - 1.5 * smear, np.maximum(achieved, achieved / 2) - smear / 2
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
        worse=np.where(
            outlook.infeasible, np.inf, -np.minimum(regret, trusted * regret * (level.error > 0))
        ),
        risk=float(np.mean(outlook.infeasible)),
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
