"""Thinned snapshots of a run."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from spsainfer._base.extras import require
from spsainfer._base.validation import Array, Indices

if TYPE_CHECKING:
    import pandas as pd


@attrs.frozen(eq=False)
class History:
    """One entry for each kept step, ending with the present. Arrays have shape (n,).

    Attributes:
        nit, nfev, fun, reliable: As in `Result`.
        value: That step's own estimate of the mean, before any smoothing.
        low, high: The 95% confidence interval.
        x: Shape (n, p), flat whatever the shape of x0.
        names: The parameters' names.
    """

    nit: Indices
    nfev: Indices
    value: Array
    fun: Array
    low: Array
    high: Array
    reliable: Any
    x: Array
    names: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.nit)

    def to_dataframe(self) -> pd.DataFrame:
        """Return a pandas DataFrame with a row for each entry and a column for each parameter."""
        columns = attrs.asdict(self, filter=lambda field, _: field.name not in ("x", "names"))
        for name, path in zip(self.names, self.x.T, strict=True):
            columns[f"x.{name}" if name in columns else name] = path
        frame: pd.DataFrame = require("pandas", "plot").DataFrame(columns)
        return frame


# The columns of `History`, for one step.
Entry = tuple[int, int, float, float, float, float, bool, Array]


@attrs.define(eq=False)
class Recorder:
    """Keeps every `stride`-th step, and doubles the stride whenever it is full."""

    limit: int
    stride: int = 1
    entries: list[Entry] = attrs.Factory(list)

    def wants(self, nit: int) -> bool:
        return not self.entries or nit >= self.entries[-1][0] + self.stride

    def add(self, entry: Entry) -> None:
        self.entries.append(entry)
        if len(self.entries) >= self.limit:
            self.entries, self.stride = self.entries[::2], 2 * self.stride

    def history(self, now: Entry, names: tuple[str, ...]) -> History:
        entries = [entry for entry in self.entries if entry[0] < now[0]]
        columns: list[Any] = [np.array(c) for c in zip(*entries, now, strict=True)]
        return History(*columns, names=names)  # type: ignore[misc]
