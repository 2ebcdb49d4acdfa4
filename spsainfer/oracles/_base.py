from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import attrs

from spsainfer._base.validation import Array, Indices

# Turns a point into the keywords of a simulator with named parameters.
Namer: TypeAlias = Callable[[Array], dict[str, Any]]


@attrs.frozen(kw_only=True)
class Workers:
    """`ExecutorOracle`'s arguments, with `observe` as what each worker calls."""

    observe: Callable[[Array, int], Any]
    executor: Any
    count: int | None
    timeout: float | None = None
    synchronous: bool = False


@attrs.frozen(kw_only=True)
class Calling:
    """How an oracle wants to be called, if not once for each row in turn.

    Attributes:
        at_once: Takes all points and their seeds, and returns all results.
        one_seed: True if `at_once` uses only the first seed.
        programs: The owner of the programs that it starts, for `programs.end`.
        check_names: Refuses parameters' names that do not suit it.
    """

    at_once: Callable[[Array, Indices], Any] | None = None
    one_seed: bool = False
    workers: Workers | None = None
    programs: str | None = None
    check_names: Callable[[Collection[str]], None] | None = None


class Oracle(ABC):
    """An oracle makes noisy observations of the system that is being optimised."""

    @abstractmethod
    def observe(self, x: Array, seed: int) -> Any:
        """Return one observation at x, which has the shape of x0.

        Args:
            x: The point, in the user's units. With `differences=True` it is two points, along a
                first axis, and the observation is y(x[0]) - y(x[1]).
            seed: In range(2**31). Take all randomness from it to make runs reproducible
                and common random numbers possible.

        Returns:
            A number, a `Summary`, or a mapping of outputs. An exception, NaN or an infinity is
            a failure.
        """

    @property
    def seeded(self) -> bool:
        """False if `observe` is known to ignore its seed."""
        return True

    def with_names(self, namer: Namer) -> Oracle:
        """Return this oracle for a run with named parameters. `namer` maps x to {name: value}."""
        return self

    def _for_pairs(self) -> Oracle:
        """Return this oracle for a run with `differences=True`."""
        return self

    def _calling(self) -> Calling:
        return Calling()
