"""What earlier data add to ranking and selection: promising choices, and a start for each."""

from __future__ import annotations

import attrs
import numpy as np

from spsainfer._adaptive.data.grouping import LEAST_BLOCK
from spsainfer._adaptive.local_search.evolution_strategy import feasible_first
from spsainfer._adaptive.local_search.loop import restarted_from_earlier_data
from spsainfer._adaptive.selection.allocation import is_other_basin
from spsainfer._adaptive.selection.alternatives import Alternative, choices_at
from spsainfer._adaptive.selection.budget import MOST_AT_ONCE
from spsainfer._adaptive.selection.candidates import Candidates
from spsainfer._records import Context, Sample


def with_earlier_data(candidates: Candidates, context: Context, sample: Sample) -> Candidates:
    """Return the set with the sample's best choices added, and each search where it suggests."""
    search, every = candidates.incumbent.search, [choices_at(context, z) for z in sample.points]
    groups = {held: np.array([each == held for each in every]) for held in dict.fromkeys(every)}
    columns = sample.columns(search.problem.sign, search.problem.limits)
    means = np.array([columns[:, rows].mean(1) for rows in groups.values()]).T
    order = feasible_first(means[0], list(means[1:])).argsort(kind="stable")
    best = [list(groups)[i] for i in order[: MOST_AT_ONCE // 2]]
    for held in best:
        if not any(set(held) <= set(each.held) for each in candidates.ranked):
            candidates = candidates.adding(context, held, search.target, candidates.scale)

    def moved(alternative: Alternative) -> Alternative:
        if is_other_basin(candidates.ranked, alternative) or alternative.held_integers:
            return alternative
        x, asked = alternative.search.target, context.designed > 0
        rows = groups.get(choices_at(context, x))
        own = sample[rows] if rows is not None and rows.sum() >= LEAST_BLOCK else sample
        new = restarted_from_earlier_data(alternative.search, own, x, asked, candidates.scale)
        return attrs.evolve(alternative, search=new or alternative.search)

    alternatives = list(map(moved, candidates.ranked))
    if not any(each.rows for each in alternatives):
        alternatives.sort(key=lambda each: each.held != best[0])
    return attrs.evolve(candidates, ranked=tuple(alternatives))
