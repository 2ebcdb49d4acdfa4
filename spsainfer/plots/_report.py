"""One self-contained HTML page about a result."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Iterator
from typing import Any

from spsainfer._base.extras import require
from spsainfer._results import Result
from spsainfer.plots._run import estimate, has_profiles, paths, profiles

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
        max-width: 52rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums; }}
th, td {{ padding: .25rem 1.5rem .25rem 0; text-align: left; border-bottom: 1px solid #ddd; }}
img {{ max-width: 100%; }}
</style>
</head>
<body>
<h1>{title}</h1>
{summary}
<p>The intervals are for the local optimum that the run reached.</p>
{sections}
</body>
</html>
"""


def _figures(result: Result) -> Iterator[tuple[str, str, Any]]:
    def new() -> Any:
        return require("matplotlib.figure", "plot").Figure(figsize=(8, 4), layout="constrained")

    if result.history is not None and result.nit:
        yield (
            "The optimal mean",
            "The estimate as the run went on. Early bands may be infinite, and are cut off.",
            estimate(result, ax=new().add_subplot()).figure,
        )
        yield (
            "The parameters",
            "The recommended settings as the run went on.",
            paths(result, figure=new()),
        )
    if has_profiles(result):
        yield (
            "The mean along each parameter",
            "The fitted model near the answer, with the binned data. Dots that stray from the "
            "curve by much more than their bars mean that it fits badly.",
            profiles(result, figure=new()),
        )


def report(result: Result, *, title: str = "spsainfer result") -> str:
    """The summary, the diagnostics and the pictures, as HTML that needs no other file."""
    sections = []
    for heading, caption, figure in _figures(result):
        picture = io.BytesIO()
        figure.savefig(picture, format="svg", metadata={"Date": None})
        source = base64.b64encode(picture.getvalue()).decode()
        sections.append(
            f"<h2>{heading}</h2>\n<p>{caption}</p>\n"
            f'<img alt="{heading}" src="data:image/svg+xml;base64,{source}">'
        )
    return _PAGE.format(
        title=html.escape(title), summary=result._repr_html_(), sections="\n".join(sections)
    )
