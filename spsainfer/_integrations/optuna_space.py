"""Optuna's distributions as named parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from spsainfer._base.validation import show
from spsainfer._integrations.optuna_branches import Condition, levels
from spsainfer._space import Categorical, Integer, Ordinal, Real
from spsainfer._space.parameters import Listed, Parameter


def parameter(name: str, distribution: BaseDistribution, given: Any = None) -> Parameter:
    """`given` is a start, or a parameter of the user's that lies within the distribution."""
    if isinstance(distribution, CategoricalDistribution):
        made: Parameter = Categorical(distribution.choices)
    elif isinstance(distribution, IntDistribution):
        step = None if distribution.step == 1 else distribution.step
        made = Integer(distribution.low, distribution.high, log=distribution.log, step=step)
    elif isinstance(distribution, FloatDistribution):
        made = Real(
            distribution.low, distribution.high, log=distribution.log, step=distribution.step
        )
    else:
        raise TypeError(f"{name!r} has a distribution of an unknown kind: {distribution}")
    if not isinstance(given, Parameter):
        try:
            return made if given is None else attrs.evolve(made, start=given)
        except (TypeError, ValueError) as error:
            raise ValueError(f"x0[{name!r}] does not suit {distribution}: {error}") from None
    ends = given.choices if isinstance(given, Listed) else [given.low, given.high]
    if type(given) not in (type(made), Ordinal) or not all(holds(distribution, z) for z in ends):
        raise ValueError(f"x0[{name!r}] is {show(given)}, which is not within {distribution}")
    return given


def parameters(
    space: Mapping[str, BaseDistribution],
    given: Mapping[str, Any],
    conditions: Mapping[str, Condition | None],
) -> dict[str, Parameter]:
    """Return the whole space with these conditions. An integer that one names becomes ordinal."""
    made = {name: parameter(name, each, given.get(name)) for name, each in space.items()}
    for name, condition in conditions.items():
        if condition is None or made[name].when:
            continue
        for parent in condition:
            if isinstance(whole := made[parent], Real):
                values = [z for z in levels(space[parent]) if whole.low <= z <= whole.high]
                made[parent] = Ordinal(values, start=whole.start, when=whole.when)
        when = {z: [v for v in values if v in made[z].choices] for z, values in condition.items()}  # type: ignore[union-attr]
        made[name] = attrs.evolve(made[name], when=when) if all(when.values()) else made[name]
    return made


def holds(distribution: BaseDistribution, value: Any) -> bool:
    try:
        return distribution._contains(distribution.to_internal_repr(value))
    except (TypeError, ValueError):
        return False


def varied(distributions: Mapping[str, BaseDistribution]) -> dict[str, BaseDistribution]:
    return {name: each for name, each in distributions.items() if not each.single()}
