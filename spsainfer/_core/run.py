"""Everything that a run is, and that `save` therefore stores."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from spsainfer._checks import Array, choice, count, real, show, vector
from spsainfer._core.batch import SEEDS, Batch
from spsainfer._core.engine import Engine
from spsainfer._core.ledger import Ledger
from spsainfer._core.parts import assemble
from spsainfer._core.told import Outcomes
from spsainfer._parameters import Space
from spsainfer._records import Context
from spsainfer._results import Recorder, Result, StopReason
from spsainfer.projections import Projection, Region

# An x0 this near the feasible set, relative to its size, is off by rounding only.
ROUNDED = 1e-9
# The precision is checked each time the observations have grown by a factor in this range.
CHECK_GROWTH = (1.02, 1.6)
SNAPSHOTS = 1000


@attrs.define(eq=False, on_setattr=attrs.setters.NO_OP)
class Run:
    ledger: Ledger
    x0: Array
    space: Space | None
    recorder: Recorder | None
    precise: bool = False
    next_check: int = 0
    reviewed: int = 0  # the iteration that `review` saw last

    @property
    def precision(self) -> float | None:
        return self.ledger.engine.context.precision

    def aim_for(self, precision: float | None) -> None:
        checked = None if precision is None else real("precision", precision, 0)
        self.ledger.engine.context.precision = checked
        self.precise, self.next_check, self.reviewed = False, 0, 0

    def decode(self, x: Array) -> Array:
        return x if self.space is None else self.space.decode(x)

    def finished(self) -> bool:
        return not self.ledger.batches and (self.precise or not self.ledger.can_open())

    def stop_reason(self) -> StopReason:
        if not self.finished():
            return StopReason.RUNNING
        return StopReason.PRECISION if self.precise else StopReason.BUDGET

    def issue(self, n: int) -> list[int]:
        """The ids of up to n new trials."""
        ledger, first = self.ledger, self.ledger.next_id
        if ledger.asked is not None:
            raise RuntimeError("ask_trials() cannot follow ask(): tell(ys) its rows first")
        while (wanted := n - (ledger.next_id - first)) > 0:
            taken = ledger.take(wanted, may_open=not self.precise)
            if taken is None:
                break
            for row in taken[1]:
                ledger.trials[ledger.next_id] = taken[0].number, row
                ledger.next_id += 1
        return list(range(first, ledger.next_id))

    def find(self, trial: Any) -> tuple[Batch, int]:
        ledger = self.ledger
        if isinstance(trial, bool) or not isinstance(trial, numbers.Integral):
            raise TypeError(f"id must be a trial's whole-number id, got {show(trial)}")
        if trial not in ledger.trials:
            settled = 0 <= int(trial) < ledger.next_id
            fate = "was already told or cancelled" if settled else "was never asked"
            raise ValueError(f"the trial with id {trial} {fate}")
        number, row = ledger.trials[int(trial)]
        return ledger.batches[number], row

    def tell_trial(self, trial: int, outcomes: Outcomes) -> None:
        ledger = self.ledger
        batch, row = self.find(trial)
        del ledger.trials[trial]
        ledger.settle(batch, row, outcomes)
        if outcomes:
            ledger.newest_told = max(ledger.newest_told, int(trial))
        ledger.advance(batch)
        self.review()

    def tell_rows(self, outcomes: list[Outcomes]) -> None:
        """Settle the rows of `ask`."""
        ledger = self.ledger
        assert ledger.asked is not None
        (number, rows), ledger.asked = ledger.asked, None
        batch = ledger.batches[number]
        for row, told in zip(rows or range(len(outcomes)), outcomes, strict=True):
            ledger.settle(batch, row, told)
        ledger.advance(batch)
        self.review()

    def review(self) -> None:
        """After a step: keep a snapshot, and see whether the precision is reached."""
        engine, nfev = self.ledger.engine, self.ledger.tally.nfev
        if engine.context.k == self.reviewed:
            return
        self.reviewed = engine.context.k
        if self.recorder is not None and self.recorder.wants(self.reviewed):
            self.recorder.add(self.result(history=False), engine.value)
        if self.precision is not None and nfev >= self.next_check:
            result = self.result(history=False)
            ratio = result.half_width / self.precision
            self.precise = ratio <= 1 and result.reliable
            # It takes about ratio^2 times the observations, so no check is due before this.
            wait = min(max(ratio, CHECK_GROWTH[0]), CHECK_GROWTH[1])
            self.next_check = math.ceil(nfev * wait)

    def result(self, *, history: bool = True) -> Result:
        ledger = self.ledger
        engine = ledger.current()
        inference, findings = engine.conclude()
        result = Result(
            x=self.decode(engine.context.x.copy()),
            nfev=ledger.tally.nfev,
            nit=engine.context.k,
            failures=sum(ledger.tally.failures.values()),
            stop_reason=self.stop_reason(),
            inference=inference,
            findings=(*findings, *ledger.tally.findings(ledger.overdue)),
            space=self.space,
            maximize=engine.context.maximize,
        )
        if history and self.recorder is not None:
            return attrs.evolve(result, history=self.recorder.history(result, engine.value))
        return result


def region_of(projection: Projection, x0: Array, space: Space | None) -> Region:
    return projection.region(x0) if space is None else space.region()


def begin(
    x0: Any,
    bounds: Any,
    given: dict[str, Any],
    tuning: dict[str, Any],
    *,
    maximize: bool,
    budget: int | None,
    rng: Any,
    precision: float | None,
    crn: bool,
    on_failure: str,
    history: bool | int,
) -> Run:
    """A new run from `Optimizer`'s arguments."""
    choice("maximize", maximize, (False, True))
    choice("crn", crn, (False, True))
    choice("on_failure", on_failure, ("raise", "retry", "skip"))
    budget = None if budget is None else count("budget", budget)
    precision = None if precision is None else real("precision", precision, 0)
    snapshots = SNAPSHOTS * history if isinstance(history, bool) else count("history", history, 4)

    space = Space(x0) if isinstance(x0, Mapping) else None
    if space is not None:
        if bounds is not None or given["projection"] is not None:
            raise ValueError(
                "named parameters carry their own bounds: give no bounds or projection"
            )
        x0, bounds = space.start(), space.box()
    start = vector("x0", x0)
    parts = assemble(start, bounds, given, tuning)
    x = np.array(parts.projection.project(start.copy()), dtype=float)
    if np.abs(x - start).max() > ROUNDED * np.abs(start).max() or (
        bounds is not None and (x != start).any()
    ):
        raise ValueError(
            f"x0 = {show(start)} is outside the feasible set; the nearest point in it is {show(x)}"
        )
    region = region_of(parts.projection, x, space)
    if not region.freedom:
        raise ValueError(f"the bounds or projection fix every coordinate, at {show(x)}")

    generator = own_generator(rng)
    first_seed = int(generator.integers(SEEDS))
    context = Context(
        x.copy(),
        region,
        generator,
        remaining=budget,
        precision=precision,
        maximize=maximize,
        crn=crn,
    )
    ledger = Ledger(Engine.begin(parts, context), budget, on_failure, first_seed)
    if not ledger.can_open() and ledger.upcoming is not None:
        needed = len(ledger.upcoming.layout.rows)
        raise ValueError(f"budget={budget} is less than one iteration, which needs {needed}")
    return Run(ledger, x, space, Recorder(snapshots) if snapshots else None)


def own_generator(rng: Any) -> np.random.Generator:
    """A generator that nothing else draws from, even a simulator seeded with the same number."""
    try:
        entropy = np.random.default_rng(rng).integers(2**32, size=4)
    except (TypeError, ValueError):
        raise ValueError(
            f"rng must be None, a non-negative integer or a NumPy generator, got {show(rng)}"
        ) from None
    return np.random.Generator(np.random.PCG64(entropy))
