"""Seeds for simulators, and the run's own generator."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from spsainfer._base.validation import show

SEEDS = 2**31  # every language's generator takes a seed below this


def scramble(numbers: Any) -> Any:
    """A bijection of range(SEEDS), so that seeds never repeat and neighbours look unrelated."""
    numbers = numbers % SEEDS
    for multiplier in (0x2C1B3C6D, 0x297A2D39):
        numbers = (numbers ^ numbers >> 15) * multiplier % SEEDS
    return numbers ^ numbers >> 15


class Seed(int):
    """A Python integer, as `random.seed` and `json` demand, with a NumPy integer's methods."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.int64(self), name)


class Seeds(np.ndarray[Any, np.dtype[np.int64]]):
    """An array whose entries come out as `Seed`."""

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        return Seed(found) if isinstance(found, np.integer) else found

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = array.view(np.ndarray)  # what is computed from seeds is no seed
        return plain[()] if return_scalar else plain

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))


def own_generator(rng: Any) -> np.random.Generator:
    """A generator that nothing else draws from, even a simulator seeded with the same number."""
    try:
        entropy = np.random.default_rng(rng).integers(2**32, size=4)
    except (TypeError, ValueError):
        raise ValueError(
            f"rng must be None, a non-negative integer or a NumPy generator, got {show(rng)}"
        ) from None
    return np.random.Generator(np.random.PCG64(entropy))
