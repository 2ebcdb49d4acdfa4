"""Problems with limits or choices, whose optima are known in closed form or by enumeration."""

import itertools
from collections.abc import Callable

import attrs
import numpy as np

import spsainfer as si


@attrs.frozen
class Limited:
    """`means` maps points to the objective and the limited outputs, all at most 0 when met.

    Their noise is `mixing @ z` for standard normal z.
    """

    name: str
    means: Callable
    mixing: list
    x0: list
    x_star: list
    multipliers: list

    @property
    def best(self):
        return self.means(np.array([self.x_star], float))[0][0]

    @property
    def noise(self):
        """Of the Lagrangian: what someone who is told the optimum and its multipliers averages."""
        return np.linalg.norm(np.array([1, *self.multipliers]) @ self.mixing)

    @property
    def options(self):
        limits = {f"g{i}": (None, 0) for i in range(len(self.multipliers))}
        return {"bounds": [(-3, 3)], "objective": "f", "limits": limits}

    def sample(self, x, rng):
        ys = self.means(x) + self.mixing @ rng.standard_normal((len(self.mixing), len(x)))
        return dict(zip(["f", *self.options["limits"]], ys, strict=True))


def _bowl(x):
    return 3 + ((x - 1) ** 2).sum(1)


ROOT = 3**-0.5
LIMITED = [
    Limited(
        "active", lambda x: [_bowl(x), x.sum(1) - 1], [[1, 0], [0, 0.5]], [-1, -1], [0.5] * 2, [1]
    ),
    Limited("inactive", lambda x: [_bowl(x), x.sum(1) - 4], np.eye(2), [-1, -1, 0], [1] * 3, [0]),
    Limited(
        "curved",
        lambda x: [-x.sum(1), (x * x).sum(1) - 1],
        [[0.5, 0], [0, 0.5]],
        [0, 0, 0],
        [ROOT] * 3,
        [0.5 / ROOT],
    ),
    Limited(
        "two-at-once",
        lambda x: [_bowl(x), x[:, 0] + x[:, 1] - 1, np.exp(x[:, 2]) - 1],
        np.diag([1, 0.5, 0.3]),
        [-1, -1, -1, -1],
        [0.5, 0.5, 0, 1],
        [1, 2],
    ),
    Limited(
        "shared-noise",
        lambda x: [_bowl(x), x[:, 0] + 2 * x[:, 1] - 0.5],
        [[1, 0], [0.9, 0.3]],
        [-2, 0],
        [0.5, 0],
        [1],
    ),
    Limited(
        "infeasible-start",
        lambda x: [_bowl(x), ((x + 1) ** 2).sum(1) - 2],
        [[1, 0], [0, 1]],
        [2.5, 1],
        [0, 0],
        [1],
    ),
]


@attrs.frozen
class Mixed:
    """`mean` takes keywords. `best_reals` gives the best continuous settings for the others."""

    name: str
    space: dict
    mean: Callable
    noise: float
    best_reals: Callable = lambda **_: {}

    @property
    def best(self):
        grids = {name: grid for name, p in self.space.items() if (grid := grid_of(p))}
        every = (dict(zip(grids, row, strict=True)) for row in itertools.product(*grids.values()))
        return min(self.mean(**each, **self.best_reals(**each)) for each in every)


def grid_of(parameter):
    if isinstance(parameter, si.Categorical):
        return list(parameter.choices)
    step = parameter.step or isinstance(parameter, si.Integer)
    return step and np.arange(parameter.low, parameter.high + step / 2, step).tolist()


POLICIES = {"a": (0.6, -1.0, 0.5), "b": (0.0, 1.0, -0.5), "c": (2.0, 0.0, 1.5)}
TIED = {"a": (0.02, -1.0), "b": (0.0, 0.5), "c": (0.05, 1.2), "d": (1.0, 0.0)}
EFFECTS = [0.0, 1.5, 0.1, 3.0], [2.0, 0.0, 1.0, 4.0], [1.2, 2.5, 0.7, 0.0]
PLAIN = si.Real(-2, 2)
MIXED = [
    Mixed(
        "own-settings",
        {"policy": si.Categorical(list(POLICIES)), "u": PLAIN, "v": PLAIN},
        lambda policy, u, v: (
            POLICIES[policy][0]
            + (u - POLICIES[policy][1]) ** 2
            + 2 * (v - POLICIES[policy][2]) ** 2
        ),
        1.0,
        lambda policy: dict(zip("uv", POLICIES[policy][1:], strict=True)),
    ),
    Mixed(
        "tied-choices",
        {"policy": si.Categorical(list(TIED)), "u": PLAIN},
        lambda policy, u: TIED[policy][0] + 2 * (u - TIED[policy][1]) ** 2,
        1.0,
        lambda policy: {"u": TIED[policy][1]},
    ),
    Mixed(
        "tied-integers",
        {"n": si.Integer(0, 20), "m": si.Integer(0, 10), "u": PLAIN},
        lambda n, m, u: 0.1 * (n - 13.45) ** 2 + 0.3 * (m - 2.55) ** 2 + (u - 0.1 * n + 1) ** 2,
        1.0,
        lambda n, m: {"u": 0.1 * n - 1},
    ),
    Mixed(
        "steps",
        {"ph": si.Real(5, 10, step=0.1), "heat": si.Real(20, 80, step=5), "u": PLAIN},
        lambda ph, heat, u: (
            np.cosh((ph - 6.83) / 1.2) + ((heat - 61 - 4 * (ph - 7)) / 15) ** 2 + u * u
        ),
        0.5,
        lambda ph, heat: {"u": 0},
    ),
    Mixed(
        "64-combinations",
        {**{name: si.Categorical(range(4)) for name in "abc"}, "u": PLAIN},
        lambda a, b, c, u: (
            EFFECTS[0][a]
            + EFFECTS[1][b]
            + EFFECTS[2][c]
            + 0.2 * np.sin(1 + a + 2 * b * c)
            + (u - 0.3 * a + 0.5) ** 2
        ),
        0.5,
        lambda a, b, c: {"u": 0.3 * a - 0.5},
    ),
    Mixed(
        "all-kinds",
        {
            "policy": si.Categorical(list(POLICIES)),
            "n": si.Integer(1, 30),
            "dose": si.Real(0, 5, step=0.25),
            "u": PLAIN,
        },
        lambda policy, n, dose, u: (
            POLICIES[policy][0] / 10
            + n / 4
            + (25 + 10 * POLICIES[policy][1]) / (n + 2)
            + (dose - 1.9) ** 2 / 2
            + (u - POLICIES[policy][2]) ** 2
        ),
        0.5,
        lambda policy, n, dose: {"u": POLICIES[policy][2]},
    ),
]
