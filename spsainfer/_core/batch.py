"""One design's rows, from when they are planned until their results are used."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import attrs
import numpy as np

from spsainfer._checks import Array, Indices
from spsainfer._records import Design, Observations

SEEDS = 2**31  # every language's generator takes a seed below this


@attrs.frozen(eq=False)
class Layout:
    """For each row its point and its stream, and for each point its number of rows."""

    rows: Indices
    order: Indices
    streams: Indices
    counts: Indices


@lru_cache(maxsize=16)
def _blocks(m: int, repeats: int | tuple[int, ...]) -> Layout:
    counts = np.broadcast_to(repeats, m).astype(np.int64)
    rows, order = np.arange(counts.sum()), np.repeat(np.arange(m), counts)
    arrays = rows, order, rows - (counts.cumsum() - counts)[order], counts
    for array in arrays:
        array.flags.writeable = False
    return Layout(*arrays)


def layout_of(design: Design) -> Layout:
    if design.order is None:
        layout = _blocks(len(design.points), design.repeats)
    else:
        rows = np.arange(len(design.order))
        counts = np.bincount(design.order, minlength=len(design.points))
        layout = Layout(rows, design.order, rows, counts)
    return layout if design.streams is None else attrs.evolve(layout, streams=design.streams)


def scramble(numbers: Any) -> Any:
    """A bijection of range(SEEDS), so that seeds never repeat and neighbours look unrelated."""
    numbers = numbers % SEEDS
    for multiplier in (0x2C1B3C6D, 0x297A2D39):
        numbers = (numbers ^ numbers >> 15) * multiplier % SEEDS
    return numbers ^ numbers >> 15


@attrs.define(eq=False, on_setattr=attrs.setters.NO_OP)
class Progress:
    """What has happened to the rows of a batch that is settled row by row."""

    unsettled: set[int]
    rows: list[int] = attrs.Factory(list)  # with `values`: results not yet used
    values: list[float] = attrs.Factory(list)
    lost: int = 0  # rows that failed for good, not yet reported to the estimator
    again: list[int] = attrs.Factory(list)  # rows to hand out once more
    failures: dict[int, int] = attrs.Factory(dict)


@attrs.define(eq=False, on_setattr=attrs.setters.NO_OP)
class Batch:
    number: int
    design: Design
    layout: Layout
    first_seed: int
    issued: int = 0  # rows below this have been handed out
    _progress: Progress | None = None

    @property
    def progress(self) -> Progress:
        if self._progress is None:
            self._progress = Progress(set(range(len(self.layout.rows))))
        return self._progress

    def take(self, most: int) -> list[int]:
        """Hand out up to `most` rows, those that came back first."""
        again = self.progress.again
        rows = sorted(again)[:most]
        again[:] = sorted(again)[most:]
        end = min(self.issued + most - len(rows), len(self.layout.rows))
        rows += range(self.issued, end)
        self.issued = end
        return rows

    def seeds(self, rows: Any, crn: bool) -> Indices:
        """A retried row gets a new seed, unless other rows share it."""
        if crn:
            numbers = self.first_seed + self.layout.streams[rows]
        else:
            numbers = self.first_seed + self.layout.rows[rows]
            if self._progress is not None and self._progress.failures:
                tries = [self._progress.failures.get(row, 0) for row in self.layout.rows[rows]]
                numbers = numbers - np.array(tries) * (SEEDS // 16)
        seeds: Indices = scramble(numbers)
        return seeds

    def whole(self, ys: Array) -> Observations:
        """The observations when each row has exactly one value."""
        layout = self.layout
        if self.design.order is None and len(ys) == len(layout.counts):
            return Observations(ys, layout.counts, ys, layout.rows)
        return self._summary(layout.rows, ys, 0)

    def ready(self, crn: bool) -> tuple[Observations, Any]:
        """The results that can be used now, in row order, and which of the stored they are."""
        progress, streams = self.progress, self.layout.streams
        rows = np.array(progress.rows, dtype=np.int64)
        usable = np.ones(len(rows), dtype=bool)
        if crn and progress.unsettled:  # rows that share a seed are used together
            usable = ~np.isin(streams[rows], streams[sorted(progress.unsettled)])
        by_row = np.argsort(rows[usable], kind="stable")
        values = np.array(progress.values)[usable][by_row]
        return self._summary(rows[usable][by_row], values, progress.lost), usable

    def forget(self, used: Any) -> None:
        progress = self.progress
        progress.rows = [row for row, gone in zip(progress.rows, used, strict=True) if not gone]
        progress.values = [y for y, gone in zip(progress.values, used, strict=True) if not gone]
        progress.lost = 0

    def _summary(self, rows: Indices, values: Array, failed: int) -> Observations:
        points, m = self.layout.order[rows], len(self.layout.counts)
        counts = np.bincount(points, minlength=m)
        means = np.bincount(points, values, m) / np.maximum(counts, 1)
        return Observations(means, counts, values, rows, failed)
