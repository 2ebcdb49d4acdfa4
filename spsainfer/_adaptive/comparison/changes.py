"""How far each output's mean at x lies above its mean at the baseline."""

from __future__ import annotations

import functools

import attrs
import numpy as np

from spsainfer._adaptive.comparison.pairs import OBJECTIVE, Pairs
from spsainfer._adaptive.data.moments import COUNT, MEAN, SQUARES, combined
from spsainfer._adaptive.inference.pooled_mean import UNKNOWN, PooledMean, ShiftedMean
from spsainfer._adaptive.numerics.statistics import DRAWS, normal_draws
from spsainfer._base.validation import Array
from spsainfer._records import Inference

# Tuned: a modelled offset is right to within this share of itself, in standard deviation.
MODEL_ERROR = 0.25
# Tuned: a pool has so many pairs if there are as many, so that they give a variance.
LEAST_POOL = 6
# Tuned: differences tend to be symmetric. That counts as so many pairs beside their own skewness.
SYMMETRY = 20
NO_CHANGE = ShiftedMean(PooledMean(1.0, np.inf, 0.0, 0.0, 0.0, 3.0), np.zeros(1), np.zeros(1))


@attrs.frozen(eq=False)
class Changes:
    """A function from an output's name to its change, which pools each output's pairs once.

    Attributes:
        x: The point that `inference` describes.
        since: Pairs from before this many observations are left out, unless none are later.
    """

    pairs: Pairs
    inference: Inference
    x: Array
    since: float = 0
    _known: dict[str | None, ShiftedMean] = attrs.Factory(dict)

    def __call__(self, name: str | None) -> ShiftedMean:
        """None names the objective. Every change has the user's sign."""
        if name not in self._known:
            self._known[name] = self._change(name)
        return self._known[name]

    def _offsets(self, name: str | None, points: Array) -> Array:
        """Return draws of the mean at each point less that at x, or NaN where nothing says."""
        at_x = (points == self.x).all(1)
        modelled = None if at_x.all() else self.inference._offsets(name, points)
        offsets = np.where(at_x, 0.0, np.full((DRAWS, 1), np.nan) if modelled is None else modelled)
        return offsets + MODEL_ERROR * normal_draws(DRAWS, 1)[::-1] * offsets.mean(0)  # type: ignore[no-any-return]

    def _change(self, name: str | None) -> ShiftedMean:
        """Return the mean difference of the pairs that leave the least error: equation (35)."""
        key = name or OBJECTIVE
        cells = [each for each in reversed(self.pairs.at) if key in each.moments]
        if not (cells := [each for each in cells if each.time >= self.since] or cells[:1]):
            return UNKNOWN
        offsets = self._offsets(name, np.array([each.point for each in cells]))
        known = np.flatnonzero(np.isfinite(offsets).all(0))
        order = known[offsets[:, known].var(0).argsort(kind="stable")]
        offsets, moments = offsets[:, order], [cells[i].moments[key].copy() for i in order]
        for each, offset in zip(moments, offsets.mean(0), strict=True):
            each[MEAN] -= offset
        counts = np.array([each[COUNT] for each in moments])
        if counts.sum() < 2:
            return UNKNOWN
        totals, everything = counts.cumsum(), functools.reduce(combined, moments)
        errors = ((offsets - offsets.mean(0)) * counts).cumsum(1) / totals
        squared = everything[SQUARES] / (totals[-1] - 1) / totals + errors.var(0)
        k = int(np.where(totals < min(LEAST_POOL, totals[-1]), np.inf, squared).argmin())
        if counts[0] >= max(totals[-1] / 2, LEAST_POOL):  # the others are not worth a model's risk
            k = 0
        low, high = self.pairs.extremes[key]
        pooled = PooledMean.of(functools.reduce(combined, moments[: k + 1])[:, None], high - low)
        pooled = attrs.evolve(pooled, skewness=pooled.skewness * pooled.n / (pooled.n + SYMMETRY))
        return ShiftedMean(pooled, -errors[:, k], -errors[:, k])
