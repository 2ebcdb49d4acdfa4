"""Bayesian optimisation in rounds: the initial design, the search, and the confirmation runs."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Self

import attrs
import numpy as np

from spsainfer._adaptive.campaign import acquisition, findings, inference, initial, planning
from spsainfer._adaptive.data.log import EARLIER, NO_ROUND, Log, distinct_rows
from spsainfer._adaptive.data.problem import Problem
from spsainfer._adaptive.data.window import CAMPAIGN, Window
from spsainfer._adaptive.global_model.domain import Domain
from spsainfer._adaptive.global_model.model import MOST_CELLS, GlobalModel, Hyperparameters
from spsainfer._adaptive.inference import diagnostics
from spsainfer._adaptive.inference.conclusion import Conclusion
from spsainfer._adaptive.numerics import ROUNDING
from spsainfer._adaptive.numerics.statistics import TAIL
from spsainfer._base.validation import Array
from spsainfer._records import Context, Design, Observations, Sample

# The memo of a campaign's designs, which saved runs hold.
MEMO = "campaign"
# Tuned: the hyperparameters are fitted anew each time the observations have grown by this share.
REFIT_GROWTH = 0.15
# Tuned: a start that the user gave is observed so many times in the first round, and is recommended
# until another point is better by the second number of standard errors.
START_REPLICATES, START_MARGIN = 2, 1.0
# Tuned: levels that earlier data have tried are tried again, if that takes this share of the
# budget.
RETRIED_SHARE = 0.25
# Fewer observations than this give no interval.
LEAST_TOLD = 4


def window_of_log(log: Log) -> Window:
    """Return the window in which a campaign keeps these observations."""
    return Window("campaign", total=len(log), alternative=CAMPAIGN, log=log.thinned())


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Campaign:
    """It keeps every observation, and chooses each round with the global model.

    Attributes:
        start, x: The first point, and the optimizer's present one.
        radii: How far from x it looks at first along each coordinate. They may be infinite.
        earlier: The data from `add_observations`, which guide the search and no interval.
        known, fitted_at: The latest hyperparameters, and how many rows they were fitted to.
        restarted: Whether it has just restarted at x, which then stays the answer until it moves.
        compared: Whether x is being compared with a baseline. It is then kept as a given start is.
    """

    problem: Problem
    window: Window
    start: Array
    x: Array
    radii: Array
    earlier: Sample | None = None
    known: dict[str | None, Hyperparameters] = attrs.Factory(dict)
    fitted_at: float = 0
    restarted: bool = False
    compared: bool = False

    @classmethod
    def first(cls, context: Context, radii: Array, window: Window | None = None) -> Campaign:
        """Return the campaign at `context.x`, which goes on from a window after a restart."""
        x, sign = context.x, -1 if context.maximize else 1
        window = window or window_of_log(Log.empty(len(x)))
        assert window.log is not None
        return cls(
            problem=Problem(
                context.region, sign, context.crn, context._task.limits, None, math.inf
            ),
            window=attrs.evolve(window, purpose="campaign"),
            start=window.log.points[0] if len(window.log) else x,
            x=x,
            radii=radii,
            earlier=context._added,
            restarted=len(window.log) > 0,
        )

    @property
    def log(self) -> Log:
        assert self.window.log is not None
        return self.window.log

    @property
    def _start_given(self) -> bool:
        return self.problem.region._started and self.earlier is None

    @cached_property
    def _all_data(self) -> Log:
        if self.earlier is None:
            return self.log
        shifted = EARLIER if np.isfinite(self.log.values).any() else NO_ROUND
        return Log.of_sample(self.earlier, shifted).joined(self.log)

    @cached_property
    def domain(self) -> Domain:
        """Where the box is confined, it grows with the distance that x has come."""
        region, x, seen = self.problem.region, self.x, self._all_data.points
        radii = np.maximum(self.radii, np.abs(x - self.start))
        if self.earlier is not None:
            radii = np.maximum(radii, np.abs(self.earlier.points - x).max(0))
        return Domain.around(region, x, np.minimum(radii, region.reachable(x)), seen)

    def _model_of(self, log: Log, refit: bool) -> GlobalModel | None:
        if np.isnan(log.values).all():
            return None
        problem = self.problem
        return GlobalModel(log, self.domain, problem.sign, problem.limits, self.known, refit)

    @cached_property
    def model(self) -> GlobalModel | None:
        """The model of all the data, or None until one observation has succeeded."""
        log = self._all_data
        return self._model_of(log, len(log) > (1 + REFIT_GROWTH) * self.fitted_at)

    @cached_property
    def best(self) -> Array:
        """The recommended point: the best that this run has observed, or else x."""
        own = self.log.points[~np.isnan(self.log.values)]
        if self.model is None or not len(own):
            return self.x
        if self.compared and (at_x := (self.log.points == self.x).all(1)).any():
            # Only a point that was observed beside x in its last round can unseat it.
            beside = self.log.rounds == self.log.rounds[at_x].max()
            own = self.log.points[(beside | at_x) & ~np.isnan(self.log.values)]
        # A setting that was really used may lie outside the space.
        own = own[distinct_rows(own)[0]]
        if not len(own := own[self.domain.admits(own)]):
            return self.x
        if self.restarted and (same := np.isclose(own, self.x, ROUNDING, 0).all(1)).any():
            return own[same.argmax()]  # type: ignore[no-any-return]
        forecast = self.model.forecast(own)
        objective, replicates = forecast.objective, self.model.replicates(own)
        handicaps = acquisition.lack_of_replicates(objective.process.noise_variance, replicates)
        i = int(forecast.ranking(more=handicaps)[0])
        for held in [self.x] * self.compared + [self.start] * self._start_given:
            for j in np.flatnonzero((own == held).all(1)).tolist():
                error = objective.difference_sd(j, i)
                feasible = forecast.log_feasibility()[j] > math.log1p(-TAIL)
                beaten = objective.means[j] - objective.means[i] > START_MARGIN * error
                if feasible and not (beaten and self.model.objective.shows_effect()):
                    return held
        return own[i]  # type: ignore[no-any-return]

    def design(self, context: Context, end: float) -> Design:
        """Return the next round of a campaign that hands over after `end` observations."""
        pending = self.log.points[:0] if context._pending is None else context._pending()
        made, budget = (
            max(context.designed, context.nfev + len(pending)),
            planning.budget_of(context),
        )
        n = planning.round_size(context, made, end)
        before, after = (
            planning.confirmations(z, budget, context._matched or 0) for z in (made, made + n)
        )
        confirming = after - before
        points = self._initial_points(context, pending, n - confirming if self.model else n, made)
        # Runs that are matched with the baseline must be at x, so they cannot race it with a rival.
        at_x = np.tile(
            self.x, (min(confirming, n - len(points)) * (context._matched is not None), 1)
        )
        n, confirming = n - len(at_x), confirming - len(at_x)
        if len(points) < n:
            assert self.model is not None
            pending = np.vstack([pending, points])
            # The model holds a limited number of points, which must last until the end.
            room = MOST_CELLS * math.sqrt(min((made + n) / min(end, budget), 1))
            chosen = acquisition.next_points(
                self.model,
                context.rng,
                pending,
                searching=n - confirming - len(points),
                confirming=confirming,
                most_new=room - len(distinct_rows(np.vstack([self.log.points, pending]))[0]),
            )
            points = np.vstack([points, chosen])
        first, order = distinct_rows(
            points := np.vstack([self.domain.exactly_feasible(points), at_x])
        )
        return Design(points[first], memo=MEMO, order=order, streams=np.arange(len(order)))

    def _initial_points(self, context: Context, pending: Array, most: int, made: int) -> Array:
        """Return as many of the initial design's points as the round needs, up to `most`."""
        domain, budget = self.domain, planning.budget_of(context)
        seen, n = np.vstack([self._all_data.points, pending]), most
        spread = self.model is not None and len(seen) >= min(
            initial.size(context.region), budget / 2
        )
        if spread:
            # The intervals rest on the run's own observations, so these try every level if they
            # can.
            affordable = context.region.choices.max() <= RETRIED_SHARE * budget
            tried = np.vstack([self.log.points, pending]) if affordable else seen
            room = max(planning.MOST_INITIAL * budget - made, 0)
            n = int(
                min(initial.untried_levels(domain, tried[domain.contains(tried)]).max(), most, room)
            )
        if not n:
            return seen[:0]
        wanted = START_REPLICATES if self._start_given else 1
        starts = np.tile(self.start, (min(max(wanted - len(seen), 0), n), 1))
        pool, seen = initial.pool(domain, n, context.rng), np.vstack([seen, starts])
        if spread and self.earlier is not None:
            pool, seen = domain.crossed(pool, self.x[None]), tried
        pool = pool if len(pool) else self.x[None]
        return np.vstack([starts, initial.next_points(domain, pool, seen, n - len(starts))])

    def observe(self, design: Design, observations: Observations) -> Self:
        """Return the campaign with these results in its log."""
        new = Log.of_results(design, observations)
        total, log = self.window.total + len(new), self.log.joined(new).thinned()
        window = attrs.evolve(self.window, total=total, log=log)
        return attrs.evolve(self, window=window, restarted=False)

    def moved(self, goal: Array | None = None) -> Self:
        """Return it with its hyperparameters kept, and x moved to the goal or else to the best."""
        if self.restarted:
            return attrs.evolve(self, restarted=False).moved(goal)
        if (model := self.model) is None:
            return self
        region = self.problem.region
        goal = region.beside(self.best if goal is None else goal, self.x)
        part = region.holding(region._combination(goal))
        x = part.reined(goal[None], np.where(part.widths == 0, goal, self.x))[0]
        fitted_at = len(model.log) if model.refit else self.fitted_at
        return attrs.evolve(self, x=x, known=model.hyperparameters, fitted_at=fitted_at)

    @cached_property
    def conclusion(self) -> Conclusion:
        """The intervals, which rest on the run's own observations alone."""
        model = self.model if self.earlier is None else self._model_of(self.log, refit=True)
        if self.model is None or model is None or len(self.log) < LEAST_TOLD:
            return Conclusion.without_model(self.problem, diagnostics=[diagnostics.TOO_SHORT])
        if model.objective.process.evidence == -math.inf:  # every observation is the same
            return Conclusion.without_model(self.problem, diagnostics=[diagnostics.NO_EFFECT])
        found = inference.conclude(model, self.problem, self.best)
        coverage = findings.of_coverage(self.model, int(np.isfinite(self.log.values).sum()))
        return attrs.evolve(found, diagnostics=(*coverage, *found.diagnostics))
