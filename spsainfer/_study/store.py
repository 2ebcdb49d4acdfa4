"""The study's SQLite file: a log of every event, and a snapshot of the optimizer.

Each change is one transaction, so a kill leaves it whole or absent. The optimizer is the
snapshot with the later events replayed, which lets several processes share the file.
"""

from __future__ import annotations

import json
import math
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any, Self

import attrs

from spsainfer import Optimizer, Result, Trial, _storage
from spsainfer._core.tally import Failure
from spsainfer._study.description import Description
from spsainfer._study.text import StudyError

APPLICATION = 0x53505341  # "SPSA"
VERSION = 1
# Seconds to wait for another process's transaction.
PATIENCE = 120
# A snapshot is taken after this many events, and whenever new points were chosen. Replay then
# never has to choose points again, which another machine or release might do differently.
SNAPSHOT_EVERY = 200

_SCHEMA = [
    "CREATE TABLE study (fixed TEXT NOT NULL, snapshot BLOB NOT NULL, event INTEGER NOT NULL)",
    """CREATE TABLE trials (
        id INTEGER PRIMARY KEY, seed INTEGER NOT NULL, params TEXT NOT NULL,
        by_run INTEGER NOT NULL, status TEXT NOT NULL, y REAL, detail TEXT NOT NULL,
        asked TEXT NOT NULL, told TEXT)""",
    "CREATE TABLE events (event INTEGER PRIMARY KEY, kind TEXT NOT NULL, data TEXT NOT NULL)",
    f"PRAGMA application_id = {APPLICATION}",
    f"PRAGMA user_version = {VERSION}",
]


@attrs.frozen
class Logged:
    """A row of the log. Its status is pending, ok, failed, cancelled or released."""

    id: int
    seed: int
    params: dict[str, float] = attrs.field(converter=json.loads)
    by_run: bool
    status: str
    y: float | None
    detail: str
    asked: str
    told: str | None


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


class Study:
    """Use it as a context manager, and change it only inside `transaction()`."""

    def __init__(self, description: Description, *, writing: bool) -> None:
        self.description = description
        self.path = description.path.with_suffix(".sqlite")
        self._writing = writing
        self._optimizer: Optimizer | None = None
        self._seen = self._saved = 0
        started = self.path.exists()
        try:
            self._db = sqlite3.connect(
                self.path if writing or started else ":memory:", PATIENCE, isolation_level=None
            )
        except sqlite3.Error as error:
            raise StudyError(f"cannot open {self.path}: {error}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._db.close()

    @contextmanager
    def transaction(self) -> Iterator[Optimizer]:
        """The optimizer, up to date. All changes inside are kept, or none."""
        try:
            self._db.execute("BEGIN IMMEDIATE" if self._writing else "BEGIN")
            try:
                optimizer = self._catch_up()
                ledger = optimizer._run.ledger
                opened = ledger.opened
                yield optimizer
                due = ledger.opened > opened or self._seen >= self._saved + SNAPSHOT_EVERY
                if self._writing and due:
                    self._snapshot()
                self._db.execute("COMMIT")
            except BaseException:
                self._optimizer = None  # it may be ahead of the file
                self._db.rollback()
                raise
        except sqlite3.Error as error:
            raise StudyError(f"cannot use {self.path}: {error}") from None

    def _catch_up(self) -> Optimizer:
        fresh = self._optimizer is None
        if self._optimizer is None:
            self._optimizer = self._load()
        query = "SELECT event, kind, data FROM events WHERE event > ? ORDER BY event"
        for event, kind, data in self._db.execute(query, (self._seen,)).fetchall():
            self._apply(kind, json.loads(data))
            self._seen = event
        if fresh:
            self._follow_description(self._optimizer)
        return self._optimizer

    def _load(self) -> Optimizer:
        db, description = self._db, self.description
        if not db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            if not self._writing:  # look at an empty study without touching its file
                db.close()
                self._db = db = sqlite3.connect(":memory:", isolation_level=None)
                db.execute("BEGIN")
            for statement in _SCHEMA:
                db.execute(statement)
            first = _storage.dumps(Optimizer(**description.options)._run)
            db.execute("INSERT INTO study VALUES (?, ?, 0)", (json.dumps(description.fixed), first))
        if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION:
            raise StudyError(f"{self.path} is a database, but not a spsainfer study")
        if (version := db.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
            raise StudyError(
                f"{self.path} has format version {version}, which is newer than this spsainfer "
                f"reads ({VERSION}): upgrade spsainfer"
            )
        fixed, snapshot, self._seen = db.execute("SELECT * FROM study").fetchone()
        self._saved = self._seen
        for key, value in json.loads(fixed).items():
            if description.fixed[key] != value:
                raise StudyError(
                    f"{description.path}: {key} has changed since the study began, when it was "
                    f"{json.dumps(value)}. Change it back, or start anew under another file name."
                )
        try:
            return Optimizer._resume(_storage.loads(snapshot, f"the snapshot in {self.path}"))
        except ValueError as error:
            raise StudyError(str(error)) from None

    def _follow_description(self, optimizer: Optimizer) -> None:
        ledger, options = optimizer._run.ledger, self.description.options
        budget = options["budget"] and max(options["budget"], ledger.promised)
        limits = [budget, options["precision"], options["on_failure"]]
        if limits != [optimizer.budget, optimizer.precision, ledger.on_failure]:
            self._record("limits", limits) if self._writing else self._apply("limits", limits)

    def _apply(self, kind: str, data: Any) -> Any:
        optimizer = self._optimizer
        assert optimizer is not None
        if kind == "ask":
            return optimizer.ask_trials(data)
        if kind == "limits":
            optimizer.budget, optimizer.precision, optimizer._run.ledger.on_failure = data
        elif kind == "cancelled":
            optimizer.cancel_trial(data[0])
        else:
            outcomes = {"ok": data[1:], "released": []}.get(kind)
            optimizer._run.tell_trial(
                data[0], [Failure(*data[1:])] if outcomes is None else outcomes
            )
        return None

    def _record(self, kind: str, data: Any) -> Any:
        answer = self._apply(kind, data)
        self._seen += 1
        self._db.execute(
            "INSERT INTO events VALUES (?, ?, ?)", (self._seen, kind, json.dumps(data))
        )
        return answer

    def _snapshot(self) -> None:
        assert self._optimizer is not None
        snapshot = _storage.dumps(self._optimizer._run)
        self._db.execute("UPDATE study SET snapshot = ?, event = ?", (snapshot, self._seen))
        self._saved = self._seen

    def ask(self, n: int, *, by_run: bool = False) -> list[Trial]:
        trials: list[Trial] = self._record("ask", n) if n else []
        self._db.executemany(
            "INSERT INTO trials VALUES (?, ?, ?, ?, 'pending', NULL, '', ?, NULL)",
            [(t.id, t.seed, json.dumps(t.params), by_run, _now()) for t in trials],
        )
        return trials

    def settle(self, trial: int, outcome: float | Failure | str) -> None:
        """`outcome` is a value, a failure, "cancelled", or "released" for one that never ran."""
        y, detail, data = None, "", list[Any]([trial])
        if isinstance(outcome, float) and not math.isfinite(outcome):
            outcome = Failure("nan" if math.isnan(outcome) else "inf")
        if isinstance(outcome, Failure):
            status, detail = "failed", outcome.detail or outcome.kind
            data += [outcome.kind, outcome.detail]
        elif isinstance(outcome, str):
            status = outcome
        else:
            status, y = "ok", outcome
            data.append(y)
        self._record(status, data)
        self._db.execute(
            "UPDATE trials SET status = ?, y = ?, detail = ?, told = ? WHERE id = ?",
            (status, y, detail, _now(), trial),
        )

    def find(self, trial: int) -> Logged | None:
        row = self._db.execute("SELECT * FROM trials WHERE id = ?", (trial,)).fetchone()
        return None if row is None else Logged(*row)

    def log(self, status: str | None = None) -> list[Logged]:
        query = "SELECT * FROM trials WHERE status = coalesce(?, status) ORDER BY id"
        return [Logged(*row) for row in self._db.execute(query, (status,))]

    def result(self) -> Result:
        with self.transaction() as optimizer:
            return optimizer.result()
