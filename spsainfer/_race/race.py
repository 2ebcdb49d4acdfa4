"""A race: which lanes there are, which of them leads, and the rounds that they make."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._inference import effort
from spsainfer._inference.centres import event_size
from spsainfer._models.frame import first_steps
from spsainfer._models.kept import Kept
from spsainfer._race import basins, lattice, rounds, turns
from spsainfer._race.allowance import ABREAST, OPENING_SHARE, affordable, horizon, must_split
from spsainfer._race.combinations import Untried
from spsainfer._race.lanes import USUAL_STAGES, Lane, choices_at
from spsainfer._records import Context, Design, Observations, Sample
from spsainfer._records.sample import MOST_KEPT
from spsainfer._search.course import advanced
from spsainfer._search.probes import MOST_ROWS
from spsainfer.projections._region import Held

# The lane of the look around, and of observations on the way between lanes.
LOOKING = -1
MOST_LANES = 512


def is_needed(context: Context) -> bool:
    return context._task.search == "global" or bool((context.region.choices > 1).any())


@attrs.frozen(eq=False, kw_only=True)
class Race:
    """`lanes[0]` leads.

    Attributes:
        opened: How many lanes there have been.
        turn: The numbers of those to observe next.
        look: The look around, which ends at `looked_for` rows, and had `looked` when last read.
        waypoint: Under `reach`, the look around is a tour, which is on its way to this point.
        closing: The rest of the budget goes into repeats at the leader, and no lane steps.
    """

    lanes: tuple[Lane, ...]
    scale: Array | None
    seed: int
    opened: int
    turn: tuple[int, ...] = ()
    untried: Untried | None = None
    look: Kept
    looked_for: int = 0
    looked: int = 0
    waypoint: int = 0
    closing: bool = False

    @property
    def leader(self) -> Lane:
        return self.lanes[0]

    @property
    def jump(self) -> float:
        return max(event_size(lane.survey.observed[::-1]) for lane in self.lanes)

    @property
    def _is_looking(self) -> bool:
        return self.look.total < self.looked_for and not self.closing

    def goal(self, context: Context) -> Array:
        """Where x should be for the next round."""
        if context.region.reach is None or self.closing:
            return self.leader.survey.target
        if self._is_looking:
            return basins.spread_out(context.region, self.waypoint, 1, self.seed).ravel()
        return next(lane.survey.target for lane in self.lanes if lane.number == self.turn[0])

    def next_x(self, context: Context) -> Array:
        region, goal = context.region, self.goal(context)
        if region.reach is None:
            return goal
        x = np.where(region.choices > 1, goal, context.x)
        return region.holding(choices_at(context, goal)).reined(region.beside(goal, x)[None], x)[0]  # type: ignore[no-any-return]

    def _has_arrived(self, context: Context) -> bool:
        goal = context.region.beside(self.goal(context), context.x)
        return bool(np.allclose(goal, context.x, 1e-9, 1e-9 * self.leader.survey.ranges))

    def _room(self, context: Context) -> float:
        """The rows that are left before the final repeats; 0 once too few are."""
        if (left := context.remaining) is None:
            return math.inf
        survey = self.leader.survey
        room = left - survey.final_rows(max(context.designed, context.nfev), left)
        return room * (room >= survey.least_round)

    def design(self, context: Context) -> Design:
        region, room, left = context.region, self._room(context), context.remaining
        out = max(context.designed - context.nfev, 0)
        if region.reach is not None and (self._is_looking or not self._has_arrived(context)):
            points = (
                basins.spread_out(region, context.designed, 2, self.seed)
                if self._is_looking
                else context.x[None]
            )
            own = region.holding(choices_at(context, np.rint(context.x)))
            points = own.reined(own.project_all(region.beside(points, context.x)), context.x)
            return _scattered(points[: left or len(points)])
        if not room and left:
            lane = (
                self.leader if region.reach is None or self.closing else self._chosen(context, 0)[0]
            )
            return rounds.joined(
                {lane.number: lane.survey.repeats(lane.survey.target, min(left, MOST_ROWS))}
            )
        if (
            self._is_looking
            and (rows := int(min(self.looked_for - self.look.total - out, room))) > 0
        ):
            return _scattered(basins.spread_out(region, context.designed, rows, self.seed))
        designs: dict[int, Design] = {}
        for lane in self._chosen(context, out):
            survey = lane.survey
            rows = int(min(survey.round_size(lane.rows, None), room))
            if rows >= survey.least_round or not designs:
                end = lane.rows + left / 2 if left and lane is self.leader else None
                share = effort.probe_share(survey, end, context.precision)
                designs[lane.number] = survey.design(survey.target, rows, share)
                room -= rows
        return rounds.joined(designs)

    def _chosen(self, context: Context, out: int) -> list[Lane]:
        if out and context.region.reach is None:  # `turn` has been asked already
            rivals = [
                lane for lane in self.lanes if lane.standing.hope <= self.leader.standing.value
            ]
            rivals = [
                lane for lane in rivals if not turns.is_given_up(self.lanes, lane, context)
            ] or [self.leader]
            return [rivals[i] for i in context.rng.permutation(len(rivals))[:ABREAST]]
        return [lane for lane in self.lanes if lane.number in self.turn]

    def gathering(self, design: Design, observations: Observations) -> Self:
        lanes, look = {lane.number: lane for lane in self.lanes}, self.look
        if not isinstance(design.memo, tuple):  # from a log, or asked before the race began
            owners = np.array([self._nearest(point) for point in design.points])
            parts = [
                (n, *rounds.picked(design, observations, owners == n, None))
                for n in set(owners.tolist())
            ]
        else:
            parts = list(rounds.parts(design, observations))
        for number, own, seen in parts:
            if not len(seen.values) and not seen.failed:
                continue
            if number == LOOKING and self._is_looking:
                look = basins.looking(look, seen)
            elif number in lanes:  # else it has merged with another
                lanes[number] = attrs.evolve(
                    lanes[number], survey=lanes[number].survey.gathering(own, seen)
                )
        return attrs.evolve(self, lanes=tuple(lanes.values()), look=look)

    def _nearest(self, point: Array) -> int:
        apart = {
            lane.number: np.linalg.norm(
                (point - lane.survey.target) / np.maximum(lane.survey.radii, 1e-150)
            )
            for lane in self.lanes
            if all(point[i] == value for i, value in lane.held)
        }
        return min(apart, key=lambda number: apart[number], default=LOOKING)

    def advanced(self, context: Context) -> Self:
        """After a round: step in each lane whose stage is over, judge, open lanes, and plan."""
        closing = not self._room(context)
        if closing and self.closing:  # the repeats may yet unseat the leader
            first = (
                self.leader.judged(self.jump)
                if self.leader.is_stale or not context.remaining
                else self.leader
            )
            return attrs.evolve(self, lanes=_ranked([first, *self.lanes[1:]]))
        lanes, jump = [], self.jump
        for lane in self.lanes:
            survey = lane.survey
            if survey.is_due(lane.rows, None) or (
                closing and survey.received >= survey.least_round
            ):
                lane = attrs.evolve(lane, survey=advanced(survey, survey.target, lane.rows))
            contending = lane.standing.hope <= self.leader.standing.ends[1]
            # A lane that has seen no event is less certain once another has seen one.
            exact = jump and (level := lane.standing.optimum.level) and not level.error
            if (
                lane.is_stale
                or exact
                or (closing and contending and lane.rows > lane.standing.rows)
            ):
                lane = lane.judged(jump)
            lanes.append(lane)
        race = attrs.evolve(self, lanes=_ranked(lanes), closing=closing)
        if race._is_looking and context.region.reach is not None and race._has_arrived(context):
            race = attrs.evolve(race, waypoint=race.waypoint + 1)
        return race.planned(context)

    def planned(self, context: Context) -> Self:
        race = self._split(context)._with_neighbours(context)
        race = race._with_basins(context)._with_combinations(context)
        return attrs.evolve(race, turn=turns.next_turn(race.lanes, race.turn, context))

    def opening(self, context: Context, held: Held, x: Array, scale: Array | None) -> Self:
        budget = context.remaining and horizon(context) // 4
        kept = Kept("search", lane=self.opened, held=held)
        lane = Lane.begun(context, kept, x, scale, budget, self.seed)
        return attrs.evolve(self, lanes=(*self.lanes, lane), opened=self.opened + 1)

    def _split(self, context: Context) -> Self:
        """Integers that are coarse in one lane are taken to be so in all."""
        race, lanes = self, list(self.lanes)
        coarse = {i for lane in lanes for i in lane.pinned}
        for i, lane in enumerate(self.lanes):
            survey = lane.survey
            if (more := coarse - set(lane.pinned)) and survey.stage >= USUAL_STAGES * (
                0.5 + survey.travelling
            ):
                survey = attrs.evolve(survey, coarse=tuple(sorted({*survey.coarse, *more})))
            if must_split(survey, context):
                kept, scale = lattice.inherited(survey, race.opened), lattice.scale_of(survey)
                lanes[i] = Lane.begun(context, kept, survey.target, scale, None, self.seed).judged(
                    self.jump
                )
                race = attrs.evolve(race, lanes=_ranked(lanes), opened=race.opened + 1)
        return race

    def _with_neighbours(self, context: Context) -> Self:
        race, most = self, affordable(context, self.leader.survey.region.freedom)
        share = self._room(context) / horizon(context) / OPENING_SHARE
        if share >= 1:
            wanted = dict(lattice.missing(self.lanes, len(self.lanes) < most))
        else:  # only the leader's, and only if there is time to judge them
            wanted = dict.fromkeys(lattice.untried(self.lanes), self.leader)
            if 2 * len(wanted) > share * most:
                return self
        for held, lane in wanted.items():
            if len(race.lanes) < MOST_LANES:
                race = race.opening(
                    context, held, lane.survey.target, lattice.scale_of(lane.survey)
                )
        return race

    def _with_combinations(self, context: Context) -> Self:
        which = np.flatnonzero(context.region.choices > 1)
        if not len(which):
            return self
        sizes, leader, race = context.region.choices[which].tolist(), self.leader, self
        untried = Untried.of(sizes, self.lanes, leader)
        new = sum(lane.unbounded and lane.survey.stage < 2 * USUAL_STAGES for lane in self.lanes)
        most = min(ABREAST - new, MOST_LANES - len(self.lanes))
        late = self._room(context) < OPENING_SHARE * horizon(context) and len(sizes) > 1
        if untried is None or most <= 0 or self.closing or (late and context.nfev):
            return attrs.evolve(self, untried=untried)
        every = len(sizes) == 1 or math.prod(sizes) <= affordable(
            context, self.leader.survey.region.freedom
        )
        for choices in untried.next(sizes, self.lanes, leader.standing.value, most, every):
            held = tuple(zip(which.tolist(), map(float, choices), strict=True))
            race = race.opening(context, held, leader.survey.target, self.scale)
        return attrs.evolve(
            race, untried=untried if race is self else Untried.of(sizes, race.lanes, leader)
        )

    def _with_basins(self, context: Context) -> Self:
        if (
            context._task.search != "global"
            or context.region.freedom == (context.region.choices > 1).sum()
        ):
            return self
        race, wanted = self, int(min(max(basins.LOOK_SHARE * horizon(context), 4), MOST_KEPT))
        if self.looked < self.look.total and not self._is_looking and not self.closing:
            race = attrs.evolve(self, looked=self.look.total)
            race = (
                race.from_sample(context, basins.sample_of(self.look.blocks[0]))
                if self.look.blocks
                else race
            )
        return attrs.evolve(race, looked_for=wanted) if wanted >= 2 * self.looked_for else race

    def from_sample(self, context: Context, sample: Sample) -> Self:
        """With a lane at each of the best places in a sample that has none yet."""
        race, region, survey = self, context.region, self.leader.survey
        most = min(
            max(affordable(context, self.leader.survey.region.freedom) // 2, 1),
            2 * ABREAST,
            MOST_LANES - len(self.lanes),
        )
        for x, distance in itertools.islice(
            basins.starts(sample, region, survey.sign, survey.limits), most
        ):
            steps = first_steps(survey.region, x, self.scale)[0]
            scale = np.where(
                region.widths > 0, np.minimum(steps / 2, distance * region.widths), steps
            )
            held = choices_at(context, x)
            wider = race.opening(context, held, x, np.maximum(scale, 1e-3 * steps))
            if not any(basins.coincide(wider.lanes[-1], lane) for lane in race.lanes):
                race = wider
        return race


def _scattered(points: Array) -> Design:
    rows = np.arange(len(points))
    return rounds.joined({LOOKING: Design(points, memo=0, order=rows, streams=rows)})


def _ranked(lanes: Sequence[Lane]) -> tuple[Lane, ...]:
    """Best first, and of those that have met, only the one with the most observations."""
    groups: dict[Held, list[Lane]] = {}
    for lane in sorted(lanes, key=lambda lane: -lane.rows):
        group = groups.setdefault(lane.held, [])
        if not any(basins.coincide(lane, other) for other in group):
            group.append(lane)
    distinct = {id(lane) for group in groups.values() for lane in group}
    return tuple(
        sorted(
            (lane for lane in lanes if id(lane) in distinct), key=lambda lane: lane.standing.rank
        )
    )
