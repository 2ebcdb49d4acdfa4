"""The progress bar of a long run."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import Any, Self, TypeVar

from spsainfer._core.run import Run

Item = TypeVar("Item")

DELAY = 2.0  # seconds before an unrequested bar appears
INTERVAL = 0.25  # seconds between redraws


def _interactive() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def counted(items: Iterable[Item], total: int, unit: str, wanted: bool | None) -> Iterable[Item]:
    """`items`, behind a plain progress bar if one is wanted."""
    if not (_interactive() if wanted is None else wanted):
        return items
    from tqdm.auto import tqdm

    return tqdm(items, total=total, unit=unit, delay=DELAY if wanted is None else 0)


class ProgressBar:
    def __init__(self, run: Callable[[], Run], wanted: bool | None, lock: Any = None) -> None:
        """`run` gives the run, which a study may read anew from its file."""
        self.shown = _interactive() if wanted is None else wanted
        self._run, self._lock = run, lock or nullcontext()
        self._due = time.monotonic() + (DELAY if wanted is None else 0.0)
        self._bar: Any = None
        self._untold = 0
        self._described = -1

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._untold = 0
            self._draw()
            self._bar.close()

    def refresh(self, untold: int = 0) -> None:
        """`untold` counts one more observation that the optimizer has not been told yet."""
        self._untold = self._untold + untold if untold else 0
        if self.shown and time.monotonic() >= self._due:
            self._draw()
            self._due = time.monotonic() + INTERVAL

    def _draw(self) -> None:
        run = self._run()
        done = run.nfev + self._untold
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=run.budget, initial=done, unit=" obs", mininterval=0)
        if run.nit != self._described:
            self._described = run.nit
            with self._lock:
                self._bar.set_postfix_str(run.result()._live_line(), refresh=False)
        self._bar.update(done - self._bar.n)
