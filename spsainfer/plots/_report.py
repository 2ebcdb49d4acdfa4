"""One self-contained HTML page about a result."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from spsainfer._adaptive.inference.conclusion import Conclusion
from spsainfer._base.extras import require
from spsainfer._results import Result
from spsainfer.plots._canvas import MOST_PANELS, NARROW
from spsainfer.plots._run import estimate, has_profiles, optima, outputs, paths, profiles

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
td {{ white-space: nowrap; }}
img {{ max-width: 100%; }}
@media (max-width: 40rem) {{
  table {{ font-size: .875rem; }}
  th, td {{ padding-right: .6rem; }}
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


def _sections(result: Result) -> Iterator[tuple[str, str, Any]]:
    """Each has a heading, a caption, and what draws it on a figure."""

    def on_axes(plot: Any) -> Any:
        return lambda figure: plot(result, ax=figure.add_subplot())

    if result.history is not None and result.nit:
        yield (
            "The optimal mean",
            "The line is the estimate as the run went on, and the band is its 95% interval. The "
            "band is orange, or flagged, where the result was not yet reliable. Early intervals "
            "may be infinite, and are cut off. Each dot is an observed mean: the plain average of "
            "one iteration's results at the settings that were then recommended.",
            on_axes(estimate),
        )
        yield (
            "The parameters",
            "The lines show the recommended settings as the run went on.",
            partial(paths, result),
        )
    if len(result.optima) > 1:
        yield (
            "The optima found",
            "Each row shows the optimal mean for one choice or basin, with its 95% interval. The "
            "blue ones cannot yet be told from the first. An arrow marks an infinite end.",
            on_axes(optima),
        )
    if len(result._output_names) > 1 and isinstance(result._inference, Conclusion):
        yield (
            "The other outputs",
            "These are the other outputs' means at the recommended settings, with 95% intervals.",
            partial(outputs, result),
        )
    if has_profiles(result):
        yield (
            "The mean along each parameter",
            "Each curve is the fitted model near the recommended settings, and the dots are the "
            "binned data. The model fits badly if dots lie much further from it than their bars.",
            partial(profiles, result),
        )


def _picture(draw: Any, width: float, rows: int) -> str:
    figure = require("matplotlib.figure", "plot").Figure(
        figsize=(width, max(3.6, 0.4 * rows)), layout="constrained"
    )
    draw(figure=figure)
    figure.savefig(picture := io.BytesIO(), format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"


def report(result: Result, *, title: str = "spsainfer result") -> str:
    """Return the summary, the diagnostics and the plots as HTML that needs no other file."""
    sections = []
    for heading, caption, draw in _sections(result):
        rows = min(len(result.optima), MOST_PANELS)
        narrow, wide = (_picture(draw, width, rows) for width in (NARROW, 8))
        sections.append(
            f"<h2>{heading}</h2>\n<p>{caption}</p>\n<picture>"
            f'<source media="(max-width: 40rem)" srcset="{narrow}">'
            f'<img alt="{heading}" src="{wide}"></picture>'
        )
    return _PAGE.format(
        title=html.escape(title), summary=result._repr_html_(), sections="\n".join(sections)
    )


def is_report(path: Path) -> bool:
    """Whether any release has written that file."""
    with open(path, "rb") as file:
        return file.read(1000).startswith(_PAGE.partition("<title>")[0].encode())
