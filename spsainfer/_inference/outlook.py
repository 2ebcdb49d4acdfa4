"""What a model says of the mean around x, in the form that the intervals read."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._inference.profile import Profile
from spsainfer._records import Diagnostic

DRAWS = 400
# The model vouches for this many probe radii. Along a flat direction the gap is counted so far.
REACH = 2.0


@cache
def normals(n: int, columns: int) -> Array:
    """Fixed draws, so that a result depends on the data alone. Each column is stratified."""
    from scipy.special import ndtri

    quantiles = ndtri((np.arange(n) + 0.5) / n)
    return np.random.default_rng(0).permuted(np.tile(quantiles, (columns, 1)), axis=1).T


def root(cov: Array) -> Array:
    """The symmetric root, which does not depend on the signs that a factorisation chooses."""
    values, vectors = np.linalg.eigh(cov)
    symmetric: Array = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return symmetric


def fractions(n: int) -> Array:
    """Draws of a share that is below 1 with 95% confidence, apart from those of `normals`."""
    shares: Array = np.abs(normals(n, 1)[::-1, 0]) / 1.96
    return shares


@attrs.frozen(eq=False)
class Draws:
    """Equally plausible versions of the mean function, each relative to its value at x.

    Attributes:
        heights: At the centres that were asked for, shape (draws, centres).
        gaps: How far below the optimum lies, shape (draws,).
    """

    heights: Array
    gaps: Array


@attrs.frozen(eq=False, kw_only=True)
class Outlook:
    """`likely` gives the estimate, and `guarded` allows for what is too small to detect.

    Attributes:
        near: Which of the centres the model can speak for.
        doubts: How far off their heights may be, if the model's form is wrong too.
        trusted: The share of the likely regret that the worse end takes on trust.
        widening: The share by which the guarded regret is raised.
        optima: Draws of the optimal point, with NaN where the mean is flat; shape (draws, p).
        reach: The neighbourhood's half-width along each coordinate.
        flat: Whether the gap depends on that limit.
        beyond: Whether the optimum probably lies outside it.
        felt: Whether the parameters make a clear difference near x.
        resolution: The model's own numerical floor.
        rough: Whether the model fits far worse than the noise explains, and by how much.
        rise: How far the mean rises from the centre to the probes.
        infeasible: The draws in which nothing within reach meets the limits.
    """

    likely: Draws
    guarded: Draws
    near: Any
    doubts: Array
    trusted: float
    widening: float = 0.0
    optima: Array
    reach: Array
    flat: bool
    beyond: bool
    felt: bool = False
    resolution: float
    rough: float = 0.0
    rise: float = 0.0
    infeasible: Any = False
    found: tuple[Diagnostic, ...] = ()
    profile: Callable[[int], Profile | None] | None
