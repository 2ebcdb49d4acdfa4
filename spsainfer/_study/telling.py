"""Applies a sheet of results or of earlier data, whole or not at all."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from spsainfer import Categorical
from spsainfer._base.validation import show
from spsainfer._core.features import honours
from spsainfer._core.outcomes import Failure
from spsainfer._records.declarations import Feature
from spsainfer._study.cells import Number
from spsainfer._study.results import level_of, mean_of, replicates_of
from spsainfer._study.sheets import Row, Sheet
from spsainfer._study.store import UNCHARGED, Logged
from spsainfer._study.study import Study
from spsainfer._study.text import StudyError
from spsainfer._study.used import check_order, choice_in, used_in

# A result is pointed out if it lies this many times the others' spread from their median.
FAR = 4.0
COMPARED = 200  # the latest results that are among those others
MOST_NAMED = 5


def tell(study: Study, sheet: Sheet, correct: bool) -> Counter[str]:
    """How many rows were told, failed, cancelled, corrected, empty, or repeats of what is known."""
    counts, rows = Counter[str](), sorted(sheet.rows(), key=lambda row: row.id or 0)
    space, moved, new = study.description.options["x0"], [], []
    corrections: dict[int, tuple[int, Any, Any]] = {}
    with study.transaction() as run:
        honoured, earlier = (
            honours(run.ledger.iteration.parts, Feature.USED),
            study.store.latest_levels(COMPARED),
        )
        seen = set()
        for row in rows:
            if row.id is None or (logged := study.store.find(row.id)) is None:
                raise StudyError(f"{row.where}: there is no trial with id {row.id}")
            used = (
                used_in(row, logged, space, honoured)
                if isinstance(row.outcome, float | list)
                else {}
            )
            failed = row.outcome == "failed"
            if row.outcome is None:
                counts["still empty"] += 1
                continue
            if logged.status != "pending" and _is_known(row, logged, correct, used):
                counts["already known"] += 1
                continue
            if failed and run.strict:
                raise StudyError(
                    f"{row.where}: trial {row.id} failed. To record failures, set "
                    f'on_failure = "retry" or "skip" in {study.description.path}.'
                )
            outcome = Failure("reported") if failed else row.outcome
            if logged.status == "pending":
                study.settle(row.id, outcome, used)
                counts[row.outcome if isinstance(row.outcome, str) else "told"] += 1
            elif correct and _is_correctable(logged) and row.id not in seen:
                corrections[row.id] = row.id, None if outcome == "cancelled" else outcome, used
                counts["withdrawn" if outcome == "cancelled" else "corrected"] += 1
            else:
                raise _conflict(row, logged, row.id in seen)
            seen.add(row.id)
            if not isinstance(row.outcome, str):
                new.append((row.where, level_of(row.outcome)))
                moved += [(row, logged, used)] * bool(used)
        check_order(moved)
        if corrections:
            study.correct(list(corrections.values()))
    if moved:
        _, logged, used = moved[0]
        name, value = next(iter(used.items()))
        sheet.notes.append(
            f"Took the settings that were really used in {len(moved)} of the trials, such as "
            f"{name} = {value:g} for {logged.params[name]:g} in trial {logged.id}."
        )
    remedy = "If it is mistyped, put it right and run `spsainfer tell --correct`."
    sheet.notes += (f"{said} {remedy}" for said in _outlying(new, earlier))
    return counts


def _is_correctable(logged: Logged) -> bool:
    return logged.status in ("ok", "failed", "withdrawn") and logged.failure != UNCHARGED


def _is_known(row: Row, logged: Logged, correct: bool, used: dict[str, float]) -> bool:
    if isinstance(row.outcome, str) or row.outcome is None or logged.result is None:
        return row.outcome == logged.status.replace("withdrawn", "cancelled")
    if correct and row.settings and used != (logged.used or {}):
        return False
    # A spreadsheet may have rounded it. Coarse rounding is not told from another value.
    share = 1e-7 + 0.51 * row.digit * (row.digit < (1e-5 if correct else 1e-2))
    old, new = (
        [mean_of(value) for each in replicates_of(result, "") for value in each.values()]
        for result in (logged.result, row.outcome)
    )
    return len(old) == len(new) and np.allclose(old, new, share, 0, equal_nan=True)


def _conflict(row: Row, logged: Logged, twice: bool) -> StudyError:
    known = logged.status if logged.result is None else f"told as {show(logged.result)}"
    remedy = " To replace that, pass --correct." * _is_correctable(logged)
    remedy = (
        " The file has it twice; replicates go side by side, in columns such as y and y2."
        if twice
        else remedy
    )
    return StudyError(
        f"{row.where}: trial {row.id} is {show(row.outcome)} here, but was {known}.{remedy}"
    )


def _outlying(new: Sequence[tuple[str, float]], earlier: Sequence[float]) -> Iterator[str]:
    ys = np.sort([*earlier, *(y for _, y in new)])
    if len(ys) < 4:
        return
    cut = max(len(ys) // 10, 1)
    low, middle, high = ys[cut], np.median(ys), ys[-1 - cut]
    # With few results, the spread of those in the middle is often small by chance.
    reach = FAR * (high - low) * (1 + 20 / (len(ys) - 2) ** 2)
    far = [(where, y) for where, y in new if reach and abs(y - middle) > reach]
    for where, y in sorted(far, key=lambda each: -abs(each[1] - middle))[:MOST_NAMED]:
        yield f"{where}: {y:g} is far from the other results, which are about {low:g} to {high:g}."


def add(study: Study, sheet: Sheet, source: str) -> Counter[str]:
    """Rows that an earlier `add` has given are known, and are not taken twice."""
    counts, rows = Counter[str](), sheet.rows()
    space, taken = study.description.options["x0"], []
    numbers = {
        name: iter(sheet.settings(name))
        for name, p in space.items()
        if not isinstance(p, Categorical)
    }
    with study.transaction():
        known = Counter(json.dumps(row[:2]) for row in study.store.earlier())
        for row in rows:
            read = {name: next(column) for name, column in numbers.items()}
            if row.outcome is None or isinstance(row.outcome, str):
                counts["without a result"] += 1
                continue
            params = {name: _setting(row, name, p, read.get(name)) for name, p in space.items()}
            if known[text := json.dumps([params, row.outcome])]:
                known[text] -= 1
                counts["already known"] += 1
            else:
                taken.append((row.where, params, row.outcome))
        if taken:
            try:
                study.add([(params, result) for _, params, result in taken], source)
            except (TypeError, ValueError) as error:
                raise StudyError(f"{sheet.table.place}: {error}") from None
            counts["added"] = len(taken)
    sheet.notes += _outlying([(where, level_of(result)) for where, _, result in taken], [])
    return counts


def _setting(row: Row, name: str, parameter: Any, number: Any) -> Any:
    if isinstance(parameter, Categorical) and name in row.settings:
        return choice_in(row.settings[name], name, parameter, row.where)
    if not isinstance(number, Number) or (parameter.log and number.value <= 0):
        wanted = "above 0, for its log scale" if isinstance(number, Number) else "given"
        raise StudyError(
            f"{row.where}: {name} must be {wanted}, but is {show(row.settings.get(name, ''))}"
        )
    return number.value
