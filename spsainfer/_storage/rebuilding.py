"""Starts a run again from a log of its trials, when nothing else of it is left."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._core.batch import Batch
from spsainfer._core.diagnosis.path import Path
from spsainfer._core.notes import sample_of
from spsainfer._core.outcomes import Failure
from spsainfer._core.run import Run
from spsainfer._models.grouping import LEAST_BLOCK, kept_of
from spsainfer._race.starting import sorted_into_lanes
from spsainfer._records import Design

# New seeds begin this far beyond the number of trials, clear of any batch that was open.
SEED_MARGIN = 2**24


@attrs.frozen(eq=False)
class Record:
    """A trial. `x` is in the parts' coordinates; `outcome` is None unless it was observed."""

    id: int
    x: Array
    seed: int
    round: int
    outcome: float | Failure | None
    pending: bool
    cancelled: bool


def rebuild(run: Run, log: Sequence[Record], x: Array | None, steps: int | None) -> None:
    """Bring a new run to where the log ends, at the recommended point x after so many steps.

    Without x, the run goes on from the middle of its latest trials.
    """
    ledger = run.ledger
    iteration, tally, context = ledger.iteration, ledger.tally, ledger.iteration.context
    if not log:
        return
    observed = [record for record in log if isinstance(record.outcome, float)]
    points = np.reshape([record.x for record in observed], (-1, len(context.x)))
    outcomes: list[Any] = [record.outcome for record in observed]
    sample, seeds = sample_of(points, outcomes, run.task), np.array([r.seed for r in observed])
    kept = kept_of(sample, seeds, context.crn)
    for record in log:
        tally.count([] if record.outcome is None else [record.outcome])
        tally.cancelled += record.cancelled
        if record.outcome is not None:
            run.newest_told = record.id
    tally.compare_repeats(
        np.unique(points, axis=0, return_inverse=True)[1].ravel(), sample.values, sample.extras
    )

    if x is None and kept.blocks:
        x = np.median(points[-max(2 * LEAST_BLOCK, kept.blocks[-1].size) :], 0)
    if steps is None:
        planned = ledger.upcoming if ledger.can_open() else None
        steps = len(kept.blocks) if planned is None else tally.nfev // len(planned.sequence)
    context.x = context.x if x is None else iteration.parts.projection.project(x)
    context.k, context.nfev, context.clearance = steps, tally.nfev, 0.0
    iteration.path = Path.at(context.x)
    iteration.start(sorted_into_lanes(sample, seeds, context))

    pending = [record for record in log if record.pending]
    run.next_id, run.reviewed = log[-1].id + 1, steps
    ledger.next_seed += len(log) + SEED_MARGIN
    ledger.rounds, ledger.upcoming = 1 + max(record.round for record in log), None
    context.designed = ledger.promised = tally.nfev + len(pending)
    if pending:
        _adopt(run, pending)


def _adopt(run: Run, pending: list[Record]) -> None:
    """Make one batch of trials that are still out."""
    ledger, seeds = run.ledger, np.array([record.seed for record in pending])
    streams = np.unique(seeds, return_inverse=True)[1]
    design = Design(np.array([record.x for record in pending]), streams=streams)
    batch = Batch.of(ledger.opened, design, None, ledger.next_seed, ledger.iteration.context.crn)
    batch.given_seeds, batch.issued = seeds, len(pending)
    batch.progress.rounds = [record.round for record in pending]
    ledger.batches[batch.number] = batch
    ledger.opened += 1
    ledger.next_seed += len(pending)
    run.trials = {record.id: (batch, row) for row, record in enumerate(pending)}
