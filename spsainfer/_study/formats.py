"""What a workbook's number formats and fonts add to the meaning of a cell."""

from __future__ import annotations

import operator
import re
from functools import lru_cache
from typing import Any, NamedTuple

from spsainfer._study.cells import Cell, Percent, WithUnit, readings

_TOKEN = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]|(?i:general|e[-+])|.', re.DOTALL)
_DIGIT = re.compile(r"[0#?@]|general|e[-+]", re.IGNORECASE)
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=) ?(-?\d*\.?\d+(?:[eE][-+]?\d+)?)\]")
_TESTS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_TESTS |= {"=": operator.eq, "<>": operator.ne}
# With one of these marks, a number is a bound or an approximation, or has a footnote.
_MARK = re.compile("[<>\u2264\u2265~\u2248*\u2020]")
_UNIT = re.compile("[^\\W\\d_]|[\u00b0\u2030$\u20ac\u00a3\u00a5\u20b9]")
_PADDING = " \u00a0()+-\u2212"


class _Section(NamedTuple):
    """One part of a number format, as semicolons divide it.

    Attributes:
        condition: The comparison and the number in its square brackets, if it has any.
        before, after: The text that it shows around the digits.
        digits: Whether it shows the number at all.
        percent, scaled: Whether it multiplies by 100, and whether it divides by thousands.
    """

    condition: tuple[str, float] | None
    before: str
    after: str
    digits: bool
    percent: bool
    scaled: bool


def _literal(token: str) -> str:
    """Return the text that a token shows. Colours, locales and padding show none."""
    if currency := re.match(r"\[\$([^-\]]*)", token):
        return currency[1]
    if len(token) == 1:
        return token.strip(".,")
    return token[1:-1] if token[0] == '"' else token[1:] if token[0] == "\\" else ""


@lru_cache(maxsize=256)
def _sections(number_format: str) -> list[_Section]:
    parts: list[list[str]] = [[]]
    for token in _TOKEN.findall(number_format):
        if token == ";":
            parts.append([])
        else:
            parts[-1].append(token)
    sections = []
    for tokens in parts[:3]:  # a fourth is for text
        digits = [i for i, token in enumerate(tokens) if _DIGIT.fullmatch(token)]
        start, end = (digits[0], digits[-1] + 1) if digits else (0, 0)
        found = next(filter(None, map(_CONDITION.fullmatch, tokens)), None)
        sections.append(
            _Section(
                (found[1], float(found[2])) if found else None,
                "".join(map(_literal, tokens[:start])),
                "".join(map(_literal, tokens[end:])),
                bool(digits),
                "%" in tokens,
                bool(digits) and tokens[end : end + 1] == [","],
            )
        )
    return sections


def _section(value: float, number_format: str) -> _Section:
    *firsts, last = _sections(number_format)
    usual = [(">" if len(firsts) > 1 else ">=", 0.0), ("<", 0.0)]
    for section, otherwise in zip(firsts, usual, strict=False):
        comparison, bound = section.condition or otherwise
        if _TESTS[comparison](value, bound):
            return section
    return last


def formatted(value: float, number_format: str) -> Cell:
    """Return a number at its full precision, with any unit or mark that its format shows."""
    section = _section(value, number_format)
    around = section.before + section.after
    digits = f"{100 * value:.13g}" if section.percent else f"{value:.15g}"
    if not section.digits:  # accounts show 0 as a dash, which is still 0
        return around.strip() if re.search(r"\w", around) else value
    text = f"{section.before.lstrip(_PADDING)}{digits}{section.after.rstrip(_PADDING)}"
    if _MARK.search(around):
        return text
    if section.percent:
        return Percent(f"{digits}%")
    # The unit of a scaled format, such as the k of thousands, is not that of the stored number.
    if section.scaled or not _UNIT.search(around):
        return value
    return WithUnit(text, value, section.before.strip(_PADDING) + section.after.strip(_PADDING))


def doubt_from_fonts(text: Any, font: Any) -> str:
    """Return why a cell's fonts put its value in doubt, if they do. `text` may be rich text."""
    runs = [z for z in text if str(z).strip()] if isinstance(text, list) else []
    fonts = [font, *(run.font for run in runs if not isinstance(run, str))]
    if any(each.strike for each in fonts):
        return (
            "is struck through, wholly or in part. Leave only what counts, without the line. If "
            "the row does not count, write cancelled as its result, or withdrawn if it was told."
        )
    if any(z.vertAlign in ("superscript", "subscript") for z in fonts) and readings(str(text)):
        return "has raised or lowered characters, such as a footnote's mark. Write a plain number."
    return ""
