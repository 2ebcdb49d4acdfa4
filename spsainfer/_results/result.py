from __future__ import annotations

import contextlib
import enum
import math
import warnings
from typing import Generic, NamedTuple, TypeVar

import attrs
import numpy as np

from spsainfer._base.validation import Array, real
from spsainfer._records import Diagnostic, Inference, ReliabilityWarning
from spsainfer._results.history import Entry, History
from spsainfer._results.table import Table, rounded
from spsainfer._space import View

MOST_PARAMETERS = 12  # in the printed table
LOCAL = "The optimum is the local one that this run reached."

End = TypeVar("End", float, Array)


class Interval(NamedTuple, Generic[End]):
    """Two ends, which are infinite where the data say nothing."""

    low: End
    high: End


class StopReason(enum.StrEnum):
    RUNNING = "running"
    BUDGET = "budget"
    PRECISION = "precision"
    CALLBACK = "callback"
    INTERRUPTED = "interrupted"
    STALLED = "stalled"


_STATES = {
    StopReason.RUNNING: "still running",
    StopReason.BUDGET: "budget used",
    StopReason.PRECISION: "precision reached",
    StopReason.CALLBACK: "stopped by the callback",
    StopReason.INTERRUPTED: "interrupted",
    StopReason.STALLED: "precision out of reach",
}


def _alpha(confidence_level: float) -> float:
    alpha = 1 - real("confidence_level", confidence_level, 0, 1)
    return float(f"{alpha:.12g}")  # so that 0.95 gives exactly 0.05


@attrs.frozen(eq=False, repr=False, slots=False, kw_only=True)
class Result:
    """A snapshot of a run. Its intervals are for the local optimum that the run reached.

    Attributes:
        x: The recommended point, in the shape of x0.
        nfev: Observations made, failed ones included.
        nit: Steps taken.
        failures: Observations that failed.
        stop_reason: Why the run ended, or `StopReason.RUNNING`.
        history: The run's snapshots, if `history` was asked for.
    """

    x: Array
    nfev: int
    nit: int
    failures: int
    stop_reason: StopReason
    history: History | None = None
    _inference: Inference
    _findings: tuple[Diagnostic, ...]
    _view: View
    _maximize: bool

    @property
    def fun(self) -> float:
        """The estimate of the optimal mean; NaN before any step."""
        return self._inference.mean

    @property
    def standard_error(self) -> float:
        """The standard error of `fun`."""
        return self._inference.standard_error

    @property
    def variance(self) -> float:
        """v_n for the paper's trackers; the variance of one observation at x for the default."""
        return self._inference.variance

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names; x0, x1, ... if they have none."""
        return self._view.names

    @property
    def params(self) -> dict[str, float]:
        """`x` as {name: value}."""
        return self._view.named(self.x)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """What was seen and what to do about it, the serious findings first."""
        names = self.names
        named = [finding._naming(names) for finding in self._findings]
        return tuple(sorted(named, key=lambda finding: not finding.serious))

    @property
    def reliable(self) -> bool:
        """False when an assumption behind the interval looks broken."""
        return not any(finding.serious for finding in self._findings)

    @property
    def half_width(self) -> float:
        """Half the width of the 95% confidence interval."""
        low, high = self._inference.interval(0.05)
        return (high - low) / 2

    def _warn(self) -> None:
        if not self.reliable:
            message = f"this interval may not cover. {self.diagnostics[0].message}"
            warnings.warn(message, ReliabilityWarning, stacklevel=3)

    def confidence_interval(
        self, confidence_level: float = 0.95, *, sequential: bool = False
    ) -> Interval[float]:
        """An interval for the optimal mean. It warns if the result is not reliable.

        Args:
            confidence_level: The share of runs in which it should cover.
            sequential: Give a wider interval that holds at all looks at once, so that you
                may watch it and stop when you like.
        """
        alpha = _alpha(confidence_level)
        if sequential:
            alpha = self._inference.sequential_alpha(alpha)
        self._warn()
        return Interval(*self._inference.interval(alpha))

    def achieved_interval(self, confidence_level: float = 0.95) -> Interval[float]:
        """An interval for the mean at `x`: what you get by using these settings.

        Raises:
            NotImplementedError: If the tracker cannot give one, as the paper's cannot.
        """
        ends = self._inference.achieved_interval(_alpha(confidence_level))
        self._warn()
        return Interval(*ends)

    def x_interval(self, confidence_level: float = 0.95) -> Interval[Array]:
        """An interval for each coordinate of the optimal point; both ends are shaped like `x`.

        Raises:
            NotImplementedError: If the tracker cannot give one, as the paper's cannot.
        """
        interval = self._x_interval(_alpha(confidence_level))
        self._warn()
        return interval

    def _x_interval(self, alpha: float) -> Interval[Array]:
        *ends, _ = np.broadcast_arrays(*self._inference.x_interval(alpha), self.x.ravel())
        low, high = map(self._view.shown, ends)
        return Interval(np.minimum(low, self.x), np.maximum(high, self.x))

    def observations_needed(self, precision: float) -> float:
        """About how many more observations bring `half_width` down to `precision`.

        It is infinite if the interval has an infinite end or will not narrow.
        """
        ratio = self.half_width / real("precision", precision, 0)
        if ratio <= 1:
            return 0
        rate = self._inference.narrowing
        if rate <= 0 or not math.isfinite(ratio):
            return math.inf
        return math.ceil(self.nfev * (math.pow(ratio, 1 / rate) - 1))

    def _entry(self, value: float) -> Entry:
        low, high = self._inference.interval(0.05)
        return self.nit, self.nfev, value, self.fun, low, high, self.reliable, self.x.flatten()

    def _live_line(self) -> str:
        """One line that may be watched: it uses the sequential interval where there is one."""
        if math.isnan(self.fun):
            return ""
        try:
            ends = self._inference.interval(self._inference.sequential_alpha(0.05))
        except NotImplementedError:
            return f"optimum {self.fun:.4g}"
        value, interval = rounded(self.fun, *ends)
        return f"optimum {value} {interval}{'' if self.reliable else ' (unreliable)'}"

    def _table(self) -> Table:
        goal = "Maximal mean" if self._maximize else "Minimal mean"
        rows = [(goal, *rounded(self.fun, *self._inference.interval(0.05)))]
        with contextlib.suppress(NotImplementedError):
            low, high = self._inference.achieved_interval(0.05)
            middle = sum(self._inference.achieved_interval(0.999)) / 2
            rows.append(("Mean at x", *rounded(min(max(middle, low), high), low, high)))
        try:
            ends = list(zip(*map(np.ravel, self._x_interval(0.05)), strict=True))
        except NotImplementedError:
            ends = []
        vague = {i for d in self._findings if d.code == "unidentified" for i in d.parameters}
        for i, (name, value) in enumerate(list(self.params.items())[:MOST_PARAMETERS]):
            if not ends:
                rows.append((name, f"{value:.6g}", ""))
            elif isinstance(value, int):
                rows.append((name, str(value), "[{:.0f}, {:.0f}]".format(*ends[i])))
            else:
                text, interval = rounded(value, *ends[i])
                rows.append((name, f"{value:.4g}" if i in vague else text, interval))
        if self.x.size > MOST_PARAMETERS:
            rows.append((f"({self.x.size - MOST_PARAMETERS} more)", "", ""))
        verdict = "Reliable" if self.reliable else "NOT RELIABLE"
        return Table(
            f"{verdict} after {self.nfev:,} observations ({_STATES[self.stop_reason]})",
            rows,
            [LOCAL, *(f"{'Warning' if d.serious else 'Note'}: {d}" for d in self.diagnostics)],
        )

    def __repr__(self) -> str:
        return self._table().as_text()

    def _repr_html_(self) -> str:
        return self._table().as_html()
