"""One of our runs, kept in step with an Optuna study.

Each trial that the run designed carries a mark, from which another process replays the run, or
else rebuilds it. All other trials are earlier data. The run begins anew, in the next epoch,
when a constraint appears, a range changes, or a parameter appears that no branch explains. When
the branches turn out to be other than was thought, it is rebuilt and keeps its trials.
"""

from __future__ import annotations

import copy
import math
import time
import warnings
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

from spsainfer._base.seeds import SEEDS, own_generator
from spsainfer._base.validation import unknown_name
from spsainfer._core import told
from spsainfer._core.beginning import begin
from spsainfer._core.features import honours
from spsainfer._core.outcomes import Failure
from spsainfer._core.run import Run, Trial
from spsainfer._integrations.optuna_branches import Condition, conditions
from spsainfer._integrations.optuna_marks import MARK, NO_EPOCH, epoch_of, mark_of, short, space_of
from spsainfer._integrations.optuna_space import holds, parameters, varied
from spsainfer._integrations.optuna_trials import (
    CUT_SHORT,
    PRUNED,
    active_values,
    all_values,
    outcomes_of_trial,
    result_of_trial,
)
from spsainfer._records.declarations import Feature
from spsainfer._results import Result
from spsainfer._space.linear import constraints_from
from spsainfer._space.reading import points_from
from spsainfer._storage.log import Record
from spsainfer._storage.rebuilding import rebuild

# A range that changes more often than this depends on other parameters.
MOST_CHANGES = 3


class Mirror:
    """`storage` and `study` are Optuna's storage and the study's id in it."""

    def __init__(
        self, storage: Any, study: int, x0: Mapping[str, Any], options: dict[str, Any]
    ) -> None:
        self.storage, self.study, self._x0, self._options = storage, study, x0, options
        self.run: Run | None = None
        self._owner, self._epoch, self._round = time.time(), 0, 0
        self._space: dict[str, BaseDistribution] = {}
        self._conditions: dict[str, Condition | None] = {}
        self._ended: dict[int, FrozenTrial] = {}  # finished, but perhaps not yet in the storage
        self._constraints: list[str] = []
        self._changes: dict[str, int] = {}
        self._queue: deque[Trial] = deque()
        self._tickets: dict[int, Trial | None] = {}  # by the number of Optuna's trial
        self._mine: set[int] = set()
        self._read, self._unfinished, self._first = 0, list[int](), math.inf
        self._earlier: list[FrozenTrial] = []
        self._origin: dict[str, Any] = {}  # for the mark of the run's first trial
        self._resume(storage.get_all_trials(study, deepcopy=False))

    def _resume(self, trials: list[FrozenTrial]) -> None:
        self._epoch = max([0, *(epoch_of(trial) or 0 for trial in trials)])
        marked = [t for t in trials if epoch_of(t) == self._epoch and t.state.is_finished()]
        complete = [trial for trial in marked if trial.state == TrialState.COMPLETE]
        if not complete:
            return
        self._space, self._read = space_of(marked, trials), len(trials)
        self._constraints = list({name: 0 for trial in complete for name in trial.constraints})
        self._conditions = self._inferred(self._space, trials)
        self._mine = {trial.number for trial in marked}
        last = marked[-1].number
        self._unfinished = [t.number for t in trials[last:] if epoch_of(t) in (None, NO_EPOCH)]
        if not self._replayed(trials[: last + 1], marked[0]):
            self._rebuild(marked, trials)
        self._origin = {}

    def _replayed(self, trials: list[FrozenTrial], first: FrozenTrial) -> bool:
        """Whether the same run asks for the very same trials, as it does if they ran one by one."""
        if not {"rng", "x"} <= mark_of(first).keys():
            return False
        self.run = run = self._begun(mark_of(first)["x"], mark_of(first)["rng"])
        budget = run.budget
        for trial in trials:
            mark = mark_of(trial)
            if epoch_of(trial) != self._epoch:
                self._earlier += [trial] * (trial.state == TrialState.COMPLETE)
                continue
            self._inform()
            if not self._queue:
                run.budget = mark.get("budget") and max(mark["budget"], run.ledger.promised)
                self._refill(run)
            ticket = self._queue.popleft()
            if ticket.seed != mark["seed"] or ticket.params != self._row(
                trial, ticket.params or {}
            ):
                return False
            ended = trial.state.is_finished()
            run.tell_trial(ticket.id, outcomes_of_trial(trial, run.task) * ended)
        run.budget = budget and max(budget, run.ledger.promised)
        return True

    def _rebuild(self, marked: list[FrozenTrial], trials: list[FrozenTrial]) -> None:
        """Begin the run again from its own trials, and give new tickets to those still running."""
        before, tickets = self.run, self._tickets
        self._queue.clear()
        self.run = run = self._begun({})
        self._origin, start, marks = {}, all_values(run), list(map(mark_of, marked))
        self._earlier = [
            trial
            for trial in trials[: self._read]
            if trial.state == TrialState.COMPLETE
            and trial.number not in self._mine
            and trial.number not in self._unfinished
        ]
        self._inform()
        log = []
        for i, (trial, mark) in enumerate(zip(marked, marks, strict=True)):
            ticket, ended = tickets.get(trial.number), trial.state.is_finished()
            asked = mark.get("unused", {}) | ((ticket and ticket.params) or {})
            x = points_from(run.view, "the study", [self._row(trial, start | self._held(asked))])
            outcomes = outcomes_of_trial(trial, run.task) if ended else []
            log.append(Record(i, x[0], mark["seed"], mark["round"], outcomes, not ended, False))
        centre = next((mark["x"] for mark in reversed(marks[1:]) if "x" in mark), None)
        if centre is not None:
            centre = points_from(run.view, "x", [start | self._held(centre)])[0]
        if before is not None and before.budget is None:  # the study has gone on beyond it
            run.budget = None
        rebuild(run, log, centre, None)
        tickets.update({marked[ticket.id].number: ticket for ticket in run.pending()})

    def _held(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return those of the values that lie within their parameters' present ranges."""
        space = self._space
        return {k: value for k, value in values.items() if k in space and holds(space[k], value)}

    def _trials(self) -> list[FrozenTrial]:
        stored = self.storage.get_all_trials(self.study, deepcopy=False)
        self._ended = {k: z for k, z in self._ended.items() if not stored[k].state.is_finished()}
        return [self._ended.get(trial.number, trial) for trial in stored]

    def _inferred(
        self, space: dict[str, BaseDistribution], trials: list[FrozenTrial]
    ) -> dict[str, Condition | None]:
        """Return the conditions, or None for each if the options rule conditions out."""
        linear, _ = constraints_from(self._options.get("constraints"))
        barred = {name for each in linear for name in each.weights}
        if any(self._options.get(key) for key in ("estimator", "tracker", "step", "tracking")):
            barred = set(space)
        return conditions(space, trials, barred)

    def _begun(self, first: Mapping[str, Any], seed: int | None = None) -> Run:
        """`first` holds starts for the parameters that x0 leaves out."""
        starts = self._held(first)
        space = parameters(self._space, starts | dict(self._x0), self._conditions)
        options = dict(self._options)
        linear, forbidden = constraints_from(options.get("constraints"))
        options["constraints"] = [*linear, *(z for z in forbidden if set(z.values) <= set(space))]
        if isinstance(baseline := options.get("baseline"), Mapping):  # a branch may be yet to come
            options["baseline"] = {name: z for name, z in baseline.items() if name in space}
        if seed is None:
            seed = int(own_generator(options["rng"]).integers(SEEDS))
        options["rng"] = seed
        if isinstance(budget := options.get("budget"), int):  # less what the sampler has spent
            trials = self.storage.get_all_trials(self.study, deepcopy=False)
            spent = sum(epoch_of(trial) not in (None, self._epoch) for trial in trials)
            options["budget"] = budget - min(spent, budget // 2)
        limits = dict.fromkeys(self._constraints, (None, 0.0)) | dict(
            options.pop("limits", None) or {}
        )
        objective = options.pop("objective", None) or ("value" if limits else None)
        run = begin(space, objective=objective, limits=limits, **options)
        self._origin = {"rng": seed} | short(x=starts)
        return run

    def _row(self, trial: FrozenTrial, otherwise: Mapping[str, Any]) -> dict[str, Any]:
        return {name: trial.params.get(name, otherwise[name]) for name in self._space}

    def result(self) -> Result:
        self.catch_up()
        if self.run is None:
            raise ValueError("there is no result until a trial with a parameter is complete")
        result = self.run.result()
        if CUT_SHORT in self.run.ledger.tally.failures:
            return attrs.evolve(result, findings=(*result._findings, PRUNED))
        return result

    def catch_up(self) -> None:
        """Take in the trials that the run did not design."""
        trials = self.storage.get_all_trials(self.study, deepcopy=False)
        numbers, self._read = [*self._unfinished, *range(self._read, len(trials))], len(trials)
        self._unfinished, done = [], []
        for trial in (trials[number] for number in numbers if number not in self._mine):
            if trial.number > self._first and mark_of(trial).get("owner", math.inf) < self._owner:
                raise RuntimeError(
                    "another process is sampling for this study with spsainfer, and only one can. "
                    "Use "
                    "n_jobs, or call study.ask and study.tell in one process for all the workers."
                )
            if not trial.state.is_finished():
                self._unfinished.append(trial.number)
            elif trial.state == TrialState.COMPLETE:
                done.append(trial)
        self._earlier += done
        if done and self.run is None and varied(done[-1].distributions):
            self._extend(done[-1], done[0] if "fixed_params" in done[0].system_attrs else None)
        elif self.run is not None:
            for trial in (
                trial for trial in done if trial.number in self._tickets and self._is_new(trial)
            ):
                self._extend(trial, None)
            self._inform()
        for trial in done:
            self._tickets.pop(trial.number, None)

    def _is_new(self, trial: FrozenTrial) -> bool:
        known = all(
            self._space.get(name) == each or each.single()
            for name, each in trial.distributions.items()
        )
        return not known or any(name not in self._constraints for name in trial.constraints)

    def _extend(self, trial: FrozenTrial, first: FrozenTrial | None) -> None:
        """Begin a new epoch, with this trial's parameters and constraints too."""
        for name, each in varied(trial.distributions).items():
            self._changes[name] = self._changes.get(name, 0) + (self._space.get(name, each) != each)
            if self._changes[name] > MOST_CHANGES:
                raise ValueError(
                    f"the range of {name!r} keeps changing. Give each branch a name of its own for "
                    "it. Or give it one range, and state how it depends on the others with "
                    "constraints=[spsainfer.Linear(...)]."
                )
        starts = first and first.params if self.run is None else self.run.view.named(self.run.x)
        self._space |= varied(trial.distributions)
        self._constraints = list(dict.fromkeys([*self._constraints, *trial.constraints]))
        for name in self._options.get("limits") or ():
            if name not in (known := [*trial.constraints, *trial.user_attrs]):
                raise ValueError(
                    f"limits has {unknown_name('output', name, known)}. Report it with "
                    "trial.set_user_attr."
                )
        for name in self._x0 if self.run is None else ():
            if name not in trial.distributions:
                unknown = unknown_name("parameter", name, list(trial.distributions))
                warnings.warn(f"x0 has {unknown}. It waits for a trial that has it.", stacklevel=2)
        self._epoch, self._conditions = self._epoch + 1, self._inferred(self._space, self._trials())
        self.run = self._begun(starts or {})
        self._queue.clear()
        self._tickets = dict.fromkeys(self._tickets)
        self._mine.clear()
        everything = self.storage.get_all_trials(self.study, deepcopy=False)
        self._earlier = [each for each in everything if each.state == TrialState.COMPLETE]
        self._inform()

    def _inform(self) -> None:
        run, earlier, self._earlier = self.run, self._earlier, []
        if run is None or not earlier or not honours(run.ledger.iteration.parts, Feature.EARLIER):
            return
        here = all_values(run)
        usable = [
            trial
            for trial in earlier
            if all(
                holds(each, trial.params[name])
                for name, each in self._space.items()
                if name in trial.params
            )
            and not isinstance(outcomes_of_trial(trial, run.task)[0], Failure)
        ]
        ys = [result_of_trial(trial, run.task) for trial in usable]
        run.add(told.earlier(run, [self._row(trial, here) for trial in usable], ys))

    def ticket(self, trial: FrozenTrial) -> Trial | None:
        """Our trial for Optuna's; None for one that was enqueued, or while there is no run."""
        if trial.number in self._tickets:
            return self._tickets[trial.number]
        if not self._queue or (trial.number - 1 not in self._mine and trial.number > self._read):
            self.catch_up()
        run, ticket = self.run, None
        mark: dict[str, Any] = {"owner": self._owner, "epoch": NO_EPOCH}
        if run is not None and "fixed_params" not in trial.system_attrs:
            if not self._queue:
                self._refill(run)
                mark |= short(x=run.view.named(run.recommended()[0])) | {"budget": run.budget}
            ticket = self._queue.popleft()
            mark |= self._origin | {"epoch": self._epoch, "seed": ticket.seed, "round": self._round}
            self._mine.add(trial.number)
            self._first, self._origin = min(self._first, trial.number), {}
        self.storage.set_trial_system_attr(trial._trial_id, MARK, mark)
        self._tickets[trial.number] = ticket
        return ticket

    def _refill(self, run: Run) -> None:
        trials = run.issue_round()
        if not trials:  # the study goes on beyond the budget or the precision
            run.budget = run.precision = None
            trials = run.issue_round()
        self._queue.extend(trials)
        self._round = run.ledger.rounds

    def suggestion(self, trial: FrozenTrial, name: str, distribution: BaseDistribution) -> Any:
        """Raises KeyError if the run knows nothing of that parameter."""
        ticket = self.ticket(trial)
        if self.run is None or self._space[name] != distribution:
            raise KeyError(name)
        return active_values(self.run, self.run.x if ticket is None else ticket.x)[name]

    def _followed_branches(self, trial: FrozenTrial, ticket: Trial) -> bool:
        """Rebuild the run if this finished trial shows other branches, and say if it did."""
        assert self.run is not None
        asked, expected = set(varied(trial.distributions)), set(active_values(self.run, ticket.x))
        surprises = asked ^ expected if trial.state == TrialState.COMPLETE else asked - expected
        if all(self._conditions.get(name, {}) is None for name in surprises):
            return False
        added = {k: z for k, z in varied(trial.distributions).items() if k not in self._space}
        space = self._space | added
        self._ended[trial.number] = trial
        found = self._inferred(space, trials := self._trials())
        if any(found.get(name) is None for name in asked - expected):
            return False
        before, self._space, self._conditions = self._space, space, found
        if self._is_new(trial):
            self._space = before
            return False
        own = [z for z in trials if z.number in self._mine and epoch_of(z) == self._epoch]
        self._rebuild(
            [z for z in own if z.state.is_finished() or z.number in self._tickets], trials
        )
        return True

    def finish(self, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None) -> None:
        if self.run is None or (ticket := self._tickets.get(trial.number)) is None:
            return
        run, asked, trial = self.run, active_values(self.run, ticket.x), copy.copy(trial)
        trial.state, trial.values = state, values
        overridden = any(asked.get(name, value) != value for name, value in trial.params.items())
        followed = not overridden and self._followed_branches(trial, ticket)
        del self._tickets[trial.number]
        unforeseen = not set(varied(trial.distributions)) <= set(asked)
        new = trial.distributions != self._space or trial.constraints
        if not followed and ((new and self._is_new(trial)) or (unforeseen and not overridden)):
            self._extend(trial, None)
        elif overridden:
            run.cancel(ticket.id)  # another sampler has overridden it, so it counts as earlier data
        else:
            if not followed:
                run.tell_trial(ticket.id, outcomes_of_trial(trial, run.task))
            if unused := {k: z for k, z in (ticket.params or {}).items() if k not in trial.params}:
                mark = self.storage.get_trial_system_attrs(trial._trial_id)[MARK]
                self.storage.set_trial_system_attr(
                    trial._trial_id, MARK, mark | short(unused=unused)
                )
            for name in run.task.ranges if state == TrialState.COMPLETE else ():
                if name not in trial.user_attrs | trial.constraints:
                    raise ValueError(
                        f"trial {trial.number} did not report {name!r}. Its mean has a limit, so "
                        "every trial must; where it does not apply, give a value within the limit."
                    )
            return
        mark = {"owner": self._owner, "epoch": NO_EPOCH}
        self.storage.set_trial_system_attr(trial._trial_id, MARK, mark)
        self._mine.discard(trial.number)
        self._unfinished.append(trial.number)
