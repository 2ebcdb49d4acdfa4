"""A campaign's intervals, from the global model and the replicates at x."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import attrs
import numpy as np

from spsainfer._adaptive.campaign import acquisition, findings, initial, overview
from spsainfer._adaptive.data.log import distinct_rows
from spsainfer._adaptive.data.problem import Problem
from spsainfer._adaptive.global_model.model import FAILURES, Forecast, GlobalModel
from spsainfer._adaptive.global_model.process import GaussianProcess
from spsainfer._adaptive.inference import diagnostics, limits
from spsainfer._adaptive.inference.conclusion import INFINITY, ZERO, Conclusion
from spsainfer._adaptive.inference.pooled_mean import UNKNOWN, PooledMean, ShiftedMean
from spsainfer._adaptive.numerics.statistics import DRAWS, TAIL, half_normal_draws, normal_draws
from spsainfer._adaptive.surrogates.base import Excess
from spsainfer._base.validation import Array

# Tuned: the priors count as this many degrees of freedom for the noise's variance. So does the
# model's variance, against that of the replicates at x.
PRIOR_DF = 2
# Tuned: at x, the model counts for at most this many observations beside those made there.
MODEL_WORTH = 0.5
# Tuned: the draws have Student's t distribution with these degrees of freedom, which stands in for
# the uncertainty of the hyperparameters.
DRAW_DF = 6
# Tuned: this share of the greatest luck that the winner may have had is allowed for.
LUCK = 0.5
# The joint draws are made at this many of the points that may be best.
MOST_DRAWN = 400
# Tuned: a limit's gain is measured by relaxing it by this share of its output's deviation.
RELAXATION = 0.25


def mean_at(process: GaussianProcess, model: GlobalModel, x: Array) -> ShiftedMean:
    """Return the mean of a process's output at x: equation (28).

    The posterior mean is shrunk towards other settings, which removes the winner's luck but may
    hide a real peak. The replicates' mean has the opposite faults. The interval spans both.
    """
    if process.evidence == -math.inf:  # every observation is the same
        exact = PooledMean(1.0, math.inf, float(process.cells.means[0]), 0.0, 0.0, 3.0)
        return ShiftedMean(exact, ZERO, ZERO)
    prediction, own = process.predict(model.domain.inputs(x[None])), process.cells
    own, noise = own[(own.points == x).all(1)], process.noise_variance
    mean, weight, n = float(prediction.means[0]), float(own.weights.sum()), int(own.counts.sum())
    own_mean = float(own.weights @ own.means / weight) if n else mean
    squares = own.squares.sum() + own.weights @ (own.means - own_mean) ** 2
    noise = max(noise, (squares + PRIOR_DF * noise) / (max(n - 1, 0) + PRIOR_DF))
    variance = max(prediction.sds[0] ** 2, noise / (weight + MODEL_WORTH))
    pooled = PooledMean(noise / variance, PRIOR_DF + process.residual_df, mean, noise, 0.0, 3.0)
    lower, upper = np.sort([0.0, own_mean - mean])[:, None]
    return ShiftedMean(pooled, lower, upper)


def winners_luck(process: GaussianProcess, model: GlobalModel, x: Array) -> float:
    """Return how much of the luck of being picked is left in the posterior mean: equation (29).

    That is the expected least of K standard errors, for the K settings that cannot be told from x,
    times the weight that the observations at x have in their own posterior mean. A process that has
    seen large differences elsewhere shrinks too little on a plateau of nearly equal settings.
    """
    points = np.vstack([x, model.observed.points])
    prediction, weight = process.predict(model.domain.inputs(points)), model.replicates(x[None])[0]
    means, sds, variance = prediction.means, prediction.sds, process.noise_variance / (weight or 1)
    contenders = max(int((means[1:] - means[0] < np.hypot(sds[1:], sds[0])).sum()), 1)
    own_share = min(float(sds[0]) ** 2 / variance, 1)
    return LUCK * own_share * math.sqrt(2 * math.log(contenders) * variance)


def _joint_draws(forecast: Forecast, limited: int) -> tuple[Array, Any]:
    """Return draws of the objective at these points, and of whether each meets the limits."""
    from scipy.special import chdtri

    m = len(forecast.points)
    normals = np.split(normal_draws(DRAWS, MOST_DRAWN * (1 + limited)), 1 + limited, axis=1)
    stretches = np.sqrt(DRAW_DF / chdtri(DRAW_DF, (np.arange(DRAWS) + 0.5) / DRAWS))[:, None]
    objective, *excesses = (
        each.means + stretches * each.deviations(z[:, :m])
        for each, z in zip([forecast.objective, *forecast.constraints], normals, strict=False)
    )
    return objective, (np.reshape(excesses, (limited, DRAWS, m)) <= 0).all(0)


def _candidates(model: GlobalModel, process: GaussianProcess, x: Array) -> Forecast:
    """Return the forecast at x, and then at the other points that are not expected to fail."""
    points = np.vstack([x, acquisition.candidates(model, np.random.default_rng(0))[0]])
    forecast = model.forecast(points[distinct_rows(points)[0]])
    forecast = attrs.evolve(forecast, objective=process.predict(forecast.objective.inputs))
    if FAILURES not in model.constraints:
        return forecast
    *excesses, failures = forecast.constraints
    kept = (failures.means <= 0) | (np.arange(len(failures.means)) == 0)
    return attrs.evolve(forecast, constraints=tuple(excesses)).taken(kept)


def unexplored_allowance(process: GaussianProcess, model: GlobalModel, mean_at_x: float) -> Array:
    """Return draws of how much better than x an unseen basin may be: equation (31).

    The process takes one deep basin for a rare accident, and does not expect another. So the gain
    over an average setting is allowed once more, for the share of the variation that is
    unexplained.
    """
    domain = model.domain
    points = domain.scattered(MOST_DRAWN, np.random.default_rng(0))
    if len(points) < 2:
        return np.zeros(DRAWS)
    prediction = process.predict(domain.inputs(points))
    unknown = float(np.mean(prediction.sds**2))
    share = unknown / (unknown + prediction.means.var())
    gain = max(float(np.median(prediction.means)) - mean_at_x, 0)
    draws: Array = share * gain * np.random.default_rng(0).permutation(half_normal_draws(DRAWS))
    return draws


def conclude(model: GlobalModel, problem: Problem, x: Array) -> Conclusion:
    """Return the intervals for the recommended point x, and for the optimum over the domain.

    The gap between the two is that of equation (30).
    """
    domain, region = model.domain, problem.region
    process = model.objective.unbiased_at(domain.inputs(x[None]))
    achieved, forecast = mean_at(process, model, x), _candidates(model, process, x)
    pooled = achieved.pooled
    assert pooled is not None
    if pooled.variance:
        luck = np.maximum(achieved.upper_shifts, winners_luck(process, model, x))
        achieved = attrs.evolve(achieved, upper_shifts=luck)
    means, feasibility = forecast.objective.means, np.exp(forecast.log_feasibility())

    hopes = np.where(feasibility > limits.CONCLUSIVE, means - 3 * forecast.objective.sds, np.inf)
    drawn = forecast.taken(np.r_[0, 1 + hopes[1:].argsort(kind="stable")[: MOST_DRAWN - 1]])
    values, feasible = _joint_draws(drawn, len(problem.limits))
    feasible[:, 0] = True
    values = np.where(feasible, values, np.inf)
    gaps, doubt = values[:, 0] - values.min(1), 1 - float(feasibility[0])
    gaps = np.maximum(gaps, unexplored_allowance(process, model, means[0]))
    upper_shifts = achieved.upper_shifts if doubt <= TAIL else INFINITY
    optimum = ShiftedMean(pooled, achieved.lower_shifts - gaps, upper_shifts)
    optima = region.beside(drawn.points[values.argmin(1)], x)

    gains = _limit_gains(forecast)
    conclusion = Conclusion(
        mean=problem.sign * float(min(means[feasibility > 0.5].min(initial=np.inf), means[0])),
        standard_error=math.sqrt(pooled.standard_error**2 + gaps.var()),
        variance=pooled.variance,
        averaged=round(pooled.n),
        sign=problem.sign,
        optimum=optimum,
        achieved=achieved,
        lower=region.lower,
        upper=region.upper,
        optima=np.where(domain.active(optima), optima, x),
        profile=partial(overview.profile, process, model, x),
        limited_profile=partial(overview.limited_profile, model, x),
        outputs=partial(_output_at, model, x, {}),
        offsets=partial(_offsets, process, model, x, achieved.upper_shifts),
        limit_gains=gains,
    )
    infeasible = bool(feasibility.max() < limits.CONCLUSIVE)
    likely = forecast.taken((feasibility > 0.5) | (np.arange(len(means)) == 0))
    others = overview.other_places(likely, model, DRAW_DF)
    conclusion = conclusion.recommending(x, not infeasible, *others)
    excesses = [Excess(each.means[0], each.sds[0]) for each in forecast.constraints]
    found = [
        *limits.findings(problem.limits, excesses, gains, doubt, infeasible),
        *findings.of_answer(model, conclusion, x),
        *[diagnostics.TIES] * any(place.contending for place in others),
    ]
    hopeful = drawn.points[(feasible & (values < values[:, :1])).mean(0) > TAIL]
    untried = np.where(region._enumerated, np.vstack([hopeful, _with_untried_levels(model, x)]), x)
    return attrs.evolve(conclusion, diagnostics=tuple(found), untried=untried)


def _with_untried_levels(model: GlobalModel, x: Array) -> Array:
    """Return x with each choice that no observation has had, in turn."""
    points, domain = [np.empty((0, len(x)))], model.domain
    for i in np.flatnonzero(initial.untried_levels(domain, model.log.points)):
        seen = model.log.points[domain.active(model.log.points)[:, i], i]
        levels = np.setdiff1d(np.arange(domain.region.choices[i]), seen)
        points.append(np.where(np.arange(len(x)) == i, levels[:, None], x))
    return np.vstack(points)


def _output_at(
    model: GlobalModel, x: Array, known: dict[str | None, ShiftedMean], name: str | None
) -> ShiftedMean:
    """Fit each output once. Unlike `functools.cache`, the dictionary lets a result pickle."""
    if name not in known:
        process = None if name is None else model.other_output(name)
        known[name] = UNKNOWN if process is None else mean_at(process, model, x)
    return known[name]


def _offsets(
    objective: GaussianProcess,
    model: GlobalModel,
    x: Array,
    luck: Array,
    name: str | None,
    points: Array,
) -> Array:
    """Return `Inference._offsets`. In half of the draws, x is worse by the `luck` of its choice."""
    if (process := objective if name is None else model.other_output(name)) is None:
        return np.full((DRAWS, len(points)), np.nan)
    prediction = process.predict(model.domain.inputs(np.vstack([x, points])))
    values = prediction.means + prediction.deviations(normal_draws(DRAWS, len(points) + 1))
    if name is None:
        values = model.objective.warp.inverse(values)
    offsets: Array = values[:, 1:] - values[:, :1]
    if name is None:
        offsets = model.sign * (offsets - luck * (np.arange(DRAWS) % 2)[:, None])
    return offsets


def _limit_gains(forecast: Forecast) -> tuple[float, ...]:
    """Return what relaxing each limit by one unit would gain, by a finite difference."""
    means, gains = forecast.objective.means, []
    excesses = np.array([each.means for each in forecast.constraints])
    for i, each in enumerate(forecast.constraints):
        step = RELAXATION * each.process.scale
        relaxed = excesses - step * (np.arange(len(excesses)) == i)[:, None]
        before, after = (means[(z <= 0).all(0)].min(initial=np.inf) for z in (excesses, relaxed))
        clear = before < math.inf and before - after > forecast.objective.sds[0] / 2
        gains.append(float(before - after) / step if clear else 0.0)
    return tuple(gains)
