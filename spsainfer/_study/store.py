"""The study's SQLite file: its settings, every trial, every event, and a checkpoint of the run.

Each change is one transaction, so a kill leaves it whole or absent. Reading never changes it.
"""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

import attrs

from spsainfer._core.outcomes import Failure
from spsainfer._core.run import Trial
from spsainfer._study import schema
from spsainfer._study.description import Description
from spsainfer._study.text import StudyError

# Seconds to wait for another process's transaction.
PATIENCE = 120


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
    round: int
    failure: str | None


@attrs.frozen
class Header:
    """`recommended` and `steps` are as of the checkpoint; None if there has been none."""

    seed: int
    recommended: list[float] | None
    steps: int | None


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def _in_memory() -> sqlite3.Connection:
    return sqlite3.connect(":memory:", isolation_level=None)


class Store:
    """Use it only inside `transaction()`."""

    def __init__(self, description: Description, *, writing: bool) -> None:
        self.path, self.writing = description.path.with_suffix(".sqlite"), writing
        self._description, self._checked = description, False
        try:
            if writing or self.path.exists():
                self._db = sqlite3.connect(self.path, PATIENCE, isolation_level=None)
            else:
                self._db = _in_memory()
        except sqlite3.Error as error:
            raise StudyError(f"cannot open {self.path}: {error}") from None

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All changes inside are kept, or none."""
        try:
            self._db.execute("BEGIN IMMEDIATE" if self.writing else "BEGIN")
            try:
                if not self._checked:
                    self._bring_up_to_date()
                    self._compare_settings()
                yield
                self._db.execute("COMMIT")
                self._checked = True
            except BaseException:
                self._db.rollback()
                raise
        except sqlite3.Error as error:
            raise StudyError(f"cannot use {self.path}: {error}") from None

    def _one(self, query: str) -> Any:
        return self._db.execute(query).fetchone()[0]

    def _bring_up_to_date(self) -> None:
        empty = not self._one("SELECT count(*) FROM sqlite_master")
        if not empty and self._one("PRAGMA application_id") != schema.APPLICATION:
            raise StudyError(f"{self.path} is a database, but not a spsainfer study")
        if (version := self._one("PRAGMA user_version")) > schema.VERSION:
            raise StudyError(
                f"{self.path} has format version {version}, which is newer than this spsainfer "
                f"reads ({schema.VERSION}): upgrade spsainfer"
            )
        if version == schema.VERSION:
            return
        if not self.writing:  # work on a copy
            self._db.backup(copy := _in_memory())
            self._db.close()
            self._db = copy
            copy.execute("BEGIN")
        if empty:
            schema.create(self._db, self._description.fixed)
        else:
            schema.migrate_from_1(self._db)

    def _compare_settings(self) -> None:
        description = self._description
        for key, value in json.loads(self._one("SELECT settings FROM study")).items():
            if description.fixed[key] != value:
                raise StudyError(
                    f"{description.path}: {key} has changed since the study began, when it was "
                    f"{json.dumps(value)}. Change it back, or start anew under another file name."
                )

    def header(self) -> Header:
        seed, x, steps = self._db.execute("SELECT seed, recommended, steps FROM study").fetchone()
        return Header(int(seed), x and list(json.loads(x).values()), steps)

    def checkpoint(self) -> tuple[int, bytes]:
        """The last event in it, and the saved run; empty if there is none."""
        row = self._db.execute("SELECT event, CAST(run AS BLOB) FROM checkpoint").fetchone()
        return row or (0, b"")

    def set_checkpoint(self, event: int, run: bytes, params: dict[str, float], steps: int) -> None:
        self._db.execute("DELETE FROM checkpoint")
        self._db.execute("INSERT INTO checkpoint VALUES (?, ?)", (event, run))
        self._db.execute("UPDATE study SET recommended = ?, steps = ?", (json.dumps(params), steps))

    def last_event(self) -> int:
        return int(self._one("SELECT coalesce(max(event), 0) FROM events"))

    def events(self, after: int) -> list[tuple[str, Any]]:
        query = "SELECT kind, data FROM events WHERE event > ? ORDER BY event"
        return [(kind, json.loads(data)) for kind, data in self._db.execute(query, (after,))]

    def add_event(self, kind: str, data: Any) -> None:
        self._db.execute("INSERT INTO events VALUES (NULL, ?, ?)", (kind, json.dumps(data)))

    def add_trials(self, trials: list[Trial], by_run: bool) -> None:
        last = self._db.execute("SELECT round FROM trials ORDER BY id DESC LIMIT 1").fetchone()
        now, round = _now(), last[0] + 1 if last else 0
        self._db.executemany(
            "INSERT INTO trials VALUES (?, ?, ?, ?, 'pending', NULL, '', ?, NULL, ?, NULL)",
            [(t.id, t.seed, json.dumps(t.params), by_run, now, round) for t in trials],
        )

    def set_outcome(self, trial: int, status: str, outcome: float | Failure | None) -> None:
        y, detail, failure = outcome, "", None
        if isinstance(outcome, Failure):
            y, detail, failure = None, outcome.detail or outcome.kind, outcome.kind
        self._db.execute(
            "UPDATE trials SET status = ?, y = ?, detail = ?, failure = ?, told = ? WHERE id = ?",
            (status, y, detail, failure, _now(), trial),
        )

    def find(self, trial: int) -> Logged | None:
        row = self._db.execute("SELECT * FROM trials WHERE id = ?", (trial,)).fetchone()
        return None if row is None else Logged(*row)

    def log(self, status: str | None = None) -> list[Logged]:
        query = "SELECT * FROM trials WHERE status = coalesce(?, status) ORDER BY id"
        return [Logged(*row) for row in self._db.execute(query, (status,))]
