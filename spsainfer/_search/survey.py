"""A survey: stages of probes around a centre, each of which ends by choosing the next."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.block import Block
from spsainfer._models.changes import Change
from spsainfer._models.frame import WIDEST_SHARE
from spsainfer._models.grouping import block_with
from spsainfer._models.kept import KEPT, Kept
from spsainfer._records import Design, Diagnostic, Limit, Observations
from spsainfer._search import cliffs, spikes
from spsainfer._search.probes import MOST_ROWS, least_stage, rows_for
from spsainfer.projections import Region

# This share of a budget is left for repeats at the final x, so that its mean needs no model.
FINAL_SHARE = 0.12
# But at least this many, which show the shape of the noise, unless that is over a quarter.
LEAST_FINAL = 20
# A change no longer counts once the run is this many times as long as it was then. The start
# of a run, with the model still far off, can look like one.
FORGIVEN = 8

TRAVELLING = Diagnostic(
    "travelling",
    "x is still travelling: the last step was long and clearly downhill. Raise the "
    "budget, or start nearer the optimum. If x runs away, set bounds.",
)


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Survey(ABC):
    """What every kind remembers.

    Attributes:
        sign: -1 when maximising. The models see sign * y, so that lower is better.
        budget: As it was when the survey began; infinite without one.
        seed: With `stage`, it fixes the directions.
        ranges: Limit the probes along each coordinate.
        start: Where x stays unless the data lead elsewhere.
        first_level: The mean first observed there, and a generous standard error for it.
        target: The centre that the last stage proposed.
        stage: The open stage's number, which is also that of its block.
        since: The first stage that the model may use.
        corrected: The first stage after results were last corrected. They misled those before.
        begun, size: The open stage began after this many observations, and lasts for this many.
        felt: Whether the parameters have ever made a clear difference.
        pace: Scales the radius's growth; 0 just after the probes were narrowed.
        spikes: How many of the probes' values were far above and far below their neighbours.
        gap: How far above the optimum the mean at `target` is expected to be, if known.
        noise, probes: The standard deviation at the centre, and the probes behind the model.
        rise: How far the mean rises from the centre to the probes.
        multipliers, prices: Of the `limits`, as in `constrained.Choice`. None stand for zeros.
        restoring: The limits cannot be met nearby, so the search minimises only their excesses,
            with the multipliers as weights.
        coarse: The integers whose steps have proved too large for the model.
    """

    region: Region
    sign: int
    crn: bool
    tracking: int | None
    budget: float
    seed: int
    kept: Kept
    ranges: Array
    start: Array
    first_level: tuple[float, float] | None = None
    target: Array
    stage: int = 0
    since: int = 0
    corrected: int = 0
    begun: int = 0
    size: int = 0
    travelling: bool = True
    felt: bool = False
    pace: float = 1.0
    spikes: tuple[int, int] = (0, 0)
    change: Change | None = None
    gap: float | None = None
    noise: float = 0.0
    probes: float = 0.0
    rise: float = math.inf
    limits: tuple[Limit, ...] = ()
    multipliers: tuple[float, ...] = ()
    prices: tuple[float, ...] = ()
    restoring: bool = False
    coarse: tuple[int, ...] = ()
    # A stage's size as a share of the observations so far.
    growth: ClassVar[float]

    @abstractmethod
    def points(self, centre: Array, rng: np.random.Generator) -> Array:
        """The centre, then m probes, then their m mirror images, all feasible."""

    @abstractmethod
    def closed(self, x: Array, nfev: int) -> Self:
        """The survey for the next stage, when x stands here after nfev observations."""

    @property
    @abstractmethod
    def spread(self) -> Array:
        """Turns standard normals into moves like the probes': shape (p, d), or a diagonal (p,)."""

    def within_reach(self, x: Array) -> Array:
        """`target`, or a point on the way to it from which the model still describes x."""
        return x

    def common(self) -> dict[str, Any]:
        """The fields that every kind has."""
        return {field.name: getattr(self, field.name) for field in attrs.fields(Survey)}

    @property
    def observed(self) -> list[Block]:
        """The blocks that a model may use."""
        return [block for block in self.kept.blocks if block.number >= self.since]

    @cached_property
    def blocks(self) -> list[Block]:
        """The same, of what the search optimises: the objective with its limits priced in."""
        if not any(self.multipliers):
            return self.observed
        factors, constant = dict.fromkeys((limit.output for limit in self.limits), 0.0), 0.0
        for limit, multiplier in zip(self.limits, self.multipliers, strict=True):
            factors[limit.output] += (factor := self.sign * limit.side * multiplier)
            constant -= factor * limit.bound
        every = np.array([not self.restoring, *factors.values()], dtype=float)
        return [block.weighted_sum(every, constant) for block in self.observed]

    @property
    def radii(self) -> Array:
        """The probes' greatest move along each coordinate."""
        spread = self.spread.reshape(len(self.target), -1)
        radii: Array = np.linalg.norm(spread, axis=1) * math.sqrt(self.region.freedom)
        return radii

    @property
    def is_numb(self) -> bool:
        """Whether several stages have passed in which the parameters made no difference."""
        return not self.felt and self.stage > 4

    @property
    def received(self) -> int:
        """The open stage's rows so far."""
        block = self.kept.find(self.stage)
        return 0 if block is None else block.size

    @property
    def least_stage(self) -> int:
        return least_stage(self.region.freedom, self.crn)

    @property
    def least_round(self) -> int:
        """The fewest rows from which a stage can take a step."""
        return self.least_stage // 2 + 1

    def stage_size(self, wanted: float) -> int:
        size = round(wanted)
        size = size if self.tracking is None else min(size, self.tracking // KEPT)
        return max(size, self.least_stage)

    def final_rows(self, nfev: int, remaining: int) -> int:
        budget = nfev + remaining
        return round(max(FINAL_SHARE * budget, min(LEAST_FINAL, budget / 4))) * (not self.tracking)

    def round_size(self, nfev: int, remaining: int | None) -> int:
        """Rows for the next round: what the open stage lacks. One ends before the final rows."""
        size = min(max(self.begun + self.size - nfev, self.least_stage), MOST_ROWS)
        if remaining is None:
            return size
        if (before_final := remaining - self.final_rows(nfev, remaining)) >= self.least_round:
            remaining = before_final
        return remaining if remaining < size + self.least_stage else size  # leave no scrap

    def design(self, centre: Array, rows: int, probe_share: float) -> Design:
        points = self.points(centre, np.random.default_rng([self.seed, self.stage]))
        points = self.region.reined(points, centre)
        done = round(self.received * probe_share / 2)
        # Probes along orthogonal directions see unrelated parts of one seed's noise.
        sharing = self.crn * min(max(self.region.freedom // 3, 1), 6)
        return rows_for(points, rows, probe_share, done, sharing, self.stage)

    def repeats(self, centre: Array, rows: int) -> Design:
        order = np.zeros(rows, dtype=np.int64)
        return Design(centre[None], memo=self.stage, order=order, streams=np.arange(rows))

    def screened(self, block: Block) -> Block:
        return cliffs.screened(block, self.sign, cliffs.wild_outputs(block, self.limits))

    def gathering(self, design: Design, observations: Observations) -> Self:
        seen, extras = self.spikes, observations._extras
        alike = not self.crn and (extras is None or extras.weights is None)
        if design.memo is not None and design.order is not None and alike:
            values, seen = spikes.clipped(
                design.order[observations.rows], observations.values, seen
            )
            observations = attrs.evolve(observations, values=values)
        block = self.screened(
            block_with(self.kept, design, observations, self.crn, lambda: self.radii)
        )
        kept = self.kept.holding(block)
        # After a restart, rows that were still out may be of a stage that it has not heard of.
        stage = max(self.stage, kept.blocks[-1].number)
        return attrs.evolve(self, kept=kept, stage=stage, spikes=seen)

    def is_due(self, nfev: int, remaining: int | None) -> bool:
        full = nfev >= self.begun + self.size
        if remaining is not None:
            full |= remaining < self.final_rows(nfev, remaining) + self.least_round
        return (full and self.received >= self.least_round - 1) or (
            remaining == 0 and self.received > 0
        )

    def recent_noise(self) -> float:
        """The standard deviation at the latest centres, the newest counting most."""
        n, _, squares = np.array([block.moments[:3, 0] for block in self.blocks[-KEPT // 4 :]]).T
        weights = 2.0 ** (np.arange(len(n)) / 2)
        return math.sqrt(weights @ squares / max(weights @ np.maximum(n - 1, 0), 1))

    def change_at(self, stage: int, nfev: int, *, moved: bool) -> Change:
        later = sum(block.size for block in self.kept.blocks if block.number >= stage)
        return Change(moved, stage, max(nfev - later, 0))

    def moved_at(self, stage: int, nfev: int) -> Self:
        """Without the stages from before a move of the optimum."""
        change = self.change_at(stage, nfev, moved=True)
        return attrs.evolve(self, change=change, since=stage, first_level=None)

    def findings(self) -> Iterator[Diagnostic]:
        if late := self.kept.late:
            yield Diagnostic(
                "late_results",
                f"{late} results came so late that their stage was forgotten, and were not used. "
                "The result is biased if run time depends on the outcome.",
                serious=late**2 > self.kept.total / 4,
            )
        if astray := sum(block.astray for block in self.kept.blocks):
            yield Diagnostic(
                "astray",
                f"{astray} results were observed too far from the setting that was asked, and were "
                "not used. If some settings cannot be reached, narrow the bounds.",
                serious=astray > sum(block.size for block in self.kept.blocks) / 20,
            )
        change = self.change
        if change is not None and change.when * FORGIVEN >= max(self.begun, self.kept.total):
            what = "The optimum moved" if change.moved else "The level of the observations shifted"
            advice = " If the system keeps changing, set tracking=." * (self.tracking is None)
            yield Diagnostic(
                "moved" if change.moved else "drift",
                f"{what} at about observation {change.when:,}. Only later observations are "
                f"used.{advice}",
                serious=self.tracking is None,
            )


def widest(region: Region, x: Array, ranges: Array) -> Array:
    """`ranges`, narrowed so that probes of their greatest share seldom pass the run's `reach`."""
    if region.reach is None:
        return ranges
    # A direction's largest entry is about this many times their root mean square.
    peak = min(math.sqrt(region.freedom), 1.7)
    narrowed: Array = np.minimum(ranges, region.reachable(x).min(0) / (WIDEST_SHARE * peak))
    return narrowed
