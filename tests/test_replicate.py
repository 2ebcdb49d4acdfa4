from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize, stats

import spsainfer as si
from spsainfer import problems
from spsainfer._replication import arrays

NORMAL = problems.paper_problem("quadratic-2d", "normal")


@pytest.mark.parametrize("function", problems.FUNCTIONS[:3])
@pytest.mark.parametrize("noise", problems.NOISES)
def test_paper_problems_have_the_stated_optimum_and_noise(function, noise):
    problem, rng = problems.paper_problem(function, noise), np.random.default_rng(0)
    sign = -1 if problem.maximize else 1
    found = optimize.minimize(
        lambda x: sign * problem.mean(x[None])[0], problem.x_star + 0.1, tol=1e-12
    )
    np.testing.assert_allclose(found.x, problem.x_star, atol=1e-4)
    m = problem.mu_star
    law = {
        "bernoulli": stats.bernoulli(m),
        "normal": stats.norm(m, 1.5 * np.sin(2 * np.pi * np.linalg.norm(problem.x_star)) + 2.5),
        "gamma": stats.gamma(4, scale=m / 4),
        "pareto": stats.pareto(3, scale=2 * m / 3),
        "lognormal": stats.lognorm(1, scale=m / np.exp(0.5)),
    }[noise]
    points, n = np.tile(problem.x_star, (3000, 1)), 7
    for ours, theirs in [
        (problem.sample(points, rng), law.rvs(size=3000, random_state=rng)),
        (
            problem.sample_means(points, np.full(3000, n), rng),
            law.rvs(size=(n, 3000), random_state=rng).mean(0),
        ),
    ]:
        assert stats.ks_2samp(ours.round(12), theirs.round(12), method="asymp").pvalue > 1e-4


def test_perm_matches_its_definition():
    x, j = np.random.default_rng(0).uniform(-2, 2, 10), np.arange(1.0, 11)
    f = sum(((j + 10) * (x**i - j**-i)).sum() ** 2 for i in range(1, 11))
    normal, rate = (problems.paper_problem("perm-10d", noise) for noise in ("normal", "bernoulli"))
    assert normal.mean(x[None])[0] == pytest.approx(1e-10 * f)
    assert rate.mean(x[None])[0] == pytest.approx(1 / (1 + np.exp(1 - 2e-11 * f)))
    assert normal.mu_star == pytest.approx(0, abs=1e-30)


class Replay:
    """Stands in for a generator, and deals out given numbers."""

    def __init__(self, draws):
        self.draws = iter(draws)

    def standard_normal(self, shape):
        return next(self.draws).copy()

    def random(self, shape):
        return stats.norm.cdf(next(self.draws))


@pytest.mark.parametrize("probes", ["feasible", "anywhere"])
@pytest.mark.parametrize(
    ("make", "directions", "tracker"),
    [
        (si.TwoPoint, "sphere", si.ConstantGammaTracker()),
        (si.TwoPoint, "rademacher", si.MultiTimeScaleTracker(mean0=0.0)),
        (si.Forward, "sphere", si.AverageTracker()),
        (si.FourPoint, "sphere", si.AverageTracker(weights=lambda k: k / (k + 3))),
    ],
)
def test_arrays_agree_with_ask_and_tell_on_the_same_random_inputs(
    make, directions, tracker, probes
):
    runs, steps, rng = 3, 60, np.random.default_rng(0)
    starts, normals = rng.uniform(-2, 2, (runs, 2)), rng.normal(size=(steps, runs, 2))
    noises = rng.normal(size=(steps, 4 if make is si.FourPoint else 2, runs))
    estimator = make(1, directions=directions, probes=probes)
    options = {"estimator": estimator, "tracker": tracker, "projection": NORMAL.box}
    singles = [si.Optimizer(x0, **options) for x0 in starts]
    for run, opt in enumerate(singles):
        opt._run.ledger.iteration.context.rng = Replay(normals[:, run])
        for noise in noises[..., run]:
            opt.tell(NORMAL.mean(opt.ask()) + noise)

    context, dealt = si.Context(starts, NORMAL.box.region(starts[0]), Replay(normals)), iter(noises)
    together = arrays.advance(
        singles[0].parts, [tracker], context, lambda x, _: NORMAL.mean(x) + next(dealt).ravel()
    )
    (state,) = [next(together) for _ in range(steps)][-1]
    ours = np.column_stack([context.x, *arrays.snapshot(tracker, state)])
    theirs = [[*opt.x, opt.result().fun, opt.result().standard_error] for opt in singles]
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10)


@pytest.mark.repeated
def test_one_cell_of_the_papers_tables():
    # Bernoulli, forward SPSA: the paper prints a mean of 0.7325 and a deviation of 0.9250.
    study = si.replicate(
        problems.paper_problem("quadratic-1d", "bernoulli"),
        estimator=si.Forward(50, probes="anywhere"),
        step=si.PowerSchedule(30, 1),
        budget=100 * 100_000,
        runs=60,
        rng=0,
    )
    (mean, error), deviation = study.normalized_mean, study.normalized_deviation.value
    assert mean[-1] / deviation[-1] == pytest.approx(0.7325 / 0.9250, abs=3.5 * error[-1])


def test_figures_follow_their_definitions():
    study = si.replicate(
        NORMAL, budget=1010, runs=50, checkpoints=[100, 1010], estimator=si.TwoPoint(10), rng=0
    )
    assert study.nfev.tolist() == [100, 1000] and "50 runs" in repr(study)
    z = (study.fun[-1] - 0.47) / study.standard_error[-1]
    assert study.coverage.value[-1] == np.mean(abs(z) < stats.norm.ppf(0.975))
    assert study.normalized_mean.error[-1] == pytest.approx(stats.sem(z))
    assert study.normalized_deviation.value[-1] == pytest.approx(z.std(ddof=1))
    assert study.rmse.value[-1] ** 2 == pytest.approx(
        ((study.x[-1] - [-0.9, 0.32]) ** 2).sum() / 50
    )
    assert study.gap.value[-1] == pytest.approx(NORMAL.mean(study.x[-1]).mean() - 0.47)


def test_trackers_share_their_paths():
    trackers = {"a": si.ConstantGammaTracker(), "b": si.AverageTracker()}
    found = si.replicate_trackers(NORMAL, trackers, budget=200, runs=5, estimator=si.TwoPoint())
    assert (found["a"].x == found["b"].x).all() and (found["a"].fun != found["b"].fun)[-1].all()


@pytest.mark.extras
def test_other_parts_run_as_tasks_with_one_result_anywhere():
    options = {"budget": 300, "runs": 4, "checkpoints": [100, 300], "rng": 0}
    here = si.replicate(NORMAL, **options)
    with ThreadPoolExecutor(2) as pool:
        for there in (
            si.replicate(NORMAL, executor=pool, **options),
            si.replicate(NORMAL, workers=2, **options),
        ):
            np.testing.assert_allclose(there.fun, here.fun, rtol=1e-6)
    assert here.reliable.shape == (2, 4) and len(set(here.fun[-1])) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 1}, "runs"),
        ({"checkpoints": [500]}, "checkpoints"),
        ({"confidence_level": 95}, "confidence"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        si.replicate(NORMAL, budget=100, **options)
