"""Problems of the SimOpt library (the package simoptlib) as oracles."""

from __future__ import annotations

import threading
from typing import Any

import attrs
import numpy as np

from spsainfer._base.extras import require
from spsainfer._base.validation import Array, show
from spsainfer.oracles import Oracle

__all__ = ["SimOptOracle"]

# A SimOpt problem keeps the current point and generators in its model.
_ONE_AT_A_TIME = threading.Lock()
# MRG32k3a's state is six positive numbers below its smaller modulus.
_MODULUS = 4294944443


def _problem(given: Any) -> Any:
    if isinstance(given, str):
        known = require("simopt.directory", "simopt").problem_directory
        if given not in known:
            raise ValueError(
                f"SimOpt has no problem {show(given)}; it has {', '.join(sorted(known))}"
            )
        given = known[given]()
    if not isinstance(given, require("simopt.base", "simopt").Problem):
        raise TypeError(f"problem must be a SimOpt problem or its name, got {show(given)}")
    kinds = given.variable_type.name, given.constraint_type.name, given.n_objectives
    if kinds not in (("CONTINUOUS", "BOX", 1), ("CONTINUOUS", "UNCONSTRAINED", 1)):
        raise ValueError(
            f"{given.name} must be continuous, with box constraints and one objective, but has "
            f"{kinds[0].lower()} variables, {kinds[1].lower()} constraints "
            f"and {kinds[2]} objectives"
        )
    return given


@attrs.frozen(eq=False)
class SimOptOracle(Oracle):
    """One replication of a continuous, box-constrained SimOpt problem.

    SimOpt restarts the same random streams for each new solution. Here they start from the
    trial's seed instead, so observations are independent unless the run has `crn=True`.

        oracle = SimOptOracle("MM1-1")
        result = spsainfer.minimize(oracle, **oracle.options)

    Attributes:
        problem: A SimOpt problem, or its name.

    Raises:
        ValueError: For an unknown name, or a problem of another kind.
    """

    problem: Any = attrs.field(converter=_problem)

    @property
    def options(self) -> dict[str, Any]:
        """The problem's own `x0`, `bounds`, `budget` and `maximize`, as keywords."""
        problem = self.problem
        return {
            "x0": problem.factors["initial_solution"],
            "bounds": list(zip(problem.lower_bounds, problem.upper_bounds, strict=True)),
            "budget": problem.factors["budget"],
            "maximize": problem.minmax[0] > 0,
        }

    def observe(self, x: Array, seed: int) -> float:
        stream = require("mrg32k3a.mrg32k3a", "simopt").MRG32k3a
        states = np.random.default_rng(seed).integers(1, _MODULUS, (self.problem.model.n_rngs, 6))
        solution = require("simopt.base", "simopt").Solution(tuple(x.tolist()), self.problem)
        solution.attach_rngs([stream(tuple(state)) for state in states.tolist()], copy=False)
        with _ONE_AT_A_TIME:
            self.problem.simulate(solution, 1)
        return float(solution.objectives[0, 0])
