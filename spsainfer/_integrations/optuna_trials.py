"""Converts between Optuna's trials and a run: the values to suggest, and the results to tell."""

from __future__ import annotations

import itertools
from typing import Any

from optuna.trial import FrozenTrial, TrialState

from spsainfer._base.validation import Array
from spsainfer._core.outcomes import Failure, Outcomes, outcomes_of
from spsainfer._core.run import Run
from spsainfer._records import Diagnostic, Task

CUT_SHORT = "pruned after a report"
PRUNED = Diagnostic(
    "pruned",
    "Trials were pruned because of the values that they reported, so nothing is known of the poor "
    "results or of settings that improve late. Let every trial finish, with "
    "optuna.pruners.NopPruner().",
)


def all_values(run: Run) -> dict[str, Any]:
    """Return x by name, with a value for each inactive parameter too."""
    assert run.view.space is not None
    return run.view.space.named_all(run.x)


def active_values(run: Run, x: Array) -> dict[str, Any]:
    """Return a point's active parameters by name. None may be a choice, so it cannot mark them."""
    assert run.view.space is not None
    values, active = run.view.space.named_all(x), run.view.space.active(x)
    return dict(itertools.compress(values.items(), active))


def result_of_trial(trial: FrozenTrial, task: Task) -> Any:
    """Return a complete trial's value, or with limits a mapping of all its outputs."""
    if not task.ranges:
        return trial.values[0]
    known = trial.user_attrs | trial.constraints
    return {task.objective: trial.values[0]} | {name: known.get(name) for name in task.ranges}


def outcomes_of_trial(trial: FrozenTrial, task: Task) -> Outcomes:
    """Return a trial's outcomes. A pruned one has failed, as it was cut off for being poor."""
    if trial.state != TrialState.COMPLETE or trial.values is None:
        pruned = CUT_SHORT if trial.intermediate_values else "pruned"
        return [Failure(pruned if trial.state == TrialState.PRUNED else "reported")]
    return outcomes_of(f"trial {trial.number}", result_of_trial(trial, task), True, task)
