"""What a run leaves among the system attributes of Optuna's trials, to go on from elsewhere.

| Key | In | Holds |
| --- | --- | --- |
| owner, epoch | Every trial that the sampler served | Its process, and its run or `NO_EPOCH` |
| seed, round | A trial of a run | Its own |
| x, budget | The first of a round | The recommended point, and the run's budget |
| rng | The first of a run | The run's seed; its x holds only the starts that it was given |
| unused | A trial that asked for only some parameters | The values of the others |
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial

from spsainfer._integrations.optuna_space import varied

MARK = "spsainfer"
NO_EPOCH = -1
# A storage may keep only 2,000 characters of an attribute, so more values than this are left out.
MOST_MARKED = 40


def mark_of(trial: FrozenTrial) -> dict[str, Any]:
    return trial.system_attrs.get(MARK, {})  # type: ignore[no-any-return]


def epoch_of(trial: FrozenTrial) -> int | None:
    return mark_of(trial).get("epoch")


def short(**entries: dict[str, Any]) -> dict[str, Any]:
    """Those that fit into a mark."""
    return {key: values for key, values in entries.items() if len(values) <= MOST_MARKED}


def space_of(
    marked: Sequence[FrozenTrial], trials: Sequence[FrozenTrial]
) -> dict[str, BaseDistribution]:
    """Of the run that designed `marked`, in the order in which the study showed the parameters."""
    names = {
        name for trial in marked for name in (*trial.params, *mark_of(trial).get("unused", ()))
    }
    space = {k: v for trial in trials for k, v in varied(trial.distributions).items() if k in names}
    return space | {k: v for trial in marked for k, v in varied(trial.distributions).items()}
