"""One self-contained HTML page about a result."""

from __future__ import annotations

import base64
import html
import io
from pathlib import Path
from typing import Any

from spsainfer._base.extras import require
from spsainfer._results import Result, rows, summary
from spsainfer.plots._canvas import NARROW
from spsainfer.plots._sections import sections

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


def _picture(draw: Any, width: float, labels: int) -> str:
    height = 0.9 + 0.38 * labels if labels else 3.8
    figure = require("matplotlib.figure", "plot").Figure(
        figsize=(width, height), layout="constrained"
    )
    draw(figure=figure)
    figure.savefig(picture := io.BytesIO(), format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"


def report(result: Result, *, title: str = "spsainfer result") -> str:
    """Return the summary, the diagnostics and the plots as HTML that needs no other file."""
    parts = []
    for heading, caption, draw, labels in sections(result):
        heading, caption = html.escape(heading), html.escape(caption)
        narrow, wide = (_picture(draw, width, labels) for width in (NARROW, 8))
        parts.append(
            f"<h2>{heading}</h2>\n<p>{caption}</p>\n<picture>"
            f'<source media="(max-width: 40rem)" srcset="{narrow}">'
            f'<img alt="{heading}" src="{wide}"></picture>'
        )
    if len(result.names) > rows.MOST_ROWS:
        every = summary.settings(result, len(result.names))
        parts.append(f"<h2>All the settings</h2>\n{every.as_html()}")
    return _PAGE.format(
        title=html.escape(title), summary=result._repr_html_(), sections="\n".join(parts)
    )


def is_report(path: Path) -> bool:
    """Whether any release has written that file."""
    with open(path, "rb") as file:
        return file.read(1000).startswith(_PAGE.partition("<title>")[0].encode())
