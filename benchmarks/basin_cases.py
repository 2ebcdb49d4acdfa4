"""Standard test functions with several optima, for `search="global"`."""

import numpy as np
from field_cases import cube, plain

# The usual constants of Hartmann's function in six dimensions.
DEPTHS = np.array([1, 1.2, 3, 3.2])
STEEPNESS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def two_wells(x):
    wide, narrow = (x[:, 0] - 0.25) ** 2 / 0.05, (x[:, 0] - 0.8) ** 2 / 0.006
    return -np.exp(-wide) - 1.4 * np.exp(-narrow)


def camel(x):
    u, v = x.T
    return (4 - 2.1 * u**2 + u**4 / 3) * u**2 + u * v + (4 * v**2 - 4) * v**2


def styblinski(x):
    return (x**4 - 16 * x**2 + 5 * x).sum(1) / 2


def hartmann(x):
    return -np.exp(-(STEEPNESS * (x[:, None] - CENTRES) ** 2).sum(2)) @ DEPTHS


def ackley(x):
    funnel = np.exp(-0.2 * np.sqrt(((x - 1.3) ** 2).mean(1)))
    return 20 + np.e - 20 * funnel - np.exp(np.cos(2 * np.pi * (x - 1.3)).mean(1))


BASINS = [
    plain("several", name, 10_000, mean, sd, bounds, best, rough=True, options={"search": "global"})
    for name, mean, sd, bounds, best in [
        ("two-wells-1", two_wells, 0.5, [(0, 1)], lambda c: c.descend(np.array([0.8]), 0.01)),
        ("camel-2", camel, 0.5, [(-3, 3), (-2, 2)], [0.0898, -0.7126]),
        ("styblinski-4", styblinski, 5, cube(4, 5), [-2.9035] * 4),
        ("hartmann-6", hartmann, 0.2, [(0, 1)] * 6, [0.2017, 0.15, 0.4769, 0.2753, 0.3117, 0.6573]),
        ("ackley-5", ackley, 0.5, cube(5, 10), [1.3] * 5),
    ]
]
