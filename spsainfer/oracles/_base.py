from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

from spsainfer._checks import Array

# Turns a point into the keywords of a simulator with named parameters.
Namer: TypeAlias = Callable[[Array], dict[str, float]]


class Oracle(ABC):
    """A noisy black box."""

    @abstractmethod
    def observe(self, x: Array, seed: int) -> float:
        """One observation at x, shape (p,).

        Args:
            x: The point, in the user's units.
            seed: In range(2**31). Take all randomness from it to make runs reproducible
                and common random numbers possible.

        A failure is an exception, NaN or an infinity.
        """

    @property
    def seeded(self) -> bool:
        """False if `observe` is known to ignore its seed."""
        return True

    def with_names(self, namer: Namer) -> Oracle:
        """This oracle, for a run with named parameters. `namer` maps x to {name: value}."""
        return self
