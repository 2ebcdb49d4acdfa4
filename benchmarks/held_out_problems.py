"""Smooth problems beyond the scorecard.

Ten played no part in the default method's design. Two did. Narrowing probes that are far noisier
than the centre was made for logistic-4d, and widening the interval for a bell shape was made for
weak-yield-5d.
"""

import numpy as np
from scipy import special
from scorecard_problems import bernoulli, bowl, normal, on_cube, problem

WEAK_BOWL, WEAK_CENTRE = bowl(8, 4, 11)
DESIGN = np.random.default_rng(12).standard_normal((40, 4))
LABELS = special.expit(DESIGN @ [1.0, -0.5, 0.3, 0.0])
DETUNING, PEAK = bowl(4, 6, 13)
RETURNS, RISKS = np.array([0.10, 0.06, 0.03]), np.array([0.4, 0.25, 0.15])


def log_loss(x):
    scores = x @ DESIGN.T
    return (np.logaddexp(0, scores) - LABELS * scores).mean(1)


def one_example(m, x, rng):
    row = rng.integers(len(DESIGN), size=len(m))
    scores = (x * DESIGN[row]).sum(1)
    return np.logaddexp(0, scores) - (rng.random(len(m)) < LABELS[row]) * scores


def one_period(m, x, rng):
    gain = (x * (RETURNS + RISKS * rng.standard_normal(x.shape))).sum(1)
    return gain**2 - gain


def energy(x):
    a, b, c = x.T
    return -(np.cos(a - 0.4) * np.cos(b + 0.3) + 0.6 * np.cos(c - a) + 0.4 * np.cos(b)) / 2


def resonance(x):
    """Counts from a Lorentzian peak on a background five times as high."""
    return -5 - 1 / (1 + 0.3 * (DETUNING(x) - 1))


def branin(x):
    a, b = x.T
    valley = b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


HELD_OUT = [
    # Weak curvature against strong noise.
    problem(
        "click-rate-2d",
        lambda x: 1 - 0.08 * np.exp(-((x - [0.6, 0.35]) ** 2).sum(1) / 0.5),
        bernoulli,
        [0, 0],
        [1, 1],
        [0.6, 0.35],
    ),
    on_cube("weak-bowl-8d", lambda x: 0.1 * WEAK_BOWL(x), normal(2), WEAK_CENTRE),
    on_cube(
        "weak-student-1d",
        lambda x: 0.2 * np.log(np.cosh(x[:, 0] + 0.6)),
        lambda m, x, rng: m + rng.standard_t(3, len(m)),
        [-0.6],
    ),
    problem(
        "portfolio-3d",
        lambda x: (x @ RETURNS) ** 2 + x**2 @ RISKS**2 - x @ RETURNS,
        one_period,
        [0] * 3,
        [1] * 3,
    ),
    problem("logistic-4d", log_loss, one_example, [-3] * 4, [3] * 4, [1.0, -0.5, 0.3, 0.0]),
    on_cube(
        "weak-yield-5d",
        lambda x: -1 / (1 + 0.05 * ((x - 0.4) ** 2) @ np.arange(1, 6)),
        lambda m, x, rng: m + rng.uniform(-2, 2, len(m)),
        [0.4] * 5,
    ),
    on_cube("resonance-4d", resonance, lambda m, x, rng: -1.0 * rng.poisson(-m), PEAK),
    # Other shapes and noises.
    problem(
        "defect-counts-2d",
        lambda x: np.exp(0.6 * (x[:, 0] - 1) ** 2 + 0.3 * (x[:, 1] + x[:, 0] / 2) ** 2) / 2,
        lambda m, x, rng: rng.poisson(m).astype(float),
        [-1, -2],
        [3, 2],
        [1, -0.5],
    ),
    problem(
        "order-quantity-1d",
        lambda x: 400 / x[:, 0] + 0.25 * x[:, 0],
        lambda m, x, rng: m * rng.gamma(2, 0.5, len(m)),
        [1],
        [500],
        [40],
    ),
    problem(
        "qubit-shots-3d",
        energy,
        lambda m, x, rng: 2 * rng.binomial(16, (1 + m) / 2) / 16 - 1,
        [-1.2] * 3,
        [1.2] * 3,
    ),
    problem("branin-2d", branin, normal(2), [0.5, 0], [6, 10], [np.pi, 2.275]),
    on_cube(
        "chain-12d",
        lambda x: (np.diff(x) ** 2).sum(1) + (np.sqrt(1 + x**2) + 0.1 * x**4).sum(1),
        lambda m, x, rng: m + rng.laplace(size=len(m)) * (1 + np.abs(x[:, 0])),
        [0] * 12,
    ),
]
