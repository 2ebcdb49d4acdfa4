"""Rows of results from a table: what each says, or which cell is at fault."""

from __future__ import annotations

import math
import re
import statistics
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import attrs

from spsainfer._base.validation import show
from spsainfer._study.cells import INACTIVE, Cell, Number, decimal_mark, key, readings, remoteness
from spsainfer._study.columns import Columns
from spsainfer._study.description import Description
from spsainfer._study.results import Stored, stored
from spsainfer._study.tables import Table, read_table
from spsainfer._study.text import StudyError
from spsainfer._study.workbooks import Unsaved

_FAILED = re.compile(
    r"fail(ed)?|error|n/?a|[-+]?(nan|inf|infinity)|#(n/a|div/0!|num!|value!|null!)"
)
_WORDS: dict[str, Any] = dict.fromkeys(["cancelled", "canceled", "cancel"], "cancelled")
_WORDS |= dict.fromkeys(["withdrawn", "withdraw"], "withdrawn")
_WORDS |= dict.fromkeys(["", "-", "\u2013", "\u2014", "null", "none"])
_WORDS |= dict.fromkeys(["true", "yes"], Number(1.0, 0.0)) | dict.fromkeys(
    ["false", "no"], Number(0.0, 0.0)
)
_TOTALS = re.compile(r"((grand|sub) ?)?(totals?|sum|mean|average|avg|count)\b.*|\(?\d+ rows?\b.*")
_NOTES = re.compile(r"|(note|comment|remark|observation)s?")


@attrs.frozen
class Row:
    """One row of results.

    Attributes:
        where: The file and line, for messages.
        outcome: A result, "failed", "cancelled", "withdrawn", or None if it is still empty.
        digits: For each of its numbers, the value of the last digit shown.
        seed: The cell in that column, if any.
        settings: The cells of the parameters that the file has, where they are not empty.
    """

    where: str
    id: int | None
    outcome: Stored | str | None
    digits: dict[float, float]
    seed: Cell
    settings: dict[str, Cell]


class Sheet:
    """`mark` is the decimal mark, if it was given. `usual` holds results that the study has had."""

    def __init__(
        self,
        path: Path,
        description: Description,
        *,
        ids: bool,
        mark: str | None,
        sheet: str | None,
        usual: Sequence[float] = (),
    ) -> None:
        self._description, self._forced, self._usual, self.notes = (
            description,
            mark,
            usual,
            list[str](),
        )
        objective, self._ids = description.outputs[0], ids

        def is_header(cells: list[str]) -> bool:
            columns = Columns.of(cells, description) if len(cells) > 1 else None
            keys = ["id"] if ids else description.names
            return bool(columns and columns.values[objective] and set(keys) & set(columns.named))

        wanted = f"the columns id and {objective}" if ids else f"the parameters and {objective}"
        self.table: Table = read_table(path, is_header, wanted, sheet)
        self.columns = columns = Columns.of(self.table.header, description)
        for name in columns.twice:
            raise StudyError(f"{self.table.place}: the header must name {name} just once")
        lacking = [name for name in description.needed_outputs if not columns.values[name]]
        if lacking := lacking + [
            name
            for name, entry in description.settings["parameters"].items()
            if not ids and name not in columns.named and "when" not in entry
        ]:
            raise StudyError(
                f"{self.table.place} has no column for {', '.join(lacking)}; its header is "
                f"{show(self.table.header)}"
            )
        if len({len(columns.values[name]) for name in description.needed_outputs}) > 1:
            raise StudyError(
                f"{self.table.place}: {' and '.join(description.needed_outputs)} must have equally "
                "many columns of replicates"
            )
        self.units: dict[str, str] = {}
        self._rows = [(n, cells) for n, cells in self.table.rows if self._is_data(n, cells)]
        mark = decimal_mark(cells[i] for _, cells in self._rows for i in columns.used)
        self._mark = "." if mark == "" and self.table.delimiter == "," else mark
        self._explain()

    def _is_data(self, number: int, cells: list[Cell]) -> bool:
        named, width = self.columns.named, len(self.table.header)
        if "status" in named and key(cells[named["status"]]) in (
            "replaced",
            *["earlier"] * self._ids,
        ):
            return False  # of an export
        if not readings(
            cells[named["id"]]
            if self._ids
            else cells[min(self.columns.values[self._description.outputs[0]].values())]
        ):
            first = key(next(cell for cell in cells if cell != ""))
            alone = sum(cell != "" for cell in cells) == 1 and not readings(first) and self._ids
            if (
                (first.startswith(("#", "//")) and not _FAILED.fullmatch(first))
                or alone
                or not re.search(r"[^-=:+|\s]", "".join(map(str, cells)))
            ):
                return False
        label = next(cell for cell in cells if cell != "") if self._ids else cells[0]
        if (
            not (self._ids and readings(cells[named["id"]]))
            and _TOTALS.fullmatch(key(label))
            and (self._ids or not self._is_choice(0))
        ):
            self.notes.append(f"{self.table.where(number)} looks like a total, and was left out.")
            return False
        if any(cell != "" for cell in cells[width:]):
            raise StudyError(
                f"{self.table.where(number)}: {len(cells)} cells, but the header has {width}. "
                "A number with a comma in it needs quotes."
            )
        return True

    def _is_choice(self, i: int) -> bool:
        parameters = self._description.settings["parameters"]
        return any(
            i == self.columns.named.get(name)
            for name in parameters
            if {"choices", "values"} & set(parameters[name])
        )

    def _explain(self) -> None:
        header, columns = self.table.header, self.columns
        for name, values in columns.values.items():
            taken = ", ".join(header[i] for i in values.values())
            parts = " and ".join(header[i] for i in columns.parts[name].values())
            if len(values) > 1:
                self.notes.append(f"Took {taken} as replicates. Each counts against the budget.")
            elif parts:
                self.notes.append(f"Took {taken} as a mean, weighted by {parts}.")
            elif values and key(taken) != key(name):
                self.notes.append(f"Took {taken} as {name}.")
        used = columns.used
        unused = [
            name or f"column {i + 1}"
            for i, name in enumerate(header)
            if i not in used and any(row[i] != "" for _, row in self._rows)
        ]
        if unused := unused + [f"the sheet {name!r}" for name in self.table.ignored]:
            self.notes.append(
                f"Left unused: {', '.join(unused[:20])}{', ...' * (len(unused) > 20)}."
            )

    def rows(self) -> list[Row]:
        columns, names = self.columns, self._description.columns
        groups: list[Any] = [*columns.values.values(), *columns.parts.values()]
        read = {i: self._numbers(i) for group in groups for i in group.values()}
        found = []
        for n, (number, cells) in enumerate(self._rows):
            where, row = self.table.where(number), {i: column[n] for i, column in read.items()}
            settings = {
                z: cells[columns.named[z]]
                for z in names
                if z in columns.named and cells[columns.named[z]] != ""
            }
            digits = {z.value: z.digit for z in row.values() if isinstance(z, Number)}
            outcome = self._outcome(row, where)
            found.append(
                Row(
                    where,
                    _id(cells[columns.named["id"]], where) if self._ids else None,
                    outcome,
                    digits,
                    cells[columns.named["seed"]] if "seed" in columns.named else "",
                    settings,
                )
            )
        return found

    def _outcome(self, row: dict[int, Any], where: str) -> Stored | str | None:
        columns, needed, replicates = self.columns, self._description.needed_outputs, []
        words: set[Any] = set()
        for number in columns.values[needed[0]]:
            cells = {
                name: row.get(each.get(number, -1)) for name, each in columns.values.items() if each
            }
            if said := {cells[name] for name in needed if isinstance(cells[name], str)}:
                words |= said
            elif lacking := [name for name in needed if cells[name] is None]:
                if len(lacking) < len(needed):
                    raise StudyError(
                        f"{where}: {lacking[0]} is empty, but other outputs of that row are not"
                    )
            else:
                replicates.append(
                    {name: self._value(name, z, row, where) for name, z in cells.items()}
                )
        if words and replicates:
            self.notes.append(f"{where}: only the replicates that have a number were taken.")
        return stored(replicates) if replicates else max(words, default=None)

    def _value(self, name: str, mean: Any, row: dict[int, Any], where: str) -> Any:
        if not isinstance(mean, Number):
            return None
        parts = {
            part: row[i].value
            for part, i in self.columns.parts[name].items()
            if isinstance(row[i], Number)
        }
        if (n := parts.get("n", 1)) < 1 or n % 1 or min(parts.values(), default=0) < 0:
            raise StudyError(
                f"{where}: the count of {name} must be a whole number from 1, and its error not "
                "negative"
            )
        sem = parts["sd"] / math.sqrt(n) if "sd" in parts and "n" in parts else parts.get("sem")
        return [mean.value, sem, int(n) if "n" in parts else None] if parts else mean.value

    def settings(self, name: str) -> list[Any]:
        if name not in self.columns.named:
            return [None] * len(self._rows)
        conditional = "when" in self._description.settings["parameters"][name]
        return self._numbers(self.columns.named[name], INACTIVE if conditional else ())

    def _numbers(self, i: int, empty: Collection[str] = ()) -> list[Any]:
        """Column i: for each row a `Number`, "failed", "cancelled", or None for `empty`."""
        name, cells = self.table.header[i], [cells[i] for _, cells in self._rows]
        cells = ["" if key(cell) in empty else cell for cell in cells] if empty else cells
        own, found = decimal_mark(cells), list[Any]()
        clear = [
            abs(z["."].value) for z in map(readings, cells) if len(z) == 2 and z["."] == z[","]
        ]
        if i in self.columns.values[self._description.outputs[0]].values():
            clear += map(abs, self._usual)
        usual = statistics.median(clear) if clear and not own else 0.0
        for (number, _), cell in zip(self._rows, cells, strict=True):
            try:
                found.append(self._number(cell, own or self._mark, usual))
            except ValueError as error:
                shown = show(str(cell) if isinstance(cell, str) else cell)
                raise StudyError(
                    f"{self.table.where(number)}: {name} is {shown}, {error}"
                ) from None
        if not own:
            self._check_split(i)
        return self._in_one_unit(i, found)

    def _number(self, cell: Cell, mark: str | None, usual: float) -> Any:
        if isinstance(cell, Unsaved):
            raise ValueError(
                "a formula with no saved value. Open the workbook in a spreadsheet program and "
                "save it."
            )
        if not (found := readings(cell)):
            if (word := key(cell)) in _WORDS or _FAILED.fullmatch(word):
                return _WORDS.get(word, "failed")
        elif self._forced is not None:
            found, mark, usual = (
                {k: z for k, z in found.items() if k == self._forced},
                self._forced,
                0.0,
            )
        if not found:
            raise ValueError(
                "which is not a number. Write a plain number, failed or cancelled, or leave it "
                "empty."
            )
        number = found.get(mark or "", next(iter(found.values())))
        if len(values := {z.value for z in found.values()}) > 1:
            (other,) = values - {number.value}
            # 1,234 among numbers with points may be a decimal comma; 1.234 beside 987 may not be.
            likelier = usual and remoteness(other, usual) + 1 < remoteness(number.value, usual)
            fits = usual and remoteness(number.value, usual) + 1 < remoteness(other, usual)
            if likelier or not mark or (mark not in str(cell) and not fits):
                raise ValueError(
                    f"which may mean {found['.'].value:g} or {found[','].value:g}. Pass --decimal "
                    "point or --decimal comma."
                )
        if not math.isfinite(number.value):
            raise ValueError("which is too large")
        return number

    def _check_split(self, i: int) -> None:
        """A decimal comma without quotes pushes the decimals into the next column."""
        header = self.table.header
        if (
            self._forced
            or self.table.delimiter != ","
            or i + 1 == len(header)
            or i + 1 in self.columns.used
        ):
            return
        textual = _NOTES.fullmatch(key(header[i + 1])) or any(
            row[i + 1] and not readings(row[i + 1]) for _, row in self._rows
        )
        for number, row in self._rows if textual else ():
            if re.fullmatch(r"-?\d+,\d+", both := f"{row[i]},{row[i + 1]}") and not any(
                "." in str(z[i]) for _, z in self._rows
            ):
                raise StudyError(
                    f"{self.table.where(number)}: {both} may be one number with a decimal comma. "
                    "If it "
                    "is, put it in quotes or use a point. If not, pass --decimal point."
                )

    def _in_one_unit(self, i: int, column: list[Any]) -> list[Any]:
        name = self.table.header[i]
        declared = "".join(re.findall(r"[(\[]([^()\[\]]*)[)\]]$", name)).strip()
        if declared == "%" or (
            i in self.columns.named.values() and "%" in name
        ):  # then 4.1% is 4.1
            column = [
                z._replace(unit="") if isinstance(z, Number) and z.unit == "%" else z
                for z in column
            ]
        numbers = [z for z in column if isinstance(z, Number) and z.value]
        units = {z.unit for z in numbers}
        fractions = all(z.unit == "%" or (not z.unit and abs(z.value) <= 1) for z in numbers)
        multiples = units & {"k", "K", "M", "bn", "mn", "\u2030"} and units != {"K"}
        # One letter after only some numbers, or a letter that looks like a digit, may be a slip.
        slips = (
            re.fullmatch("[OoI]+", unit) or ("" in units and len(unit) == 1 and unit.isalpha())
            for unit in units - {declared}
        )
        if multiples or any(slips) or (len(units - {""}) > 1) or ("%" in units and not fractions):
            shown = ", ".join(repr(unit) if unit else "none" for unit in sorted(units))
            raise StudyError(
                f"{self.table.place}: {name} has numbers with the units {shown}. Write plain "
                "numbers, all in one unit."
            )
        for output in (
            z for z, values in self.columns.values.items() if i in values.values() and numbers
        ):
            self.units[output] = "shares" if "%" in units else max(units) or declared
        if "%" in units:
            self.notes.append(f"Read the percentages in {name} as shares, so that 50% is 0.5.")
        elif units - {""}:
            self.notes.append(f"Read {name} without its unit, {max(units)}.")
        return [
            Number(float(f"{z.value / 100:.15g}"), z.digit / 100)
            if isinstance(z, Number) and z.unit == "%"
            else z
            for z in column
        ]


def _id(cell: Cell, where: str) -> int:
    found = readings(cell.removeprefix("#") if isinstance(cell, str) else cell).values()
    whole = {z.value for z in found if 0 <= z.value < 2**53 and not z.value % 1 and not z.unit}
    if len(whole) != 1:
        raise StudyError(f"{where}: id is {show(cell)}, which is not a trial's number")
    return int(whole.pop())
