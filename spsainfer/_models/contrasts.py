"""Turns the stages near the current centre into rows for a regression: equation (1).

A pair of probes gives an odd row, (plus - minus) / 2, and an even row, (plus + minus) / 2
less the stage's own level. A point by itself gives an even row. Terms are taken at the points
themselves, so nothing need be symmetric. No row compares two stages, so a drifting level cannot
bias the fit.
"""

from __future__ import annotations

from functools import cache

import attrs
import numpy as np

from spsainfer._base.validation import Array, Indices
from spsainfer._models.frame import Frame
from spsainfer._models.stages import Stages

# A pair's weight fades from full to none between these distances |u|.
FADE = (1.2, 1.8)
# Degrees of freedom lent to each pair's variance by its stage's, and to that by the whole
# window's. Weights from a few values would follow the noise and bias skewed means.
LENT_TO_PAIR = 20
LENT_TO_STAGE = 10
# Common random numbers can make even rows exact. Their variance stays above this share of the odd
# rows', or a misfit far too small to affect the slope would narrow the probes for ever.
LEAST_EVEN = 0.25


@cache
def products(d: int) -> tuple[Indices, Indices, Array]:
    """The index pairs of the quadratic terms, and their factors in u'Hu / 2."""
    i, j = np.triu_indices(d)
    return i, j, np.where(i == j, 0.5, 1.0)


def terms(u: Array) -> Array:
    """The model's terms at u, shape (..., d): linear, quadratic, u_i^3, |u|^2 u and |u|^4.

    On a sphere of probes, |u|^2 u is the part of any cubic that biases the gradient, and
    |u|^4 is the part of any quartic that biases the curvature. u_i^3 describes a parameter
    with a steep side of its own, as rates and sizes have; in one dimension it is left zero.
    """
    d = u.shape[-1]
    i, j, factor = products(d)
    squares = u * u
    square = squares.sum(-1, keepdims=True)
    quadratic = u[..., i] * u[..., j] * factor
    return np.concatenate([u, quadratic, squares * u * (d > 1), square * u, square * square], -1)


def as_rows(at_points: Array) -> Array:
    """Terms at each stage's points, shape (k, 2m + 1, terms), as odd, even and centre rows."""
    m = at_points.shape[1] // 2
    centre, plus, minus = at_points[:, :1], at_points[:, 1 : m + 1], at_points[:, m + 1 :]
    return np.concatenate([(plus - minus) / 2, (plus + minus) / 2 - centre, 0 * centre], 1)


@attrs.frozen(eq=False)
class Contrasts:
    """Rows for k stages: m odd, m even and one for the centre. Arrays have shape (k, 2m + 1).

    Attributes:
        keys: The stages' numbers, shape (k,).
        x: The rows' terms, shape (k, 2m + 1, terms).
        y: Their values.
        noise: The sampling variance of each y.
        reach: |u|^6 of each row's farther point, to which its misfit variance is proportional.
        fade: Each row's share of full weight.
        levelled: Whether the even rows are already free of their stage's level.
        probes: How many probe observations are in use.
        rounding: The size of rounding errors in y.
    """

    keys: Indices
    x: Array
    y: Array
    noise: Array
    reach: Array
    fade: Array
    levelled: bool
    probes: float
    rounding: float

    def within_stages(self, weights: Array) -> tuple[Array, Array, Array]:
        """Terms and values less each stage's level, and each row's share in that level."""
        if self.levelled:
            return self.x, self.y, np.zeros_like(weights)
        even = slice(self.y.shape[1] // 2, None)
        shares = np.zeros_like(weights)
        shares[:, even] = weights[:, even] / np.maximum(weights[:, even].sum(1)[:, None], 1e-300)
        x, y = self.x.copy(), self.y.copy()
        x[:, even] -= shares[:, None, even] @ x[:, even]
        y[:, even] -= (shares * y).sum(1)[:, None]
        return x, y, shares


def contrasts(stages: Stages, centre: Array, frame: Frame, crn: bool) -> Contrasts | None:
    """None if nothing near the centre can be compared."""
    m = stages.cells.shape[2] // 2
    u = (stages.points - centre) @ frame.inverse.T
    distance = np.sqrt((u * u).sum(2))
    farther = np.maximum(distance[:, 1 : m + 1], distance[:, m + 1 :])
    first, second = stages.cells[:, 0, :m] > 0, stages.cells[:, 0, m:] > 0
    complete, partial = first & second, first | second
    close = farther < FADE[1] - 0.01
    near = (complete & close).any(1) | ((partial & close).sum(1) > 1)
    if not near.any():
        return None
    count, mean, squares = stages.cells[near].transpose(1, 0, 2)
    n0, mean0, squares0 = stages.centres[:3, near]
    distance = np.concatenate([farther[near], farther[near], distance[near, :1]], 1)
    seen = np.concatenate([complete[near], partial[near], (n0 > 0)[:, None] & (not crn)], 1)
    fade = seen * np.clip((FADE[1] - distance) / (FADE[1] - FADE[0]), 0, 1)

    x = as_rows(terms(u[near]))
    df, each = np.maximum(count - 1, 0), 1 / np.where(count > 0, count, 1)
    if crn:
        y = np.concatenate([mean, 0 * mean0[:, None]], 1)
        odd, even = (
            _variances(squares[:, half], df[:, half], fade[:, half]) * each[:, half]
            for half in (slice(0, m), slice(m, 2 * m))
        )
        noise = np.concatenate([odd, np.maximum(even, LEAST_EVEN * odd), odd[:, :1]], 1)
    else:
        level = np.where(n0 > 0, mean0, mean[np.arange(len(n0)), count.argmax(1)])
        if not count.all():
            mean = np.where(count > 0, mean, np.roll(mean, m, 1))
            each = np.where(count > 0, each, 3 * np.roll(each, m, 1))  # alone, it is not averaged
        gaps = mean - level[:, None]
        odd, even = (gaps[:, :m] - gaps[:, m:]) / 2, (gaps[:, :m] + gaps[:, m:]) / 2
        y = np.concatenate([odd, even, 0 * mean0[:, None]], 1)
        # Probes are often noisier than the centre, so each borrows from the other only a little.
        pairs = squares[:, :m] + squares[:, m:], df[:, :m] + df[:, m:], fade[:, m:-1]
        middle = squares0[:, None], np.maximum(n0 - 1, 0)[:, None], fade[:, -1:]
        overall = _pooled(*(np.concatenate(both, 1) for both in zip(pairs, middle, strict=True)))
        tails = _tails(stages.centres[:, near])
        of_pair = _variances(*pairs, overall, tails) * (each[:, :m] + each[:, m:]) / 4
        of_centre = _variances(*middle, overall, tails) / np.where(n0 > 0, n0, 1)[:, None]
        noise = np.concatenate([of_pair, of_pair, of_centre], 1)
    probes = float((count * np.tile(fade[:, m:-1], 2)).sum())
    rounding = 4 * np.finfo(float).eps * float(np.abs(mean0).max())
    reach = np.maximum(distance, 0.5) ** 6
    return Contrasts(stages.keys[near], x, y * seen, noise, reach, fade, crn, probes, rounding)


def _tails(centres: Array) -> float:
    """How many times the values it takes to know a variance as well as for normal noise."""
    n, _, squares, _, fourth = centres.sum(1)
    return max((float(fourth / squares * n / squares) - 1) / 2, 1.0) if squares > 1e-100 else 1.0


def _pooled(squares: Array, df: Array, fade: Array) -> float:
    return float((fade * squares).sum() / max((fade * df).sum(), 1e-9))


def _variances(
    squares: Array, df: Array, fade: Array, overall: float | None = None, tails: float = 1.0
) -> Array:
    """Each column's variance, drawn toward its stage's and the window's; shape (k, columns)."""
    faded_squares, faded_df = (fade * squares).sum(1), (fade * df).sum(1)
    overall = _pooled(squares, df, fade) if overall is None else overall
    lacking = LENT_TO_STAGE**2 / (LENT_TO_STAGE + faded_df.sum())
    window = (faded_squares.sum() + lacking * overall) / (faded_df.sum() + lacking)
    lent = tails * LENT_TO_STAGE + faded_df / 2  # a stage with no event must not look noise-free
    stage = (faded_squares + lent * window) / (faded_df + lent)
    lent_to_pair = tails * LENT_TO_PAIR
    variances: Array = (squares + lent_to_pair * stage[:, None]) / (df + lent_to_pair)
    return variances
