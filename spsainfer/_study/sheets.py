"""Trials out to CSV, and results back in."""

from __future__ import annotations

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import attrs

from spsainfer._base.validation import show
from spsainfer._study.text import StudyError, read_text

MOST_MEGABYTES = 20
# The header must be within this many lines of the top.
MOST_TITLE_LINES = 50
DELIMITERS = ",;\t|"
FAILED = {"failed", "fail", "error", "nan", "na", "n/a", "#n/a"}
CANCELLED = {"cancelled", "canceled", "cancel"}
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def as_csv(rows: Iterable[Sequence[object]]) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(
        [f"'{c}" if isinstance(c, str) and c.lstrip(" ").startswith(_FORMULA) else c for c in row]
        for row in rows
    )
    return out.getvalue()


@attrs.frozen
class Row:
    """One line of results.

    Attributes:
        where: The file and line, for messages.
        outcome: A number, "failed", "cancelled", or None if y is still empty.
        echoed: The text of the parameters' columns that the file has.
    """

    where: str
    id: int
    outcome: float | str | None
    echoed: dict[str, str]


def _clean(cell: str) -> str:
    """Without padding, invisible characters, or a spreadsheet's ways of marking text."""
    text = "".join(c for c in cell if unicodedata.category(c) != "Cf").strip()
    return text[2:-1] if re.fullmatch(r'="[^"]*"', text) else text.removeprefix("'").strip()


def _key(cell: str) -> str:
    return unicodedata.normalize("NFKC", _clean(cell)).casefold()


def _records(
    lines: list[str], delimiter: str, first: int, path: Path
) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines[first:], delimiter=delimiter, skipinitialspace=True, strict=False)
    number = first + 1
    try:
        for cells in reader:
            if (
                reader.line_num + first > number
                and "".join(lines[number - 1 : first + reader.line_num]).count('"') % 2
            ):
                raise csv.Error("a quote is never closed")
            yield number, [_clean(cell) for cell in cells]
            number = first + reader.line_num + 1
    except csv.Error as error:
        raise StudyError(f"{path}, line {number}: {error}") from None


def _find_header(lines: list[str], path: Path) -> tuple[int, str]:
    for index, line in enumerate(lines[:MOST_TITLE_LINES]):
        for delimiter in DELIMITERS:
            keys = {_key(cell.strip().strip('"')) for cell in line[:100_000].split(delimiter)}
            if {"id", "y"} <= keys:
                return index, delimiter
    start = next((line.strip() for line in lines if line.strip()), "")
    raise StudyError(
        f"{path}: no header with the columns id and y in the first {MOST_TITLE_LINES} lines; "
        f"the file starts with {show(start)}"
    )


def _digits(text: str) -> str:
    text = (
        unicodedata.normalize("NFKC", text)
        if not re.search("[\u00b2\u00b3\u00b9\u2070-\u2079]", text)
        else text
    )
    text = text.replace("\u2212", "-").replace("\u2013", "-")
    return re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(\D|$))", "", text)


def _pattern(mark: str) -> re.Pattern[str]:
    point, group = re.escape(mark), re.escape("," if mark == "." else ".")
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    return re.compile(rf"[-+]?({whole}({point}\d*)?|{point}\d+)([eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}


def readings(text: str) -> dict[str, float]:
    """What the text means with each decimal mark that it can be read with."""
    text = _digits(text)
    return {
        mark: float(text.replace("," if mark == "." else ".", "").replace(mark, "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }


def _decimal_mark(texts: Iterable[str], delimiter: str) -> str | None:
    """The mark that the file's unambiguous numbers use, if they agree on one."""
    marks = {next(iter(found)) for found in map(readings, texts) if len(found) == 1}
    if len(marks) == 1:
        return marks.pop()
    return "." if delimiter == "," and not marks else None


def _outcome(text: str, mark: str | None, forced: bool, where: str) -> float | str | None:
    word = text.casefold()
    if not word:
        return None
    if word in FAILED or word.lstrip("+-") in ("inf", "infinity"):
        return "failed"
    if word in CANCELLED:
        return "cancelled"
    found = readings(text)
    if forced:
        found = {key: value for key, value in found.items() if key == mark}
    if not found:
        raise StudyError(
            f"{where}: y is {show(text)}, which is not a number. Write a plain number, "
            "failed or cancelled, or leave it empty."
        )
    # 1,234 among numbers with points may still be a decimal comma that someone typed.
    if len(set(found.values())) > 1 and (mark is None or mark not in text):
        raise StudyError(
            f"{where}: y is {show(text)}, which may mean {found['.']:g} or {found[',']:g}. "
            "Pass --decimal point or --decimal comma."
        )
    value = found.get(mark or "", next(iter(found.values())))
    if not math.isfinite(value):
        raise StudyError(f"{where}: y is {show(text)}, which is too large")
    return value


def read_results(path: Path, names: list[str], mark: str | None) -> list[Row]:
    """`mark` is the decimal mark, or None to tell it from the file."""
    lines = [f"{line}\n" for line in read_text(path, MOST_MEGABYTES).split("\n")]
    first, delimiter = _find_header(lines, path)
    records = _records(lines, delimiter, first, path)
    header = [_key(cell) for cell in next(records)[1]]
    for key in "id", "y":
        if header.count(key) != 1:
            raise StudyError(f"{path}, line {first + 1}: the header must name {key} just once")
    columns = {
        name: header.index(_key(name)) for name in ["id", "y", *names] if _key(name) in header
    }
    found = []
    for number, cells in records:
        where = f"{path}, line {number}"
        if not any(cells) or [_key(cell) for cell in cells] == header:
            continue
        if cells[0].startswith("#") and not readings("".join(cells[columns["id"] :][:1])):
            continue  # a comment, unless it has a trial's id
        if any(cells[len(header) :]):
            raise StudyError(
                f"{where}: {len(cells)} cells, but the header has {len(header)}. "
                "A number with a comma in it needs quotes."
            )
        cells += [""] * (len(header) - len(cells))
        found.append((where, {name: cells[i] for name, i in columns.items()}))
    forced = mark is not None
    mark = mark or _decimal_mark((text for _, row in found for text in row.values()), delimiter)
    return [
        Row(where, _id(row.pop("id"), where), _outcome(row.pop("y"), mark, forced, where), row)
        for where, row in found
    ]


def _id(text: str, where: str) -> int:
    whole = [value for value in readings(text).values() if 0 <= value < 2**53 and not value % 1]
    if len(set(whole)) != 1:
        raise StudyError(f"{where}: id is {show(text)}, which is not a trial's number")
    return int(whole[0])
