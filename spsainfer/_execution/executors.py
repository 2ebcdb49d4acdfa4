"""A user's executor: how many workers it has, and how long each call has been running."""

from __future__ import annotations

import itertools
import os
import secrets
import shutil
import tempfile
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any

# Seconds between looks at a cluster's size.
RESIZE = 1.0

_started: dict[str, float] = {}


def _call(token: str, folder: str | None, function: Callable[..., Any], *arguments: Any) -> Any:
    """Runs on a worker. The token also keeps a cache from taking two calls for the same."""
    _started[token] = time.monotonic()
    try:
        if folder is not None:
            with open(os.path.join(folder, token), "w"):
                pass
        return function(*arguments)
    finally:
        del _started[token]
        if folder is not None and os.path.isdir(folder):
            os.remove(os.path.join(folder, token))


def _age(token: str) -> float:
    now = time.monotonic()
    return now - _started.get(token, now)


def as_executor(given: Any) -> Any:
    """A Dask client's `concurrent.futures` face, which must not cache calls; else `given`."""
    return given.get_executor(pure=False) if hasattr(given, "get_executor") else given


class Shared:
    """It is left open. Only a stand-in for one that broke is shut down."""

    def __init__(self, given: Any, timed: bool) -> None:
        self._executor = self._given = as_executor(given)
        client = getattr(self._executor, "_client", None)
        self.cluster: Any = client if hasattr(client, "nthreads") else None
        forks = hasattr(given, "_processes")  # it calls a future running while that is still queued
        self._folder = tempfile.mkdtemp(prefix="spsainfer-") if timed and forks else None
        self._tokens = map(f"{secrets.token_hex(8)}-{{}}".format, itertools.count())
        self._waiting: dict[futures.Future[Any], tuple[str, float | None]] = {}

    def size(self) -> int:
        if self.cluster is not None:
            return max(1, int(sum(self.cluster.nthreads().values())))
        return getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1

    def submit(self, function: Callable[..., Any], *arguments: Any) -> futures.Future[Any]:
        call = _call, (token := next(self._tokens)), self._folder, function, *arguments
        try:
            future: futures.Future[Any] = self._executor.submit(*call)
        except futures.BrokenExecutor:
            if type(old := self._executor) is not futures.ProcessPoolExecutor:
                raise
            settings = (
                getattr(old, f"_{z}")
                for z in ("max_workers", "mp_context", "initializer", "initargs")
            )
            self._executor = futures.ProcessPoolExecutor(*settings)
            future = self._executor.submit(*call)
        self._waiting[future] = token, None
        future.add_done_callback(lambda done: self._waiting.pop(done, None))
        return future

    def age(self, future: futures.Future[Any]) -> float:
        """Seconds for which the call has been running; 0 while it waits for a worker."""
        token, seen = self._waiting.get(future, ("", None))
        if self.cluster is not None:
            ages = self.cluster.run(_age, token, on_error="ignore").values()
            return float(max(ages, default=0.0))
        if self._folder is not None:
            try:
                return time.time() - os.path.getmtime(os.path.join(self._folder, token or "none"))
            except OSError:
                return 0.0
        if token in _started or isinstance(self._executor, futures.ThreadPoolExecutor):
            return _age(token)
        if seen is None and future.running():  # of any other kind, that is all there is to know
            self._waiting[future] = token, (seen := time.monotonic())
        return 0.0 if seen is None else time.monotonic() - seen

    def close(self) -> None:
        if self._executor is not self._given:
            self._executor.shutdown(wait=False, cancel_futures=True)
        if self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)
