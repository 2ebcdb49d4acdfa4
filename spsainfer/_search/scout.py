"""The survey for rough ground, where values fail or span many orders of magnitude.

It is an evolution strategy that reads only their ranks (Hansen, arXiv:1604.00772). Ranks and
means can have different optima, so it hands over to a model as soon as one can be fitted.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.block import Block
from spsainfer._models.frame import FINEST, WIDEST_SHARE
from spsainfer._search import cliffs
from spsainfer._search.probes import MOST_ROWS, PROBE_SHARE, directions, least_stage
from spsainfer._search.survey import Survey, widest

# Successive stages without a wild value after which a model takes over.
CALM = 3


@attrs.frozen(eq=False, kw_only=True)
class Scout(Survey):
    """`path` is the fading sum of the latest steps, in units of `axes`.

    It took over after `set_out` observations. Its stages grow from then, to see through noise.
    """

    axes: Array
    path: Array
    set_out: int
    calm: int = 0

    growth: ClassVar[float] = 0.05

    @classmethod
    def taking_over(cls, survey: Survey) -> Self:
        spread = survey.spread
        path = np.zeros(spread.shape[-1])
        return cls(**survey.common(), axes=spread, path=path, set_out=survey.begun)

    @property
    def spread(self) -> Array:
        return self.axes

    @property
    def arrived(self) -> bool:
        return self.calm >= CALM

    @property
    def least_stage(self) -> int:
        return least_stage(round(3 * math.log(self.region.freedom) + 2), self.crn)

    def screened(self, block: Block) -> Block:
        return block

    def points(self, centre: Array, rng: np.random.Generator) -> Array:
        m, d = round(self.size * (1 / 3 if self.crn else PROBE_SHARE / 2)), len(self.path)
        z = directions(m, d, rng) * np.sqrt(rng.chisquare(d, (m, 1)) / d)
        if self.axes.ndim > 1:
            moves = z @ np.linalg.qr(rng.standard_normal((d, d)))[0] @ self.axes.T
        else:
            moves = self.region.tangent(z * self.axes)
        moves += np.sign(moves) * self.region.spacing(centre) / 2
        return self.region.project_all(centre + np.concatenate([0 * moves[:1], moves, -moves]))

    def closed(self, x: Array, nfev: int) -> Self:
        block, axes, path = self.kept.blocks[-1], self.axes, self.path
        seen = block.moments[0] > 0
        values = np.where(seen, self.sign * block.moments[1], np.inf)
        excesses = [
            lim.side * (block.output(lim.output).moments[1] - lim.bound) for lim in self.limits
        ]
        weights = _weights(feasible_first(values, excesses))
        if np.ptp(weights) < 1e-12:  # all failed, or all alike
            axes = 2 * axes
        else:
            moves = block.points - block.points[0]
            x = self.region.project_all((block.points[0] + weights @ moves)[None])[0]
            if not seen[0]:  # the middle of several good places need not be good
                x = block.points[weights.argmax()]
            axes, path = self._adapted(moves, weights)
        wild = cliffs.wild_points(block, self.sign) | cliffs.wild_outputs(block, self.limits)
        calm = seen[0] and np.ptp(weights) and not wild.any()
        return attrs.evolve(
            self,
            target=x,
            axes=self._limited(axes, x),
            path=path,
            calm=(self.calm + 1) * bool(calm),
            stage=self.stage + 1,
            begun=nfev,
            size=min(self.stage_size(self.growth * (nfev - self.set_out)), MOST_ROWS // 8),
            travelling=True,
            gap=None,
        )

    def _adapted(self, moves: Array, weights: Array) -> tuple[Array, Array]:
        axes, d = self.axes, len(self.path)
        if axes.ndim > 1:
            z = np.linalg.lstsq(axes / self.ranges[:, None], (moves / self.ranges).T)[0].T
        else:
            z = moves / np.where(axes > 0, axes, np.inf)
        z /= np.maximum(np.sqrt((z * z).mean(1, keepdims=True)) / 3, 1)  # rounding may stretch them
        # Under random ranks each step has about unit variance, and steps are unrelated.
        utilities = weights - weights.mean()
        chance = float(np.linalg.norm(utilities))
        rate = 1 / math.sqrt(d + 2)
        path = (1 - rate) * self.path + math.sqrt(rate * (2 - rate)) * (weights @ z) / chance
        growth = rate / (1 + rate) * (math.sqrt(float(path @ path) / d) - 1)
        growth -= 0.5 * (weights[0] == weights.max())  # no probe has beaten the centre
        if axes.ndim == 1:
            logs = _logarithm((utilities @ z**2 + rate * (path**2 - 1)) * rate / 2)
            return axes * np.exp(growth + logs - logs.mean()), path
        shape = ((z.T * utilities) @ z + np.outer(path, path) * rate**2) * rate**2
        changes, vectors = np.linalg.eigh(shape)
        logs = _logarithm(changes)
        return axes @ (vectors * np.exp(growth + logs - logs.mean())) @ vectors.T, path

    def _limited(self, axes: Array, x: Array) -> Array:
        sizes = np.linalg.norm(axes.reshape(len(x), -1), axis=1)
        least = FINEST * np.maximum(np.abs(x), FINEST**2 * self.ranges)
        wanted = np.clip(
            sizes, least, np.maximum(WIDEST_SHARE * widest(self.region, x, self.ranges), least)
        )
        limited: Array = (axes.T * wanted / np.where(sizes > 0, sizes, np.inf)).T
        return limited


def _logarithm(changes: Array) -> Array:
    """Of the factors on the axes, from the relative changes in their variances."""
    logs: Array = np.sign(changes) * np.log1p(np.abs(changes)) / 2
    return logs


def feasible_first(values: Array, excesses: Sequence[Array]) -> Array:
    """Numbers in order of merit: those that meet every limit, then the others by their excess."""
    values = np.nan_to_num(values, nan=np.inf, posinf=np.inf)
    if not excesses:
        return values

    def ranks(z: Array) -> Array:
        return np.unique(np.nan_to_num(z, nan=np.inf), return_inverse=True)[1].astype(float)

    breaches = sum(ranks(np.append(np.maximum(excess, 0), 0))[:-1] for excess in excesses)
    return np.where(values < np.inf, breaches * len(values) + ranks(values), np.inf)


def _weights(values: Array) -> Any:
    """The better half's share in the next centre, by the logarithm of the rank. Ties share."""
    by_rank = np.maximum(math.log((len(values) + 1) / 2) - np.log1p(np.arange(len(values))), 0)
    _, group, counts = np.unique(values, return_inverse=True, return_counts=True)
    shared = (np.add.reduceat(by_rank, counts.cumsum() - counts) / counts)[group]
    if np.isfinite(values).any():
        shared *= np.isfinite(values)
    return shared / shared.sum() if shared.any() else np.full(len(values), 1 / len(values))
