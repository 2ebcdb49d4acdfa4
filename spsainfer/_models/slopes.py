"""The gradient of many parameters near x, from each stage's estimate of it: equation (6).

What the Hessian leaves unexplained is a Gaussian process over the stages' centres, the same for
each coordinate. So the cost is linear in d, and d coordinates choose its three constants. Along
the way that x has come it learns the curvature, as a quasi-Newton method does.
"""

from __future__ import annotations

import math

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.curvature import Curvature

# Estimates that are kept from the outer and from the inner probes. Older ones are merged.
MOST_KEPT = (16, 4)
# Each stage tries each constant at this many times its value, and at that share of it.
STRIDE = 3.0
# Probes that move a coordinate by less than this share of its size are cramped by a bound.
CRAMPED = 0.35
_TRIES = STRIDE ** np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])


@attrs.frozen(eq=False)
class Estimates:
    """K estimates of the gradient, oldest first, in the user's coordinates.

    Attributes:
        centres, slopes, errors: Shape (K, d); the last are the slopes' standard errors.
        sizes: Of the probes behind each, shape (K, d). Their bias goes with its square.
        inner: Whether they were inner probes; shape (K,).
        stages: How many stages each has merged; shape (K,).
    """

    centres: Array
    slopes: Array
    errors: Array
    sizes: Array
    inner: Array
    stages: Array

    @classmethod
    def none(cls, d: int) -> Estimates:
        rows = np.empty((0, d))
        return cls(rows, rows, rows, rows, np.empty(0), np.empty(0))

    def within(self, sizes: Array) -> Estimates:
        """Without those from wider probes, whose bias follows no rule; but with the newest."""
        kept = ((self.sizes / sizes) ** 2).mean(1) <= 1
        kept[-4:] = True
        return (
            self
            if kept.all()
            else Estimates(*(z[kept] for z in attrs.astuple(self, recurse=False)))
        )

    def adding(
        self, centre: Array, slope: Array, error: Array, size: Array, inner: bool
    ) -> Estimates:
        new = centre, slope, error, size, float(inner), 1.0
        old = attrs.astuple(self, recurse=False)
        arrays = [np.concatenate([a, [b]]) for a, b in zip(old, new, strict=True)]
        centres, slopes, errors, sizes, _, stages = arrays
        ring = np.flatnonzero(arrays[4] == inner)
        if len(ring) <= MOST_KEPT[inner]:
            return Estimates(*arrays)
        # Merge the neighbours that are smallest beside their age. For a quadratic that is exact.
        counts = stages[ring]
        first = int(((counts[:-1] + counts[1:]) / (counts.sum() - counts.cumsum()[:-1])).argmin())
        i, j = ring[first : first + 2]
        ratio = float(np.median(errors[j] / errors[i])) ** 2
        w = ratio / (1 + ratio)
        centres[j], slopes[j] = (w * z[i] + (1 - w) * z[j] for z in (centres, slopes))
        errors[j] = np.hypot(w * errors[i], (1 - w) * errors[j])
        sizes[j] = np.sqrt(w * sizes[i] ** 2 + (1 - w) * sizes[j] ** 2)
        stages[j] += stages[i]
        return Estimates(*(np.delete(array, i, 0) for array in arrays))


@attrs.frozen(eq=False)
class Slope:
    """The gradient at x for probes of no size, in units of the probes' present sizes.

    Attributes:
        variance: Of each entry of `gradient`.
        bias: The variance of each entry's bias at the present sizes.
        bias_evidence: Twice the log-likelihood by which that beats having no bias.
        anchor: The place, relative to x, where the data were mostly taken.
        change, path: The Hessian's correction is about change.T @ path; shapes (K, d).
        known: The correction is known along the rows of this, shape (K, d), as far as their
            squared length says.
        constants: Of the process, to be passed to the next fit.
    """

    gradient: Array
    variance: float
    variances: Array
    bias: float
    bias_evidence: float
    anchor: Array
    change: Array
    path: Array
    known: Array
    constants: Array

    def corrected(self, curvature: Curvature, v: Array) -> Array:
        """H v for each row of v, with the symmetric form of the correction."""
        change, path, known = self.change, self.path, self.known
        forward, backward = v @ path.T @ change, v @ change.T @ path
        twice = forward @ known.T @ known + v @ known.T @ known @ change.T @ path
        product: Array = curvature.times(v) + forward + backward - twice / 2
        return product


def slope_at(
    x: Array,
    sizes: Array,
    estimates: Estimates,
    curvature: Curvature,
    constants: Array,
    faces: Array,
    *,
    caution: float = 0.0,
) -> Slope:
    """`constants` scale the Hessian's error, the distance over which it changes, and the bias.

    `faces` has the normals of those that the probes hardly cross, so that slopes across are noise.
    With `caution`, the bias is the largest whose deviance from the best is less than that.
    """
    d, offsets = len(x), (estimates.centres - x) / sizes
    residuals = estimates.slopes * sizes - curvature.times(offsets)
    errors = estimates.errors * sizes
    variances = errors**2
    noise = 1 / (1 / variances).mean(1)
    blur = ((estimates.sizes / sizes) ** 2).mean(1)
    cramped = np.maximum((variances / noise[:, None]).mean(0), 1)
    telling = residuals / np.sqrt(cramped)
    if len(faces):
        across = np.linalg.qr((faces / np.sqrt(cramped)).T)[0]
        telling -= telling @ across @ across.T
    gram, inner = telling @ telling.T / d, offsets @ offsets.T
    lengths = inner.diagonal()
    apart = np.maximum(lengths[:, None] + lengths - 2 * inner, 0)
    units = np.array([curvature.row_variance / d, d, 0.1 / (1 / noise).sum()])

    # Probes beside a bound lie off x, along coordinates whose couplings they hardly show.
    shares = (estimates.sizes[np.flatnonzero(estimates.inner == 0)[-1]] / sizes).clip(max=1)
    beside = shares < CRAMPED
    aside = np.hstack([offsets[:, beside], offsets @ faces.T])
    unseen = aside @ aside.T / d * (curvature.coupling(shares) if aside.size else 0)

    def covariances(tried: Array) -> Array:
        entry, reach, bias = (tried * units).T[..., None, None]
        out = lengths[:, None] / (1 + np.sqrt(1 + lengths[:, None] / reach))
        process = entry * (out + out.transpose(0, 2, 1) - apart / (1 + np.sqrt(1 + apart / reach)))
        total: Array = process + unseen + bias * np.outer(blur, blur)
        total += np.eye(len(noise)) * (noise + 1e-9 * total.diagonal(0, 1, 2))[:, None]
        return total

    def deviances(tried: Array) -> Array:
        """Restricted, since nothing is assumed of the gradient at x."""
        covariance = covariances(tried)
        inverse = np.linalg.inv(covariance)
        weights = inverse.sum(2)
        total = weights.sum(1)
        squares = (inverse * gram).sum((1, 2)) - (weights @ gram * weights).sum(1) / total
        found: Array = d * (np.linalg.slogdet(covariance)[1] + np.log(np.abs(total)) + squares)
        return found

    def rungs(biases: Array) -> Array:
        return np.column_stack([np.tile(constants[:2], (len(biases), 1)), biases])

    # A large bias leaves the likelihood level around a small one, so all sizes are tried.
    tried = np.vstack([constants * _TRIES, rungs(np.append(STRIDE ** np.arange(2, 11), 0))])
    fits, local = deviances(tried), len(_TRIES)
    # Each constant is 1 within a factor of 7, but the bias may be anything.
    penalties = np.minimum(np.log(tried[:-1]) ** 2 / 4, [np.inf, np.inf, 6])
    scores = fits[:-1] + penalties.sum(1)
    gains = (scores[0] - scores[1:local]).reshape(2, 3)
    constants = constants * STRIDE ** (np.where(gains[0] > gains[1], 1, -1) * (gains.max(0) > 0))
    if (best := int(scores.argmin())) >= local:
        constants[2] = tried[best, 2]
    chosen, evidence = constants, float(fits[-1] - fits[best if best >= local else 0])
    if caution:
        tried = rungs(constants[2] * 2.0 ** np.arange(0, 12))
        levels = deviances(tried)
        chosen = tried[np.flatnonzero(levels <= levels.min() + caution)[-1]]

    factor = np.linalg.inv(np.linalg.cholesky(common := covariances(chosen[None])[0]))
    ones, white = factor.sum(1), factor @ residuals
    variance = 1 / float(ones @ ones)
    gradient = variance * ones @ white
    entry, reach, bias = chosen * units
    path = factor @ (offsets / np.sqrt(1 + lengths / reach)[:, None])
    path -= np.outer(ones, variance * ones @ path)
    near = 1 / (noise + entry * lengths)
    weights = variance * ones @ factor
    variances = variance + np.maximum(weights**2 @ (variances - noise[:, None]), -variance / 2)
    change = white - np.outer(ones, gradient)
    if len(own := np.flatnonzero(beside)):  # their slopes are noisier, and need older stages too
        drift = curvature.unlearnt(shares)[own, None, None]
        noises, moved = errors.T[own] ** 2 - noise, offsets.T[own]
        each = common + noises[..., None] * np.eye(len(noise))
        each += drift * moved[:, None] * moved[..., None]
        weights = np.linalg.solve(each, np.ones((*moved.shape, 1)))[..., 0]
        variances[own] = 1 / weights.sum(1)
        gradient[own] = (weights * residuals.T[own]).sum(1) * variances[own]
    return Slope(
        gradient,
        variance,
        variances,
        float(bias),
        evidence,
        near @ offsets / near.sum(),
        change,
        entry * path,
        math.sqrt(entry) * path,
        constants,
    )
