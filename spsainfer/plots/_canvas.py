"""Figures and axes to draw on."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from spsainfer._base.extras import require

LINE, DATA, WARNING, BASELINE = "#1f5fa8", "#6b6b6b", "#c4501b", "#1b8a5a"
MOST_PANELS = 12
# A figure of at most this many inches, as for a phone, keeps its width and has fewer columns.
NARROW = 4.2
# An axis leaves out what lies so many spans of the data, or of their middle, beyond those.
FAR = 2.0


def one_axes(ax: Any) -> Any:
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(figsize=(7, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(n: int, figure: Any, height: float = 2.5) -> tuple[Any, list[Any]]:
    """A grid of n axes, on a new figure or on the given empty one."""
    narrow = hasattr(figure, "get_figwidth") and figure.get_figwidth() <= NARROW
    columns = 1 + (n > 4) if narrow else n if n <= 3 else 2 if n == 4 else 3
    rows = math.ceil(n / columns)
    if figure is None:
        figure = require("matplotlib.pyplot", "plot").figure(layout="constrained")
    if hasattr(figure, "canvas") and figure.figure is figure:  # a subfigure has its size already
        width = NARROW if narrow else max(8, 3 * columns)
        figure.set_size_inches(width, 0.7 + rows * min(height, width / columns))
    return figure, [one_axes(figure.add_subplot(rows, columns, i + 1)) for i in range(n)]


def literal(text: str) -> str:
    """Users' text, safe from matplotlib's mathematics."""
    return text.replace("$", r"\$")


def wrapped(text: str, width: int = 28) -> str:
    """Return a label with users' text in it, on at most three lines."""
    return literal(textwrap.fill(text, width, max_lines=3, placeholder="..."))


def _plain_number(value: float, _: Any) -> str:
    return f"{value:,.0f}" if 1000 <= value < 1e7 else f"{value:g}"


def plain_ticks(ax: Any) -> None:
    """Give finished axes few enough ticks to read, as plain numbers without an offset."""
    ticker = require("matplotlib.ticker", "plot")
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    ends = (float(f"{end:.2g}") for end in ax.get_xlim())
    digits = max(len(f"{end:g}") for end in ends)
    for axis, most in (ax.xaxis, min(max(int(14 * inches / (digits + 3)), 3), 8)), (ax.yaxis, 6):
        if axis.get_scale() == "log":
            low, high = sorted(axis.get_view_interval())
            decades = math.log10(high / low)
            subs = (1, 2, 5) if 3 * decades <= most + 1 else (1, 3) if 2 * decades <= most else (1,)
            axis.set_major_locator(ticker.LogLocator(subs=subs, numticks=most + 3 * len(subs[1:])))
            axis.set_major_formatter(_plain_number)
            axis.set_minor_formatter(ticker.NullFormatter())
        elif isinstance(axis.get_major_formatter(), ticker.ScalarFormatter):
            axis.get_major_formatter().set_useOffset(False)
            if axis is ax.xaxis and isinstance(axis.get_major_locator(), ticker.MaxNLocator):
                axis.get_major_locator().set_params(nbins=most)


def _legend(owner: Any, axes: Sequence[Any], **place: Any) -> None:
    """List each label of these axes once, in as many columns as the figure has room for."""
    entries = {
        label: handle
        for ax in axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if not entries:
        return
    figure, font = (
        axes[0].figure,
        require("matplotlib.font_manager", "plot").FontProperties(size="small"),
    )
    measure = require("matplotlib.textpath", "plot").text_to_path.get_text_width_height_descent
    # In points. An entry's handle and its gaps take 3.3 letters' heights.
    widths = np.array([measure(label, font, False)[0] + 3.3 * font.get_size() for label in entries])
    room = 72 * (figure.bbox.width / figure.dpi - (0.1 if owner is figure else 0.65))
    columns = len(entries)
    while columns > 1 and sum(map(max, np.array_split(widths, columns))) > room:
        columns -= 1
    style = {"frameon": False, "prop": font, "columnspacing": 1, "handlelength": 1.5}
    owner.legend(list(entries.values()), list(entries), ncols=columns, **style, **place)


def finish(ax: Any) -> None:
    """Set the ticks of a plot with one panel, and put its legend above it."""
    plain_ticks(ax)
    _legend(ax, [ax], loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.2)


def finish_panels(figure: Any, axes: Sequence[Any], ylabel: str | None = None) -> None:
    """Set the ticks of a grid, label each of its rows, and put one legend above it."""
    for ax in axes:
        plain_ticks(ax)
        if ylabel and ax.get_subplotspec().is_first_col():
            ax.set_ylabel(ylabel)
    _legend(figure, axes, loc="outside upper center")
