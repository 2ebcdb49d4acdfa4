"""Checks that the values told for one row are replicates, and not a mean and its error, say.

Replicates are exchangeable. So which of two is larger is a fair coin, and so is which of them
changes more from one row to the next, whatever the law of the noise.
"""

from __future__ import annotations

import attrs

from spsainfer._records import Diagnostic

# The first value of a row is compared with this many of the following.
COMPARED = 3
# A fair coin gets this many standard deviations from even once in 16,000 tries.
ALARM = 4.0


@attrs.frozen
class Positions:
    """For each of the 2 * COMPARED coins, heads less tails and the number of tosses."""

    leads: tuple[int, ...] = (0,) * (2 * COMPARED)
    tosses: tuple[int, ...] = (0,) * (2 * COMPARED)
    unpaired: tuple[float, ...] = ()  # a row that waits for the next

    def adding(self, values: list[float]) -> Positions:
        row = values[: COMPARED + 1]
        changes = [abs(a - b) for a, b in zip(row, self.unpaired, strict=False)]
        leads, tosses = list(self.leads), list(self.tosses)
        for first, numbers in (0, row), (COMPARED, changes):
            for coin, other in enumerate(numbers[1:], first):
                leads[coin] += (numbers[0] > other) - (numbers[0] < other)
                tosses[coin] += numbers[0] != other
        return Positions(tuple(leads), tuple(tosses), () if self.unpaired else tuple(row))

    def findings(self) -> list[Diagnostic]:
        if all(lead**2 <= ALARM**2 * n for lead, n in zip(self.leads, self.tosses, strict=True)):
            return []
        message = (
            "The values told for each row differ by their position, so they are not replicates "
            "and their average means nothing. For a mean and its standard error, tell "
            "Summary(mean, sem) instead."
        )
        return [Diagnostic("unequal_replicates", message)]
