from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import spsainfer as si

ROOT = Path(__file__).parents[1]
SQUARE = [(-2, 2)] * 2
ALGORITHM_1 = {"estimator": si.TwoPoint(2), "step": si.PowerSchedule(3, 1, 10)}
both_methods = pytest.mark.parametrize("parts", [{}, ALGORITHM_1], ids=["default", "paper"])


def q(x):
    return (np.asarray(x) ** 2).sum(-1)


def seeded_bowl(x, seed):
    """1 + |x - 0.5|^2, with noise of deviation 0.5 that depends on the seed alone."""
    return 1 + q(x - 0.5) + 0.5 * np.random.default_rng(seed).normal()


def solve(mean, x0, noise=1.0, seed=0, budget=3000, **options):
    rng = np.random.default_rng([seed, 1])
    return si.minimize(
        lambda x: mean(x) + noise * rng.standard_normal(len(x)),
        x0,
        budget=budget,
        vectorized=True,
        rng=seed,
        **options,
    )


def finish(optimizer, simulate=seeded_bowl, until=None):
    while not optimizer.done and (until is None or optimizer.nfev < until):
        rows = zip(optimizer.ask(), optimizer.seeds.tolist(), strict=True)
        optimizer.tell([simulate(x, seed) for x, seed in rows])
    return optimizer.result()


def covers(interval, truth):
    """Return whether the interval holds the truth. One with an infinite end says nothing."""
    return bool(np.isfinite(interval).all()) and spans(interval, truth)


def spans(interval, truth):
    """Return whether the interval holds the truth, if need be by being infinite."""
    return bool(np.all(interval.low <= truth) and np.all(truth <= interval.high))


def codes(result):
    return {finding.code for finding in result.diagnostics}


def assert_rate(outcomes, rate):
    """Fail once in 1,000 times if the true rate of success is `rate`.

    There must be enough outcomes for a share that is 0.25 below that rate to fail.
    """
    outcomes = list(outcomes)
    least = stats.binom.ppf(0.001, len(outcomes), rate)
    assert least > (rate - 0.25) * len(outcomes), f"{len(outcomes)} outcomes are too few"
    assert sum(outcomes) >= least, outcomes


def fingerprint(result):
    return result.x.tolist(), result.fun, result.confidence_interval(), result.nfev, result.nit
