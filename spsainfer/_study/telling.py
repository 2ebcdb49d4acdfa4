"""Applies a sheet of results or of earlier data, whole or not at all."""

from __future__ import annotations

import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spsainfer._base.validation import show
from spsainfer._core.features import honours
from spsainfer._core.outcomes import Failure, outcomes_of
from spsainfer._records import Task
from spsainfer._records.declarations import Feature
from spsainfer._space.parameters import Listed
from spsainfer._space.view import View
from spsainfer._study.cells import Number
from spsainfer._study.results import Stored, as_told, mean_of, replicates_of
from spsainfer._study.sheets import Row, Sheet
from spsainfer._study.store import UNCHARGED, Earlier, Logged
from spsainfer._study.study import Study
from spsainfer._study.text import StudyError
from spsainfer._study.used import OtherChoice, check_order, choice_in, used_in
from spsainfer.oracles._command import side_by_side

# A result is pointed out if it lies this many times the others' spread from their median.
FAR = 4.0
COMPARED = 200  # the latest results that are among those others
MOST_NAMED = 5


def tell(study: Study, sheet: Sheet, correct: bool) -> Counter[str]:
    """How many rows were told, failed, cancelled, corrected, empty, or repeats of what is known."""
    counts, rows = Counter[str](), sorted(sheet.rows(), key=lambda row: row.id or 0)
    space, moved, new = study.description.options["x0"], [], []
    space = side_by_side(space, space if study.description.settings.get("differences") else None)
    corrections: dict[int, tuple[int, Any, Any]] = {}
    with study.transaction() as run:
        honoured, earlier = (
            honours(run.ledger.iteration.parts, Feature.USED) and not run.task.differences,
            study.store.latest_results(COMPARED),
        )
        seen = set()
        _check_units(study, sheet, correct)
        for row in rows:
            if row.id is None or (logged := study.store.find(row.id)) is None:
                raise StudyError(f"{row.where}: there is no trial with id {row.id}")
            used = (
                used_in(row, logged, space, honoured)
                if isinstance(row.outcome, float | list)
                else {}
            )
            failed, void = row.outcome == "failed", row.outcome in ("cancelled", "withdrawn")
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
            _check_range(row, run.task)
            outcome = Failure("reported") if failed else "cancelled" if void else row.outcome
            if logged.status == "pending":
                study.settle(row.id, outcome, used)
                counts["failed" if failed else "cancelled" if void else "told"] += 1
            elif correct and _is_correctable(logged) and row.id not in seen:
                corrections[row.id] = row.id, None if void else outcome, used
                counts["withdrawn" if void else "corrected"] += 1
            else:
                raise _conflict(row, logged, used, row.id in seen)
            seen.add(row.id)
            if not isinstance(row.outcome, str):
                new.append((row.where, row.outcome))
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
    sheet.notes += (
        f"{said} {remedy}" for said in _outlying(new, earlier, study.description.outputs[0])
    )
    return counts


def _is_correctable(logged: Logged) -> bool:
    return logged.status in ("ok", "failed", "withdrawn") and logged.failure != UNCHARGED


def _is_known(row: Row, logged: Logged, correct: bool, used: dict[str, float]) -> bool:
    if not isinstance(row.outcome, float | list) or logged.result is None:
        return row.outcome == logged.status or {str(row.outcome), logged.status} == {
            "cancelled",
            "withdrawn",
        }
    if (
        row.settings
        and used != {k: z for k, z in (logged.used or {}).items() if k in row.settings}
        and (correct or used)
    ):
        return False
    old, new = _numbers(logged.result), _numbers(row.outcome)

    def agree(before: float | None, now: float | None) -> bool:
        if before is None or now is None:
            return before == now or (now is None and not correct)
        # A spreadsheet may have rounded it. Coarse rounding is not told from another value.
        digit = row.digits.get(now, 0.0)
        fine = digit < abs(now) * (1e-5 if correct else 1e-2)
        return abs(before - now) <= 1e-7 * abs(now) + 0.51 * digit * fine

    return len(old) == len(new) and all(map(agree, old, new))


def _numbers(result: Stored) -> list[float | None]:
    """The mean, error and count of each output in each replicate."""
    values = (value for each in replicates_of(result, "") for value in each.values())
    return [
        z for value in values for z in (value if isinstance(value, list) else [value, None, None])
    ]


def _value_in_words(value: Any) -> str:
    parts = zip(("sem", "n"), value[1:] if isinstance(value, list) else (), strict=False)
    return repr(mean_of(value)) + "".join(f" ({part} {z:g})" for part, z in parts if z is not None)


def _in_words(outcome: Any, used: Any = None) -> str:
    if not isinstance(outcome, list):
        said = str(outcome)
    else:
        named = len(outcome[0]) > 1
        said = "; ".join(
            ", ".join(f"{k} " * named + _value_in_words(z) for k, z in each.items())
            for each in outcome
        )
    return said + "".join(f" at {name} = {value:g}" for name, value in (used or {}).items())


def _conflict(row: Row, logged: Logged, used: Any, twice: bool) -> StudyError:
    known = (
        logged.status
        if logged.result is None
        else f"told as {_in_words(logged.result, logged.used)}"
    )
    remedy = (
        "To replace that, pass --correct"
        if _is_correctable(logged)
        else "Give the row to `spsainfer add`"
    )
    if twice:
        remedy = "The file has it twice; replicates go side by side, in columns such as y and y2"
    return StudyError(
        f"{row.where}: trial {row.id} is {_in_words(row.outcome, used)} here, but was {known}. "
        f"{remedy}."
    )


def _check_units(study: Study, sheet: Sheet, correct: bool) -> None:
    before, now = study.store.units(), {name: unit for name, unit in sheet.units.items() if unit}
    for name in (
        name for name, unit in now.items() if before.get(name, unit) != unit and not correct
    ):
        raise StudyError(
            f"{sheet.table.place}: {name} is in {now[name]}, but earlier results were in "
            f"{before[name]}"
        )
    if before | now != before:
        study.note_units(before | now)


def _outlying(
    new: Sequence[tuple[str, Stored]], earlier: Sequence[Stored], objective: str
) -> Iterator[str]:
    def values(result: Stored, name: str) -> list[float]:
        return [
            mean_of(z[name]) for z in replicates_of(result, objective) if z.get(name) is not None
        ]

    for name in replicates_of(new[0][1], objective)[0] if new else ():
        before = [y for result in earlier for y in values(result, name)]
        now = [(where, y) for where, result in new for y in values(result, name)]
        ys, label = [y for _, y in now], f"{name} " * (name != "y")
        # A whole file in another unit has no outlier of its own.
        if len(ys) > 1 and len(before) > 1 and np.ptp(before) and _far(ys, before, 3 * FAR).all():
            usual = f"{label}about {np.median(before):g}"
            yield f"All results here are far from the earlier ones, {usual}. Is the unit the same?"
        elif len(others := before + ys) > 3:
            far = [pair for pair, out in zip(now, _far(ys, others, FAR), strict=True) if out]
            low, high = _bulk(others)
            for where, y in far[:MOST_NAMED]:
                usual = f"which are about {low:g} to {high:g}"
                yield f"{where}: {label}{y:g} is far from the other results, {usual}."


def _bulk(ys: Sequence[float]) -> tuple[float, float]:
    cut, ordered = max(len(ys) // 10, len(ys) > 3), sorted(ys)
    return ordered[cut], ordered[-1 - cut]


def _far(ys: Sequence[float], others: Sequence[float], spreads: float) -> Any:
    low, high = _bulk(others)
    # With few results, the spread of those in the middle is often small by chance.
    reach = spreads * (high - low) * (1 + 20 / max(len(others) - 2, 1) ** 2)
    return (np.abs(np.subtract(ys, np.median(others))) > reach) & (reach > 0)


def _check_range(row: Row, task: Task) -> None:
    """Refuse a result outside its `output_range`, or two for one pair, and name the row."""
    if (task.possible or task.differences) and isinstance(row.outcome, float | list):
        try:
            outcomes_of("the result", as_told(row.outcome), True, task)
        except ValueError as error:
            raise StudyError(f"{row.where}: {error}") from None


def add(study: Study, sheet: Sheet, path: Path, correct: bool) -> Counter[str]:
    """`correct` withdraws the rows that this file gave before, and has lost since."""
    if (piped := str(path) == "-") and correct:
        raise StudyError("add --correct needs the file that was added, not standard input")
    home = study.description.path.resolve().parent
    source = "standard input" if piped else Path(os.path.relpath(path.resolve(), home)).as_posix()
    counts, rows = Counter[str](), sheet.rows()
    space, taken = study.description.options["x0"], []
    numbers = {
        name: iter(sheet.settings(name)) for name, p in space.items() if not isinstance(p, Listed)
    }
    with study.transaction() as run:
        known: dict[str, list[Earlier]] = {}
        for each in study.store.earlier():
            known.setdefault(json.dumps([each.params, each.result]), []).extend(
                [each] * (not each.replaced)
            )
        for row in rows:
            read = {name: next(column) for name, column in numbers.items()}
            if row.outcome is None or isinstance(row.outcome, str):
                counts["without a result"] += 1
                continue
            _check_range(row, run.task)
            try:
                params = _settings(row, run.view, read)
            except OtherChoice as error:
                counts["with another choice"] += 1
                sheet.notes += [f"{error}. Such rows were left out."] * (
                    counts["with another choice"] == 1
                )
                continue
            if twins := known.get(json.dumps([params, row.outcome])):
                twins.pop()
                counts["already known"] += 1
            else:
                taken.append((row.where, params, row.outcome))
        lost = [each.number for twins in known.values() for each in twins if each.source == source]
        if lost and correct:
            study.withdraw_earlier(lost)
            counts["withdrawn"] = len(lost)
        elif lost and not piped:
            sheet.notes.append(
                f"{len(lost)} rows that {source} gave before are no longer in it. To withdraw "
                "them, pass --correct."
            )
        if taken:
            try:
                study.add([(params, result) for _, params, result in taken], source)
            except (TypeError, ValueError) as error:
                raise StudyError(f"{sheet.table.place}: {error}") from None
            counts["added"] = len(taken)
    for name in numbers:
        low, high = (
            z if z is not None else end
            for z, end in ((space[name].low, -np.inf), (space[name].high, np.inf))
        )
        given = (params[name] for _, params, _ in taken if params[name] is not None)
        if outside := sum(not low <= value <= high for value in given):
            sheet.notes.append(
                f"{name} is outside its bounds in {outside} of the rows. They still guide the "
                "search."
            )
    remedy = "If it is mistyped, put it right and run `spsainfer add --correct`."
    far = _outlying(
        [(where, result) for where, _, result in taken], [], study.description.outputs[0]
    )
    sheet.notes += (f"{said} {remedy}" for said in far)
    return counts


def _settings(row: Row, view: View, numbers: dict[str, Any]) -> dict[str, Any]:
    """Return a row's parameters, with None for the inactive ones whatever their cells hold."""
    assert view.space is not None
    parameters, indices = view.space.parameters, np.full(len(view.names), np.nan)
    for i in view.space.rules.levels if view.space.rules else ():  # parents come first
        name = view.names[i]
        if isinstance(listed := parameters[name], Listed) and view.space.active(indices)[i]:
            indices[i] = listed.choices.index(_setting(row, name, listed, None))
    return {
        name: _setting(row, name, parameters[name], numbers.get(name)) if active else None
        for name, active in zip(view.names, view.space.active(indices), strict=True)
    }


def _setting(row: Row, name: str, parameter: Any, number: Any) -> Any:
    if isinstance(parameter, Listed) and name in row.settings:
        return choice_in(row.settings[name], name, parameter, row.where)
    if not isinstance(number, Number) or (parameter.log and number.value <= 0):
        wanted = "above 0, for its log scale" if isinstance(number, Number) else "given"
        raise StudyError(
            f"{row.where}: {name} must be {wanted}, but is {show(row.settings.get(name, ''))}"
        )
    return number.value
