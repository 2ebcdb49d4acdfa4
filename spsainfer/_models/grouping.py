"""Sorts observations at any points into blocks: a design's results, or a whole log."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable

import numpy as np

from spsainfer._base.validation import Array, Indices
from spsainfer._models.block import Block
from spsainfer._models.kept import KEPT, Kept
from spsainfer._records import Design, Extras, Observations, Sample

# Where repeats do not show its end, a block of a log holds this share of the observations before
# it. One whose points still recur may grow to `PATIENCE` times that.
GROWTH = 0.15
PATIENCE = 8
LEAST_BLOCK = 12


def block_with(
    kept: Kept, design: Design, observations: Observations, crn: bool, radii: Callable[[], Array]
) -> Block:
    """The block to which a design's results belong, with them in it.

    A design whose memo is a number belongs to that block, and lists its points as a block does.
    Any other joins the latest block. A result whose setting was further from its point than the
    ellipsoid with these `radii` is left out.
    """
    values, rows, origin = observations.values, observations.rows, observations._origin
    number, extras = design.memo, observations._extras
    if not isinstance(number, int):
        number = kept.blocks[-1].number if kept.blocks else 0
    before = kept.find(number)
    if not isinstance(design.memo, int):
        block = Block.empty(number, design.points[:1], 0, crn)
        if len(values):
            sample = Sample(observations.points, values, extras or Extras())
            block = block_of(number, sample, observations.seeds, crn)
    else:
        assert design.order is not None and design.streams is not None
        if before is not None and np.array_equal(before.points, design.points):
            block, before = before, None
        else:
            block = Block.empty(number, design.points, len(design.points) // 2, crn)
        if extras is not None and extras.used is not None:
            slips = (extras.used - design.points[design.order[rows]]) / np.maximum(radii(), 1e-150)
            near = (np.abs(slips).clip(max=2) ** 2).sum(1) <= 1
            values, rows, extras = values[near], rows[near], extras[near]
        timing = origin and origin.timing(rows)
        block = block.adding(design.order[rows], values, design.streams[rows], timing, extras)
        at_centre = sum(not design.order[row] for row in observations._lost)
        astray = len(observations.values) - len(values)
        block = block.failing(observations.failed, int(at_centre), astray)
    return block if before is None else before.merged(block)


def block_of(number: int, sample: Sample, seeds: Indices, crn: bool) -> Block:
    """One block from observations in the order of time. NaN stands for one that failed."""
    points, values, failed = sample.points, sample.values, np.isnan(sample.values)
    keys = [point.tobytes() for point in points]
    counts, steady = Counter(keys), _steady(keys)
    centre = keys.index(max(counts, key=lambda key: counts[key] * (key in steady)))
    others = [i for i, key in enumerate(keys) if key != keys[centre] and not failed[i]]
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
    block = Block.empty(number, distinct, len(pairs), crn)
    block = block.adding(at[~failed], values[~failed], seeds[~failed], None, sample.extras[~failed])
    at_centre = sum(keys[i] == keys[centre] for i in np.flatnonzero(failed))
    return block.failing(int(failed.sum()), at_centre)


def _steady(keys: list[bytes]) -> set[bytes]:
    """The points that may be centres. Probes on a bound or a grid recur too, but not in a row."""
    return {key for key, after in itertools.pairwise(keys) if key == after} or set(keys)


def _compared(i: int, j: int, centre: int, points: Array, seeds: Indices, crn: bool) -> bool:
    """Whether two observations share their seed, or else lie on opposite sides of the centre."""
    if crn:
        return bool(seeds[i] == seeds[j])
    out, back = points[i] - points[centre], points[j] - points[centre]
    return bool((out * back <= 0).all() and (out * back).any())


def kept_of(sample: Sample, seeds: Indices, crn: bool) -> Kept:
    """What is kept of a log, in the order of time. Its points are those that were asked.

    A block ends where possible when a new point begins to be repeated and no older one recurs,
    so that a stage's probes stay with their centre.
    """
    keys = [point.tobytes() for point in sample.points]
    steady = _steady(keys)
    last = {key: i if key in steady else -1 for i, key in enumerate(keys)}
    cuts, reach = [0], -1
    for i, key in enumerate(keys):
        size, due = i - cuts[-1], max(LEAST_BLOCK, GROWTH * cuts[-1])
        begins = reach < i < last[key] and size >= LEAST_BLOCK
        if begins or size >= due * (PATIENCE if reach >= cuts[-1] else 1):
            cuts.append(i)
        reach = max(reach, last[key] if last[key] > i else -1)
    spans = list(zip(cuts, [*cuts[1:], len(keys)], strict=True))[-KEPT:] if keys else []
    blocks = (block_of(number, sample[a:b], seeds[a:b], crn) for number, (a, b) in enumerate(spans))
    return Kept("search", tuple(blocks), len(keys))
