"""The observations that are kept, in bounded memory: points, with their counts and moments.

These are facts. They hold nothing that a method chose but the points, and a saved run stores
them in its permanent part.
"""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array, Indices
from spsainfer._models.moments import combined, with_values
from spsainfer._models.serial import joined_rounds, lags_within, round_means

# Blocks grow by 15% each, so this many hold 98% of the observations.
KEPT = 28


@attrs.frozen(eq=False)
class Block:
    """Observations made at about one time, which therefore share their level.

    Attributes:
        number: Later blocks have larger ones.
        points: Shape (m, p), anywhere. The first, the centre, is the one observed most. Then
            come q points, then the q that they are compared with, then any others.
        pairs: That q.
        moments: At each point, shape (5, m).
        contrasts: Under common random numbers, the moments within one seed of each pair's
            (first - second) / 2, then of (first + second) / 2 - centre; shape (5, 2q).
        span: The range of the values.
        lags: `serial.lag_sums` at the centre.
        failed: Rows that gave no value, or one that was set aside.
        failed_at_centre, wild: How many of those were at the centre, and were set aside.
        rounds: `serial.round_means` at the centre.
        after_probes: The count and the sum of the centre's values that followed another point.
        spent: Rows at probes that a model has taken in, and that are no longer held here.
    """

    number: int
    points: Array
    pairs: int
    moments: Array
    contrasts: Array | None
    span: float = 0.0
    lags: Array = attrs.Factory(lambda: np.zeros(3))
    failed: int = 0
    failed_at_centre: int = 0
    wild: int = 0
    rounds: Array = attrs.Factory(lambda: np.zeros((3, 0)))
    after_probes: Array = attrs.Factory(lambda: np.zeros(2))
    spent: int = 0

    @classmethod
    def empty(cls, number: int, points: Array, pairs: int, crn: bool) -> Block:
        contrasts = np.zeros((5, 2 * pairs)) if crn else None
        return cls(number, points, pairs, np.zeros((5, len(points))), contrasts)

    @property
    def size(self) -> int:
        """Its rows, the failed ones included."""
        return int(self.moments[0].sum()) + self.failed + self.spent

    @np.errstate(over="ignore", invalid="ignore")
    def adding(self, at: Indices, values: Array, seeds: Indices, timing: Any = None) -> Block:
        """With more values, in the order of time. `at` numbers their points.

        `timing` holds each value's round, and whether it followed one at another point.
        """
        if not len(values):
            return self
        span, contrasts = max(self.span, float(np.ptp(values))), self.contrasts
        rounds, moved = timing or (np.full(len(at), -1 - self.number), np.zeros(len(at), bool))
        if contrasts is not None:
            first, values = _once_a_seed(at, values, seeds, len(self.points))
            at, rounds, moved = at[first], rounds[first], moved[first]
            within = _within_seeds(at, values, seeds[first], self.pairs)
            contrasts = with_values(contrasts, *within)
        centre = at == 0
        repeats, rounds, after = values[centre], rounds[centre], values[centre & moved]
        return attrs.evolve(
            self,
            moments=with_values(self.moments, at, values),
            contrasts=contrasts,
            span=span,
            lags=self.lags + lags_within(repeats, rounds),
            rounds=joined_rounds(self.rounds, round_means(repeats, rounds)),
            after_probes=self.after_probes + np.array([len(after), after.sum()]),
        )

    def failing(self, rows: int, at_centre: int) -> Block:
        if not rows:
            return self
        at_centre += self.failed_at_centre
        return attrs.evolve(self, failed=self.failed + rows, failed_at_centre=at_centre)

    def merged(self, other: Block) -> Block:
        """With another block's observations, at whatever points."""
        q, r = self.pairs, other.pairs
        moments, points, contrasts = self.moments.copy(), self.points, self.contrasts
        same_centre = points[0].tobytes() == other.points[0].tobytes()
        if same_centre:
            moments[:, 0] = combined(moments[:, 0], other.moments[:, 0])
        if len(other.points) > same_centre:
            mine, theirs = np.arange(len(points)), len(points) + np.arange(len(other.points))
            firsts, seconds = (mine[: 1 + q], theirs[1 : 1 + r]), (mine[1 + q :], theirs[1 + r :])
            rest = seconds[0][q:], seconds[1][r:], theirs[: 1 - same_centre]
            order = np.concatenate([*firsts, seconds[0][:q], seconds[1][:r], *rest])
            points = np.concatenate([points, other.points])[order]
            moments = np.concatenate([moments, other.moments], 1)[:, order]
            if contrasts is not None and other.contrasts is not None:
                odd, even = np.split(other.contrasts, 2, 1)  # `even` is relative to its own centre
                halves = contrasts[:, :q], odd * same_centre, contrasts[:, q:], even * same_centre
                contrasts = np.concatenate(halves, 1)
        return Block(
            self.number,
            points,
            q + r,
            moments,
            contrasts,
            max(self.span, other.span),
            self.lags + same_centre * other.lags,
            self.failed + other.failed,
            self.failed_at_centre + same_centre * other.failed_at_centre,
            self.wild + other.wild,
            joined_rounds(self.rounds, other.rounds) if same_centre else self.rounds,
            self.after_probes + same_centre * other.after_probes,
            self.spent + other.spent,
        )

    def centre_only(self) -> Block:
        points, moments = self.points[:1].copy(), self.moments[:, :1].copy()
        contrasts = None if self.contrasts is None else np.zeros((5, 0))
        spent = self.spent + int(self.moments[0, 1:].sum())
        return attrs.evolve(
            self, points=points, pairs=0, moments=moments, contrasts=contrasts, spent=spent
        )

    def probes_only(self) -> Block:
        moments = self.moments.copy()
        moments[:, 0] = 0
        return Block(self.number, self.points, self.pairs, moments, self.contrasts)

    def without(self, pairs: Indices) -> Block:
        """With these pairs' observations forgotten."""
        both = np.concatenate([pairs, pairs + self.pairs])
        moments, contrasts = self.moments.copy(), self.contrasts
        moments[:, 1 + both] = 0
        if contrasts is not None:
            contrasts = contrasts.copy()
            contrasts[:, both] = 0
        return attrs.evolve(self, moments=moments, contrasts=contrasts)


def _once_a_seed(at: Indices, values: Array, seeds: Indices, m: int) -> tuple[Indices, Array]:
    """Replicates under one seed are not independent: the first of each set, and their mean."""
    _, first, cell = np.unique(seeds * m + at, return_index=True, return_inverse=True)
    in_time = first.argsort()
    means = np.bincount(cell, values) / np.bincount(cell)
    return first[in_time], means[in_time]


def _within_seeds(at: Indices, values: Array, seeds: Indices, q: int) -> tuple[Indices, Array]:
    """The contrasts of each pair whose points were both seen under a seed that saw the centre."""
    width = max(int(at.max()), 2 * q) + 1
    cells = np.unique(seeds, return_inverse=True)[1] * width + at
    order, firsts = cells.argsort(), np.flatnonzero((at > 0) & (at <= q))
    wanted = np.array([cells[firsts] - at[firsts], cells[firsts], cells[firsts] + q])
    found = order[cells[order].searchsorted(wanted).clip(max=len(cells) - 1)]
    whole = (cells[found] == wanted).all(0)
    pair, (centre, first, second) = at[firsts[whole]] - 1, values[found[:, whole]]
    contrasts = np.concatenate([(first - second) / 2, (first + second) / 2 - centre])
    return np.concatenate([pair, pair + q]), contrasts


@attrs.frozen(eq=False)
class Kept:
    """The latest blocks, oldest first.

    Attributes:
        purpose: "search", "probes" or "level". A run has at most one current set for each.
        total: All rows that were ever added.
        late: Values that came after their block was forgotten.
    """

    purpose: str
    blocks: tuple[Block, ...] = ()
    total: int = 0
    late: int = 0

    def find(self, number: int) -> Block | None:
        return next((block for block in reversed(self.blocks) if block.number == number), None)

    def holding(self, block: Block) -> Kept:
        """With this block, in place of any that has its number."""
        before = self.find(block.number)
        others = [each for each in self.blocks if each is not before]
        blocks = sorted([*others, block], key=lambda each: each.number)[-KEPT:]
        rows = max(block.size - (before.size if before else 0), 0)
        late = self.late + (block.size - block.failed) * (block not in blocks)
        return Kept(self.purpose, tuple(blocks), self.total + rows, late)

    def merged(self, other: Kept) -> Kept:
        """Both, with the blocks of one number joined."""
        blocks = {block.number: block for block in self.blocks}
        for block in other.blocks:
            mine = blocks.get(block.number)
            blocks[block.number] = block if mine is None else mine.merged(block)
        latest = tuple(blocks[number] for number in sorted(blocks)[-KEPT:])
        return Kept(self.purpose, latest, self.total + other.total, self.late + other.late)
