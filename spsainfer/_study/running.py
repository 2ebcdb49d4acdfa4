"""`spsainfer run`: keeps the workers fed, and logs each result before asking for more."""

from __future__ import annotations

import shutil
import sqlite3
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from typing import Any

from spsainfer import CommandOracle
from spsainfer._core.outcomes import failure_from, outcomes_of
from spsainfer._execution.interrupts import deferred
from spsainfer._execution.judging import hopeless
from spsainfer._execution.progress import ProgressBar
from spsainfer._execution.workers import Pool
from spsainfer._records import Task
from spsainfer._study.study import Study
from spsainfer._study.text import StudyError
from spsainfer.oracles._base import Workers
from spsainfer.oracles._command import kill_running


@contextmanager
def _alone(study: Study) -> Iterator[None]:
    """One `run` at a time. The system frees this lock however the process ends."""
    path = study.store.path.with_suffix(".lock")
    with closing(sqlite3.connect(path, timeout=1, isolation_level=None)) as lock:
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError:
            raise StudyError(f"another `spsainfer run` is working on {study.store.path}") from None
        yield


def _program(study: Study) -> CommandOracle:
    description = study.description
    if description.command is None:
        raise StudyError(f"{description.path} has no command under [run]; or use ask and tell")
    program = description.command.command[0]
    beside = description.path.parent.resolve() / program
    if not shutil.which(beside if "/" in program or "\\" in program else program):
        raise StudyError(
            f"{description.path}: the program {program!r} is missing or not executable"
        )
    return description.command


def _release(study: Study) -> None:
    """Trials of a run that is over go back in line. Those from `ask` stay out."""
    for logged in study.store.log("pending"):
        if logged.by_run:
            study.settle(logged.id, "released")


def _log(study: Study, finished: list[tuple[Any, Any]]) -> str | None:
    """Record the results, and say what the first failure among them was."""
    problem = None
    for trial, y in finished:
        logged = study.store.find(trial.id)
        if logged is None or logged.status != "pending":
            continue  # `tell` got there first
        outcome = (
            failure_from(y)
            if isinstance(y, BaseException)
            else outcomes_of("y", y, True, Task())[0]
        )
        study.settle(trial.id, outcome)
        if not isinstance(outcome, float):
            problem = problem or f"trial {trial.id} at {trial.params} failed: {y}"
    return problem


def run(study: Study, workers: int, progress: bool | None) -> None:
    program = _program(study)
    strict = study.description.options["on_failure"] == "raise"
    with deferred(), _alone(study), ThreadPoolExecutor(workers) as threads:
        with study.transaction() as current:
            _release(study)
        space = current.view.space
        assert space is not None
        observe = program.with_names(space.named).observe
        source = Workers(observe=observe, executor=threads, count=workers)
        finished: list[tuple[Any, Any]] = []
        with Pool(source) as pool, ProgressBar(lambda: current, progress) as bar:
            try:
                while True:
                    with study.transaction(frequent=True) as current:
                        problem = _log(study, finished)
                        stop = hopeless(current) or (strict and problem)
                        trials = [] if stop else study.ask(pool.free, by_run=True)
                    finished = []
                    if stop:
                        advice = ' Run again to retry it, or set on_failure = "retry" or "skip".'
                        raise StudyError(f"{stop}.{advice * strict}")
                    for trial in trials:
                        pool.submit(trial, trial.x, trial.seed)
                    bar.refresh()
                    if pool.free == workers:
                        return
                    finished = pool.collect()
            finally:
                finished += pool.collect(wait=False)
                kill_running()
                with study.transaction():
                    _log(study, finished)
                    _release(study)
