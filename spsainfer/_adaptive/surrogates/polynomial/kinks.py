"""Tests whether a kink explains the probes better than a smooth bend, and draws what it may hide.

At a kink the gap is linear in the distance from the optimum, and a polynomial cannot see it. A bend
much tighter than the trust region is the same thing to the interval.
"""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from spsainfer._adaptive.numerics import ROUNDING, TINY
from spsainfer._adaptive.numerics.ellipsoid import Ellipsoid
from spsainfer._adaptive.numerics.statistics import normal_draws
from spsainfer._adaptive.surrogates.polynomial.polynomial import hessians, terms, up_to_quadratic
from spsainfer._adaptive.surrogates.polynomial.regression import RESOLUTION, ResponseSurface
from spsainfer._adaptive.surrogates.polynomial.rows import Rows, differenced, rows_near
from spsainfer._base.validation import Array
from spsainfer.projections import Region

# Tuned: the test uses the rows within so many radii. A kink has pushed the radius down until it
# barely shows, so the older, wider blocks hold most of the evidence.
WINDOWS = (1.0, 2.5)
# Tuned: a kink is tried at these places, in typical probe distances from the centre. One that fits
# best in the outer quarter cannot be what holds x: that is how a smooth steep side looks.
PLACES = np.linspace(-0.9, 0.9, 31)
# Tuned: a kink is as likely as none once it lowers the chi-square by this much.
LEAST_IMPROVEMENT = 12.0
# Tuned: the prior odds of a kink that makes all of the rise fall with the square of its share.
PRIOR_ODDS = 0.03
# Tuned: one straight kink stands for several or for a curved one, so its gap is multiplied by this.
GAP_FACTOR = 2.0
# Derived: a kink that is less likely than this gets too few draws to move a 95% interval.
LEAST_PROBABILITY = 0.01


@attrs.frozen(eq=False)
class Kink:
    """A term slope * |e'u - c| along one direction e, fitted at each of several places c.

    Attributes:
        probability: That it is there, rather than a smooth bend or nothing.
        improvements: What it takes off the chi-square at each place.
        gaps, errors: How far the mean falls from x to each place, with standard errors.
        slope: Its coefficient at the best place, for each radius.
    """

    probability: float
    improvements: Array
    gaps: Array
    errors: Array
    slope: float

    def drawn(self, z: Array) -> Array:
        """Return a draw of the gap for each row of two standard normals."""
        from scipy.special import ndtr

        cumulative = np.exp((self.improvements - self.improvements.max()) / 2).cumsum()
        place = np.searchsorted(cumulative, ndtr(z[:, 0]) * cumulative[-1])
        gaps: Array = np.maximum(GAP_FACTOR * self.gaps[place] + self.errors[place] * z[:, 1], 0)
        return gaps


def kink_gaps(
    surface: ResponseSurface, region: Region, x: Array, draws: int
) -> tuple[Array, float] | None:
    """Return draws of the gap that kinks would hide, and their slope: equation (17).

    The result is None if there seems to be no kink.
    """
    found, own = [], surface.trust_region
    for scale in WINDOWS:
        wider = Ellipsoid(own.axes * scale, own.inverse / scale)
        rows = rows_near(surface.stack, surface.centre, wider, surface.rows.crn)
        assert rows is not None
        if scale == 1 or rows.probes > 1.01 * surface.rows.probes:
            regression = _Regression(surface, wider, rows, x, scale)
            if regression.df >= 5:
                found.append(regression.kinks(region, x))
    if not found:
        return None
    probabilities = np.max([[kink.probability for kink in kinks] for kinks in found], 0)
    kinks, best = found[0], int(probabilities.argmax())
    if (probability := float(probabilities[best])) < LEAST_PROBABILITY:
        return None
    # The last two are oblique. Kinks across the parameters may all be there at once.
    across = len(kinks) - 2 * (len(own.inverse) > 1)
    chosen = slice(1, across) if best < across else slice(best, best + 1)
    kinks = kinks[chosen]
    z = normal_draws(draws, 2 * len(kinks) + 1)
    gaps = sum(kink.drawn(z[:, 2 * i : 2 * i + 2]) for i, kink in enumerate(kinks))
    present = np.argsort(z[:, -1]) < probability**0.75 * draws  # the odds are rough
    return gaps * present, probability * max(kink.slope for kink in kinks)


class _Regression:
    """The whitened rows within `scale` radii, to which a quadratic and one more term are fitted."""

    def __init__(
        self, surface: ResponseSurface, window: Ellipsoid, rows: Rows, x: Array, scale: float
    ) -> None:
        self._surface, self._axes, self._rows, self._scale = surface, window.axes, rows, scale
        stack, self._d = surface.stack, surface.full.d
        points = stack.points[np.isin(stack.numbers, rows.numbers)]
        self._u = (points - surface.centre) @ window.inverse.T
        self._at_x = window.inverse @ (x - surface.centre)
        floor = max(RESOLUTION * surface.size, rows.rounding) ** 2
        self._weights = rows.kernel / (rows.variances + floor)
        self._used = self._weights > 0
        self._root = np.sqrt(self._weights[self._used])
        self._quadratic = self._whitened(rows.x[..., up_to_quadratic(self._d)])
        self._y = rows.within_blocks(self._weights)[1][self._used] * self._root
        self.df = len(self._y) - self._quadratic.shape[1] - len(self._weights)

    def _whitened(self, x: Array) -> Array:
        within = attrs.evolve(self._rows, x=x).within_blocks(self._weights)[0]
        whitened: Array = within[self._used] * self._root[:, None]
        return whitened

    def kinks(self, region: Region, x: Array) -> list[Kink]:
        """Return a cone, then a kink across each parameter and across two oblique directions."""
        d, axes, base = self._d, self._axes, self._quadratic
        solve = np.linalg.pinv(base, rcond=ROUNDING)
        hessian = hessians(d, solve @ self._y)
        radius = np.linalg.norm(self._u, axis=2, keepdims=True)
        shapes = radius, radius ** np.array([4, 6]), radius**2 * hessian.trace() / (2 * d)
        found = [self._tried(base, solve, *shapes, np.zeros(1), np.zeros((1, base.shape[1])))]
        directions = np.ones((1, 1))
        if d > 1:  # an even bend in all directions must not pass for a kink in one
            base = np.hstack([base, self._whitened(differenced(radius**4))])
            solve = np.linalg.pinv(base, rcond=ROUNDING)
            # The region has shrunk across a kink, so that is steepest in the parameters' scale.
            plain = axes / np.linalg.norm(axes, axis=1, keepdims=True).clip(TINY)
            back = np.linalg.pinv(plain)
            steepest = np.linalg.eigh(back.T @ hessian @ back)[1][:, -1] @ plain
            oblique = self._surface.full.gradient_bias()[0], steepest
            directions = np.vstack([axes[axes.any(1)], *oblique])
        places = PLACES * math.sqrt(3 / (d + 2)) / self._scale
        for direction in directions:
            e = direction / (math.hypot(*direction) or 1.0)
            t, away = (self._u @ e)[..., None], places - self._at_x @ e
            falls = terms(self._at_x) - terms(self._at_x + away[:, None] * e)
            falls = np.hstack([falls[:, up_to_quadratic(d)], falls[:, -1:]])[:, : base.shape[1]]
            shapes = np.abs(t - places), t ** np.array([3, 4, 6]), t * t * (e @ hessian @ e) / 2
            there = x + away[:, None] * (axes @ e)
            slack = 0.05 * np.linalg.norm(axes, axis=1)
            feasible = ((there >= region.lower - slack) & (there <= region.upper + slack)).all(1)
            found.append(self._tried(base, solve, *shapes, np.abs(away), falls * feasible[:, None]))
        return found

    def _tried(
        self,
        base: Array,
        solve: Any,
        sharp: Array,
        smooth: Array,
        rise: Array,
        away: Array,
        falls: Array,
    ) -> Kink:
        """`away` and `falls` are the kink's and the base's terms at x, less those at each place."""
        added = self._whitened(differenced(np.concatenate([sharp, smooth, rise], 2)))
        columns, k = np.column_stack([self._y, added]), len(away)
        fitted = solve @ columns
        rest, kinks, bends, _ = np.split(columns - base @ fitted, [1, 1 + k, -1], 1)
        rest, information = rest[:, 0], (kinks * kinks).sum(0) + TINY
        slopes = np.maximum(rest @ kinks, 0) / information
        gains = slopes**2 * information
        inner = np.abs(PLACES) < 0.75 * PLACES[-1] if k > 1 else np.ones(1, dtype=bool)
        gains = np.where(inner, gains, -np.inf)
        best = int(gains.argmax())
        by_bend = float(rest @ bends @ np.linalg.lstsq(bends, rest, rcond=ROUNDING)[0])
        used = self._used
        left = (rest @ rest - max(gains[best], by_bend)) / (
            self._rows.kernel[used].mean() * self.df
        )
        left = max(float(left), 1.0)
        even = np.broadcast_to(np.arange(used.shape[1]) >= used.shape[1] // 2, used.shape)[used]
        rises = added[even, -1]
        share = slopes[best] * (added[even, best] @ rises) / (rises @ rises + TINY)
        # Where they both fit, the bend wins by its extra terms more easily the more data there are.
        rival = max(by_bend / left, LEAST_IMPROVEMENT)
        handicap = min(0.3 * rival, 3 * math.log(max(self._rows.probes / 25, 1)))
        lead = gains[best] / left - rival + handicap / left**3
        odds = PRIOR_ODDS * float(np.clip(share, 0, 1)) ** 2 * math.exp(min(lead / 2, 50)) / left
        # A convex mean has no more of a kink than makes all of its rise.
        alike = np.abs(rises @ added[even, :k]) / (rises @ rises + TINY) + 1e-100
        slopes, doubts = np.minimum(slopes, 1 / alike), 1 / np.maximum(information, 12 * alike**2)
        levers = away - (falls * fitted[:, 1 : 1 + k].T).sum(1)
        variances = ((falls @ solve) ** 2).sum(1) + levers**2 * doubts
        gaps = falls @ fitted[:, 0] + slopes * levers
        errors = np.sqrt(left * variances)
        chance, slope = odds / (1 + odds), slopes[best] / self._scale
        return Kink(chance, gains / left, gaps, errors, slope)
