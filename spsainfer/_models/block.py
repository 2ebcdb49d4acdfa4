"""Observations made at about one time: points, with their counts and moments."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array, Indices
from spsainfer._models import seeded
from spsainfer._models.moments import combined, of_sum, products, with_values
from spsainfer._models.serial import joined_rounds, lags_within, round_means
from spsainfer._records import Extras


@attrs.frozen(eq=False)
class Block:
    """Its observations share their level.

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
        spent: Rows that the counts leave out: those that a model has taken in, those `astray`,
            and what imprecise ones lack.
        astray: Rows that were observed too far from their points to be used.
        slips: At each point, the sums of the settings used less the point, and of their squares;
            shape (2, p, m). None if all were as asked.
        others: The same rows' other outputs, by name.
        limited: Those of them that have limits.
        cross, cross_contrasts: `moments.products` of the objective and the limited outputs, at
            the points and of the contrasts.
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
    spent: float = 0
    astray: int = 0
    slips: Array | None = None
    others: Mapping[str, Block] = attrs.Factory(dict)
    limited: tuple[str, ...] = ()
    cross: Array | None = None
    cross_contrasts: Array | None = None

    @classmethod
    def empty(cls, number: int, points: Array, pairs: int, crn: bool) -> Block:
        contrasts = np.zeros((5, 2 * pairs)) if crn else None
        return cls(number, points, pairs, np.zeros((5, len(points))), contrasts)

    @property
    def size(self) -> int:
        """Its rows, the failed ones included."""
        return round(float(self.moments[0].sum()) + self.spent) + self.failed

    @property
    def places(self) -> Array:
        """Where its points were really observed, on average."""
        if self.slips is None:
            return self.points
        counts = self.moments[0]
        places: Array = self.points + (self.slips[0] / np.where(counts > 0, counts, np.inf)).T
        return places

    @property
    def smear(self) -> Array:
        """The variance of each setting among the centre's observations."""
        if self.slips is None or not self.moments[0, 0]:
            return np.zeros(self.points.shape[1])
        mean, squares = self.slips[..., 0] / self.moments[0, 0]
        smear: Array = np.maximum(squares - mean**2 * (1 + 1e-9), 0)
        return smear

    def output(self, name: str) -> Block:
        """A block of one of the other outputs."""
        return self.others.get(name) or self._bare()

    def _bare(self) -> Block:
        return Block.empty(self.number, self.points, self.pairs, self.contrasts is not None)

    def _each(self, change: Callable[[Block], Block]) -> dict[str, Block]:
        return {name: change(block) for name, block in self.others.items()}

    def adding(
        self, at: Indices, values: Array, seeds: Indices, timing: Any, extras: Extras | None
    ) -> Block:
        """With more values, in the order of time. `at` numbers their points.

        `timing` holds each value's round, and whether it followed one at another point.
        """
        if not len(values):
            return self
        timing = timing or (np.full(len(at), -1 - self.number), np.zeros(len(at), bool))
        if extras is None:
            return self._adding(at, values, seeds, *timing, None, None)
        weights, others = extras.weights, dict(self.others)
        slips = None if extras.used is None else extras.used - self.points[at]
        for name, ys in extras.others.items():
            given = np.isfinite(ys)
            rows = (z if z is None else z[given] for z in (at, ys, seeds, *timing, weights, slips))
            others[name] = self.output(name)._adding(*rows) if given.any() else self.output(name)
        block = self._adding(at, values, seeds, *timing, weights, slips)
        if extras.limited:
            joint = np.array([values, *(extras.others[name] for name in extras.limited)])
            block = attrs.evolve(block, **self._crossed(extras.limited, at, joint, seeds, weights))
        return attrs.evolve(block, others=others)

    @np.errstate(over="ignore", invalid="ignore")
    def _adding(self, *columns: Any) -> Block:
        at, values, seeds, rounds, moved, weights, slipped = columns
        rows, contrasts, slips = len(values), self.contrasts, self.slips
        span = max(self.span, float(np.ptp(values)))
        if contrasts is not None:
            first, values = seeded.once_a_seed(at, values, seeds, len(self.points))
            columns = tuple(
                z if z is None else z[first] for z in (at, rounds, moved, weights, slipped)
            )
            at, rounds, moved, weights, slipped = columns
            within = seeded.contrasts(at, values, seeds[first], weights, self.pairs)
            contrasts = with_values(contrasts, *within)
        centre, each = at == 0, np.ones(len(at)) if weights is None else weights
        if slipped is not None:
            slips = np.zeros((2, *self.points.T.shape)) if slips is None else slips.copy()
            slips *= self.moments[0] > 0
            np.add.at(slips.T, at, np.stack([slipped, slipped**2], 2) * each[:, None, None])
        precise, after = centre if weights is None else centre & (weights > 0.5), centre & moved
        means = round_means(
            values[centre], rounds[centre], None if weights is None else each[centre]
        )
        return attrs.evolve(
            self,
            moments=with_values(self.moments, at, values, weights),
            contrasts=contrasts,
            span=span,
            lags=self.lags + lags_within(values[precise], rounds[precise]),
            rounds=joined_rounds(self.rounds, means),
            after_probes=self.after_probes
            + np.array([each[after].sum(), each[after] @ values[after]]),
            spent=self.spent + (0 if weights is None else rows - float(each.sum())),
            slips=slips,
        )

    def _crossed(
        self, limited: tuple[str, ...], at: Indices, joint: Array, seeds: Indices, weights: Any
    ) -> dict[str, Any]:
        blocks, found = [self, *map(self.output, limited)], dict[str, Any](limited=limited)

        def added(before: Array | None, moments: Any, *rows: Any) -> Array:
            counts, means = moments[0][0], np.array([each[1] for each in moments])
            return products(counts, means, *rows) + (0 if before is None else before * (counts > 0))

        if self.contrasts is not None:
            first, joint = seeded.once_a_seed(at, joint, seeds, len(self.points))
            at, weights = at[first], None if weights is None else weights[first]
            within = seeded.contrasts(at, joint, seeds[first], weights, self.pairs)
            moments = [block.contrasts for block in blocks]
            found["cross_contrasts"] = added(self.cross_contrasts, moments, *within)
        found["cross"] = added(self.cross, [block.moments for block in blocks], at, joint, weights)
        return found

    def weighted_sum(self, factors: Array, constant: float) -> Block:
        """A block of factors . (the objective, the limited outputs) + constant."""
        if not self.limited:  # it has no values
            return self
        blocks = [self, *map(self.output, self.limited)]
        moments = of_sum(factors, np.array([block.moments for block in blocks]), self.cross)
        moments[1] += constant * (moments[0] > 0)
        contrasts, rounds = None, self.rounds.copy()
        if self.contrasts is not None:
            contrasts = of_sum(
                factors, np.array([b.contrasts for b in blocks]), self.cross_contrasts
            )
        rounds[2] = factors @ np.array([block.rounds[2] for block in blocks]) + constant
        count, total = self.after_probes[0], factors @ [b.after_probes[1] for b in blocks]
        noisiest = blocks[int((factors**2 * [block.moments[2, 0] for block in blocks]).argmax())]
        return Block(
            *(self.number, self.points, self.pairs, moments, contrasts),
            float(np.abs(factors) @ [block.span for block in blocks]),
            *(noisiest.lags, self.failed, self.failed_at_centre, self.wild, rounds),
            np.array([count, total + constant * count]),
            *(self.spent, self.astray, self.slips),
        )

    def failing(self, rows: int, at_centre: int, astray: int = 0) -> Block:
        if not rows and not astray:
            return self
        return attrs.evolve(
            self,
            failed=self.failed + rows,
            failed_at_centre=self.failed_at_centre + at_centre,
            astray=self.astray + astray,
            spent=self.spent + astray,
        )

    def merged(self, other: Block) -> Block:
        """With another block's observations, at whatever points."""
        q, r, m = self.pairs, other.pairs, len(self.points)
        same = self.points[0].tobytes() == other.points[0].tobytes()
        order = np.r_[
            : 1 + q, m + 1 : m + 1 + r, 1 + q : 1 + 2 * q, m + 1 + r : m + 1 + 2 * r,
            1 + 2 * q : m, m + 1 + 2 * r : m + len(other.points), m : m + 1 - same,
        ]  # fmt: skip

        def at_points(mine: Any, theirs: Any) -> Any:
            both = _side_by_side(mine, theirs, m, len(other.points))
            if both is not None and same:
                both[..., 0] += both[..., m]
            return both if both is None else both[..., order]

        def at_pairs(mine: Any, theirs: Any) -> Any:  # `theirs` is relative to its own centre
            both = _side_by_side(mine, theirs if theirs is None else theirs * same, 2 * q, 2 * r)
            halves = np.r_[:q, 2 * q : 2 * q + r, q : 2 * q, 2 * q + r : 2 * (q + r)]
            return both if both is None else both[..., halves]

        moments, cross = at_points(self.moments, other.moments), at_points(self.cross, other.cross)
        limited = self.limited or other.limited
        if same:
            moments[:, 0] = combined(self.moments[:, 0], other.moments[:, 0])
        if same and limited and (n := self.moments[0, 0] * other.moments[0, 0]):
            means = [[z.moments[1, 0] for z in (b, *map(b.output, limited))] for b in (self, other)]
            apart = np.subtract(means[0], means[1])
            cross[..., 0] += np.outer(apart, apart) * n / moments[0, 0]
        names = {**self.others, **other.others}
        return Block(
            self.number,
            np.concatenate([self.points, other.points])[order],
            q + r,
            moments,
            at_pairs(self.contrasts, other.contrasts),
            max(self.span, other.span),
            self.lags + same * other.lags,
            self.failed + other.failed,
            self.failed_at_centre + same * other.failed_at_centre,
            self.wild + other.wild,
            joined_rounds(self.rounds, other.rounds) if same else self.rounds,
            self.after_probes + same * other.after_probes,
            self.spent + other.spent,
            self.astray + other.astray,
            at_points(self.slips, other.slips),
            {name: self.output(name).merged(other.output(name)) for name in names},
            limited,
            cross,
            at_pairs(self.cross_contrasts, other.cross_contrasts),
        )

    def centre_only(self) -> Block:
        at_points = {name: getattr(self, name) for name in ("moments", "slips", "cross")}
        at_pairs = {name: getattr(self, name) for name in ("contrasts", "cross_contrasts")}
        cut = {name: z[..., :1].copy() for name, z in at_points.items() if z is not None}
        cut |= {name: z[..., :0].copy() for name, z in at_pairs.items() if z is not None}
        return attrs.evolve(
            self,
            points=self.points[:1].copy(),
            pairs=0,
            spent=self.spent + float(self.moments[0, 1:].sum()),
            others=self._each(Block.centre_only),
            **cut,
        )

    def probes_only(self) -> Block:
        moments, others = self.moments.copy(), self._each(Block.probes_only)
        moments[:, 0] = 0
        bare = Block(self.number, self.points, self.pairs, moments, self.contrasts)
        return attrs.evolve(bare, slips=self.slips, others=others)

    def without(self, points: Any) -> Block:
        """With the observations at these points, a mask, forgotten."""
        q, contrasts = self.pairs, self.contrasts
        if contrasts is not None:
            either = points[1 : 1 + q] | points[1 + q : 1 + 2 * q] | points[0]
            contrasts = np.where(np.tile(either, 2), 0.0, contrasts)
        emptied: Any = (
            {"rounds": np.zeros((3, 0)), "after_probes": np.zeros(2)} if points[0] else {}
        )
        return attrs.evolve(
            self,
            moments=np.where(points, 0.0, self.moments),
            contrasts=contrasts,
            others=self._each(lambda block: block.without(points)),
            **emptied,
        )


def _side_by_side(first: Array | None, second: Array | None, m: int, n: int) -> Array | None:
    """Arrays with m and n columns. One that is None stands for zeros."""
    if (given := second if first is None else first) is None:
        return None
    sides = ((first, m), (second, n))
    return np.concatenate(
        [np.zeros((*given.shape[:-1], k)) if z is None else z for z, k in sides], -1
    )
