"""`spsainfer.testing` passes every built-in part and catches broken ones."""

import itertools

import numpy as np
import pytest
from helpers import q, seeded_bowl

import spsainfer as si
from spsainfer import problems, testing


@pytest.mark.parametrize(
    "estimator",
    [
        *(
            make(4, directions=kind)
            for make in (si.TwoPoint, si.Forward, si.FourPoint)
            for kind in ("sphere", "rademacher")
        ),
        si.TwoPoint(probes="anywhere"),
        si.AdaptiveEstimator(),
    ],
    ids=repr,
)
def test_estimators(estimator):
    testing.check_estimator(estimator)


@pytest.mark.parametrize(
    "tracker",
    [
        si.ConstantGammaTracker(),
        si.AverageTracker(),
        si.MultiTimeScaleTracker(),
        si.PooledTracker(),
    ],
    ids=lambda tracker: type(tracker).__name__,
)
def test_trackers(tracker):
    testing.check_tracker(tracker)


@pytest.mark.parametrize(
    "projection",
    [
        si.Unconstrained(),
        si.Box([0, None, 1], [1, 2, 1]),
        si.Ball([1, 2], 0.5),
        si.Simplex(),
        si.Polytope([[1, 1], [-1, 2]], [1, 0]),
        si.Polytope([[1, 1], [-1, -1]], [1, -1], bounds=[(0, 1)] * 2),
        si.ConvexSet(lambda x: [q(x) - 4, x[0] + x[1] ** 2 - 1]),
    ],
    ids=lambda projection: type(projection).__name__,
)
def test_projections(projection):
    testing.check_projection(projection)


@pytest.mark.parametrize("schedule", [si.PowerSchedule(30, 1, 100), si.ConstantSchedule(0.1)])
def test_schedules(schedule):
    testing.check_schedule(schedule)


@pytest.mark.parametrize(
    "oracle",
    [
        si.FunctionOracle(seeded_bowl),
        si.VectorizedOracle(lambda x, rng: q(x) + rng.normal(size=len(x))),
        si.ExecutorOracle(seeded_bowl),
        si.CommandOracle(["awk", "BEGIN { srand({seed}); print {x0} + rand() }"]),
        problems.paper_problem("quadratic-2d", "gamma"),
    ],
    ids=lambda oracle: type(oracle).__name__,
)
def test_oracles(oracle):
    testing.check_oracle(oracle, [0.5, 0.5])


class Uphill(si.TwoPoint):
    def estimate(self, context, design, observations):
        found = super().estimate(context, design, observations)
        return si.Estimate(-found.gradient, found.value)


class Outside(si.TwoPoint):
    def design(self, context):
        return si.Design(context.x + np.array([[5.0], [-5.0]]))


class Overconfident(si.AverageTracker):
    def infer(self, state):
        found = super().infer(state)
        return si.Inference(found.mean, found.standard_error / 4)


class Rescaling(si.Projection):
    def project(self, x):
        return x / max(1, np.abs(x).max())


class Counting(si.StepSchedule):
    calls = itertools.count(1)

    def __call__(self, k):
        return 1 / next(self.calls)


class Unseeded(si.Oracle):
    def observe(self, x, seed):
        return np.random.default_rng().normal()


@pytest.mark.parametrize(
    ("check", "message"),
    [
        (lambda: testing.check_estimator(Uphill()), "lead to the optimum"),
        (lambda: testing.check_estimator(Outside()), "infeasible"),
        (lambda: testing.check_tracker(Overconfident()), "cover"),
        (lambda: testing.check_projection(Rescaling()), "nearest point"),
        (lambda: testing.check_schedule(Counting()), "k alone"),
        (lambda: testing.check_oracle(Unseeded(), [0]), "repeat itself"),
    ],
)
def test_broken_parts_are_caught(check, message):
    with pytest.raises(AssertionError, match=message):
        check()
