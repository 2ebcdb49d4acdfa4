"""The polynomial response surface as a `Surrogate`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np

from spsainfer._adaptive.data.stack import Stack
from spsainfer._adaptive.numerics import ROUNDING, TINY
from spsainfer._adaptive.numerics.ellipsoid import Ellipsoid
from spsainfer._adaptive.numerics.statistics import (
    DRAWS,
    Z_DIAGNOSTIC,
    Z_PRESENT,
    half_normal_draws,
    normal_draws,
)
from spsainfer._adaptive.surrogates.base import NEIGHBOURHOOD, Draws, Excess, Posterior, Surrogate
from spsainfer._adaptive.surrogates.polynomial import constraints
from spsainfer._adaptive.surrogates.polynomial.constrained_gap import draw_constrained_minima
from spsainfer._adaptive.surrogates.polynomial.gap import Minima, draw_minima, involved
from spsainfer._adaptive.surrogates.polynomial.kinks import kink_gaps
from spsainfer._adaptive.surrogates.polynomial.polynomial import Polynomial, terms, up_to_quadratic
from spsainfer._adaptive.surrogates.polynomial.regression import (
    GROSS_LACK_OF_FIT,
    ResponseSurface,
    fit_surface,
)
from spsainfer._adaptive.surrogates.polynomial.rows import FULL_WEIGHT
from spsainfer._adaptive.surrogates.profile import GRID, Profile, binned
from spsainfer._base.validation import Array

# Tuned: the lower end allows for higher-order terms that are too small to detect by this tilt.
CAUTION = 0.8
# Tuned: the optimum is certainly no worse than the centres' mean, so the upper end takes only this
# share of the modelled h + G on trust.
CREDIT = 0.5
MOST_INFLATION = 0.6
# Derived: a chi-square with two degrees of freedom stays below this 99.7% of the time.
FLAT_CHI_SQUARE = 11.6


@attrs.frozen(eq=False, slots=False)
class PolynomialSurrogate(Surrogate):
    """It fits the polynomial again, since replicates have come in after the last step.

    Attributes:
        centre, trust_region: The coordinates of the search's last fit.
        lack_of_fit: The search's last estimate, from which the fit starts.
    """

    centre: Array
    trust_region: Ellipsoid
    lack_of_fit: float

    @cached_property
    def _constraints(self) -> Sequence[constraints.ConstraintModel]:
        if self.lagrangian.restoring:  # the weighted excesses are then the objective
            return ()
        where = self.centre, self.trust_region, self.x
        return constraints.constraints_without_outliers(self.observed, self.problem, *where)

    def excesses(self) -> Sequence[Excess]:
        u = self.trust_region.inverse @ (self.x - self.centre)
        return [model.at(u) for model in self._constraints]

    def output_offsets(self, name: str | None, centres: Array) -> tuple[Array, Array]:
        blocks = [block if name is None else block.output(name) for block in self.observed]
        sign, crn = self.problem.sign if name is None else 1, self.problem.crn
        polynomial, lack_of_fit = constraints.fit_output(
            blocks, sign, self.centre, self.trust_region, crn
        )
        u = (np.vstack([centres, self.x]) - self.centre) @ self.trust_region.inverse.T
        distances = np.linalg.norm(u[:-1] - u[-1], axis=1)
        z = normal_draws(DRAWS, len(polynomial.beta) + 1)
        offsets = polynomial.drawn(z[:, 1:]) @ (terms(u[:-1]) - terms(u[-1])).T
        return offsets + z[:, :1] * lack_of_fit * distances, distances

    def posterior(self, centres: Array) -> Posterior | None:
        problem, region, x = self.problem, self.problem.region, self.x
        stack = Stack.of(self.blocks, problem.sign)
        surface = fit_surface(stack, self.centre, self.trust_region, problem.crn, self.lack_of_fit)
        if surface is None:
            return None
        points = np.concatenate([centres, x[None]])
        u, free = surface.coordinates(points), not any(self.lagrangian.multipliers)
        lengths = np.linalg.norm(u, axis=1)
        near = (lengths[:-1] <= 1) | (centres == x).all(1)
        points[:-1][~near] = x
        shrunk, cautious = surface.shrunk, surface.full.shrunk(CAUTION)
        first, minima = (
            self._minima(surface, z, points, z is cautious) for z in (shrunk, cautious)
        )
        central, conservative = first.draws, minima.draws

        bend, continuous = _bend(surface.shrunk), region.spacing(x) == 0
        optima = x + (1 + bend * continuous) * (minima.points - x)
        if free and continuous.all():
            optima[:, _flat_coordinates(surface, cautious)] = np.nan
            optima = np.where(np.isnan(optima), self._beside_bounds(surface, cautious), optima)
        distances = np.linalg.norm(u[:-1] - u[-1], axis=1) * near
        if (kink := kink_gaps(surface, region, x, len(optima))) is not None:
            gaps, slope = kink
            gaps = gaps + (gaps > 0) * surface.shrunk.rise * bend**4 * half_normal_draws(len(gaps))
            errors = np.outer(normal_draws(len(gaps), 40)[:, -1], slope * distances)
            conservative = Draws(conservative.offsets + errors, np.maximum(conservative.gaps, gaps))
            central = Draws(central.offsets + errors, central.gaps)
        bounds = np.abs(central.offsets.mean(0)) + central.offsets.std(0)
        bounds += surface.lack_of_fit * distances
        beyond, extrapolated = float(minima.beyond.mean()), bool(lengths[-1] > FULL_WEIGHT)
        unexplained = (
            not kink and not extrapolated and surface.lack_of_fit_ratio > GROSS_LACK_OF_FIT
        )
        radii = np.linalg.norm(self.trust_region.axes, axis=1)
        return Posterior(
            central=central,
            conservative=conservative,
            near=near,
            offset_bounds=bounds + surface.rows.rounding + ROUNDING * surface.size,
            credit=CREDIT,
            inflation=(bend + _levelling(cautious)) * (1 - beyond),
            optima=optima,
            neighbourhood=NEIGHBOURHOOD * radii / math.sqrt(region.freedom),
            flat=beyond >= 0.025,  # then it moves the end of a 95% interval
            beyond=beyond > 0.5 or extrapolated,
            extrapolated=extrapolated,
            effect_detected=surface.effect_z > Z_PRESENT,
            resolution=surface.resolution,
            lack_of_fit=surface.lack_of_fit if unexplained else 0.0,
            rise=surface.shrunk.rise,
            kink=kink is not None,
            infeasible=first.infeasible,
            profile=partial(_profile, surface, x, problem.sign),
        )

    def _minima(
        self, surface: ResponseSurface, polynomial: Polynomial, points: Array, conservative: bool
    ) -> Minima:
        if not self._constraints and not self.problem.region.spacing(self.x).any():
            return draw_minima(surface, self.problem.region, polynomial, points)
        return draw_constrained_minima(
            surface, self, polynomial, self._constraints, points, conservative
        )

    def _beside_bounds(self, surface: ResponseSurface, polynomial: Polynomial) -> Array:
        """Return for each coordinate on a bound a value inside where the mean is clearly worse.

        The others get NaN. The slope on a bound is extrapolated, and can be unclear even when the
        rise toward the probes is not.
        """
        region, x = self.problem.region, self.x
        inward = self.radii / 2 * (1.0 * (x == region.lower) - (x == region.upper))
        if not region.separable or not inward.any():
            return np.full(len(x), np.nan)
        inside, here = surface.coordinates(x + np.diag(inward)), surface.coordinates(x[None])
        contrasts = terms(inside) - terms(here)
        worse = contrasts @ polynomial.beta > Z_DIAGNOSTIC * np.sqrt(polynomial.variance(contrasts))
        return np.where(worse, x + inward, np.nan)


def _bend(model: Polynomial) -> float:
    return min(math.hypot(*model.beta[-1 - 2 * model.d : -1]) / model.rise, MOST_INFLATION)


def _levelling(model: Polynomial) -> float:
    return 4 * min(max(-model.quartic / model.rise, 0.0), 1.0)


def _flat_coordinates(surface: ResponseSurface, polynomial: Polynomial) -> Any:
    """Return those that take part in a direction along which the data show no slope and no rise."""
    axes, d = polynomial.principal_axes(), polynomial.d
    even = terms(axes.vectors.T)
    even[:, :d] = even[:, up_to_quadratic(d).stop : -1] = 0
    rises = (even @ polynomial.beta) ** 2 / (polynomial.variance(even) + TINY)
    slopes = axes.gradient**2 / (np.abs(axes.gradient_cov.diagonal()) + TINY)
    flat = rises + slopes < FLAT_CHI_SQUARE
    return involved(surface.trust_region.axes @ axes.vectors)[:, flat].any(1)


def _profile(surface: ResponseSurface, x: Array, sign: int, i: int) -> Profile | None:
    """Return the fitted mean along coordinate i through x, or None if that cannot move."""
    free = np.linalg.qr(surface.trust_region.axes)[0]
    direction = free @ free[i]
    if direction[i] < ROUNDING:
        return None
    polynomial, stack, m = surface.shrunk, surface.stack, surface.rows.pairs

    def contrasts(values: Array) -> Array:
        points = x + np.append(values - x[i], 0)[:, None] * direction / direction[i]
        at_points = terms(surface.coordinates(points))
        relative: Array = at_points[:-1] - at_points[-1]
        return relative

    residuals = surface.residuals + surface.x @ (surface.full.beta - polynomial.beta)
    first, second = residuals[:, :m], residuals[:, m:-1]
    variances = 1 / np.maximum(surface.weights[:, :-1], TINY)
    seen = np.tile(surface.weights[:, :m] > 0, 2)
    precisions = np.tile(1 / (variances[:, :m] + variances[:, m:]), 2)[seen]
    places = stack.points[np.isin(stack.numbers, surface.rows.numbers), 1:, i][seen]
    data = contrasts(places) @ polynomial.beta + np.hstack([second + first, second - first])[seen]

    grid = np.linspace(places.min(), places.max(), GRID)
    curve = contrasts(grid)
    heights, errors = sign * (curve @ polynomial.beta), np.sqrt(polynomial.variance(curve))
    return Profile(grid, heights, errors, *binned(places, sign * data, precisions))
