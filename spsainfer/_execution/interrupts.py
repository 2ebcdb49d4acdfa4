"""Lets Ctrl-C through only while a run waits, so that it never lands inside the bookkeeping."""

from __future__ import annotations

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
