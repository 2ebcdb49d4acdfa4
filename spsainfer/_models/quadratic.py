"""A local model of the mean, by weighted least squares, with its uncertainty: equation (3)."""

from __future__ import annotations

import math
from functools import cache, cached_property

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.contrasts import Contrasts, products

# Prior standard deviations, in units of the rows' own size. Only the one for differences between
# curvatures matters: it keeps the model near a sphere until the data pay for more.
PRIOR_FREE = 30.0
PRIOR_SHAPE = 2.0
PRIOR_HIGHER = 2.0
# The mean of |u|^2 / 2 over a stage's probes, a third of which lie at half the radius.
USUAL_RISE = 0.375
# Cubic and quartic terms are taken to be anything from negligible to as large as the quadratic.
HIGHER_SIZES = np.geomspace(0.005, 1.5, 12)
# No row is trusted beyond this share of the rows' size, which keeps the equations well posed.
SHARPEST = 1e-6
# One residual adds at most this to the misfit's chi-square, so that an outlier is no misfit.
LARGEST_RESIDUAL = 9.0
# A row this many standard errors from the fit loses weight, until it is no further.
OUTLIER = 3.5
MOST_REFITS = 4


@cache
def _rise_reading(d: int) -> Array:
    i, j, _ = products(d)
    return np.concatenate([np.zeros(d), (i == j) / (2 * d), np.zeros(2 * d), [1]])


@attrs.frozen(eq=False, slots=False)
class Model:
    """Coefficients of `contrasts.terms` in d dimensions, and their covariance."""

    d: int
    beta: Array
    cov: Array

    @property
    def cubic(self) -> slice:
        return slice(-1 - self.d, -1)

    @property
    def cubes(self) -> slice:
        return slice(-1 - 2 * self.d, -1 - self.d)

    @property
    def quartic(self) -> slice:
        return slice(-1, None)

    def asymmetry(self) -> tuple[Array, Array]:
        """The cubic terms' bias to the gradient at |u| = 1, and its covariance."""
        d = self.d
        both = slice(-1 - 2 * d, -1)
        reading = np.hstack([3 / (d + 2) * (d > 1) * np.eye(d), np.eye(d)])
        return reading @ self.beta[both], reading @ self.cov[both, both] @ reading.T

    @cached_property
    def rise(self) -> float:
        """The size of the mean's rise from the centre to the probes, its error included."""
        reading = _rise_reading(self.d)
        return math.sqrt((reading @ self.beta) ** 2 + abs(reading @ self.cov @ reading))

    def shrunk(self, caution: float = 0.0) -> Model:
        """With the cubic and quartic terms shrunk toward zero as far as the data allow.

        Keeping them costs variance and dropping them risks bias. This is their posterior when
        their size, relative to the rise, is any of `HIGHER_SIZES`. `caution` tilts that prior
        toward the large sizes, to allow for terms that are too small to detect.
        """
        beta, cov, rise = self.beta, self.cov, self.rise
        for part in (self.quartic, self.cubic, self.cubes)[: 2 + (self.d > 1)]:
            values, vectors = np.linalg.eigh(cov[part, part])
            found, links = beta[part] @ vectors, cov[:, part] @ vectors
            spreads = np.abs(values) + (rise * HIGHER_SIZES[:, None]) ** 2 / len(values)
            evidence = -(found**2 / spreads + np.log(spreads)).sum(1) / 2
            belief = np.exp(evidence - evidence.max()) * HIGHER_SIZES**caution
            gains = links * (belief @ (1 / spreads) / belief.sum())
            beta, cov = beta - gains @ found, cov - gains @ links.T
        return Model(self.d, beta, cov)

    def principal(self) -> Principal:
        d = self.d
        i, j, factor = products(d)
        quadratic = slice(d, d + len(i))
        hessian = np.zeros((d, d))
        hessian[i, j] = hessian[j, i] = self.beta[quadratic]
        curvatures, vectors = np.linalg.eigh(hessian)
        reading = np.zeros((2 * d, len(self.beta)))
        reading[:d, :d] = vectors.T
        reading[d:, quadratic] = 2 * (vectors[i] * vectors[j]).T * factor
        cov = reading @ self.cov @ reading.T
        errors = np.sqrt(np.maximum(cov.diagonal()[d:], 1e-300))
        return Principal(
            vectors, vectors.T @ self.beta[:d], curvatures, errors, cov[:d, :d], reading
        )


@attrs.frozen(eq=False)
class Principal:
    """The quadratic part along its principal axes, the columns of `vectors`."""

    vectors: Array
    slopes: Array
    curvatures: Array
    curvature_errors: Array
    slope_cov: Array
    reading: Array  # maps coefficients to slopes, then curvatures


@attrs.frozen(eq=False, slots=False)
class Fit:
    """The full model, and what is left over.

    Attributes:
        shrunk: The model with its higher terms shrunk; see `Model.shrunk`.
        misfit: The standard deviation at |u| = 1 of what the terms cannot express.
        noise: The typical sampling error of a row.
        size: The root mean square of the rows.
        weights, residuals, x: For each row, with its stage's level removed.
    """

    rows: Contrasts
    model: Model
    shrunk: Model
    misfit: float
    chi_square: float
    df: float
    noise: float
    size: float
    weights: Array
    residuals: Array
    x: Array

    @cached_property
    def plain_scores(self) -> Array:
        """In standard errors: each slope, then the rise, as if the model had no other term."""
        d, m = self.model.d, self.weights.shape[1] // 2
        rise = self.x[..., :-1] @ _rise_reading(d)[:-1]
        x = np.concatenate([self.x[..., :d], rise[..., None]], 2)
        x[:, m:, :d] = x[:, :m, d] = 0
        x, weights = x.reshape(-1, d + 1), self.weights.ravel()
        scores: Array = (weights * self.rows.y.ravel()) @ x / np.sqrt(weights @ x**2 + 1e-300)
        return scores

    @property
    def evidence(self) -> float:
        """The standard errors by which the parameters make any difference."""
        slopes, rise = self.plain_scores[:-1], self.plain_scores[-1]
        return max(abs(float(rise)), significance(float(slopes @ slopes), len(slopes)))


def significance(chi_square: float, df: float) -> float:
    """The normal deviate of a chi-square, by Wilson and Hilferty's cube root."""
    spread = 2 / (9 * df)
    return float(((max(chi_square, 0) / df) ** (1 / 3) - 1 + spread) / math.sqrt(spread))


@cache
def _prior_precision(d: int) -> Array:
    i, j, _ = products(d)
    diagonal = d + np.flatnonzero(i == j)
    shape = d / PRIOR_SHAPE**2
    precision = np.diag(
        np.concatenate(
            [np.zeros(d), np.where(i == j, shape / 2, shape), np.full(2 * d + 1, PRIOR_HIGHER**-2)]
        )
        + PRIOR_FREE**-2 / d
    )
    precision[np.ix_(diagonal, diagonal)] -= shape / 2 / d  # the mean curvature is free
    return precision


def _prior(rows: Contrasts, d: int) -> Array:
    """Probes that bounds cut short rise by little, which does not make the curvatures alike."""
    (i, j, _), even = products(d), slice(rows.y.shape[1] // 2, -1)
    fade, squares = rows.fade[-1, even], rows.x[-1, even][:, d + np.flatnonzero(i == j)]
    precision, rise = _prior_precision(d), float(fade @ squares.sum(1)) / (fade.sum() + 1e-9)
    if rise > 0.99 * USUAL_RISE:
        return precision
    scales = np.ones(len(precision))
    scales[d : d + len(i)] = max(rise / USUAL_RISE, 0.05)
    return precision * np.outer(scales, scales)


def fit(rows: Contrasts, d: int, misfit: float) -> Fit | None:
    """Fit the rows, from an earlier estimate of the misfit. None if they are all zero."""
    from scipy.linalg import lapack

    total = rows.fade.sum()
    size = math.sqrt(float((rows.fade * (rows.y**2 + rows.noise)).sum() / total))
    if size <= rows.rounding:
        return None
    floor = rows.noise + max(SHARPEST * size, rows.rounding) ** 2
    outlying, prior = np.zeros_like(floor), _prior(rows, d)
    for _ in range(MOST_REFITS):
        variance = np.maximum(floor + min(misfit, size) ** 2 * rows.reach, outlying)
        weights = rows.fade / variance
        x, y, shares = rows.within_stages(weights)
        used = weights > 0
        root = np.sqrt(weights[used])
        a = x[used] * (size * root)[:, None]
        factor = lapack.dpotrf(a.T @ a + prior, lower=True)[0]
        half = lapack.dtrtri(factor, lower=True)[0]
        spread = a @ half.T
        beta = size * (half.T @ (spread.T @ (root * y[used])))
        residuals = y - x @ beta
        freedom = np.maximum(1 - (spread * spread).sum(1) - shares[used], 0)
        misfit = _misfit(
            residuals[used] ** 2, freedom, floor[used], rows.reach[used], rows.fade[used], misfit
        )
        # A row's own pull on the fit hides part of its residual.
        outlying[used] = residuals[used] ** 2 / np.maximum(freedom, 0.25) / OUTLIER**2
        change = np.maximum(floor + min(misfit, size) ** 2 * rows.reach, outlying) / variance
        if (change[used] < 0.5).mean() < 0.5 and change[used].max() < 2:
            break
    noise = math.sqrt(rows.fade[:, :-1].sum() / (rows.fade / floor)[:, :-1].sum())
    model = Model(d, beta, size**2 * (half.T @ half))
    clipped = np.minimum(residuals[used] ** 2 / floor[used], LARGEST_RESIDUAL)
    chi_square, df = float(rows.fade[used] @ clipped), float(rows.fade[used] @ freedom)
    return Fit(
        rows,
        model,
        model.shrunk(),
        misfit,
        chi_square,
        max(df, 0.5),
        noise,
        size,
        weights,
        residuals,
        x,
    )


def _misfit(
    squares: Array, freedom: Array, noise: Array, reach: Array, fade: Array, before: float
) -> float:
    """The least misfit that brings the chi-square within a standard deviation of its mean."""
    df = float(fade @ freedom)
    if df < 0.5:
        return before
    allowed = df + math.sqrt(2 * df)

    def excess(variance: float) -> float:
        return float(fade @ np.minimum(squares / (noise + variance * reach), LARGEST_RESIDUAL))

    if excess(0.0) <= allowed:
        return 0.0
    high = float(fade @ (squares / reach)) / allowed
    low = high * 1e-8
    for _ in range(7):  # to within 8%
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if excess(middle) > allowed else (low, middle)
    return math.sqrt(high)
