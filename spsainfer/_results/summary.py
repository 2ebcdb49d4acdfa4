"""A result in words and figures, rounded to its uncertainty."""

from __future__ import annotations

import html
import math
import textwrap
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from spsainfer._results.result import Result

MOST_PARAMETERS = 12
WIDTH = 88


def rounded(value: float, low: float, high: float) -> tuple[str, str]:
    """The value and its interval, to two digits of the interval's half-width."""
    numbers = value, low, high
    gaps = [gap for gap in (high - value, value - low) if 0 < gap < math.inf]
    size = max((abs(number) for number in numbers if math.isfinite(number)), default=0.0)
    if not gaps or not size:
        texts = [f"{number:.6g}" for number in numbers]
    else:
        top = math.floor(math.log10(size))
        last = min(top, max(math.floor(math.log10(sum(gaps) / len(gaps))) - 1, top - 14))
        if top < 9 and last > -9:
            texts = [f"{round(number, -last) + 0.0:.{max(0, -last)}f}" for number in numbers]
        else:
            texts = [f"{number:.{top - last}e}" for number in numbers]
    return texts[0], f"[{texts[1]}, {texts[2]}]"


def live_summary(result: Result) -> str:
    """One line that may be watched: it uses the sequential interval where there is one."""
    inference = result._inference
    if math.isnan(result.fun):
        return ""
    try:
        ends = inference.interval(inference.sequential_alpha(0.05))
    except NotImplementedError:
        return f"optimum {result.fun:.4g}"
    value, interval = rounded(result.fun, *ends)
    return f"optimum {value} {interval}{'' if result.reliable else ' (unreliable)'}"


def _heading(result: Result) -> str:
    state = {
        "running": "still running",
        "budget": "budget used",
        "precision": "precision reached",
        "callback": "stopped by the callback",
        "interrupted": "interrupted",
    }[result.stop_reason]
    verdict = "Reliable" if result.reliable else "NOT RELIABLE"
    return f"{verdict} after {result.nfev:,} observations ({state})"


def _rows(result: Result) -> list[tuple[str, str, str]]:
    goal = "Maximal mean" if result._maximize else "Minimal mean"
    rows = [(goal, *rounded(result.fun, *result._inference.interval(0.05)))]
    try:
        ends = list(zip(*result._x_interval(0.05), strict=True))
    except NotImplementedError:
        ends = []
    for i, (name, value) in enumerate(list(result.params.items())[:MOST_PARAMETERS]):
        if not ends:
            rows.append((name, f"{value:.6g}", ""))
        elif isinstance(value, int):
            rows.append((name, str(value), "[{:.0f}, {:.0f}]".format(*ends[i])))
        else:
            rows.append((name, *rounded(value, *ends[i])))
    if len(result.x) > MOST_PARAMETERS:
        rows.append((f"({len(result.x) - MOST_PARAMETERS} more)", "", ""))
    return rows


def _remarks(result: Result) -> list[str]:
    return [f"{'Warning' if d.serious else 'Note'}: {d.message}" for d in result.diagnostics]


def as_text(result: Result) -> str:
    rows = [("", "estimate", "95% interval"), *_rows(result)]
    left, middle = (max(len(row[i]) for row in rows) for i in (0, 1))
    table = [f"  {a:<{left}}  {b:>{middle}}  {c}".rstrip() for a, b, c in rows]
    remarks = [textwrap.fill(text, WIDTH, subsequent_indent="  ") for text in _remarks(result)]
    return "\n".join([_heading(result), *table, *remarks])


def as_html(result: Result) -> str:
    rows = "".join(
        f"<tr><th>{html.escape(name)}</th><td>{value}</td><td>{interval}</td></tr>"
        for name, value, interval in _rows(result)
    )
    remarks = "".join(f"<li>{html.escape(text)}</li>" for text in _remarks(result))
    return (
        f"<div><p><strong>{_heading(result)}</strong></p><table>"
        f"<tr><th></th><th>estimate</th><th>95% interval</th></tr>{rows}</table>"
        f"{f'<ul>{remarks}</ul>' if remarks else ''}</div>"
    )
