"""Your own loop, with the paper's Algorithm 1 built from its parts."""

import numpy as np

import spsainfer as si

noise = np.random.default_rng(1)


def simulate(x):
    """The optimal mean is 3, at (1, -0.5)."""
    return 3 + ((x[0] - 1) ** 2 + (x[1] + 0.5) ** 2) / 2 + noise.normal(scale=2)


opt = si.Optimizer(
    [0.0, 0.0],
    projection=si.Box([-2, -2], [2, 2]),
    estimator=si.TwoPoint(batch_size=5),
    step=si.PowerSchedule(6, 1, offset=10),
    perturbation=si.PowerSchedule(1, 0.2),
    tracker=si.ConstantGammaTracker(0.05),
    budget=100_000,
    rng=0,
)
while not opt.done:
    opt.tell([simulate(x) for x in opt.ask()])
print(opt.result())
