"""Sorts observations at any points into blocks: a design's results, or a whole log."""

from __future__ import annotations

from collections import Counter

import numpy as np

from spsainfer._base.validation import Array, Indices
from spsainfer._models.kept import KEPT, Block, Kept
from spsainfer._records import Design, Observations

# Where repeats do not show its end, a block of a log holds this share of the observations before
# it. One whose points still recur may grow to `PATIENCE` times that.
GROWTH = 0.15
PATIENCE = 8
LEAST_BLOCK = 12


def with_results(
    kept: Kept, design: Design, observations: Observations, crn: bool, most: int = KEPT
) -> Kept:
    """`kept` with the results of a design.

    A design whose memo is a number belongs to that block, and lists its points as a block does.
    Any other joins the latest block.
    """
    values, failed = observations.values, observations.failed
    if design.memo is None:
        number = kept.blocks[-1].number if kept.blocks else 0
        if not len(values):
            return kept.adding(Block.empty(number, design.points[:1], 0, crn), most)
        return kept.adding(block_of(number, observations.points, values, observations.seeds, crn))
    assert design.order is not None and design.streams is not None
    results = design.order[observations.rows], values, design.streams[observations.rows], failed
    block = kept.find(design.memo)
    if block is not None and np.array_equal(block.points, design.points):
        return kept.holding(block.adding(*results), most)
    block = Block.empty(design.memo, design.points, len(design.points) // 2, crn)
    return kept.adding(block.adding(*results), most)


def block_of(number: int, points: Array, values: Array, seeds: Indices, crn: bool) -> Block:
    """One block from observations in the order of time; `points` has a row for each."""
    keys = [point.tobytes() for point in points]
    centre = keys.index(Counter(keys).most_common(1)[0][0])
    others = [i for i, key in enumerate(keys) if key != keys[centre]]
    if crn:
        others.sort(key=lambda i: seeds[i])
    units: dict[tuple[bytes, ...], list[list[int]]] = {}
    while others:
        unit = [others.pop()]
        if others and _compared(others[-1], unit[0], centre, points, seeds, crn):
            unit.insert(0, others.pop())
        units.setdefault(tuple(keys[i] for i in unit), []).append(unit)
    pairs = [np.array(rows) for key, rows in units.items() if len(key) == 2]
    alone = [np.array(rows)[:, 0] for key, rows in units.items() if len(key) == 1]
    columns = [*(rows[:, 0] for rows in pairs), *(rows[:, 1] for rows in pairs), *alone]
    at = np.zeros(len(values), dtype=np.int64)
    for i, rows in enumerate(columns, 1):
        at[rows] = i
    distinct = points[[centre, *(rows[0] for rows in columns)]]
    return Block.empty(number, distinct, len(pairs), crn).adding(at, values, seeds, 0)


def _compared(i: int, j: int, centre: int, points: Array, seeds: Indices, crn: bool) -> bool:
    """Whether two observations share their seed, or else lie on opposite sides of the centre."""
    if crn:
        return bool(seeds[i] == seeds[j])
    out, back = points[i] - points[centre], points[j] - points[centre]
    return bool((out * back <= 0).all() and (out * back).any())


def kept_of(points: Array, values: Array, seeds: Indices, crn: bool) -> Kept:
    """What is kept of a log, in the order of time; `points` has a row for each observation.

    A block ends where possible when a new point begins to be repeated and no older one recurs,
    so that a stage's probes stay with their centre.
    """
    keys = [point.tobytes() for point in points]
    last = {key: i for i, key in enumerate(keys)}
    cuts, reach = [0], -1
    for i, key in enumerate(keys):
        size, due = i - cuts[-1], max(LEAST_BLOCK, GROWTH * cuts[-1])
        begins = reach < i < last[key] and size >= LEAST_BLOCK
        if begins or size >= due * (PATIENCE if reach >= cuts[-1] else 1):
            cuts.append(i)
        reach = max(reach, last[key] if last[key] > i else -1)
    spans = list(zip(cuts, [*cuts[1:], len(keys)], strict=True))[-KEPT:] if keys else []
    blocks = (
        block_of(number, points[a:b], values[a:b], seeds[a:b], crn)
        for number, (a, b) in enumerate(spans)
    )
    return Kept("search", tuple(blocks), len(keys))
