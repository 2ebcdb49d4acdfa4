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


def read_bytes(path: Path, most_megabytes: int) -> bytes:
    """The path "-" is standard input."""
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
    return data


def decoded(data: bytes, path: Path, otherwise: str = "utf-8") -> str:
    """With plain line ends. A code page cannot be told from the bytes: `otherwise` names one."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"SQLite format")):
        raise StudyError(
            f"{path} is a workbook, archive or database of a kind that is not read here"
        )
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:4]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise StudyError(f"{path} is damaged {encoding} text: {error.reason}") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode(otherwise, errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, most_megabytes: int) -> str:
    return decoded(read_bytes(path, most_megabytes), path)
