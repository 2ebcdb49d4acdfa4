"""Neighbourhood search over integers whose steps are too large for a local model.

Each setting of them is an alternative. One that beats all its neighbours so far has the missing
ones added.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from spsainfer._adaptive.data.window import Window
from spsainfer._adaptive.local_search.base import LocalSearch
from spsainfer._adaptive.selection.alternatives import Alternative
from spsainfer._base.validation import Array
from spsainfer.projections._region import Held


def inherited_window(search: LocalSearch, number: int) -> Window:
    """Return the replicates that a search made with its coarse integers as they are now."""
    x, which = search.target, list(search.coarse_integers)
    held = tuple(sorted([*search.window.held, *((i, float(x[i])) for i in which)]))
    same = [b.centre_only() for b in search.data.usable if (b.centre[which] == x[which]).all()]
    rows = round(sum(block.replicates for block in same))
    return Window("search", tuple(same), rows, alternative=number, held=held)


def inherited_scale(search: LocalSearch) -> Array:
    """Return the first radii for an alternative that starts next to this search."""
    return np.where(search.radii > 0, search.radii, 1.0)


def local_optima(ranked: Sequence[Alternative]) -> list[Alternative]:
    """Return the alternatives that rank above all their neighbours."""
    found, better = [], set[Held]()
    for alternative in ranked:
        if better.isdisjoint(alternative.neighbours):
            found.append(alternative)
        better.add(alternative.held)
    return found


def untried_beside(alternative: Alternative, ranked: Sequence[Alternative]) -> list[Held]:
    """Return the neighbours that differ from it in one integer and have not been tried."""
    known, own = {each.held for each in ranked}, set(alternative.held)
    return [
        held for held in alternative.neighbours if held not in known and len(set(held) - own) == 1
    ]


def to_add(ranked: Sequence[Alternative], past_limits: bool) -> Iterator[tuple[Held, Alternative]]:
    """Yield the neighbours to try next, each with the alternative from which it starts.

    With `past_limits`, the search also goes on from neighbours that would be better but for a
    limit, since a small step in one integer may have to make up for a large one in another.
    """
    known = {each.held: each for each in reversed(ranked)}
    for best in local_optima(ranked):
        tried = [known[held] for held in best.neighbours if held in known]
        if any(each.unbounded for each in [best, *tried]):
            continue
        if len(tried) < len(best.neighbours):
            yield from ((held, best) for held in best.neighbours if held not in known)
        elif past_limits and not best.assessment.eliminated:
            for each in tried:
                if (
                    each.assessment.violation
                    and each.assessment.estimate < best.assessment.estimate
                ):
                    yield from ((held, each) for held in untried_beside(each, ranked))
