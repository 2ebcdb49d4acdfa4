"""What a worksheet holds that openpyxl's streaming reader parses, but does not hand out.

Its other reader hands it all out, but makes an object of each cell, even in a merged column.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from spsainfer._base.extras import require

# A cell's row and column, which both count from 1.
Place = tuple[int, int]
# The first row, first column, last row and last column of a range of cells.
Area = tuple[int, int, int, int]
LAST_ROW, LAST_COLUMN = 2**20, 2**14
# These stand for a saved value whose content does not matter to a formula's reader.
TEXT, ERROR = "text", "error"


def area_of(reference: str) -> Area:
    """Return the area that a reference such as B2:C5 or B:B names, or raise a ValueError."""
    left, top, right, bottom = require("openpyxl", "excel").utils.range_boundaries(reference)
    return top or 1, left or 1, bottom or LAST_ROW, right or LAST_COLUMN


def name_of(place: Place) -> str:
    """Return a cell's name, such as B2."""
    return f"{require('openpyxl', 'excel').utils.get_column_letter(place[1])}{place[0]}"


def _cells(parser: Any) -> Iterator[tuple[Place, str, Any]]:
    """Yield each cell's place, type and value."""
    for _, cells in parser.parse():
        for cell in cells:
            yield (cell["row"], cell["column"]), cell["data_type"], cell["value"]


def _is_hidden(dimensions: dict[str, str]) -> bool:
    return dimensions.get("hidden") in ("1", "true")


class Worksheet:
    """One sheet of a workbook that openpyxl has opened for reading only.

    Attributes:
        formulas: The text of each formula, with its equals sign.
        rich: The texts whose parts have fonts of their own.
        hidden_rows, hidden_columns: Their numbers. Rows that a filter hides are among them.
        merged: The areas of merged cells.
    """

    def __init__(self, sheet: Any) -> None:
        self._sheet = sheet
        self.formulas: dict[Place, str] = {}
        self.rich: dict[Place, Any] = {}
        with self._parser(data_only=False) as parser:
            for place, kind, value in _cells(parser):
                if kind == "f":
                    self.formulas[place] = (
                        value if isinstance(value, str) else getattr(value, "text", "=")
                    )
                elif isinstance(value, list):
                    self.rich[place] = value
        self.hidden_rows = {int(row) for row, z in parser.row_dimensions.items() if _is_hidden(z)}
        self.hidden_columns = {
            column
            for z in filter(_is_hidden, parser.column_dimensions.values())
            for column in range(int(z["min"]), min(int(z["max"]), LAST_COLUMN) + 1)
        }
        self.merged = [area_of(z.ref) for z in getattr(parser.merged_cells, "mergeCell", ())]

    @contextmanager
    def _parser(self, data_only: bool) -> Iterator[Any]:
        parser = require("openpyxl.worksheet._reader", "excel").WorkSheetParser
        with self._sheet._get_source() as source:
            yield parser(source, self._sheet._shared_strings, data_only, rich_text=True)

    @cached_property
    def saved(self) -> dict[Place, float | str]:
        """The saved value of each cell that has one: a number, TEXT, ERROR or an empty text."""
        found: dict[Place, float | str] = {}
        with self._parser(data_only=True) as parser:
            for place, kind, value in _cells(parser):
                if isinstance(value, int | float):
                    found[place] = float(value)
                elif value is not None and str(value).strip():
                    found[place] = ERROR if kind == "e" else TEXT
                elif kind == "str":
                    found[place] = ""
        return found

    @cached_property
    def computed_columns(self) -> set[int]:
        """The columns in which some formula has a saved value other than 0."""
        return {place[1] for place in self.formulas if self.saved.get(place, 0) != 0}

    @cached_property
    def _filled_rows(self) -> dict[int, list[int]]:
        columns: dict[int, list[int]] = {}
        for row, column in sorted({*self.saved, *self.formulas}):
            columns.setdefault(column, []).append(row)
        return columns

    def filled(self, area: Area) -> Iterator[Place]:
        """Yield the places in an area that have a value or a formula."""
        top, left, bottom, right = area
        for column, rows in self._filled_rows.items():
            if left <= column <= right:
                for i in range(bisect_left(rows, top), bisect_right(rows, bottom)):
                    yield rows[i], column
