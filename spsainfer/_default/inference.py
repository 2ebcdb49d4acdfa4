"""The intervals: the level observed at recent centres, less their modelled regret."""

from __future__ import annotations

import math
from functools import cached_property

import attrs
import numpy as np

from spsainfer._checks import Array
from spsainfer._default import findings
from spsainfer._default.cycle import refit
from spsainfer._default.fit import SHARPEST, Fit, Model
from spsainfer._default.level import Level, LevelInference
from spsainfer._default.regret import Draws, draw, inert
from spsainfer._default.stages import Stages, central_moments
from spsainfer._default.state import State

# The better end allows for higher terms that are too small to detect; see `Model.blended`.
CAUTION = 0.8
# The optimum is at most the centres' level, so the worse end takes only this share of the
# modelled regret on trust.
TRUSTED = 0.5
# Centres further out than this, in probe radii, are not pooled.
POOLED_REACH = 1.0
# A pool has at least this many degrees of freedom, if that many exist.
LEAST_DF = 10
# The cubic terms' share of the rise widens the intervals, up to this.
MOST_WIDENING = 0.6
# A bell-shaped mean levels off toward the probes, where the slope is measured. With a quartic term
# of -s times the rise, x is (1 + s) / (1 - s) times as far from the optimum as the fit says. The
# regret goes with the square of that, which is 1 + 4s to first order.
LEVELLING = 4.0


def _bend(model: Model) -> float:
    """Where the mean is lopsided, its curvature at the centre can be well below that on the
    probes, as along a bending valley. The optimum is then less certain than the fit says."""
    cubic = math.hypot(*model.beta[model.cubes], *model.beta[model.cubic])
    return min(cubic / model.rise, MOST_WIDENING)


def _levelling(model: Model) -> float:
    return LEVELLING * min(max(-float(model.beta[-1]) / model.rise, 0.0), 1.0)


@attrs.frozen(eq=False, kw_only=True, slots=False)
class ModelInference(LevelInference):
    state: State
    fitted: Fit
    draws: Draws

    @cached_property
    def _optima(self) -> Array:
        state = self.state
        draws = self.draws
        if state.region.spacing(state.x).any():
            draws = draw(state, self.fitted.model.blended(CAUTION), state.x[None], pinned=False)
        model = self.fitted.blended
        optima = state.x + (1 + _bend(model)) * (draws.optima - state.x)
        return np.where(inert(state, model), np.nan, optima)

    def x_interval(self, alpha: float) -> tuple[Array, Array]:
        optima, beyond = self._optima, int(alpha / 2 * len(self._optima))
        low = np.sort(np.where(np.isnan(optima), -np.inf, optima), axis=0)[beyond]
        high = np.sort(np.where(np.isnan(optima), np.inf, optima), axis=0)[-1 - beyond]
        return np.clip(low, self.lower, self.upper), np.clip(high, self.lower, self.upper)


def _poolable(state: State) -> Stages:
    """The stages whose centres the model can speak for, newest first."""
    stages = state.stages
    u = (stages.points[:, 0] - state.fitted_centre) @ state.fitted_frame.inverse.T
    usable = (stages.keys >= 0) & (stages.centres[:, 1] > 0) & ((u * u).sum(1) <= POOLED_REACH**2)
    if state.change is not None:
        usable &= stages.keys > state.change.stage
    return stages.only(np.flatnonzero(usable)[::-1])


def infer(state: State) -> LevelInference:
    region, near, fitted = state.region, _poolable(state), refit(state)
    found = [*findings.of_run(state), *findings.of_change(state)]
    if not len(near.keys):
        return LevelInference.of(None, state.sign, region, [findings.TOO_SHORT, *found])
    noisy = near.cells[:, 2].sum(1) + central_moments(near.centres)[2] > 0
    jump = float(near.spans[noisy][0]) if noisy.any() else 0.0
    if fitted is None:
        reason = (
            findings.NO_SIGNAL if near.cells.any() or state.clock.stage > 1 else findings.TOO_SHORT
        )
        level = Level.of(near.centres[:1], jump)
        return LevelInference.of(level, state.sign, region, [reason, *found])

    points = np.concatenate([near.points[:, 0], state.x[None]])
    cautious = fitted.model.blended(CAUTION)
    lean, wary = draw(state, fitted.blended, points), draw(state, cautious, points)
    pooled = _best_pool(near.centres, lean)
    shares = near.centres[:pooled, 1] / near.centres[:pooled, 1].sum()
    level = Level.of(near.centres[:pooled], jump)
    regret, wary_regret = (each.heights[:, :pooled] @ shares - each.lowest for each in (lean, wary))
    if not region.spacing(state.x).any():  # centres with other integers may well be better
        regret, wary_regret = np.maximum(regret, 0), np.maximum(wary_regret, 0)
    wary_regret += (_bend(fitted.blended) + _levelling(cautious)) * np.maximum(wary_regret, 0)
    resolution = 0.0
    if not level.error:  # an exact level: only the fit's own numerical floor is left to allow for
        resolution = max(SHARPEST * fitted.size, fitted.rows.rounding)
        regret = regret * (np.abs(regret) > resolution)
    typical = float(np.median(regret))
    achieved = wary.heights[:, -1] - wary.heights[:, :pooled] @ shares
    inference = ModelInference(
        state.sign * (level.mean - typical),
        math.hypot(level.error, float(wary_regret.std())),
        level.variance,
        averaged=int(level.n),
        sign=state.sign,
        level=level,
        better=np.where(wary.escaped | state.travelling, -np.inf, -wary_regret - resolution),
        worse=-np.minimum(regret, TRUSTED * regret * (level.error > 0)),
        achieved=(achieved, np.maximum(achieved, TRUSTED * achieved)),
        lower=region.lower,
        upper=region.upper,
        state=state,
        fitted=fitted,
        draws=wary,
    )
    found += findings.of_noise(level, near.spans)
    found += findings.of_order(near.lags[:pooled])
    found += findings.of_model(state, fitted, level, typical)
    found += findings.of_place(state, *inference.x_interval(0.05), wary.escaped.mean() >= 0.025)
    return attrs.evolve(inference, diagnostics=tuple(found))


def _best_pool(centres: Array, draws: Draws) -> int:
    """How many of the newest stages to pool, for the least squared error."""
    n, _, squares = central_moments(centres)[:3]
    total, df = n.cumsum(), (n - 1).cumsum()
    regrets = (draws.heights[:, :-1] * n).cumsum(1) / total - draws.lowest[:, None]
    errors = squares.sum() / max(df[-1], 1) / total
    errors += regrets.var(0) + ((1 - TRUSTED) * regrets.mean(0)) ** 2
    if squares.any():
        errors[df < min(LEAST_DF, df[-1])] = np.inf
    return int(errors.argmin()) + 1
