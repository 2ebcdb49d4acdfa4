"""A study's answer, for people and for programs."""

from __future__ import annotations

import math
from typing import Any

from spsainfer import Result


def _finite(*values: float) -> list[float | None]:
    return [float(value) if math.isfinite(value) else None for value in values]


def as_dict(result: Result, title: str, budget: int | None, pending: int) -> dict[str, Any]:
    """Strict JSON has no infinity or NaN, so an open end or a missing estimate is null."""
    entries: dict[str, Any] = {
        "title": title,
        "params": result.params,
        "fun": _finite(result.fun)[0],
        "confidence_interval": _finite(*result.confidence_interval()),
        "sequential_interval": _finite(*result.confidence_interval(sequential=True)),
        "achieved_interval": None,
        "x_interval": None,
        "reliable": result.reliable,
        "diagnostics": [
            {"code": d.code, "serious": d.serious, "message": d.message} for d in result.diagnostics
        ],
        "nfev": result.nfev,
        "nit": result.nit,
        "failures": result.failures,
        "pending": pending,
        "budget": budget,
        "stop_reason": str(result.stop_reason),
    }
    try:
        entries["achieved_interval"] = _finite(*result.achieved_interval())
        ends = zip(result.names, *result.x_interval(), strict=True)
        entries["x_interval"] = {name: _finite(low, high) for name, low, high in ends}
    except NotImplementedError:
        pass
    return entries


def as_text(result: Result, title: str, budget: int | None, pending: int) -> str:
    lines = [title, repr(result)]
    if result.stop_reason == "running":
        of = "" if budget is None else f" of {budget:,}"
        lines.append(f"{result.nfev:,}{of} observations told, {pending:,} trials out.")
        if watched := result._live_line():
            lines.append(f"If you may stop on what you see, use the sequential interval: {watched}")
    return "\n".join(lines)
