"""Gets a study's run back from its file: from the checkpoint if it can, and else from the log."""

from __future__ import annotations

from typing import Any

import numpy as np

from spsainfer import _storage
from spsainfer._core.beginning import begin
from spsainfer._core.outcomes import Failure
from spsainfer._core.run import Run
from spsainfer._storage.rebuilding import Record, rebuild
from spsainfer._study.store import Logged, Store


def apply(run: Run, kind: str, data: Any) -> None:
    """One event. An ask only hands out points that the checkpoint has chosen already."""
    if kind == "ask":
        run.issue(data, may_open=False)
    elif kind == "limits":
        budget, run.precision, run.ledger.on_failure = data
        run.budget = budget and max(budget, run.ledger.promised)
    elif kind == "cancelled":
        run.cancel(data[0])
    else:
        outcomes = {"ok": data[1:], "released": []}.get(kind)
        run.tell_trial(data[0], [Failure(*data[1:])] if outcomes is None else outcomes)


def recover(store: Store, options: dict[str, Any]) -> tuple[Run, bool]:
    """The run after every event, and whether the checkpoint served as it was."""
    event, saved = store.checkpoint()
    try:
        run, cache = _storage.loads(saved, "the checkpoint")
        for kind, data in store.events(event):
            apply(run, kind, data)
        if sorted(run.trials) == [logged.id for logged in store.log("pending")]:
            return run, cache == "used"
    except (ValueError, TypeError, FloatingPointError):
        pass
    options = options | {"rng": store.header().seed}
    return _replayed(store, begin(**options)) or _rebuilt(store, begin(**options)), False


def _replayed(store: Store, run: Run) -> Run | None:
    """The run exactly, if the method still asks for the very trials that are in the log."""
    try:
        for kind, data in store.events(0):
            if kind != "ask":
                apply(run, kind, data)
                continue
            for trial in run.issue(data):
                logged = store.find(trial.id)
                if logged is None or (logged.seed, logged.params) != (trial.seed, trial.params):
                    return None
    except (ValueError, TypeError, FloatingPointError):
        return None
    same_answer = store.header().recommended in (None, run.recommended()[0].tolist())
    return run if same_answer and store.find(run.next_id) is None else None


def _rebuilt(store: Store, run: Run) -> Run:
    header, space = store.header(), run.view.space
    assert space is not None
    log = [
        Record(
            logged.id,
            space.encode(np.array(list(logged.params.values()))),
            logged.seed,
            logged.round,
            _outcome(logged),
            logged.status == "pending",
            logged.status == "cancelled",
        )
        for logged in store.log()
    ]
    x = None if header.recommended is None else space.encode(np.array(header.recommended))
    rebuild(run, log, x, header.steps)
    return run


def _outcome(logged: Logged) -> float | Failure | None:
    if logged.status != "failed":
        return logged.y
    return Failure(logged.failure or "reported", logged.detail * (logged.detail != logged.failure))
