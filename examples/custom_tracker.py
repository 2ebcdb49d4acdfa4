"""Your own tracker: search first, and spend the last part of the budget at the answer."""

import math

import numpy as np

import spsainfer as si
from spsainfer.testing import check_tracker


class Replicating(si.PerformanceTracker):
    reads_values = False  # it has observations of its own

    def __init__(self, share):
        self.share = share

    def start(self):
        return []

    def update(self, state, estimate):
        return state

    def request(self, state, context):
        left = context.remaining  # None without a budget
        if left and left <= self.share * (context.nfev + left):
            return si.Design(context.x[None], repeats=left)
        return None

    def receive(self, state, context, design, observations):
        return [*state, *observations.values.tolist()]

    def infer(self, state):
        if len(state) < 2:
            return si.Inference(math.nan, math.inf)
        return si.Inference(float(np.mean(state)), float(np.std(state, ddof=1) / len(state) ** 0.5))


def simulate(x, rng):
    """The optimal mean is 0, at (0.5, 0.5)."""
    return ((x - 0.5) ** 2).sum() + rng.normal()


if __name__ == "__main__":
    check_tracker(Replicating(0.3))
    parts = {"estimator": si.AdaptiveEstimator(), "tracker": Replicating(0.3)}
    result = si.minimize(simulate, [-1, 1], budget=3000, rng=0, **parts)
    print(result)
