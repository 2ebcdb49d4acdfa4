"""The intervals: the level observed at recent centres, less their modelled regret."""

from __future__ import annotations

import math

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._inference import findings
from spsainfer._inference.gap import Draws, draw, inert
from spsainfer._inference.level import Level, LevelInference
from spsainfer._models.contrasts import FADE
from spsainfer._models.local import Local
from spsainfer._models.moments import combined, signed
from spsainfer._models.quadratic import SHARPEST, Model
from spsainfer._models.stages import Stages
from spsainfer._search.first_order import POOLED, FirstOrder
from spsainfer._search.second_order import SecondOrder

# The better end allows for higher terms that are too small to detect; see `Model.shrunk`.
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


@attrs.frozen(eq=False, kw_only=True)
class ModelInference(LevelInference):
    """`optima` holds draws of the optimal point, with NaN where it is out of reach."""

    local: Local
    x: Array
    optima: Array

    def x_interval(self, alpha: float) -> tuple[Array, Array]:
        optima, beyond = self.optima, int(alpha / 2 * len(self.optima))
        low = np.sort(np.where(np.isnan(optima), -np.inf, optima), axis=0)[beyond]
        high = np.sort(np.where(np.isnan(optima), np.inf, optima), axis=0)[-1 - beyond]
        return np.clip(low, self.lower, self.upper), np.clip(high, self.lower, self.upper)


def _poolable(survey: SecondOrder, stages: Stages) -> Stages:
    """The stages whose centres the model can speak for, newest first."""
    u = (stages.points[:, 0] - survey.fitted_centre) @ survey.fitted_frame.inverse.T
    usable = (stages.centres[0] > 0) & ((u * u).sum(1) <= POOLED_REACH**2)
    if survey.change is not None:
        usable &= stages.keys > survey.change.stage
    return stages.only(np.flatnonzero(usable)[::-1])


def without_model(survey: FirstOrder) -> LevelInference:
    """With no curvature measured, the level bounds the optimum on one side only."""
    levels = survey.levels.copy()
    if (block := survey.kept.find(survey.stage)) is not None:
        levels[:, -1] = combined(levels[:, -1], block.moments[:, 0])
    earlier, recent = (
        Level.of(moments, 0.0) if moments[0].any() else None
        for moments in np.split(signed(levels, survey.sign), [POOLED], 1)
    )
    found = [findings.MANY_PARAMETERS, *survey.findings()]
    spans = np.array([block.span for block in survey.kept.blocks])
    found += findings.of_noise(recent, spans) if recent else [findings.TOO_SHORT]
    # What the level gained before the pool, it may have gained again within it.
    progress = max(earlier.mean - recent.mean, 0.0) if earlier and recent else math.inf
    return LevelInference.of(recent, survey.sign, survey.region, found, progress)


def with_model(survey: SecondOrder, x: Array) -> LevelInference:
    """For the recommended point x, and the optimum near it."""
    region, sign, nfev = survey.region, survey.sign, survey.kept.total
    if not survey.kept.blocks:
        return LevelInference.of(None, sign, region, [findings.TOO_SHORT])
    local = survey.refit()
    if local is not None:  # the repeats may show a change that the search has not seen
        survey, local = survey.after_changes(local, nfev)
    near, found = (
        _poolable(survey, local.stages if local else survey.stages()),
        [*survey.findings()],
    )
    if not len(near.keys):
        return LevelInference.of(None, sign, region, [findings.TOO_SHORT, *found])
    noisy = near.cells[:, 2].sum(1) + near.centres[2] > 0
    jump = float(near.spans[noisy][0]) if noisy.any() else 0.0
    if local is None:
        reason = findings.NO_SIGNAL if near.cells.any() or survey.stage > 1 else findings.TOO_SHORT
        level = Level.of(near.centres[:, :1], jump)
        return LevelInference.of(level, sign, region, [reason, *found])

    fitted, points = local.fit, np.concatenate([near.points[:, 0], x[None]])
    cautious = fitted.model.shrunk(CAUTION)
    likely, guarded = (draw(local, region, model, points) for model in (fitted.shrunk, cautious))
    pooled = _best_pool(near.centres, likely)
    shares = near.centres[0, :pooled] / near.centres[0, :pooled].sum()
    level = Level.of(near.centres[:, :pooled], jump)
    regret, most_regret = (d.heights[:, :pooled] @ shares - d.lowest for d in (likely, guarded))
    optima = guarded.optima
    if region.spacing(x).any():  # centres with other integers may well be better
        optima = draw(local, region, cautious, x[None], pinned=False).optima
    else:
        regret, most_regret = np.maximum(regret, 0), np.maximum(most_regret, 0)
    most_regret += (_bend(fitted.shrunk) + _levelling(cautious)) * np.maximum(most_regret, 0)
    optima = x + (1 + _bend(fitted.shrunk)) * (optima - x)
    resolution = 0.0
    if not level.error:  # an exact level: only the fit's own numerical floor is left to allow for
        resolution = max(SHARPEST * fitted.size, fitted.rows.rounding)
        regret = regret * (np.abs(regret) > resolution)
    typical = float(np.median(regret))
    achieved = guarded.heights[:, -1] - guarded.heights[:, :pooled] @ shares
    shifts = achieved, np.maximum(achieved, TRUSTED * achieved)
    away = math.hypot(*local.coordinates(x)) > FADE[0]
    if away:
        found += [] if survey.travelling else [findings.AWAY]
        shifts = np.array([-np.inf]), np.array([np.inf])
    inference = ModelInference(
        mean=sign * (level.mean - typical),
        standard_error=math.hypot(level.error, float(most_regret.std())),
        variance=level.variance,
        averaged=int(level.n),
        sign=sign,
        level=level,
        better=np.where(guarded.escaped | survey.travelling, -np.inf, -most_regret - resolution),
        worse=-np.minimum(regret, TRUSTED * regret * (level.error > 0)),
        achieved=shifts,
        lower=region.lower,
        upper=region.upper,
        local=local,
        x=x,
        optima=np.where(inert(local, survey.ranges), np.nan, optima),
    )
    found += findings.of_noise(level, near.spans)
    found += findings.of_order(near.lags[:pooled])
    found += findings.of_model(local, nfev, level, typical)
    open_ended = guarded.escaped.mean() >= 0.025
    found += findings.of_place(survey, x, *inference.x_interval(0.05), open_ended)
    return attrs.evolve(inference, diagnostics=tuple(found))


def _best_pool(centres: Array, draws: Draws) -> int:
    """How many of the newest stages to pool, for the least squared error."""
    n, _, squares = centres[:3]
    total, df = n.cumsum(), (n - 1).cumsum()
    regrets = (draws.heights[:, :-1] * n).cumsum(1) / total - draws.lowest[:, None]
    errors = squares.sum() / max(df[-1], 1) / total
    errors += regrets.var(0) + ((1 - TRUSTED) * regrets.mean(0)) ** 2
    if squares.any():
        errors[df < min(LEAST_DF, df[-1])] = np.inf
    return int(errors.argmin()) + 1
