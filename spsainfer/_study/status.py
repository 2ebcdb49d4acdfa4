"""A study's answer, for people and for programs."""

from __future__ import annotations

import math
import re
from typing import Any

import attrs

from spsainfer import Result
from spsainfer._records import Diagnostic
from spsainfer._study.description import Description

# Advice for Python, and what it is on the command line.
_IN_A_STUDY = {
    "set tracking=": "start a study with the key tracking",
    "tell Summary(mean, sem) instead": "use the columns y and y_sem instead",
    "Give such data as earlier observations": "Give such data to `spsainfer add`",
    "PooledTracker.": 'method.tracker = { kind = "PooledTracker" }, in a new study.',
    "Tell or cancel them": "`spsainfer ask --pending` lists them. Tell or cancel them",
    "resets its seed on every call": "ignores {seed}; `spsainfer check` shows that",
}


def for_a_study(result: Result, description: Description) -> Result:
    """With advice that fits the moment, in the study's own terms."""
    running = result.stop_reason == "running"
    more = "Go on with the study" if running else f"Raise budget in {description.path.name}"

    def reworded(finding: Diagnostic) -> Diagnostic:
        message = re.sub("Raise the budget|Run longer", lambda _: more, finding.message)
        if running:
            message = message.replace("give a larger budget,", "go on. Else try")
        for old, new in _IN_A_STUDY.items():
            message = message.replace(old, new)
        return attrs.evolve(finding, message=message)

    return attrs.evolve(result, findings=tuple(map(reworded, result._findings)))


def _finite(*values: float) -> list[float | None]:
    return [float(value) if math.isfinite(value) else None for value in values]


def as_dict(
    result: Result, description: Description, budget: int | None, pending: int
) -> dict[str, Any]:
    """Strict JSON has no infinity or NaN, so an open end or a missing estimate is null."""
    entries: dict[str, Any] = {
        "title": description.title,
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
    entries["limits"] = [attrs.asdict(limit) for limit in result.limits]
    entries["optima"] = [
        {
            "params": z.params,
            "fun": _finite(z.fun)[0],
            "interval": _finite(z.low, z.high),
            "contending": z.contending,
            "feasible": z.feasible,
        }
        for z in result.optima
    ]
    entries["outputs"] = None
    try:
        entries["outputs"] = {z: _finite(*result.output_interval(z)) for z in result._output_names}
        entries["achieved_interval"] = _finite(*result.achieved_interval())
        ends = zip(result.names, *result.x_interval(), strict=True)
        entries["x_interval"] = {name: _finite(low, high) for name, low, high in ends}
    except NotImplementedError:
        pass
    return entries


def as_text(result: Result, description: Description, budget: int | None, pending: int) -> str:
    lines = [description.title, repr(result) if result.nfev else "No results yet."]
    if result.stop_reason == "running":
        of = "" if budget is None else f" of {budget:,}"
        lines.append(f"{result.nfev:,}{of} observations told, {pending:,} trials out.")
        if watched := result._live_line():
            lines.append(f"If you may stop on what you see, use the sequential interval: {watched}")
        more = (
            "`spsainfer run`, or " * ("command" in description.run)
            + "`spsainfer ask` for more trials"
        )
        lines.append(f"Next: {'`spsainfer tell` the results that are out' if pending else more}.")
    return "\n".join(lines)
