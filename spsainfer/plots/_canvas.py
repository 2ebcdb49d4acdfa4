"""Figures and axes to draw on."""

from __future__ import annotations

import math
from typing import Any

from spsainfer._base.extras import require

LINE, DATA, WARNING = "#1f5fa8", "#6b6b6b", "#c4501b"
MOST_PANELS = 12
# A figure of at most this many inches, as for a phone, keeps its width and has one column.
NARROW = 4.2


def one_axes(ax: Any) -> Any:
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(figsize=(7, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(n: int, figure: Any) -> tuple[Any, list[Any]]:
    """A grid of n axes, on a new figure or on the given empty one."""
    narrow = hasattr(figure, "get_figwidth") and figure.get_figwidth() <= NARROW
    columns = 1 if narrow else n if n <= 3 else 2 if n == 4 else 3
    rows = math.ceil(n / columns)
    if figure is None:
        figure = require("matplotlib.pyplot", "plot").figure(layout="constrained")
    if hasattr(figure, "canvas") and figure.figure is figure:  # a subfigure has its size already
        figure.set_size_inches(NARROW if narrow else max(7, 3.3 * columns), 0.4 + 2.7 * rows)
    return figure, [one_axes(figure.add_subplot(rows, columns, i + 1)) for i in range(n)]


def literal(text: str) -> str:
    """Users' text, safe from matplotlib's mathematics."""
    return text.replace("$", r"\$")


def legend_above(axes: Any) -> None:
    columns = 2 if axes.figure.bbox.width <= NARROW * axes.figure.dpi else 4
    axes.legend(
        frameon=False, ncols=columns, loc="lower left", bbox_to_anchor=(0, 1), fontsize="small"
    )
