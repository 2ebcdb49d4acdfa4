"""A study's SQLite file, changed in transactions that a kill leaves whole or absent."""

from __future__ import annotations

import json
import os
import sqlite3
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from spsainfer._execution.interrupts import interruptibly
from spsainfer._study import schema
from spsainfer._study.settings import Settings, changes
from spsainfer._study.text import StudyError

# Seconds to wait for another process's transaction, and after which to say so.
PATIENCE, QUIET = 120, 5


def _in_memory() -> sqlite3.Connection:
    return sqlite3.connect(":memory:", isolation_level=None)


class Database:
    """Without `writing`, the file is neither made nor changed."""

    def __init__(self, path: Path, *, writing: bool) -> None:
        self.path, self.writing, self._settings = path, writing, None
        with self._explaining():
            if not writing and not path.exists():
                self._db = _in_memory()
                return
            self._check_size()
            self._db = sqlite3.connect(path, 0.2, isolation_level=None)
            if (
                not writing
                and not os.access(path.parent, os.W_OK)
                and not Path(f"{path}-wal").exists()
            ):
                self._db.close()  # in a folder that is read-only, it cannot make its lock files
                self._db = sqlite3.connect(
                    f"{path.resolve().as_uri()}?immutable=1", uri=True, isolation_level=None
                )

    def _check_size(self) -> None:
        """SQLite fills a last page that is cut short with zeros, and says nothing."""
        if self.path.is_file() and not any(
            Path(f"{self.path}-{z}").exists() for z in ("wal", "journal")
        ):
            with open(self.path, "rb") as file:
                if file.read(6) == b"SQLite" and self.path.stat().st_size % 512:
                    raise StudyError(f"{self.path} is cut short: restore it from a copy")

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise StudyError(f"cannot use {self.path}: {error}") from None
        except (json.JSONDecodeError, UnicodeDecodeError):
            raise StudyError(f"{self.path} is damaged: restore it from a copy") from None

    def _patiently(self, statement: str) -> None:
        """SQLite's own waiting is deaf to Ctrl-C."""
        began, said = time.monotonic(), False
        while True:
            try:
                self._db.execute(statement).fetchall()
                return
            except sqlite3.OperationalError as error:
                if "locked" not in str(error) or time.monotonic() > began + PATIENCE:
                    raise
            if not said and (said := time.monotonic() > began + QUIET):
                print(f"Waiting for another program to release {self.path}", file=sys.stderr)
            interruptibly(time.sleep, 0.01)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All changes inside are kept, or none."""
        with self._explaining():
            self._patiently("BEGIN IMMEDIATE" if self.writing else "BEGIN")
            try:
                self._patiently("SELECT count(*) FROM sqlite_master")
                if self._settings not in (
                    None,
                    self._settings and self._one("SELECT settings FROM study"),
                ):
                    raise StudyError(f"{self.path} was replaced meanwhile: try again")
                yield
                self._patiently("COMMIT")
            except BaseException:
                self._db.rollback()
                raise

    def _one(self, query: str) -> Any:
        return self._db.execute(query).fetchone()[0]

    def prepared(self, wanted: Settings | None) -> Settings:
        """The study's settings. Until it has data, they are the `wanted` ones."""
        with self.transaction():
            empty = not self._one("SELECT count(*) FROM sqlite_master")
            if (empty and wanted is None) or not (
                empty or self._one("PRAGMA application_id") == schema.APPLICATION
            ):
                raise StudyError(f"{self.path} is a database, but not a spsainfer study")
            if (version := self._one("PRAGMA user_version")) > schema.VERSION:
                raise StudyError(
                    f"{self.path} has format version {version}, which is newer than this spsainfer "
                    f"reads ({schema.VERSION}): upgrade spsainfer"
                )
            if not empty and version < schema.VERSION:
                schema.migrate(self._changeable(), version)
            if wanted is not None and (empty or self._is_outdated(wanted)):
                schema.create(self._changeable(), wanted)
            text = self._one("SELECT settings FROM study")
            settings: Settings = json.loads(text)
        self._settings = text
        if self.writing:  # with a write-ahead log, nobody who reads holds up a run
            with self._explaining():
                self._patiently("PRAGMA journal_mode = WAL")
        return settings

    def _is_outdated(self, wanted: Settings) -> bool:
        begun = self._one("SELECT EXISTS (SELECT * FROM trials) OR EXISTS (SELECT * FROM earlier)")
        return not begun and any(
            changes(json.loads(self._one("SELECT settings FROM study")), wanted)
        )

    def _changeable(self) -> sqlite3.Connection:
        if not self.writing and self._one(
            "SELECT file FROM pragma_database_list"
        ):  # work on a copy
            self._db.backup(copy := _in_memory())
            self._db.close()
            self._db = copy
            copy.execute("BEGIN")
        return self._db
