"""Hands out rows and takes their results back, so that each counts exactly once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs

from spsainfer._checks import Array
from spsainfer._core.batch import Batch, layout_of
from spsainfer._core.engine import Engine
from spsainfer._core.tally import Failure, Tally

# A row that has failed this often is skipped: its point is probably the cause.
MOST_TRIES = 4


@attrs.define(eq=False, on_setattr=attrs.setters.NO_OP)
class Ledger:
    engine: Engine
    budget: int | None
    on_failure: str
    next_seed: int
    tally: Tally = attrs.Factory(Tally)
    promised: int = 0  # observations made, out, or planned in an open batch
    batches: dict[int, Batch] = attrs.Factory(dict)
    opened: int = 0
    upcoming: Batch | None = None  # planned, but not yet opened or too large for the budget
    asked: tuple[int, list[int] | None] | None = None  # batch and rows; None stands for all
    trials: dict[int, tuple[int, int]] = attrs.Factory(dict)  # id -> batch and row
    next_id: int = 0
    newest_told: int = -1

    @property
    def remaining(self) -> int | None:
        if self.budget is None:
            return None
        left = self.budget - self.promised
        return left if left > 0 else 0

    @property
    def overdue(self) -> int:
        return sum(trial < self.newest_told for trial in self.trials)

    def _plan(self, remaining: int | None) -> Batch:
        design = self.engine.plan(remaining)
        return Batch(self.opened, design, layout_of(design), self.next_seed)

    def can_open(self) -> bool:
        remaining = self.remaining
        if not remaining or self.engine.parts.estimator.incremental:
            return remaining != 0
        self.upcoming = batch = self.upcoming or self._plan(remaining)
        return len(batch.layout.rows) <= remaining

    def open(self) -> Batch | None:
        """A new batch, or None if the budget has no room for it."""
        remaining = self.remaining
        if remaining == 0:
            return None
        if self.batches:
            self.flush(self.engine)
        batch = self.upcoming or self._plan(remaining)
        size = len(batch.layout.rows)
        if remaining is not None and size > remaining:
            if self.engine.parts.estimator.incremental:
                raise ValueError(f"the estimator wants {size} rows, but {remaining} remain")
            self.upcoming = batch
            return None
        self.batches[batch.number], self.upcoming = batch, None
        self.opened += 1
        self.next_seed += size
        self.promised += size
        return batch

    def take(self, most: int, *, may_open: bool = True) -> tuple[Batch, list[int]] | None:
        """Up to `most` rows of the oldest batch that has any left, or of a new one."""
        for batch in self.batches.values():
            if rows := batch.take(most):
                return batch, rows
        new = self.open() if may_open else None
        return None if new is None else (new, new.take(most))

    def ask(self, may_open: bool) -> tuple[int, list[int] | None] | None:
        if self.asked is None:
            if self.batches:
                taken = self.take(2**62, may_open=may_open)
                self.asked = None if taken is None else (taken[0].number, taken[1])
            elif may_open and (batch := self.open()) is not None:
                batch.issued = len(batch.layout.rows)
                self.asked = batch.number, None
        return self.asked

    def tell_whole(self, batch: Batch, ys: Array) -> None:
        """The common case: one finite value for each row of the only open batch."""
        observations = batch.whole(ys)
        self.engine.context.remaining = self.remaining
        self.engine.absorb(batch.number, batch.design, observations)
        self.asked = None
        del self.batches[batch.number]
        self.tally.nfev += len(ys)
        if not self.tally.varied and len(ys) > len(observations.means):
            self.tally.compare_repeats(observations, batch.layout.order)

    def settle(self, batch: Batch, row: int, outcomes: Sequence[float | Failure]) -> None:
        """Record a row's outcomes. No outcome at all puts the row back to be handed out."""
        progress, tally = batch.progress, self.tally
        values = [outcome for outcome in outcomes if not isinstance(outcome, Failure)]
        tally.nfev += len(outcomes)
        self.promised += max(0, len(outcomes) - 1)
        for outcome in outcomes:
            if isinstance(outcome, Failure):
                tally.fail(outcome)
        if values:
            progress.rows += [row] * len(values)
            progress.values += values
        elif not outcomes:
            progress.again.append(row)
            return
        else:
            progress.failures[row] = tries = progress.failures.get(row, 0) + 1
            if self.on_failure != "skip" and tries < MOST_TRIES and self.remaining != 0:
                self.promised += 1
                progress.again.append(row)
                return
            progress.lost += 1
        progress.unsettled.remove(row)

    def advance(self, batch: Batch) -> None:
        """Use what can be used, after rows of `batch` were settled."""
        if batch.progress.unsettled:
            return
        incremental = self.engine.parts.estimator.incremental
        # An incremental estimator steps once, on as much as possible, when rows are next needed.
        if not incremental or not any(b.progress.unsettled for b in self.batches.values()):
            self.flush(self.engine)

    def flush(self, engine: Engine) -> None:
        """Give `engine` the usable results. They stay in the ledger if it is only a fork."""
        incremental = engine.parts.estimator.incremental
        engine.context.remaining = self.remaining
        ready: list[tuple[Batch, Any]] = []
        for batch in self.batches.values():
            progress = batch.progress
            if not progress.unsettled or (incremental and progress.rows):
                ready.append((batch, batch.ready(engine.context.crn)))
        for batch, (observations, used) in ready:
            if incremental and batch is not ready[-1][0]:
                engine.gather(batch.design, observations)
            elif incremental:
                engine.absorb(engine.turn, batch.design, observations)
            elif observations.counts.all():
                engine.absorb(batch.number, batch.design, observations)
            else:
                engine.queue(batch.number, None)
            if engine is self.engine:
                batch.forget(used)
                if not batch.progress.unsettled:
                    del self.batches[batch.number]
                if not self.tally.varied:
                    self.tally.compare_repeats(observations, batch.layout.order)

    def current(self) -> Engine:
        """The engine with every usable result in it."""
        if not self.batches or not self.engine.parts.estimator.incremental:
            return self.engine
        fork = self.engine.fork()
        self.flush(fork)
        return fork
