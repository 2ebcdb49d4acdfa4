"""What a result says of its limits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from spsainfer._inference.findings import DEPENDENT
from spsainfer._inference.level import Mean
from spsainfer._records import Diagnostic, Limit

# The tail's probability at which a bound counts as proof.
PROOF = 0.001
# A recommended point is safe while it breaks the limits with less than this chance.
SAFE = 0.05


def is_hopeless(risk: float, shortfall: Mean | None) -> bool:
    """No point meets the limits if a sum of their excesses with positive weights stays above 0."""
    return risk > 1 - PROOF if shortfall is None else shortfall.lowest(5 * PROOF) > 0


def findings(
    limits: Sequence[Limit],
    excesses: Sequence[tuple[float, float]],
    gains: Sequence[float],
    risk: float,
    hopeless: bool,
) -> Iterator[Diagnostic]:
    """`excesses` holds each limit's at x, with its standard error."""

    def beyond(errors: float) -> str:
        return "; ".join(
            f"{limit.output} is about {limit.bound + limit.side * excess:.4g} at x, for {limit}"
            for limit, (excess, error) in zip(limits, excesses, strict=False)
            if excess > errors * error
        )

    if hopeless:
        yield Diagnostic(
            "infeasible",
            f"No point that this run can reach meets the limits: {beyond(0)}. x is the nearest to "
            "meeting them. Relax a limit, widen the bounds, or try another start.",
        )
    elif risk > SAFE / 2:
        detail = beyond(-2) and f": {beyond(-2)}"
        message = f"No point is yet known to meet the limits{detail}. Raise the budget."
        yield Diagnostic("limits_unmet", message)
    elif beyond(0):
        message = f"x probably breaks a limit: {beyond(0)}. A longer run moves it back."
        yield Diagnostic("limit_broken", message, serious=bool(beyond(DEPENDENT)))
    for limit, gain in zip(limits, gains, strict=False):
        if gain:
            yield Diagnostic(
                "active_limit",
                f"The limit {limit} is active. Each unit by which it is relaxed would improve the "
                f"optimum by about {float(f'{gain:.2g}'):g}.",
                serious=False,
            )
