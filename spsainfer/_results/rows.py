"""The rows of a result's summary that show its parameters and its optima."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from spsainfer._results.entries import Optimum
from spsainfer._results.table import WIDTH, Row, plain, rounded
from spsainfer._space import Ordinal, View
from spsainfer._space.parameters import Listed

MOST_ROWS = 12  # of parameters, and of outputs
MOST_CHOICES, MOST_RIVALS = 8, 5


def _choices(view: View) -> list[str]:
    counts = [0] * len(view.names) if view.space is None else view.space.choices
    return [name for name, count in zip(view.names, counts, strict=True) if count]


def parameter_rows(
    view: View, optima: Sequence[Optimum], untried: Any, ends: Any, vague: set[int], most: int
) -> list[Row]:
    """`ends` is `x_interval`'s, or None.

    A choice's interval lists those of the contenders and of the `untried` points.
    """
    rows, choices, params = list[Row](), _choices(view), optima[0].params
    for i, (name, value) in enumerate(list(params.items())[:most]):
        if view.space is not None and not view.space.active(optima[0].x)[i]:
            rows.append((name, "inactive", ""))
        elif name in choices:
            rivals = dict.fromkeys(
                str(each.params[name])
                for each in optima
                if each.contending and view.space and view.space.active(each.x)[i]
            )
            if untried is not None and view.space is not None:
                levels = np.unique(untried[view.space.active(untried)[:, i], i]).astype(int)
                every = cast(Listed, view.space.parameters[name]).choices
                rivals |= dict.fromkeys(str(every[level]) for level in levels)
            shown = ", ".join(list(rivals)[:MOST_CHOICES])
            more = f" and {len(rivals) - MOST_CHOICES} more" * (len(rivals) > MOST_CHOICES)
            rows.append((name, str(value), "{" + shown + more + "}"))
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
            rows.append((name, *_real(view, i, value, low, high, i in vague)))
    return rows + [(f"({len(params) - most} more)", "", "")] * (len(params) > most)


def _real(view: View, i: int, value: float, low: float, high: float, vague: bool) -> Row:
    """Return a real setting and its interval, rounded so that it holds the setting."""

    def to(digits: int) -> Row:
        return plain(value, digits), f"[{plain(low, digits)}, {plain(high, digits)}]"

    if high - low < 1e-9 * abs(value):  # it is held, as on a bound
        return to(6)
    if view.space is not None and view.space.log[i] and high > 3 * low:
        return to(3)
    text, interval = rounded(value, low, high)
    first, last = map(float, interval[1:-1].split(", "))
    least, most = (-math.inf, math.inf) if view.space is None else np.array(view.space.limits)[:, i]
    # The value is there to be used, so it keeps more digits than its uncertainty would justify.
    coarse = vague or abs(float(text) - value) > max(abs(value) / 500, 1e-3 * min(high - low, 1))
    finer = plain(value, 4) if coarse and len(text.strip("-0.")) < 4 else text
    if least <= first <= float(finer) <= last <= most:
        return finer, interval
    return to(max(4, len(text.strip("-0.").replace(".", "")) + 1))


def labels(view: View, optima: Sequence[Optimum]) -> list[str]:
    """Each optimum's choices, and its first few other settings where those do not tell it apart."""
    choices = _choices(view)
    settings = [_active_settings(view, each) for each in optima]
    named = [", ".join(text for name, text in z.items() if name in choices) for z in settings]
    if choices and len(set(named)) == len(named):
        return named
    named = [each * (each != named[0]) for each in named]  # the best one's choices go unsaid
    others = [[text for name, text in z.items() if name not in choices] for z in settings]
    return [
        ", ".join([*filter(None, [a]), *b[:3], *["..."] * (len(b) > 3)])
        for a, b in zip(named, others, strict=True)
    ]


def _short(value: float) -> str:
    return f"{value:.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def _active_settings(view: View, optimum: Optimum) -> dict[str, str]:
    """Return "name=value" for each parameter that is active at an optimum."""
    space = view.space
    return {
        name: f"{name}={value}" if space and space.listed[i] else f"{name}={_short(value)}"
        for i, (name, value) in enumerate(optimum.params.items())
        if space is None or space.active(optimum.x)[i]
    }


def optimum_rows(view: View, optima: Sequence[Optimum], worst: float | None) -> list[Row]:
    """Return a row for each of the first rivals that has an estimate or is not feasible.

    With limits, `worst` is the infinity at which an interval ends if they may be broken.
    """
    pairs = list(zip(labels(view, optima), optima, strict=True))[1:]
    rows: list[Any] = [
        (
            label,
            *(rounded(each.fun, each.low, each.high) if each.feasible else ("", "not feasible")),
            *["may break a limit"] * (each.feasible and worst in (each.low, each.high)),
        )
        for label, each in pairs
        if not each.feasible or each.fun == each.fun
    ][:MOST_RIVALS]
    return rows + [(f"({len(pairs) - len(rows)} more)", "", "")] * (0 < len(rows) < len(pairs))


def listed(names: Sequence[str]) -> str:
    most = MOST_ROWS // 3 if sum(map(len, names[:4])) <= WIDTH else 2
    return "; ".join(names[:most]) + f"; and {len(names) - most} more" * (len(names) > most)
