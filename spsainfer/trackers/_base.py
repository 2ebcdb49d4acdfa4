from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from spsainfer._records import Context, Design, Estimate, Inference, Observations


class PerformanceTracker(ABC):
    """Says how good the recommended point and the optimum are.

    It follows the estimator's values, and may `request` observations of its own. A tracker is
    configuration. Its state is passed in and out, never changed in place, and must not grow
    with the run.

    A tracker may declare these as attributes. One that holds another tracker as an attribute
    takes from it each declaration and each optional method that it leaves out.

    Attributes:
        reads_values: False if it ignores `Estimate.value`, whose bias is then no concern.
        measures_gap: True if its interval allows for how far x is from the optimum.
        averages: True if its estimate is the plain average of all values.
        gain_decays: The exponents with which its own gains fall, the slowest first.
    """

    @abstractmethod
    def start(self) -> Any:
        """The state before any estimate."""

    @abstractmethod
    def update(self, state: Any, estimate: Estimate) -> Any:
        """The state after one more estimate. Estimates come in the order of their designs."""

    @abstractmethod
    def infer(self, state: Any) -> Inference:
        """The conclusion so far. Called for any state, the first too, and at any time."""

    def locate(self, state: Any, context: Context) -> Any:
        """The state with what it must know of the run, such as the recommended point `context.x`.

        Called after `start`, and before each `infer`.
        """
        return state

    def request(self, state: Any, context: Context) -> Design | None:
        """Observations of the tracker's own for the next round, within `context.remaining`.

        Called before the estimator's `design`, among whose rows they are then spread.
        """
        return None

    def receive(
        self, state: Any, context: Context, design: Design, observations: Observations
    ) -> Any:
        """The state after results for a design from `request`, all of them or some."""
        raise NotImplementedError(f"{type(self).__name__} has request() but no receive()")
