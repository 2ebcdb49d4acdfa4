"""PooledTracker beside other estimators, on a three-parameter bowl with 6,000 observations.

The columns are those of scorecard.py.
"""

import runpy
from pathlib import Path

import common
import numpy as np
from scorecard import COLUMNS, scored, summary

import spsainfer as si
from spsainfer.problems import Problem

BUDGET = 6000
EXAMPLE = Path(__file__).parents[1] / "examples" / "custom_estimator.py"
ESTIMATORS = {
    "Coordinatewise": lambda: runpy.run_path(EXAMPLE)["Coordinatewise"](),
    "TwoPoint": si.TwoPoint,
    "AdaptiveEstimator": si.AdaptiveEstimator,
}
BEST = np.array([0.5, -0.3, 0.8])


def bowl(name):
    return Problem(
        lambda x: 3 + (x - BEST) ** 2 @ [0.5, 1, 2],
        lambda mean, x, rng: rng.normal(mean),
        si.Box([-2] * 3, [2] * 3),
        BEST,
        name=name,
    )


def one_run(problem, seed):
    parts = {"estimator": ESTIMATORS[problem.name](), "tracker": si.PooledTracker()}
    return scored(problem, common.minimize(problem, seed, budget=BUDGET, **parts), BUDGET**-0.5)


if __name__ == "__main__":
    args = common.parser(__doc__, runs=200).parse_args()
    found = common.each_run(one_run, [bowl(name) for name in ESTIMATORS], args)
    common.print_table(["Estimator", *COLUMNS], ([p.name, *summary(runs)] for p, runs in found))
