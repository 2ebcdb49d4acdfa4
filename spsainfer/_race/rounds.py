"""Joins several lanes' designs into one round, and sorts its results out again."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array, Indices
from spsainfer._records import Design, Observations
from spsainfer._records.iteration import Origin


def joined(designs: dict[int, Design]) -> Design:
    """Their rows are spread evenly over the round, and share their streams.

    The memo lists each lane's number, its own memo, and how many points it has.
    """
    parts: list[Any] = list(designs.values())
    firsts = np.cumsum([0, *(len(design.points) for design in parts)])
    times = np.concatenate([(np.arange(len(d.order)) // 2 + 0.5) / len(d.order) for d in parts])
    mixed = times.argsort(kind="stable")
    return Design(
        np.concatenate([design.points for design in parts]),
        memo=tuple((lane, design.memo, len(design.points)) for lane, design in designs.items()),
        order=np.concatenate([d.order + first for d, first in zip(parts, firsts, strict=False)])[
            mixed
        ],
        streams=np.concatenate([design.streams for design in parts])[mixed],
    )


@attrs.frozen
class _Picked:
    origin: Origin
    rows: Indices

    def describe(self, rows: Indices) -> tuple[Array, Indices, Indices]:
        return self.origin.describe(self.rows[rows])

    def timing(self, rows: Indices) -> tuple[Indices, Any]:
        return self.origin.timing(self.rows[rows])


def picked(
    design: Design, seen: Observations, points: Any, memo: Any
) -> tuple[Design, Observations]:
    """The part of a round that has these points, a mask."""
    order = np.arange(len(points)) if design.order is None else design.order
    assert design.streams is not None and seen._origin is not None
    mine = points[order]
    rows, own_row, told = np.flatnonzero(mine), mine.cumsum() - 1, mine[seen.rows]
    lost = tuple(int(own_row[row]) for row in seen._lost if mine[row])
    own = Design(
        design.points[points],
        memo=memo,
        order=(points.cumsum() - 1)[order[rows]],
        streams=design.streams[rows],
    )
    return own, Observations(
        *(seen.means[points], seen.counts[points], seen.values[told], own_row[seen.rows[told]]),
        *(len(lost), _Picked(seen._origin, rows), lost, seen._extras and seen._extras[told]),
    )


def parts(design: Design, seen: Observations) -> Iterator[tuple[int, Design, Observations]]:
    """Undoes `joined`."""
    first, every = 0, np.arange(len(design.points))
    for lane, memo, size in design.memo:
        yield lane, *picked(design, seen, (every >= first) & (every < first + size), memo)
        first += size
