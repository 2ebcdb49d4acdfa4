"""The survey of a setting that has nothing left to tune, as in a race of choices alone."""

from __future__ import annotations

from typing import ClassVar, Self

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._records import Design
from spsainfer._search.survey import Survey


@attrs.frozen(eq=False, kw_only=True)
class Fixed(Survey):
    growth: ClassVar[float] = 0.3

    @property
    def spread(self) -> Array:
        return np.zeros((len(self.target), 0))

    @property
    def least_stage(self) -> int:
        return 4

    def points(self, centre: Array, rng: np.random.Generator) -> Array:
        return centre[None]

    def design(self, centre: Array, rows: int, probe_share: float) -> Design:
        return self.repeats(centre, rows)

    def closed(self, x: Array, nfev: int) -> Self:
        size = self.stage_size(self.growth * nfev)
        return attrs.evolve(
            self, stage=self.stage + 1, begun=nfev, size=size, noise=self.recent_noise()
        )
