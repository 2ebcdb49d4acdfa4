"""The scorecard: 21 regular problems, a flat optimum and a kink; then more kinks. All minimise."""

from functools import cache

import numpy as np
from scipy import optimize, special

import spsainfer as si
from spsainfer.problems import Problem


def problem(name, mean, noise, lower, upper, x_star=None):
    """Without `x_star`, the noise-free problem is solved for it."""
    box = si.Box(lower, upper)
    if x_star is None:
        x_star = optimize.minimize(
            lambda x: mean(x[None])[0],
            (box.lower + box.upper) / 2,
            method="SLSQP",
            jac="3-point",
            bounds=optimize.Bounds(box.lower, box.upper),
            options={"ftol": 1e-15, "maxiter": 2000},
        ).x.clip(box.lower, box.upper)
    return Problem(mean, noise, box, x_star, name=name)


def on_cube(name, mean, noise, x_star):
    return problem(name, mean, noise, [-2] * len(x_star), [2] * len(x_star), x_star)


@cache
def limit(problem, budget):
    """The standard error of someone who is told the optimum and spends the budget there."""
    ys = problem.sample(np.tile(problem.x_star, (400_000, 1)), np.random.default_rng(0))
    return ys.std() / np.sqrt(budget)


def normal(deviation):
    return lambda m, x, rng: m + deviation * rng.standard_normal(len(m))


def bernoulli(m, x, rng):
    return (rng.random(len(m)) < m).astype(float)


LAWS = {
    "normal": lambda m, x, rng: rng.normal(
        m, 1.5 * np.sin(2 * np.pi * np.linalg.norm(x, axis=1)) + 2.5
    ),
    "gamma": lambda m, x, rng: rng.gamma(4, m / 4),
    "pareto": lambda m, x, rng: (1 + rng.pareto(3, len(m))) * m * 2 / 3,
    "lognormal": lambda m, x, rng: m * rng.lognormal(-0.5, 1, len(m)),
}


def bowl(p, condition, seed):
    """A rotated quadratic with curvatures from 1 to `condition`, and its minimiser."""
    rng = np.random.default_rng(seed)
    turn, centre = np.linalg.qr(rng.standard_normal((p, p)))[0], rng.uniform(-1, 1, p)
    curvatures = np.geomspace(1, condition, p)
    return lambda x: 1 + 0.5 * ((x - centre) @ turn) ** 2 @ curvatures, centre


def noisy_bowl(name, p, condition, seed):
    mean, centre = bowl(p, condition, seed)
    return on_cube(name, mean, normal(1), centre)


def paper_1d(x):
    return x[:, 0] ** 2 - 2 * x[:, 0] + 1.5


def paper_2d(x):
    a, b = x.T
    return 0.5 * (1.04 * a**2 - 0.4 * a * b + b**2) + a - 0.5 * b + 1


def paper_cases(tag, mean, shift, x_star):
    yield on_cube(f"{tag}-bernoulli", lambda x: special.expit(mean(x) - shift), bernoulli, x_star)
    for name, law in LAWS.items():
        yield on_cube(f"{tag}-{name}", mean, law, x_star)


def market_shares(prices):
    appeal = np.exp([2.0, 2.5, 3.0] - prices / 10)
    return appeal / (1 + appeal.sum(1, keepdims=True))


def one_customer(m, prices, rng):
    bought = (rng.random((len(m), 1)) > market_shares(prices).cumsum(1)).sum(1)
    return -np.pad(prices, [(0, 0), (0, 1)])[np.arange(len(m)), bought]


UNITS = np.array([1e-4, 1e4])

SCORECARD = [
    *paper_cases("paper-1d", paper_1d, 3, [1]),
    *paper_cases("paper-2d", paper_2d, 2, [-0.9, 0.32]),
    problem(  # buy at 5, sell at 9, against exponential demand
        "newsvendor",
        lambda x: 5 * x[:, 0] - 900 * (1 - np.exp(-x[:, 0] / 100)),
        lambda m, x, rng: 5 * x[:, 0] - 9 * np.minimum(x[:, 0], rng.exponential(100, len(m))),
        [0],
        [300],
        [100 * np.log(9 / 5)],
    ),
    problem(  # one M/M/1 sojourn time, plus the cost of the service rate
        "queue",
        lambda x: 1 / (x[:, 0] - 1) + 0.5 * x[:, 0],
        lambda m, x, rng: rng.exponential(1 / (x[:, 0] - 1)) + 0.5 * x[:, 0],
        [1.1],
        [8],
        [1 + np.sqrt(2)],
    ),
    problem(
        "pricing-3d", lambda x: -(market_shares(x) * x).sum(1), one_customer, [10] * 3, [50] * 3
    ),
    problem(
        "odd-units-2d",
        lambda x: 1e3 + 1e-5 * paper_2d(x / UNITS),
        normal(1e-5),
        -2 * UNITS,
        2 * UNITS,
        [-0.9, 0.32] * UNITS,
    ),
    on_cube("quiet-2d", paper_2d, normal(1e-4), [-0.9, 0.32]),
    on_cube("skewed-3d", lambda x: (np.exp(1.5 * x) - 1.5 * x).sum(1), normal(1), [0] * 3),
    on_cube(
        "rosenbrock-2d",
        lambda x: (1 - x[:, 0]) ** 2 + 10 * (x[:, 1] - x[:, 0] ** 2) ** 2,
        normal(0.3),
        [1, 1],
    ),
    on_cube(
        "on-bound-3d",
        lambda x: ((x - [3, 0.5, -0.5]) ** 2).sum(1) + 0.5 * x[:, 0] * x[:, 1],
        normal(1),
        [2, 0, -0.5],
    ),
    noisy_bowl("stiff-5d", 5, 1e3, 1),
    noisy_bowl("bowl-10d", 10, 10, 2),
    noisy_bowl("bowl-20d", 20, 10, 3),
    on_cube("flat-2d", lambda x: ((x - 0.3) ** 4).sum(1), normal(0.5), [0.3, 0.3]),
    on_cube("kink-2d", lambda x: (abs(x - 0.3) + 0.5 * (x - 0.3)).sum(1), normal(0.5), [0.3, 0.3]),
]
IRREGULAR = {"flat-2d", "kink-2d"}
REGULAR = [p for p in SCORECARD if p.name not in IRREGULAR]
SMALL = [p for p in REGULAR if len(p.x_star) <= 5]
