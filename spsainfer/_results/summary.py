"""The table that a result prints."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from spsainfer._results.entries import Optimum
from spsainfer._results.table import rounded
from spsainfer._space import Ordinal, View

MOST_ROWS = 12  # of parameters, of outputs and of optima
Row = tuple[str, str, str]


def _choices(view: View) -> list[str]:
    counts = [0] * len(view.names) if view.space is None else view.space.choices
    return [name for name, count in zip(view.names, counts, strict=True) if count]


def parameter_rows(view: View, optima: Sequence[Optimum], ends: Any, vague: set[int]) -> list[Row]:
    """`ends` is `x_interval`'s, or None. A choice's interval lists those that may be best."""
    rows, choices, params = [], _choices(view), optima[0].params
    for i, (name, value) in enumerate(list(params.items())[:MOST_ROWS]):
        if view.space is not None and not view.space.active(optima[0].x)[i]:
            rows.append((name, "inactive", ""))
        elif name in choices:
            rivals = dict.fromkeys(
                str(each.params[name])
                for each in optima
                if each.contending and view.space and view.space.active(each.x)[i]
            )
            rows.append((name, str(value), "{" + ", ".join(rivals) + "}"))
        elif view.space is not None and isinstance(kind := view.space.parameters[name], Ordinal):
            among = () if ends is None else np.ravel(ends)[i :: len(params)]
            values = ", ".join(str(kind.values[int(end)]) for end in among)
            rows.append((name, str(value), values and f"[{values}]"))
        elif ends is None:
            rows.append((name, f"{value:.6g}", ""))
        elif view.space is not None and view.space.steps[i]:
            rows.append(
                (
                    name,
                    f"{value:.12g}",
                    "[{:.12g}, {:.12g}]".format(*np.ravel(ends)[i :: len(params)]),
                )
            )
        else:
            low, high = np.ravel(ends)[i :: len(params)]
            text, interval = rounded(value, low, high)
            if view.space is not None and view.space.log[i] and high > 3 * low:
                text, interval = f"{value:.3g}", f"[{low:.3g}, {high:.3g}]"
            elif high - low < 1e-9 * abs(value):  # it is held, as on a bound
                text, interval = f"{value:.6g}", f"[{low:.6g}, {high:.6g}]"
            coarse = i in vague or abs(float(text) - value) > max(
                abs(value) / 500, 1e-3 * min(high - low, 1)
            )
            rows.append(
                (name, f"{value:.4g}" if coarse and len(text.strip("-0.")) < 4 else text, interval)
            )
    return rows + [(f"({len(params) - MOST_ROWS} more)", "", "")] * (len(params) > MOST_ROWS)


def labels(view: View, optima: Sequence[Optimum]) -> list[str]:
    """Each optimum's choices, and its first few other settings where those do not tell it apart."""
    choices = _choices(view)
    settings = [_active_settings(view, each) for each in optima]
    named = [", ".join(text for name, text in z.items() if name in choices) for z in settings]
    if choices and len(set(named)) == len(named):
        return named
    others = [[text for name, text in z.items() if name not in choices] for z in settings]
    return [
        ", ".join([*filter(None, [a]), *b[:3], *["..."] * (len(b) > 3)])
        for a, b in zip(named, others, strict=True)
    ]


def _active_settings(view: View, optimum: Optimum) -> dict[str, str]:
    """Return "name=value" for each parameter that is active at an optimum."""
    space = view.space
    return {
        name: f"{name}={value}" if space and space.listed[i] else f"{name}={value:.3g}"
        for i, (name, value) in enumerate(optimum.params.items())
        if space is None or space.active(optimum.x)[i]
    }


def optimum_rows(view: View, optima: Sequence[Optimum]) -> list[Row]:
    rows = [
        (
            label,
            *(rounded(each.fun, each.low, each.high) if each.feasible else ("", "not feasible")),
        )
        for label, each in zip(labels(view, optima)[:MOST_ROWS], optima, strict=False)
    ]
    return rows + [(f"({len(optima) - MOST_ROWS} more)", "", "")] * (len(optima) > MOST_ROWS)


def listed(names: Sequence[str]) -> str:
    most = MOST_ROWS // 3
    return "; ".join(names[:most]) + f"; and {len(names) - most} more" * (len(names) > most)
