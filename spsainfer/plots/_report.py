"""One self-contained HTML page about a result."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spsainfer._adaptive.inference.conclusion import Conclusion
from spsainfer._base.extras import require
from spsainfer._results import Result, rows, summary
from spsainfer.plots._canvas import MOST_PANELS, NARROW
from spsainfer.plots._data import effects, observations
from spsainfer.plots._model import (
    fit,
    has_profiles,
    importance,
    importances,
    most_important,
    predictions,
    profiles,
    with_profiles,
)
from spsainfer.plots._run import estimate, optima, outputs, paths

_PAGE = """\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
        max-width: 52rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums; margin-bottom: 1rem;
         display: block; overflow-x: auto; }}
th, td {{ padding: .25rem 1.5rem .25rem 0; text-align: left; border-bottom: 1px solid #ddd; }}
td + td {{ white-space: nowrap; }}
th:first-child {{ min-width: min(13rem, 25vw); }}
img {{ max-width: 100%; }}
@media (max-width: 40rem) {{
  table {{ font-size: .875rem; }}
  th, td {{ padding-right: .6rem; }}
  td + td {{ white-space: normal; }}
}}
</style>
</head>
<body>
<h1>{title}</h1>
{summary}
{sections}
</body>
</html>
"""


class _Section(NamedTuple):
    """`draw` takes a figure, which is as high as so many `labels` need."""

    heading: str
    caption: str
    draw: Any
    labels: int = 0


def _sections(result: Result) -> Iterator[_Section]:
    def on_axes(plot: Any) -> Any:
        return lambda figure: plot(result, ax=figure.add_subplot())

    names, games = most_important(result), result._task.differences
    some = f" These are the {len(names)} that matter most." * (len(names) < len(result.names))
    if result._observed.rows:
        yield _Section(
            "The observations",
            "Each dot is one result, in the order of time. A triangle is a result beyond the axis.",
            on_axes(observations),
        )
        caption = "Each dot is one result, placed by one parameter while the others vary too."
        if games:
            caption = "Each dot is one side's result. The bars are means with two standard errors."
        yield _Section(
            "The observations by parameter", caption + some, partial(effects, result, names)
        )
    if len(result.names) > 1 and importances(result).any():
        yield _Section(
            "Which parameters matter",
            "Each bar is how much the mean changes as one parameter moves around the answer, each "
            "by the same share of its range. For a choice, it spans the best that each of its "
            "values achieves.",
            on_axes(importance),
            len(names),
        )
    if has_profiles(result) and (numbers := with_profiles(result, names)):
        yield _Section(
            "What each parameter does",
            "Each curve is the fitted mean as one parameter moves and the others stay at the "
            f"settings to use.{some}",
            partial(profiles, result, numbers),
        )
    if len(result.optima) > 1:
        yield _Section(
            "The candidates",
            "Each row shows the best mean for one choice or region, with its 95% interval. The "
            "blue ones cannot yet be told from the first. An arrow marks an infinite end.",
            on_axes(optima),
            min(len(result.optima), MOST_PANELS),
        )
    if len(predictions(result)[0]):
        yield _Section(
            "The fit against the data",
            "If the model fits, the results scatter evenly about the line. The model was fitted to "
            "these same results, and a local one describes only those near the settings to use.",
            on_axes(fit),
        )
    if len(result._output_names) > 1 and isinstance(result._inference, Conclusion):
        caption = "These are the other outputs' means at the settings to use, with 95% intervals."
        yield _Section("The other outputs", caption, partial(outputs, result))
    if result.history is not None and np.isfinite(result.history.fun[:-1]).any():
        yield _Section(
            "How the estimate developed",
            "The line is the estimate of the best mean as the run went on, and the band is its 95% "
            "interval. Early intervals that were far wider are left out.",
            on_axes(estimate),
        )
        caption = f"The lines show the recommended settings as the run went on.{some}"
        yield _Section("How the settings developed", caption, partial(paths, result, names))


def _picture(draw: Any, width: float, labels: int) -> str:
    height = 0.9 + 0.38 * labels if labels else 3.4
    figure = require("matplotlib.figure", "plot").Figure(
        figsize=(width, height), layout="constrained"
    )
    draw(figure=figure)
    figure.savefig(picture := io.BytesIO(), format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"


def report(result: Result, *, title: str = "spsainfer result") -> str:
    """Return the summary, the diagnostics and the plots as HTML that needs no other file."""
    sections = []
    for heading, caption, draw, labels in _sections(result):
        narrow, wide = (_picture(draw, width, labels) for width in (NARROW, 8))
        sections.append(
            f"<h2>{heading}</h2>\n<p>{caption}</p>\n<picture>"
            f'<source media="(max-width: 40rem)" srcset="{narrow}">'
            f'<img alt="{heading}" src="{wide}"></picture>'
        )
    if len(result.names) > rows.MOST_ROWS:
        every = summary.settings(result, len(result.names))
        sections.append(f"<h2>All the settings</h2>\n{every.as_html()}")
    return _PAGE.format(
        title=html.escape(title), summary=result._repr_html_(), sections="\n".join(sections)
    )


def is_report(path: Path) -> bool:
    """Whether any release has written that file."""
    with open(path, "rb") as file:
        return file.read(1000).startswith(_PAGE.partition("<title>")[0].encode())
