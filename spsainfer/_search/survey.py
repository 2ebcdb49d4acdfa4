"""A survey: stages of probes around a centre, each of which ends by choosing the next."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, Self

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.grouping import with_results
from spsainfer._models.kept import KEPT, Kept
from spsainfer._records import Design, Diagnostic, Observations
from spsainfer._search.probes import MOST_ROWS, least_stage, rows_for
from spsainfer.projections import Region

TRAVELLING = Diagnostic(
    "travelling",
    "x is still travelling: the last step was long and clearly downhill. Raise the "
    "budget, or start nearer the optimum. If x runs away, set bounds.",
)


@attrs.frozen(eq=False, kw_only=True)
class Survey(ABC):
    """What every kind remembers.

    Attributes:
        sign: -1 when maximising. The models see sign * y, so that lower is better.
        seed: With `stage`, it fixes the directions.
        target: The centre that the last stage proposed.
        stage: The open stage's number, which is also that of its block.
        begun, size: It began after this many observations, and lasts for this many more.
        gap: How far above the optimum the mean at `target` is expected to be, if known.
    """

    region: Region
    sign: int
    crn: bool
    tracking: int | None
    seed: int
    kept: Kept
    target: Array
    stage: int = 0
    begun: int = 0
    size: int
    travelling: bool = True
    gap: float | None = None

    blocks_kept: ClassVar[int] = KEPT
    modelled: ClassVar[bool]  # whether it measures the curvature, and so can bound the gap

    @abstractmethod
    def points(self, centre: Array, rng: np.random.Generator) -> Array:
        """The centre, then m probes, then their m mirror images, all feasible."""

    @abstractmethod
    def closed(self, x: Array, nfev: int) -> Self:
        """The survey for the next stage, when x stands here after nfev observations."""

    @abstractmethod
    def within_reach(self, x: Array) -> Array:
        """`target`, or a point on the way to it from which the model still describes x."""

    @property
    def received(self) -> int:
        """The open stage's rows so far."""
        block = self.kept.find(self.stage)
        return 0 if block is None else block.size

    @property
    def least_stage(self) -> int:
        return least_stage(self.region.freedom, self.crn)

    def round_size(self, nfev: int, remaining: int | None) -> int:
        """Rows for the next round: what the open stage still lacks."""
        size = min(max(self.begun + self.size - nfev, self.least_stage), MOST_ROWS)
        # Leave no scrap too small for a stage.
        return remaining if remaining is not None and remaining < size + self.least_stage else size

    def design(self, centre: Array, rows: int, probe_share: float) -> Design:
        points = self.points(centre, np.random.default_rng([self.seed, self.stage]))
        done = round(self.received * probe_share / 2)
        return rows_for(points, rows, probe_share, done, self.crn, self.stage)

    def gathering(self, design: Design, observations: Observations) -> Self:
        kept = with_results(self.kept, design, observations, self.crn, self.blocks_kept)
        # After a restart, rows that were still out may be of a stage that it has not heard of.
        return attrs.evolve(self, kept=kept, stage=max(self.stage, kept.blocks[-1].number))

    def is_due(self, nfev: int, remaining: int | None) -> bool:
        full = nfev >= self.begun + self.size and 2 * self.received >= self.least_stage
        return full or (remaining == 0 and self.received > 0)

    def findings(self) -> Iterator[Diagnostic]:
        if self.travelling:
            yield TRAVELLING
        if late := self.kept.late:
            yield Diagnostic(
                "late_results",
                f"{late} results came so late that their stage was forgotten, and were not used. "
                "The result is biased if run time depends on the outcome.",
                serious=late**2 > self.kept.total / 4,
            )
