"""Workbooks in the .xlsx format, through openpyxl."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from spsainfer._base.extras import require
from spsainfer._study.cells import Cell, Percent
from spsainfer._study.text import MEGABYTE, StudyError

MOST_UNPACKED = 100  # megabytes
MOST_SHEETS = 200


class Unsaved(str):
    """A formula whose value the file does not hold."""


def written(rows: Iterable[Sequence[object]]) -> bytes:
    openpyxl = require("openpyxl", "excel")
    sheet = (book := openpyxl.Workbook(write_only=True)).create_sheet("Trials")
    sheet.freeze_panes = "A2"

    def cell(value: object) -> object:
        if not isinstance(value, str) or not value:
            return None if value == "" else value
        made = openpyxl.cell.WriteOnlyCell(
            sheet, re.sub(r"[\0-\x08\x0b-\x1f\ud800-\udfff]", "\ufffd", value)
        )
        made.data_type = "s"  # or text that begins with = would become a formula
        return made

    for number, row in enumerate(rows):
        for i, name in enumerate(() if number else row, 1):
            sheet.column_dimensions[openpyxl.utils.get_column_letter(i)].width = min(
                max(len(str(name)) + 2, 13), 40
            )
        sheet.append([cell(value) for value in row])
    book.save(out := io.BytesIO())
    return out.getvalue()


def _shows_percent(number_format: str) -> bool:
    """Return whether a format multiplies by 100. A quoted or escaped percent sign does not."""
    return "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^\]]*\]', "", number_format)


def _cell(cell: Any, formula: Any, computed: bool) -> Cell:
    """`computed` is False if the workbook's writer could not calculate, and so saved 0 instead."""
    value, text = cell.value, getattr(formula, "text", formula)
    if not computed and value == 0 and isinstance(text, str) and text.startswith("="):
        return Unsaved(text)
    # A formula whose saved value is empty text has the type of a text.
    if value is None and cell.data_type == "str":
        return ""
    if type(value) in (int, float) and _shows_percent(cell.number_format or ""):
        return Percent(f"{100 * value:.13g}%")
    if value is None:
        return "" if formula is None else Unsaved(text)
    if isinstance(value, bool):
        return str(value).upper()
    return float(value) if isinstance(value, int | float) else str(value)


class Workbook:
    """Formulas give the values that were saved with them."""

    def __init__(self, data: bytes, path: Path, most_rows: int, most_cells: int) -> None:
        openpyxl, self._path = require("openpyxl", "excel"), path
        with self._explaining():
            _check_size(archive := zipfile.ZipFile(io.BytesIO(data)), path, most_rows, most_cells)
            self._computed = not any(
                re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(name))
                for name in archive.namelist()
                if name.endswith("workbook.xml")
            )
            self._books = [
                openpyxl.load_workbook(
                    io.BytesIO(data), read_only=True, data_only=saved, keep_links=False
                )
                for saved in (True, False)
            ]
        sheets = self._books[0].worksheets
        self.names = [sheet.title for sheet in sheets]
        self.visible = [sheet.title for sheet in sheets if sheet.sheet_state == "visible"]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for book in self._books:
            book.close()

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):  # about styles and extensions
                yield
        except StudyError:
            raise
        except Exception as error:  # a damaged file can make openpyxl raise anything
            raise StudyError(f"{self._path} cannot be read as an .xlsx workbook: {error}") from None

    def top(self, name: str, rows: int, columns: int) -> Iterator[list[Cell]]:
        for cells in list(self.rows(name, 1, columns, rows)):
            yield cells[: max((i + 1 for i, cell in enumerate(cells) if cell != ""), default=0)]

    def rows(
        self, name: str, first: int, columns: int, last: int | None = None
    ) -> Iterator[list[Cell]]:
        with self._explaining():
            sheets = [book[name] for book in self._books]
            for sheet in sheets:
                sheet.reset_dimensions()  # some programs declare them wrongly
            saved = sheets[0].iter_rows(first, last, 1, columns)
            for cells, formulas in zip(
                saved, sheets[1].iter_rows(first, last, 1, columns, True), strict=True
            ):
                yield [_cell(*both, self._computed) for both in zip(cells, formulas, strict=True)]


def _check_size(archive: zipfile.ZipFile, path: Path, most_rows: int, most_cells: int) -> None:
    """From the packed file, before any of it is parsed."""
    if sum(entry.file_size for entry in archive.infolist()) > MOST_UNPACKED * MEGABYTE:
        raise StudyError(f"{path} unpacks to more than the limit of {MOST_UNPACKED} MB")
    sheets = [
        name for name in archive.namelist() if "worksheets/" in name and name.endswith(".xml")
    ]
    if len(sheets) > MOST_SHEETS:
        raise StudyError(f"{path} has more than the limit of {MOST_SHEETS} sheets")
    for name in sheets:
        text = archive.read(name)
        if text.count(b"</row>") > most_rows or text.count(b"</c>") > most_cells:
            raise StudyError(
                f"{path} has a sheet beyond the limits of {most_rows:,} rows or {most_cells:,} "
                "cells"
            )
