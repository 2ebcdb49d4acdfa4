"""Lets Ctrl-C through only while a run waits, so that it never lands inside the bookkeeping."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

Returned = TypeVar("Returned")


class _Gate(threading.local):
    open = True
    pending = False


_gate = _Gate()
_clean_ups: list[Callable[[], None]] = []


def _handle(*_: Any) -> None:
    if _gate.open or _gate.pending:  # a second Ctrl-C gets through anywhere
        _gate.pending = False
        raise KeyboardInterrupt
    _gate.pending = True


@contextmanager
def deferred() -> Iterator[None]:
    """Inside, signals that would raise KeyboardInterrupt wait for the next `interruptibly`."""
    taken = [
        number
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is signal.default_int_handler
        and threading.current_thread() is threading.main_thread()
    ]
    before, _gate.open = _gate.open, False
    for number in taken:
        signal.signal(number, _handle)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.default_int_handler)
        _gate.open, pending, _gate.pending = before, _gate.pending, False
    if pending:
        raise KeyboardInterrupt


def interruptibly(function: Callable[..., Returned], *arguments: Any) -> Returned:
    if _gate.pending:
        _handle()
    before, _gate.open = _gate.open, True
    try:
        return function(*arguments)
    finally:
        _gate.open = before


@contextmanager
def ending(clean_up: Callable[[], None]) -> Iterator[None]:
    """Inside, a signal that would end the process at once lets `clean_up` run first."""

    def handle(number: int, frame: Any) -> None:
        if os.getpid() == here:
            for each in reversed(_clean_ups):
                each()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    here, main = os.getpid(), threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    taken = [number for number in numbers if main and signal.getsignal(number) is signal.SIG_DFL]
    for number in taken:
        signal.signal(number, handle)
    _clean_ups.append(clean_up)
    try:
        yield
    finally:
        _clean_ups.remove(clean_up)
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _open_in_child() -> None:
    """A pool that forks during a run must not inherit its deafness."""
    _gate.open, _gate.pending = True, False


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_open_in_child)
