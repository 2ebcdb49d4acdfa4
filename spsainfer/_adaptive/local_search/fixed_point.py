"""The search that has nothing left to tune, as when all parameters are choices."""

from __future__ import annotations

from typing import ClassVar, Self

import attrs
import numpy as np

from spsainfer._adaptive.data.problem import Lagrangian
from spsainfer._adaptive.local_search.base import LocalSearch
from spsainfer._adaptive.surrogates.constant import NoModel
from spsainfer._base.validation import Array
from spsainfer._records import Design


@attrs.frozen(eq=False, kw_only=True)
class FixedPoint(LocalSearch):
    """It only replicates its one point."""

    growth: ClassVar[float] = 0.3  # tuned

    @property
    def probe_scale(self) -> Array:
        return np.zeros((len(self.target), 0))

    @property
    def least_size(self) -> int:
        return 4

    def needs_fallback(self) -> bool:
        return False

    def points(self, centre: Array, rng: np.random.Generator) -> Array:
        return centre[None]

    def design(self, centre: Array, rows: int, probe_share: float) -> Design:
        return self.replicates(centre, rows)

    def stepped(self, x: Array, nfev: int) -> Self:
        return self.begin(self.target, nfev, self.growth * nfev, noise_sd=self.recent_noise_sd())

    def surrogate(self, x: Array, lagrangian: Lagrangian) -> NoModel:
        blocks = self.data.usable
        return NoModel(self.problem, x, blocks, lagrangian, self.radii, at_x=blocks)
