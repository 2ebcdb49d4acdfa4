"""Rows of results from a table: what each says, or which cell is at fault."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import attrs

from spsainfer._base.validation import show
from spsainfer._study.cells import INACTIVE, Cell, Number, decimal_mark, key, readings
from spsainfer._study.columns import Columns, unit_in
from spsainfer._study.description import Description
from spsainfer._study.numbers import FAILED, Column, is_word
from spsainfer._study.results import Stored, stored
from spsainfer._study.tables import NoHeader, Table, read_table
from spsainfer._study.text import StudyError
from spsainfer._study.workbooks import Unsaved
from spsainfer.oracles._command import AGAINST

_TOTALS = re.compile(r"((grand|sub) ?)?(totals?|sum|mean|average|avg|count)\b.*|\(?\d+ rows?\b.*")
LONGEST_UNIT = 20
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

        def is_header(cells: list[str], whole: bool = True) -> bool:
            columns = Columns.of(cells, description) if len(cells) > 1 else None
            keys = ["id"] if ids else description.names
            return bool(
                columns
                and (columns.values[objective] or not whole)
                and set(keys) & set(columns.named)
            )

        wanted = f"the columns id and {objective}" if ids else f"the parameters and {objective}"
        try:
            self.table: Table = read_table(path, is_header, wanted, sheet)
        except NoHeader as error:  # one that has only some columns gets a more useful message
            try:
                self.table = read_table(path, partial(is_header, whole=False), wanted, sheet)
            except StudyError:
                raise error from None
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
        self._unit_row = self._units_in(self.table.rows[0][1]) if self.table.rows else {}
        below = self.table.rows[bool(self._unit_row) :]
        self._rows = [(n, cells) for n, cells in below if self._is_data(n, cells)]
        mark = decimal_mark(cells[i] for _, cells in self._rows for i in columns.used)
        self._mark = "." if mark == "" and self.table.delimiter == "," else mark
        self._explain()

    def _units_in(self, cells: list[Cell]) -> dict[int, str]:
        """Return the units by column, if this row under the header holds them and no data."""
        numeric = [i for i in self.columns.used if not self._is_choice(i)]
        if any(readings(cells[i]) or isinstance(cells[i], Unsaved) for i in numeric):
            return {}
        units = {
            i: unit_in(text := str(cells[i])) or text for i in numeric if not is_word(cells[i])
        }
        return units if all(len(unit) <= LONGEST_UNIT for unit in units.values()) else {}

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
                (first.startswith(("#", "//")) and not FAILED.fullmatch(first))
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

    def settings(self, name: str, asked: Sequence[float | None] | None = None) -> list[Any]:
        """Return each row's `Number` for a parameter, or None where it has none.

        `asked` holds what each row's trial asked for, and None for rows that need no reading.
        """
        if name not in self.columns.named:
            return [None] * len(self._rows)
        parameters = self._description.settings["parameters"]
        entry = parameters.get(name) or parameters[name.removeprefix(AGAINST)]
        column, empty = self._column(self.columns.named[name]), INACTIVE if "when" in entry else ()
        cells = [
            "" if key(cell) in empty or (asked is not None and asked[n] is None) else cell
            for n, cell in enumerate(column.cells)
        ]
        # 35% is 35 for a parameter that can exceed 1, and 0.35 for one that cannot.
        size = max(abs(entry.get(end, 0)) for end in ("low", "high", "start"))
        points = size > 1 or "%" in column.header
        return self._read(attrs.evolve(column, cells=cells, expected=asked, points=points))[0]

    def choices(self, name: str) -> list[Cell]:
        """Return the cells of a parameter's column."""
        return self._column(self.columns.named[name]).cells if name in self.columns.named else []

    def _column(self, i: int) -> Column:
        header = self.table.header[i]
        return Column(
            header=header,
            unit=self._unit_row.get(i) or unit_in(header),
            cells=[cells[i] for _, cells in self._rows],
            places=[self.table.where(number) for number, _ in self._rows],
            place=self.table.place,
            mark=self._mark,
            forced=self._forced,
        )

    def _read(self, column: Column) -> tuple[list[Any], str]:
        values, unit, notes = column.read()
        if not decimal_mark(column.cells):
            self._check_split(self.table.header.index(column.header))
        self.notes += notes
        return values, unit

    def _numbers(self, i: int) -> list[Any]:
        """Return a column of results: for each row a `Number`, a word such as "failed", or None."""
        outputs = [name for name, values in self.columns.values.items() if i in values.values()]
        usual = self._usual if self._description.outputs[0] in outputs else ()
        values, unit = self._read(attrs.evolve(self._column(i), usual=usual))
        limits = self._description.settings.get("limits") or {}
        for name in outputs if unit == "shares" else ():
            if any(abs(end) > 1 for end in limits.get(name, {}).values()):
                raise StudyError(
                    f"{self.table.place}: {name} has percentages, which are read as shares, but "
                    f"its limit is above 1. To read 1.5% as 1.5, call the column '{name} (%)'."
                )
        self.units |= dict.fromkeys(outputs if unit else (), unit)
        return values

    def _check_split(self, i: int) -> None:
        """A decimal comma without quotes pushes the decimals into the next column."""
        header = self.table.header
        if (
            self._forced
            or self.table.delimiter != ","
            or i + 1 in (len(header), *self.columns.used)
        ):
            return
        textual = _NOTES.fullmatch(key(header[i + 1])) or any(
            row[i + 1] and not readings(row[i + 1]) for _, row in self._rows
        )
        if not textual or any("." in str(row[i]) for _, row in self._rows):
            return
        for number, row in self._rows:
            if re.fullmatch(r"-?\d+,\d+", both := f"{row[i]},{row[i + 1]}"):
                raise StudyError(
                    f"{self.table.where(number)}: {both} may be one number with a decimal comma. "
                    "If it is, put it in quotes or use a point. If not, pass --decimal point."
                )


def _id(cell: Cell, where: str) -> int:
    found = readings(cell.removeprefix("#") if isinstance(cell, str) else cell).values()
    whole = {z.value for z in found if 0 <= z.value < 2**53 and not z.value % 1 and not z.unit}
    if len(whole) != 1:
        raise StudyError(f"{where}: id is {show(cell)}, which is not a trial's number")
    return int(whole.pop())
