"""Figures rounded to their uncertainty, laid out as text or HTML."""

from __future__ import annotations

import html
import math
import textwrap

import attrs

WIDTH = 88


def rounded(value: float, low: float, high: float) -> tuple[str, str]:
    """The value and its interval, to two digits of the interval's half-width."""
    numbers = value, low, high
    gaps = [gap for gap in (high - value, value - low) if 1e-14 * abs(value) < gap < math.inf]
    size = max((abs(number) for number in numbers if math.isfinite(number)), default=0.0)
    if not gaps or not size:
        texts = [f"{number + 0.0:.6g}" for number in numbers]
    else:
        top = math.floor(math.log10(size))
        last = min(top, max(math.floor(math.log10(sum(gaps) / len(gaps))) - 1, top - 14))
        if top < 9 and last > -9:
            texts = [f"{round(number, -last) + 0.0:.{max(0, -last)}f}" for number in numbers]
        else:
            texts = [f"{number:.{top - last}e}" for number in numbers]
    return texts[0], f"[{texts[1]}, {texts[2]}]"


@attrs.frozen
class Table:
    """A heading, rows of name, estimate and interval, remarks, and such rows for several optima."""

    heading: str
    rows: list[tuple[str, str, str]]
    remarks: list[str]
    optima: list[tuple[str, str, str]] = attrs.Factory(list)

    def _tables(self) -> list[list[tuple[str, str, str]]]:
        found = [("Optima found", "estimate", "95% interval"), *self.optima]
        return [[("", "estimate", "95% interval"), *self.rows], found][: 1 + bool(self.optima)]

    def as_text(self) -> str:
        lines = [self.heading]
        for rows in self._tables():
            left, middle = (max(len(row[i]) for row in rows) for i in (0, 1))
            lines += [""] * bool(rows[0][0])
            lines += [f"  {a:<{left}}  {b:>{middle}}  {c}".rstrip() for a, b, c in rows]
        remarks = [textwrap.fill(text, WIDTH, subsequent_indent="  ") for text in self.remarks]
        return "\n".join([*lines, *remarks])

    def as_html(self) -> str:
        tables = "".join(
            "<table><tr><th>{}</th><th>{}</th><th>{}</th></tr>".format(*header)
            + "".join(
                "<tr><th>{}</th><td>{}</td><td>{}</td></tr>".format(*map(html.escape, row))
                for row in rows
            )
            + "</table>"
            for header, *rows in self._tables()
        )
        remarks = "".join(f"<li>{html.escape(text)}</li>" for text in self.remarks)
        return f"<div><p><strong>{self.heading}</strong></p>{tables}<ul>{remarks}</ul></div>"
