"""Two more cases for each family. Some of them have shaped the default method."""

import numpy as np
from field_cases import SKIP, Case, bowl, circuit, cube, engine, plain, within
from field_models import Circuit, Engine, MaxCut
from held_out_problems import branin
from scipy import special

HOUSE = ((0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (0, 2), (1, 4))
TARGETS = np.linspace(-1, 3, 150)
FACETS = np.random.default_rng(4).normal(size=(9, 4))
FACETS -= FACETS.mean(0)
ARRIVALS = np.array([1.0, 2.0, 3.0])


def conversion(x):
    return -special.expit(-2.5 - 0.6 * (x - 0.25) ** 2 @ np.linspace(0.3, 1.5, 8))


def visitors(x, rng):
    return -1.0 * (rng.random(len(x)) < -conversion(x))


def stations(x):
    """Three queues' waits and the cost of their servers. An overloaded one gives no answer."""
    spare = x - ARRIVALS
    return (1 / np.where(spare > 0, spare, np.nan) + x).sum(1)


def growth(x):
    return np.exp(((x - 0.5) ** 2).sum(1) + (x[:, 0] - x[:, 1]) ** 2)


def reaction(x):
    return -80 * np.exp(-((x - [0.3, 0.6, 0.5, 0.7]) ** 2) @ [2, 3, 1, 1.5])


MORE = [
    circuit("vqe-32", 8000, Circuit(4, phases=True, field=0.5), starts=3),
    circuit("qaoa-4", 4000, MaxCut(2, HOUSE), starts=60),
    engine("engine-20", 8000, Engine(20, seed=3)),
    Case(
        "weak",
        "conversion-8",
        30_000,
        conversion,
        visitors,
        within(cube(8, 0.4)),
        cube(8, 1),
        [0.25] * 8,
    ),
    bowl("many", "quartic-80", 40_000, 80, 20, lambda z: z * z / 2 + z**4 / 8),
    plain(
        "many",
        "on-bounds-150",
        60_000,
        lambda x: ((x - TARGETS) ** 2).sum(1),
        2,
        cube(150),
        TARGETS.clip(max=2),
    ),
    plain(
        "kinks",
        "worst-of-nine-4",
        8000,
        lambda x: ((x - 0.3) @ FACETS.T).max(1),
        0.5,
        cube(4),
        [0.3] * 4,
    ),
    plain(
        "kinks",
        "cone-6",
        6000,
        lambda x: 2 * np.linalg.norm(x + 0.4, axis=1),
        1,
        cube(6),
        [-0.4] * 6,
    ),
    plain(
        "cliffs",
        "stations-3",
        3000,
        stations,
        lambda m: 0.1 * m,
        [(0, 8)] * 3,
        ARRIVALS + 1,
        [6, 6, 3.2],
        options=SKIP,
    ),
    plain("cliffs", "growth-4", 3000, growth, lambda m: 0.3 * m, cube(4, 5), [0.5] * 4),
    plain("short", "branin-2", 150, branin, 1, [(0.5, 6), (0, 10)], [np.pi, 2.275]),
    plain("short", "reaction-4", 200, reaction, 2, [(0, 1)] * 4, [0.3, 0.6, 0.5, 0.7]),
]
