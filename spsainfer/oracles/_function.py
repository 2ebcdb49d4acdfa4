"""Oracles over Python functions."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from spsainfer._base.seeds import Seeds
from spsainfer._base.validation import Array, Indices, show
from spsainfer._base.values import Summary, results_from
from spsainfer.oracles._base import Calling, Namer, Oracle


def _wanted(fun: Callable[..., Any], options: tuple[str, ...]) -> str | None:
    """The first of `options` that `fun` takes and has no value of its own for."""
    try:
        parameters = inspect.signature(fun).parameters
    except (TypeError, ValueError):
        return None
    for name in options:
        found = parameters.get(name)
        if found and (found.default is found.empty or found.default is None):
            return name
    return None


def _is_function(_: Any, field: Any, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"fun must be a function or an Oracle, got {show(value)}")


@attrs.frozen
class _Wrapper(Oracle):
    fun: Callable[..., Any] = attrs.field(validator=_is_function)
    _namer: Namer | None = attrs.field(default=None, kw_only=True, repr=False)
    _pairs: bool = attrs.field(default=False, kw_only=True, repr=False)
    _keyword: str | None = attrs.field(init=False, repr=False)

    @_keyword.default
    def _find_keyword(self) -> str | None:
        return _wanted(self.fun, ("seeds", "rng", "seed"))

    @property
    def seeded(self) -> bool:
        return self._keyword is not None

    def with_names(self, namer: Namer) -> Oracle:
        return attrs.evolve(self, namer=namer)

    def _for_pairs(self) -> Oracle:
        return attrs.evolve(self, pairs=True)

    def _randomness(self, seed: int) -> dict[str, Any]:
        if self._keyword is None:
            return {}
        return {self._keyword: np.random.default_rng(seed) if self._keyword == "rng" else seed}


@attrs.frozen
class FunctionOracle(_Wrapper):
    """An oracle that calls fun(x) for each observation, or fun(**parameters) if they are named.

    If `fun` has an argument `rng` it gets a NumPy generator, and if it has one named
    `seed` an integer, unless the argument has a default other than None. With
    `differences=True` the call is fun(first, second), with two arrays or two mappings.

    >>> oracle = FunctionOracle(lambda x, rng: x[0] + rng.normal())
    >>> bool(oracle.observe(np.zeros(1), 7) == oracle.observe(np.zeros(1), 7))
    True

    Raises:
        TypeError: If `fun` cannot be called.
    """

    def observe(self, x: Array, seed: int) -> Any:
        if self._pairs:
            return self.fun(*(map(self._namer, x) if self._namer else x), **self._randomness(seed))
        if self._namer is None:
            return self.fun(x, **self._randomness(seed))
        return self.fun(**self._namer(x), **self._randomness(seed))


@attrs.frozen
class VectorizedOracle(_Wrapper):
    """An oracle that calls fun(points) on n rows at once, shape (n, p), for n observations.

    With named parameters, each is passed as an array of shape (n,). `rng` or `seed` is passed
    as by `FunctionOracle`, once a call. An argument `seeds` gets every row's seed instead,
    which common random numbers need. For several outputs, return a mapping of arrays. With
    `differences=True` the call is fun(first, second), with two such arrays or two mappings of them.

    Raises:
        ValueError: From a run, if `fun` does not return one value for each row.
    """

    def observe(self, x: Array, seed: int) -> Any:
        return each_row(self._call(x[None], np.array([seed]).view(Seeds)), 1)[0]

    def _calling(self) -> Calling:
        return Calling(at_once=self._call, one_seed=self._keyword != "seeds")

    def _call(self, points: Array, seeds: Indices) -> Any:
        """What `fun` returns, unchecked."""
        extra = {"seeds": seeds} if self._keyword == "seeds" else self._randomness(int(seeds[0]))
        if self._pairs:
            return self.fun(self._settings(points[:, 0]), self._settings(points[:, 1]), **extra)
        if self._namer is None:
            return self.fun(points, **extra)
        return self.fun(**self._settings(points), **extra)

    def _settings(self, points: Array) -> Any:
        """Return the points, or a column for each name if they have names."""
        if self._namer is None:
            return points
        rows = [self._namer(point) for point in points]
        return {name: _column([row[name] for row in rows]) for name in rows[0]}


def _column(values: list[Any]) -> Any:
    """Choices of several types, or that are themselves sequences, stay as they are."""
    if set(map(type, values)) in ({float}, {int}, {bool}, {str}, {int, float}):
        return np.array(values)
    return np.fromiter(values, dtype=object, count=len(values))


def each_row(returned: Any, n: int) -> Any:
    """The n results in what a vectorized function returned."""
    if isinstance(returned, Mapping) or len(getattr(returned, "columns", ())) > 1:
        columns = {key: list(each_row(returned[key], n)) for key in returned}
        return [{key: column[i] for key, column in columns.items()} for i in range(n)]
    listed = isinstance(returned, list | tuple) or getattr(returned, "dtype", None) == "O"
    if listed and len(returned) == n and any(isinstance(y, Summary | Mapping) for y in returned):
        return list(returned)
    ys = results_from("the vectorized function's result", returned)
    if ys.size != n or (n > 1 and len(ys) != n):
        raise ValueError(
            f"a vectorized function must return one value for each of its {n} rows, "
            f"got shape {ys.shape}"
        )
    return ys.ravel()
