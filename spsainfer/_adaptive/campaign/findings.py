"""What a campaign's result tells the user besides its numbers."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spsainfer._adaptive.campaign import initial, planning
from spsainfer._adaptive.global_model.model import GlobalModel
from spsainfer._adaptive.inference import diagnostics
from spsainfer._adaptive.inference.conclusion import Conclusion
from spsainfer._adaptive.numerics import ROUNDING
from spsainfer._adaptive.numerics.statistics import TAIL
from spsainfer._base.validation import Array
from spsainfer._records import Diagnostic

# Tuned: the optimum may lie beyond a confined box if it is within this share of one of its faces.
EDGE = 0.1


def of_coverage(model: GlobalModel, own: int) -> Iterator[Diagnostic]:
    """Yield whether the observations suffice for the space, and what the interval rests on.

    The model has all the data, of which `own` successful observations are the run's own.
    """
    domain, log = model.domain, model.log
    n, least = int(np.isfinite(log.values).sum()), planning.least_observations(domain.region)
    if (untried := initial.untried_levels(domain, log.points)).any():
        message = "Some choices of {parameters} have not been tried. Raise the budget."
        yield Diagnostic("untried", message, True, diagnostics.indices_of(untried))
    elif (lacking := max(least - n, initial.LEAST_POINTS - own)) > 0:
        message = f"The model has too few observations, by at least {lacking}. Raise the budget."
        yield Diagnostic("too_short", message)
    elif _has_unseen_places(model) and not model.objective.shows_effect():
        yield diagnostics.NO_EFFECT
    where = "of the settings nearby" if domain.confined.any() else "of the whole space"
    yield Diagnostic(
        "model",
        f"How good the best settings may be rests on a statistical model {where}. It can miss a "
        "narrow optimum that is unlike the settings around it.",
        serious=False,
    )


def _has_unseen_places(model: GlobalModel) -> bool:
    """Return whether a continuous parameter leaves room for an optimum between the observations."""
    domain = model.domain
    return bool((domain.ordered & (domain.region.spacing(domain.middle) == 0)).any())


def of_answer(model: GlobalModel, conclusion: Conclusion, x: Array) -> Iterator[Diagnostic]:
    """Yield what concerns the recommended point: failures there, and how well it is identified."""
    domain, region, pooled = model.domain, model.domain.region, conclusion.achieved.pooled
    assert pooled is not None and conclusion.optima is not None
    failed = np.isnan(model.log.values[(model.log.points == x).all(1)])
    if failed.any():
        yield from diagnostics.of_failures(pooled, failed.sum(), (~failed).sum())
    part, widths = region.holding(region._combination(x)), domain.high - domain.low
    yield from diagnostics.of_place(part, x, conclusion.x_interval(2 * TAIL), widths, widths)
    median, slack = np.median(conclusion.optima, 0), ROUNDING * widths
    at_face = (median < domain.low + EDGE * widths) & (domain.low > region.lower + slack)
    at_face |= (median > domain.high - EDGE * widths) & (domain.high < region.upper - slack)
    if (at_face & domain.confined).any():
        yield diagnostics.TRANSIENT
