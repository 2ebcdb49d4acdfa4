"""Whether the value that was saved with a formula can be taken for a result.

A spreadsheet takes an empty cell for 0, so a formula that is filled down shows a value in rows
that nobody has measured. And a library that cannot calculate saves 0 with every formula, which
LibreOffice keeps unless it is made to recalculate. Both are told from a formula's inputs, and no
formula is ever evaluated.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import cache, wraps
from itertools import islice
from typing import Any, Literal, NamedTuple, TypeVar

from spsainfer._base.extras import require
from spsainfer._study.cells import key
from spsainfer._study.worksheets import ERROR, TEXT, Area, Place, Worksheet, area_of

T = TypeVar("T")
# A cell anywhere in the workbook has a sheet and a place.
Address = tuple[Worksheet, Place]
# Whether the program that saved a workbook has calculated its formulas.
Calculated = Literal["yes", "perhaps", "no"]
# Formulas are followed through so many others, and into ranges with so many filled cells.
DEEPEST, MOST_INPUTS = 30, 1000
_THIS_ROW = re.compile(r"[\w.]*\[(?:\[#This Row\], ?|@)\[?([^\[\]]+)\]?\]", re.IGNORECASE)
_SIGNS = frozenset("+-*/^%")
# These functions ask whether a cell is empty, and so do not take it for 0.
_TESTS = ("IS", "COUNT", "N(")
# A comparison, or a function besides these two, can make 0 of any numbers.
_DECIDES = re.compile(r"[<>=]|\b(?!SUM\(|AVERAGE\()[A-Z]\w*\(", re.IGNORECASE)
# These functions give 0 when the cell that they find is empty, or when they find none.
_LOOKS_UP = re.compile(r"(LOOKUP|INDEX|INDIRECT|OFFSET|SUMIFS?)\(", re.IGNORECASE)


class Input(NamedTuple):
    """A reference in a formula.

    Attributes:
        cells: Those that are filled; None for a defined name, or for a range that is too large.
        fixed: Whether it stays the same when the formula is filled down, as a constant's does.
        as_number: Whether the formula only calculates with it, and never tests it.
    """

    cells: list[Address] | None
    fixed: bool
    as_number: bool


def _followed(otherwise: Any) -> Callable[[Callable[[Any, Address], T]], Callable[..., T]]:
    """Remember a method's answer for each cell. In a cycle, or too deep, it is `otherwise`."""

    def decorate(method: Callable[[Any, Address], T]) -> Callable[..., T]:
        @wraps(method)
        def remembering(self: Formulas, cell: Address) -> Any:
            if cell[1] not in cell[0].formulas or self._depth > DEEPEST:
                return otherwise
            if (question := (method, cell)) not in self._answers:
                self._answers[question] = otherwise
                self._depth += 1
                try:
                    self._answers[question] = method(self, cell)
                finally:
                    self._depth -= 1
            return self._answers[question]

        return remembering

    return decorate


class Formulas:
    """The formulas that a table's cells hold, with those that they refer to.

    Args:
        sheets: Returns the worksheet that has a name, or raises a KeyError.
        home, header: The table's worksheet, and the names of its columns.
        calculated: Whether the program that saved them has calculated them.
    """

    def __init__(
        self,
        sheets: Callable[[str], Worksheet],
        home: Worksheet,
        header: Sequence[str],
        calculated: Calculated,
    ) -> None:
        self._sheets, self._home, self._calculated = sheets, home, calculated
        self._columns = {key(name): i for i, name in enumerate(header, 1)}
        self._answers: dict[Any, Any] = {}
        self._depth = 0
        self._filled = cache(_filled)

    @_followed(False)
    def is_unmeasured(self, cell: Address) -> bool:
        """Return whether a formula has its value only because inputs of it are still empty."""
        inputs = [z for z in self._inputs(cell) if not z.fixed] or self._inputs(cell)
        given = [z for z in inputs if not self._is_empty(z)]
        if inputs and not given:
            return True
        for z in (z for z in inputs if z.as_number):
            if self._is_empty(z) or any(map(self._shows_a_false_number, z.cells or ())):
                return True
        # It may test for the empty ones. A 0 among the others would explain its value as well.
        has_zero = any(_saved(each) == 0 for z in given for each in z.cells or ())
        return len(given) < len(inputs) and _saved(cell) in (0, ERROR) and not has_zero

    @_followed(False)
    def is_uncomputed(self, cell: Address) -> bool:
        """Return whether a formula has no saved value, or a 0 that nothing explains."""
        if not self.has_doubtful_zero(cell):
            return _saved(cell) is None
        cells = [each for z in self._inputs(cell) for each in z.cells or ()]
        if any(map(self.is_uncomputed, cells)):
            return True
        if cells and not any(map(_saved, cells)):
            return False
        sheet, place = cell
        if self._calculated == "no" or place[1] not in sheet.computed_columns:
            return True
        # Plain arithmetic mostly gives 0 from a 0, or from two numbers that cancel.
        numbers = [abs(z) for z in map(_saved, cells) if isinstance(z, float)]
        numbers += [float(z.value) for z in _tokens(cell) if z.subtype == "NUMBER"]
        cancels = min(numbers, default=0) == 0 or len(set(numbers)) < len(numbers)
        return not (cancels or _DECIDES.search(sheet.formulas[place], 1))

    def has_doubtful_zero(self, cell: Address) -> bool:
        """Return whether a formula's value is 0, and was saved by a program that may leave it."""
        return self._calculated != "yes" and _saved(cell) == 0

    def has_looked_up_zero(self, cell: Address) -> bool:
        """Return whether a formula has a 0 that may stand for an empty cell that it found."""
        return _saved(cell) == 0 and bool(_LOOKS_UP.search(cell[0].formulas[cell[1]]))

    def is_total(self, cell: Address) -> bool:
        """Return whether a formula takes a range of the cells above it in its own column."""
        sheet, (row, column) = cell
        return any(
            sum(on is sheet and at[1] == column and at[0] < row for on, at in z.cells or ()) > 1
            for z in self._inputs(cell)
        )

    def _is_empty(self, given: Input) -> bool:
        return given.cells is not None and all(
            _saved(cell) == "" or self.is_unmeasured(cell) for cell in given.cells
        )

    def _shows_a_false_number(self, cell: Address) -> bool:
        return _saved(cell) not in ("", TEXT) and self.is_unmeasured(cell)

    @_followed(())
    def _inputs(self, cell: Address) -> Sequence[Input]:
        tokens, as_number = _tokens(cell), dict[str, bool]()
        texts = ["", *(token.value.upper() for token in tokens), ""]
        for token, before, after in zip(tokens, texts, texts[2:], strict=False):
            if token.subtype == "RANGE":
                alone = before.endswith("(") and after == ")" and not before.startswith(_TESTS)
                calculated = alone or before in _SIGNS or after in _SIGNS
                as_number[token.value] = as_number.get(token.value, True) and calculated
        inputs = []
        for name, calculated in as_number.items():
            try:
                cells = self._filled(*self._area(name, cell))
            except (KeyError, ValueError):  # a defined name, or a cell of another workbook
                inputs.append(Input(None, True, calculated))
            else:
                fixed = bool(re.search(r"\$\d+$", name))
                inputs.append(Input(cells, fixed, calculated))
        return inputs

    def _area(self, reference: str, cell: Address) -> tuple[Worksheet, Area]:
        sheet, (row, _) = cell
        if sheet is self._home and (found := _THIS_ROW.fullmatch(reference)):
            column = self._columns[key(found[1])]
            return sheet, (row, column, row, column)
        title, _, cells = reference.rpartition("!")
        if not re.search(r":|[a-zA-Z]\$?\d", cells):
            raise ValueError(f"{cells} is a defined name")
        other = title.removeprefix("'").removesuffix("'").replace("''", "'")
        return self._sheets(other) if title else sheet, area_of(cells)


def _saved(cell: Address) -> float | str | None:
    return cell[0].saved.get(cell[1])


def _filled(sheet: Worksheet, area: Area) -> list[Address] | None:
    cells = [(sheet, place) for place in islice(sheet.filled(area), MOST_INPUTS + 1)]
    return cells if len(cells) <= MOST_INPUTS else None


def _tokens(cell: Address) -> list[Any]:
    tokenizer = require("openpyxl.formula.tokenizer", "excel")
    try:
        tokens = tokenizer.Tokenizer(cell[0].formulas[cell[1]]).items
    except (tokenizer.TokenizerError, IndexError):
        return []
    return [token for token in tokens if token.type != "WHITE-SPACE"]
