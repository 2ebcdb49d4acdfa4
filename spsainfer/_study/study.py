"""A study at work: its run, kept in step with the file that several processes may share.

The run is the checkpoint with the later events applied. A checkpoint is written whenever the
method has chosen anything, so applying events never makes it choose again: another machine or
release might choose differently.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

from spsainfer import _storage
from spsainfer._core.outcomes import Failure
from spsainfer._core.run import Run, Trial
from spsainfer._results import Result
from spsainfer._study.description import Description
from spsainfer._study.recovery import apply, recover
from spsainfer._study.store import Store

# Frequent transactions also write a checkpoint after this many events.
CHECKPOINT_EVERY = 200


def _choices(run: Run) -> tuple[Any, ...]:
    ledger = run.ledger
    return ledger.opened, len(ledger.batches), ledger.upcoming is None, run.nit


class Study:
    """Use it as a context manager, and change it only inside `transaction()`."""

    def __init__(self, description: Description, *, writing: bool) -> None:
        self.description, self.store = description, Store(description, writing=writing)
        self._run: Run | None = None
        self._seen = self._saved = 0  # events: in the run, and in the checkpoint

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.store.close()

    @contextmanager
    def transaction(self, *, frequent: bool = False) -> Iterator[Run]:
        """The run, up to date. All changes inside are kept, or none.

        A `frequent` one writes a checkpoint only when it must.
        """
        store = self.store
        try:
            with store.transaction():
                run, sound = self._catch_up()
                choices = _choices(run)
                yield run
                behind = self._seen - self._saved >= (CHECKPOINT_EVERY if frequent else 1)
                if store.writing and (behind or _choices(run) != choices or not sound):
                    x, steps = run.recommended()
                    store.set_checkpoint(self._seen, _storage.dumps(run), run.view.named(x), steps)
                    self._saved = self._seen
        except BaseException:
            self._run = None  # it may be ahead of the file
            raise

    def _catch_up(self) -> tuple[Run, bool]:
        store, run, sound = self.store, self._run, True
        fresh = run is None
        if run is None or (store.last_event() > self._seen and store.checkpoint()[0] > self._seen):
            run, sound = recover(store, self.description.options)
            self._saved = store.checkpoint()[0]
        else:
            for kind, data in store.events(self._seen):
                apply(run, kind, data)
        self._run, self._seen = run, store.last_event()
        if fresh:
            self._follow_description(run)
        return run, sound

    def _follow_description(self, run: Run) -> None:
        options = self.description.options
        budget = options["budget"] and max(options["budget"], run.ledger.promised)
        limits = [budget, options["precision"], options["on_failure"]]
        if limits != [run.budget, run.precision, run.ledger.on_failure] or not self._seen:
            apply(run, "limits", limits)
            if self.store.writing:
                self._log("limits", limits)

    def _log(self, kind: str, data: Any) -> None:
        self.store.add_event(kind, data)
        self._seen += 1

    def ask(self, n: int, *, by_run: bool = False) -> list[Trial]:
        assert self._run is not None
        if trials := self._run.issue(n):
            self._log("ask", len(trials))
            self.store.add_trials(trials, by_run)
        return trials

    def settle(self, trial: int, outcome: float | Failure | str) -> None:
        """`outcome` is a value, a failure, "cancelled", or "released" for one that never ran."""
        assert self._run is not None
        data: list[Any] = [trial]
        if isinstance(outcome, float) and not math.isfinite(outcome):
            outcome = Failure("nan" if math.isnan(outcome) else "inf")
        if isinstance(outcome, Failure):
            status, data = "failed", [trial, outcome.kind, outcome.detail]
        elif isinstance(outcome, str):
            status = outcome
        else:
            status, data = "ok", [trial, outcome]
        apply(self._run, status, data)
        self._log(status, data)
        self.store.set_outcome(trial, status, None if isinstance(outcome, str) else outcome)

    def result(self) -> Result:
        with self.transaction() as run:
            return run.result()
