"""Reads users' files as text, however their editor or spreadsheet saved them."""

from __future__ import annotations

import codecs
import sys
from pathlib import Path

MEGABYTE = 2**20
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class StudyError(Exception):
    """Something that the user can put right. The command prints it without a traceback."""


def read_text(path: Path, most_megabytes: int) -> str:
    """The file's text with plain line ends; "-" is standard input."""
    limit = most_megabytes * MEGABYTE
    try:
        if str(path) == "-":
            data = sys.stdin.buffer.read(limit + 1)
        else:
            with open(path, "rb") as file:
                data = file.read(limit + 1)
    except OSError as error:
        raise StudyError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit:
        raise StudyError(f"{path} is larger than the limit of {most_megabytes} MB")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"SQLite format")):
        raise StudyError(f"{path} is a workbook, archive or database: save it as plain text or CSV")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:4]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise StudyError(f"{path} is damaged {encoding} text: {error.reason}") from None
        # A code page cannot be told from the bytes. Mark what is unknown instead of guessing.
        text = data.decode(errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
