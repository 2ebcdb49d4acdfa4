"""Which search serves a problem, and when a single one hands over to ranking and selection."""

from __future__ import annotations

import attrs

from spsainfer._adaptive.data.grouping import window_of
from spsainfer._adaptive.data.window import Window
from spsainfer._adaptive.inference import diagnostics
from spsainfer._adaptive.inference.conclusion import Conclusion
from spsainfer._adaptive.local_search import allocation, loop
from spsainfer._adaptive.local_search.base import LocalSearch
from spsainfer._adaptive.local_search.design import PROBE_SHARE
from spsainfer._adaptive.search import Search
from spsainfer._adaptive.selection import budget, starting
from spsainfer._base.validation import Array, Indices
from spsainfer._records import Context, Design, Estimate, Observations, Sample


def _has_alternatives(context: Context) -> bool:
    return context._task.search == "global" or bool((context.region.choices > 1).any())


def first_search(
    context: Context, scale: Array | None = None, tracking: int | None = None
) -> Search:
    """Return the search for a new run, or for one that starts again from its saved windows."""
    windows: list[Window] = context._earlier or []
    if not _has_alternatives(context) and not any(window.held for window in windows):
        window = windows[0] if windows else Window("search")
        return SingleSearch(loop.first_local_search(context, window, scale, tracking), scale)
    if tracking is not None:
        raise ValueError(
            "tracking cannot be honoured beside categorical parameters or search='global': "
            "a choice or a basin that was ruled out is not watched for change"
        )
    return starting.first_selection(context, windows, scale)


def windows_of_log(sample: Sample, seeds: Indices, context: Context) -> list[Window]:
    """Return the windows from which `first_search` goes on, when only a log of trials is left."""
    if _has_alternatives(context):
        return starting.windows_by_alternative(sample, seeds, context)
    return [window_of(sample, seeds, context.crn)]


@attrs.frozen(eq=False)
class SingleSearch(Search):
    """One local search, whose centre is the optimizer's x. `scale` is the user's first radius."""

    local: LocalSearch
    scale: Array | None

    def sole_local_search(self) -> LocalSearch:
        return self.local

    def design(self, context: Context) -> Design:
        local, remaining = self.local, context.remaining
        left = None if remaining is None else remaining + context.claimed
        rows = local.round_size(max(context.nfev, local.window.total), left) - context.claimed
        rows, share = max(rows, local.least_size // 2), PROBE_SHARE
        if local.problem.limits:  # replicates decide how near to a limit x may go, so it makes them
            share = allocation.probe_share(local, left and context.nfev + left, context.precision)
        return local.design(context.x, min(rows, remaining or rows), share)

    def observe(self, design: Design, observations: Observations) -> SingleSearch:
        return SingleSearch(self.local.observe(design, observations), self.scale)

    def advance(self, context: Context) -> Estimate:
        nfev = max(context.nfev, self.local.window.total)
        if not self.local.is_complete(nfev, context.remaining):
            return self.estimate(None, None)
        local = loop.next_iteration(self.local, context.x, nfev)
        if budget.should_enumerate(local, context):
            selection = starting.taking_over(local, context, self.scale)
            return selection.estimate(selection.next_x(context), None)
        found = [diagnostics.TRANSIENT] if local.transient else []
        found += diagnostics.of_data(local.data, local.begun, local.problem.tracking)
        search = SingleSearch(local, self.scale)
        return search.estimate(
            local.target, self.local, gap=local.expected_gap, diagnostics=tuple(found)
        )

    def with_earlier_data(self, context: Context, sample: Sample) -> tuple[Array, Search] | None:
        asked = context.designed > 0
        local = loop.restarted_from_earlier_data(self.local, sample, context.x, asked, self.scale)
        return None if local is None else (local.target, SingleSearch(local, self.scale))

    def after_corrections(self, context: Context) -> tuple[Array, Search] | None:
        if not self.local.blocks:
            return None
        local = loop.next_iteration(self.local, context.x, context.nfev)
        data = attrs.evolve(local.data, first_corrected=local.iteration + 1)
        return local.target, SingleSearch(attrs.evolve(local, data=data), self.scale)

    def infer(self, x: Array | None, replicates: Window) -> Conclusion:
        data = self.local.data.with_window(self.local.window.merged(replicates))
        return attrs.evolve(self.local, data=data).infer(self.local.target if x is None else x)
