"""Keeps worker processes from all drawing the same random numbers, or notices that they do.

A forked process inherits its parent's generators. A simulator that takes no seed then repeats
one stream on every worker, and its observations are far fewer than they seem.
"""

from __future__ import annotations

import os
import random
import uuid
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._base.values import Summary

# Ties are looked for among this many of the latest results.
WINDOW = 256
# They are no accident once so many more are between workers than chance would give, in odds.
ODDS = 1e5

_names: dict[int, str] = {}


@attrs.frozen
class Signed:
    worker: str
    value: Any


def observe_apart(observe: Callable[[Array, int], Any], parent: int, x: Array, seed: int) -> Signed:
    """Runs on a worker. Its first call in another process reseeds the global generators there."""
    if (process := os.getpid()) not in _names:
        _names[process] = uuid.uuid4().hex
        if process != parent:
            np.random.seed(seed)  # noqa: NPY002
            random.seed(seed)
    return Signed(_names[process], observe(x, seed))


class Ties:
    """Equal results fall within a worker as often as between workers, unless streams are shared."""

    def __init__(self) -> None:
        self._latest: deque[Signed] = deque(maxlen=WINDOW)
        self._odds = 1.0

    @property
    def shared(self) -> bool:
        return self._odds > ODDS

    def note(self, result: Signed) -> None:
        if isinstance(result.value, Mapping | Summary):
            result = Signed(result.worker, hash(repr(result.value)))
        if not isinstance(result.value, float | int | np.number) or self.shared or not self._odds:
            return
        tied = [each.worker for each in self._latest if each.value == result.value]
        if result.worker in tied:
            self._odds = 0.0  # a worker repeats itself, so the outcomes are discrete
        elif tied:
            others = sum(each.worker != result.worker for each in self._latest)
            self._odds *= len(self._latest) / others
        self._latest.append(result)
