"""Applies a file of results, whole or not at all."""

from __future__ import annotations

import math
import re
from collections import Counter

from spsainfer._base.validation import show
from spsainfer._core.outcomes import Failure
from spsainfer._study.sheets import Row, readings
from spsainfer._study.store import Logged
from spsainfer._study.study import Study
from spsainfer._study.text import StudyError

# A spreadsheet may round what it echoes, and a laboratory what it sets: allow this share, or
# half the last digit shown.
ROUNDING = 1e-3


def tell(study: Study, rows: list[Row]) -> Counter[str]:
    """How many rows were told, failed, cancelled, empty, or repeats of what is known."""
    counts: Counter[str] = Counter()
    with study.transaction():
        for row in sorted(rows, key=lambda row: row.id):
            logged = study.store.find(row.id)
            if logged is None:
                raise StudyError(f"{row.where}: there is no trial with id {row.id}")
            _check_echo(row, logged)
            if row.outcome is None:
                counts["still empty"] += 1
            elif logged.status != "pending":
                _check_repeat(row, logged)
                counts["already known"] += 1
            elif row.outcome != "failed":
                study.settle(row.id, row.outcome)
                counts["cancelled" if row.outcome == "cancelled" else "told"] += 1
            elif study.description.options["on_failure"] == "raise":
                raise StudyError(
                    f"{row.where}: trial {row.id} failed. To record failures, set "
                    f'on_failure = "retry" or "skip" in {study.description.path}.'
                )
            else:
                study.settle(row.id, Failure("reported"))
                counts["failed"] += 1
    return counts


def _check_echo(row: Row, logged: Logged) -> None:
    """Catches a file from another study, and columns that were sorted apart."""
    for name, text in row.echoed.items():
        asked, shown = logged.params[name], readings(text).values()
        decimals = re.search(r"[.,](\d*)", text)
        exponent = re.search(r"[eE]([-+]?\d{1,2})$", text)
        digit = 10.0 ** (int(exponent[1] if exponent else 0) - len(decimals[1] if decimals else ""))
        slack = max(ROUNDING * abs(asked), 0.51 * digit)
        if shown and all(abs(value - asked) > slack for value in shown):
            raise StudyError(
                f"{row.where}: {name} is {show(text)}, but trial {row.id} asked for {asked:g}. "
                "Is the file from another study, or were its columns sorted apart?"
            )


def _check_repeat(row: Row, logged: Logged) -> None:
    if isinstance(row.outcome, float):
        same = logged.y is not None and math.isclose(row.outcome, logged.y, rel_tol=1e-9)
    else:
        same = row.outcome == logged.status
    if not same:
        known = logged.status if logged.y is None else f"told as {logged.y!r}"
        raise StudyError(f"{row.where}: trial {row.id} is {row.outcome!r} here, but was {known}")
