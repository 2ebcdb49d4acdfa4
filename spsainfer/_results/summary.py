"""The summary that a result prints: what to use, what that achieves, and what to do next."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from spsainfer._results import rows
from spsainfer._results.table import Page, Row, Section, rounded

# It is a `Result`, whose module imports this one.
Result = Any

COLUMNS = "estimate", "95% interval"
# An answer is called precise if what may be left is at most this share of the least gain over
# the baseline, or else of the noise in one observation.
SMALL = 0.25
_STATES = {
    "running": "so far",
    "budget": "which used the budget",
    "precision": "which reached the precision",
    "callback": "when the callback stopped the run",
    "interrupted": "when the run was interrupted",
    "stalled": "when the run stopped making progress",
}


def page(result: Result) -> Page:
    sections = [settings(result), *_achieved(result), *_gain(result), _best(result)]
    worst = (-math.inf if result._maximize else math.inf) if result._task.limits else None
    if rivals := rows.optimum_rows(result._view, result.optima, worst):
        sections.append(Section([("Other candidates", *COLUMNS), *rivals]))
    findings = [f"{'Warning' if each.serious else 'Note'}: {each}" for each in result.diagnostics]
    checks = ["Checks: Passed. Nothing gave a reason to doubt these intervals."] * result.reliable
    return Page(_heading(result), sections, [f"Next: {_advice(result)}", *checks, *findings])


def _heading(result: Result) -> str:
    state, unused = _STATES[result.stop_reason], (result._budget or 0) - result.nfev
    if result.stop_reason == "budget" and unused > 0:
        state = f"which left {unused:,} of the budget, too few for another step"
    earlier = f" It also drew on {result._earlier:,} earlier ones." * bool(result._earlier)
    doubt = " Its intervals are NOT RELIABLE." * (not result.reliable)
    state = f" {state}" if state.startswith(("so", "when")) else f", {state}"
    return f"Result of {result.nfev:,} observations{state}.{earlier}{doubt}"


def _objective(result: Result) -> str:
    named = result._task.objective or next(iter(result._outputs), "y")
    return "mean" if named == "y" else named


def settings(result: Result, most: int = rows.MOST_ROWS) -> Section:
    """Return the table of the settings to use, for the first so many parameters."""
    try:
        ends = result._x_interval(0.05)
    except NotImplementedError:
        ends = None
    vague = {i for z in result._findings if z.code == "unidentified" for i in z.parameters}
    view, untried = result._view, result._inference._open_choices()
    found = rows.parameter_rows(view, result.optima, untried, ends, vague, most)
    header: Row = "Settings to use", "value", "best is probably in" * (ends is not None)
    if (comparison := result._comparison) is None:
        return Section([header, *found])
    before = view.named(view.shown(comparison.baseline.copy()))
    texts = {
        k: "inactive" if z is None else f"{z:.6g}" if isinstance(z, float) else str(z)
        for k, z in before.items()
    }
    if _keeps_baseline(result):  # its values are exact, so they are not rounded
        found = [(name, texts.get(name, value), *rest) for name, value, *rest in found]
    return Section([(*header, "baseline"), *((*row, texts.get(row[0], "")) for row in found)])


def _mean_at_x(result: Result, name: str | None) -> tuple[float, float, float]:
    """Return an output's mean at x, which is the middle of its interval, and that interval."""
    low, high = result._output_interval(name, 0.05)
    return min(max(sum(result._mean_at_x(name, 0.999)) / 2, low), high), low, high


def _shown(value: float, low: float, high: float) -> tuple[str, str]:
    if math.isfinite(value) and (math.isfinite(low) or math.isfinite(high)):
        return rounded(value, low, high)
    return f"{value:.4g}" if math.isfinite(value) else "", "not known yet"


def _outputs(result: Result) -> list[tuple[str, str | None]]:
    """Return each output's label and its name, which is None for the objective."""
    others = result._output_names[1 : 1 + rows.MOST_ROWS]
    return [(_objective(result), None), *((name, name) for name in others)]


def _achieved(result: Result) -> Iterator[Section]:
    if result._task.differences:  # that is the gain
        return
    found, comparison = list[Row](), result._comparison
    try:
        for label, name in _outputs(result):
            limits = (z for z in result._task.limits if z.output == name)
            said = ", ".join(
                f"{'at most' if z.side > 0 else 'at least'} {z.bound:g}" for z in limits
            )
            found.append((label + f" ({said})" * bool(said), *_shown(*_mean_at_x(result, name))))
            if comparison is not None:
                ends = result._possible(*comparison.at_baseline(name, 0.05), output=name)
                before = _shown(sum(ends) / 2, *ends)[0]
                found[-1] += (found[-1][1] if _keeps_baseline(result) else before,)
    except NotImplementedError:
        return
    yield Section([("What they achieve", *COLUMNS, *["baseline"] * bool(comparison)), *found])


def _better_by(result: Result) -> str:
    return f"{_objective(result)} {'higher' if result._maximize else 'lower'} by"


def _keeps_baseline(result: Result) -> bool:
    return (comparison := result._comparison) is not None and (comparison.kept or comparison.same)


def _change(label: str, value: float, ends: list[float], rise_first: bool) -> Row:
    """Return a row that names the direction of a change, so that its estimate is not negative."""
    low, high = ends
    if value < 0 or (not value > 0 and not rise_first):
        return f"{label} lower by", *_shown(0 - value, 0 - high, 0 - low)
    return f"{label} higher by", *_shown(value, low, high)


def _gain(result: Result) -> Iterator[Section]:
    if (comparison := result._comparison) is None:
        return
    if _keeps_baseline(result):
        yield Section(
            [("Gain over the baseline", "", "")], "None: the settings to use are the baseline."
        )
        return
    found = [
        _change(
            label,
            comparison.change(name),
            result._possible_change(name, comparison.change_interval(name, 0.05)),
            result._maximize,
        )
        for label, name in _outputs(result)
    ]
    yield Section([("Gain over the baseline", *COLUMNS), *found])


def _left(result: Result) -> float:
    """Return how far the far end of the optimum's interval lies beyond the estimate at x."""
    try:
        at_x = _mean_at_x(result, None)[0]
    except NotImplementedError:
        return math.nan
    low, high = result._interval(0.05)
    left = high - at_x if result._maximize else at_x - low
    return max(left, 0.0) if left == left else math.inf


def _figure(value: float) -> str:
    short = float(f"{value:.2g}")
    return f"{short:,.0f}" if 100 <= short < 1e9 else f"{short:g}"


def _best(result: Result) -> Section:
    codes, value = {finding.code for finding in result._findings}, result.fun
    scope = "anywhere" if "model" in codes else "nearby"
    (low, high), label = (
        result._interval(0.05),
        f"{'highest' if result._maximize else 'lowest'} {_objective(result)}",
    )
    if math.isfinite(_left(result)):  # two estimates, of which the optimum's cannot be the worse
        better = max if result._maximize else min
        value = min(max(better(value, _mean_at_x(result, None)[0]), low), high)
    if result._task.differences:
        label = _better_by(result)
        value, low, high = (
            (value, low, high) if result._maximize else (0 - value, 0 - high, 0 - low)
        )
    remark = ""
    if math.isinf(left := _left(result)):
        remark = "Nothing yet bounds how much better other settings may be."
    elif left == left:
        remark = f"Perfect tuning would gain at most {_figure(left)} more."
    if result._task.limits and math.isinf(low if result._maximize else high):
        remark += " The interval is open because no setting is yet sure to meet the limits."
    return Section(
        [(f"Best possible {scope}", *COLUMNS), (label, *_shown(value, low, high))], remark
    )


def _advice(result: Result) -> str:
    """Return whether to stop, or about how many more observations to make."""
    budget, left = result._budget, _left(result)
    if result.stop_reason == "running" and budget is not None and result.nfev < budget:
        return f"Go on with the remaining {budget - result.nfev:,} observations of the budget."
    if not result.reliable:
        return "Follow the warning below before you rely on this result."
    if result.stop_reason == "precision":
        return "Stop. The precision that you asked for is reached."
    wanted = result._precision or result.half_width / 2
    more = result.observations_needed(wanted) if 0 < wanted < math.inf else math.inf
    if more == math.inf:
        way = (
            "More observations will not narrow the intervals"
            if result.half_width < math.inf
            else "Make more observations"
        )
    else:
        goal = "reach the precision" if result._precision else "halve that uncertainty"
        way = f"About {_figure(more)} more observations would {goal}"
    if not math.isfinite(left) or result._precision:
        return f"{way}."
    # With a baseline the gain sets the scale. Otherwise only the noise can.
    scale = math.sqrt(result.variance)
    if (comparison := result._comparison) is not None and comparison.improvement > 0:
        scale = comparison.improvement_interval(0.05)[0]
    if comparison is not None and comparison.improvement_interval(0.05)[0] <= 0:
        keep = "Keep the baseline" if _keeps_baseline(result) else "No gain is shown yet"
        return f"{keep}. Up to {_figure(left)} may be left to gain. {way}."
    if left <= SMALL * scale:
        further = f" {way}." * (result.half_width < math.inf)
        return f"Stop, unless a further gain of {_figure(left)} matters.{further}"
    return (
        f"These settings are the best guess, but up to {_figure(left)} may be left to gain. {way}."
    )
