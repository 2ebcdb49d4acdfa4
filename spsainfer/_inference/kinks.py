"""Asks whether a kink explains the probes as well as a smooth bend does, and what it would hide.

At a kink the regret is linear in the distance, not quadratic, and the smooth model cannot see it.
A bend much tighter than the probes' radius is the same thing to the interval. Equation (10).
"""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._inference.outlook import normals
from spsainfer._models.contrasts import Contrasts, as_rows, contrasts, products, terms
from spsainfer._models.frame import Frame
from spsainfer._models.local import Local
from spsainfer._models.quadratic import SHARPEST
from spsainfer.projections import Region

# Windows, in probe radii. A kink has pushed the radius down until it barely shows, so the
# older, wider stages hold most of the evidence.
WINDOWS = (1.0, 2.5)
# Where a kink is tried, in typical probe distances from the centre. One that fits best in the outer
# quarter cannot be what holds x: that is how a smooth steep side looks.
PLACES = np.linspace(-0.9, 0.9, 31)
# A kink is as likely as none once it lowers the chi-square by this much.
LEAST_GAIN = 12.0
# The prior odds of a kink that makes all of the rise. They fall with the square of its share.
ODDS = 0.03
# One straight kink stands for several or for a curved one, so its gap is taken this many times.
MARGIN = 2.0
# A kink that is less likely than this gets too few of the draws to move a 95% interval.
LEAST_CHANCE = 0.01


@attrs.frozen(eq=False)
class Kink:
    """A kink across one direction, at each of several places.

    Attributes:
        chance: That it is there, rather than a smooth bend or nothing.
        gains: What it takes off the chi-square at each place.
        gaps, errors: How far the mean falls from x to it there, with standard errors.
        slope: Half the change in slope across it, for each probe radius.
        sure: The gap at its best place, as far as that fit can be believed.
    """

    chance: float
    gains: Array
    gaps: Array
    errors: Array
    slope: float
    sure: float

    def drawn(self, z: Array) -> Array:
        """For two columns of normal deviates."""
        from scipy.special import ndtr

        belief = np.exp((self.gains - self.gains.max()) / 2).cumsum()
        place = np.searchsorted(belief, ndtr(z[:, 0]) * belief[-1])
        gaps: Array = np.maximum(MARGIN * self.gaps[place] + self.errors[place] * z[:, 1], 0)
        return gaps


def kink_gaps(local: Local, region: Region, x: Array, draws: int) -> tuple[Array, float] | None:
    """Draws of the gap that a kink would hide, and its slope. None if there seems to be none."""
    found = []
    for scale in WINDOWS:
        frame = Frame(local.frame.axes * scale, local.frame.inverse / scale)
        rows = contrasts(local.stages, local.centre, frame, local.crn)
        assert rows is not None
        if scale == 1 or rows.probes > 1.01 * local.fit.rows.probes:
            window = _Window(local, frame, rows, x, scale)
            if window.df >= 5:
                found.append(window.kinks(region, x))
    if (
        not found
        or (chance := max(kink.chance for kinks in found for kink in kinks)) < LEAST_CHANCE
    ):
        return None
    chances = np.max([[kink.chance for kink in kinks] for kinks in found], 0)
    kinks, best = found[0], int(chances.argmax())
    # The last two are oblique. Kinks across the parameters may all be there at once.
    across = len(kinks) - 2 * (len(local.frame.inverse) > 1)
    chosen = slice(1, across) if best < across else slice(best, best + 1)
    kinks = kinks[chosen]
    z = normals(draws, 2 * len(kinks) + 1)
    gaps = sum(kink.drawn(z[:, 2 * i : 2 * i + 2]) for i, kink in enumerate(kinks))
    # The probes may have narrowed so far that only the wider ones still reach the kink.
    gaps = np.maximum(gaps, sum(kink.sure for kink in found[-1][chosen]))
    there = np.argsort(z[:, -1]) < chance**0.75 * draws  # the odds are rough
    return gaps * there, chance * max(kink.slope for kink in kinks)


class _Window:
    """The rows within some radii, whitened, with what a quadratic leaves of them."""

    def __init__(self, local: Local, frame: Frame, rows: Contrasts, x: Array, scale: float) -> None:
        self._local, self._frame, self._rows, self._scale = local, frame, rows, scale
        stages, self._d = local.stages, local.fit.model.d
        self._u = (stages.points[np.isin(stages.keys, rows.keys)] - local.centre) @ frame.inverse.T
        self._at_x = frame.inverse @ (x - local.centre)
        floor = max(SHARPEST * local.fit.size, rows.rounding) ** 2
        self._weights = rows.fade / (rows.noise + floor)
        self._used = self._weights > 0
        self._root = np.sqrt(self._weights[self._used])
        self._quadratic = self._whitened(rows.x[..., : -1 - 2 * self._d])
        self._y = rows.within_stages(self._weights)[1][self._used] * self._root
        self.df = len(self._y) - self._quadratic.shape[1] - len(self._weights)

    def _whitened(self, x: Array) -> Array:
        within = attrs.evolve(self._rows, x=x).within_stages(self._weights)[0]
        whitened: Array = within[self._used] * self._root[:, None]
        return whitened

    def kinks(self, region: Region, x: Array) -> list[Kink]:
        """A cone, then a kink across each parameter, the asymmetry and the steepest direction."""
        d, axes, base = self._d, self._frame.axes, self._quadratic
        solve = np.linalg.pinv(base, rcond=1e-9)
        i, j, _ = products(d)
        hessian = np.zeros((d, d))
        hessian[i, j] = hessian[j, i] = (solve @ self._y)[d:]
        radius = np.linalg.norm(self._u, axis=2, keepdims=True)
        shapes = radius, radius ** np.array([4, 6]), radius**2 * hessian.trace() / (2 * d)
        found = [self._tried(base, solve, *shapes, np.zeros(1), np.zeros((1, base.shape[1])))]
        directions = np.ones((1, 1))
        if d > 1:  # an even bend in all directions must not pass for a kink in one
            base = np.hstack([base, self._whitened(as_rows(radius**4))])
            solve = np.linalg.pinv(base, rcond=1e-9)
            # The probes have narrowed across a kink, so it is steepest in the parameters' scale.
            plain = axes / np.linalg.norm(axes, axis=1, keepdims=True).clip(1e-300)
            back = np.linalg.pinv(plain)
            steepest = np.linalg.eigh(back.T @ hessian @ back)[1][:, -1] @ plain
            oblique = self._local.fit.model.asymmetry()[0], steepest
            directions = np.vstack([axes[axes.any(1)], *oblique])
        places = PLACES * math.sqrt(3 / (d + 2)) / self._scale
        for direction in directions:
            e = direction / (math.hypot(*direction) or 1.0)
            t, away = (self._u @ e)[..., None], places - self._at_x @ e
            falls = terms(self._at_x) - terms(self._at_x + away[:, None] * e)
            falls = np.hstack([falls[:, : -1 - 2 * d], falls[:, -1:]])[:, : base.shape[1]]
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
        added = self._whitened(as_rows(np.concatenate([sharp, smooth, rise], 2)))
        columns, k = np.column_stack([self._y, added]), len(away)
        fitted = solve @ columns
        rest, kinks, bends, _ = np.split(columns - base @ fitted, [1, 1 + k, -1], 1)
        rest, information = rest[:, 0], (kinks * kinks).sum(0) + 1e-300
        slopes = np.maximum(rest @ kinks, 0) / information
        gains = slopes**2 * information
        inner = np.abs(PLACES) < 0.75 * PLACES[-1] if k > 1 else np.ones(1, dtype=bool)
        at_rim, gains = not inner[gains.argmax()], np.where(inner, gains, -np.inf)
        best = int(gains.argmax())
        by_bend = float(rest @ bends @ np.linalg.lstsq(bends, rest, rcond=1e-9)[0])
        used = self._used
        left = (rest @ rest - max(gains[best], by_bend)) / (self._rows.fade[used].mean() * self.df)
        left = max(float(left), 1.0)
        even = np.broadcast_to(np.arange(used.shape[1]) >= used.shape[1] // 2, used.shape)[used]
        rises = added[even, -1]
        share = slopes[best] * (added[even, best] @ rises) / (rises @ rises + 1e-300)
        # Where they both fit, the bend wins by its extra terms more easily the more data there are.
        rival = max(by_bend / left, LEAST_GAIN)
        handicap = min(0.3 * rival, 3 * math.log(max(self._rows.probes / 25, 1)))
        lead = gains[best] / left - rival + handicap / left**3
        odds = ODDS * float(np.clip(share, 0, 1)) ** 2 * math.exp(min(lead / 2, 50)) / left
        odds *= not at_rim
        # A convex mean has no more of a kink than makes all of its rise.
        alike = np.abs(rises @ added[even, :k]) / (rises @ rises + 1e-300) + 1e-100
        slopes, doubts = np.minimum(slopes, 1 / alike), 1 / np.maximum(information, 12 * alike**2)
        levers = away - (falls * fitted[:, 1 : 1 + k].T).sum(1)
        variances = ((falls @ solve) ** 2).sum(1) + levers**2 * doubts
        gaps = falls @ fitted[:, 0] + slopes * levers
        errors = np.sqrt(left * variances)
        chance, slope = odds / (1 + odds), slopes[best] / self._scale
        return Kink(chance, gains / left, gaps, errors, slope, chance * gaps[best] / left)
