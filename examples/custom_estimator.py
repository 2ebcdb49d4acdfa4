"""Your own gradient estimator: central differences along one coordinate at a time."""

import numpy as np

import spsainfer as si
from spsainfer.testing import check_estimator


class Coordinatewise(si.GradientEstimator):
    def design(self, context):
        axis = np.eye(len(context.x))[context.k % len(context.x)]
        u = context.region.tangent(axis)
        offsets = np.array([[1.0], [-1.0]])
        points, c, displaced = context.region.place(context.x, u, context.perturbation, offsets)
        return si.Design(points, repeats=3, memo=(u, c), displaced=displaced)

    def estimate(self, context, design, observations):
        u, c = design.memo
        plus, minus = observations.means
        return si.Estimate(gradient=(plus - minus) / (2 * c) * u, value=(plus + minus) / 2)


def simulate(x, rng):
    """The optimal mean is 0, at (0.5, 0.5)."""
    return ((x - 0.5) ** 2).sum() + rng.normal()


if __name__ == "__main__":
    check_estimator(Coordinatewise())
    ball = si.Ball([0, 0], 2)
    result = si.minimize(
        simulate, [-1, 1], projection=ball, estimator=Coordinatewise(), budget=30_000, rng=0
    )
    print(result)
