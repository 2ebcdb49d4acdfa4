"""Intervals under watching and stopping, and alarms on change: regular problems up to p = 5.

precision   coverage when the run stops at the half-width that 2,500 observations at the optimum
            would give, with a cap of 100,000; the share that stop so; their median observations
sequential  the share of runs of 10,000 in which the sequential 95% interval misses at any of 100
            evenly spaced looks, flagged or not; the same for the plain interval
jump        the share of runs flagged as drifting when the mean jumps by one noise standard
            deviation after 5,000 of 10,000 observations; the same without a jump
"""

import common
import numpy as np
from scorecard_problems import SMALL, limit

import spsainfer as si

BUDGET = 10_000


def precision(problem, seed, deviation):
    wanted = 1.96 * deviation[problem.name] / np.sqrt(2500)
    result = common.minimize(problem, seed, budget=100_000, precision=wanted)
    covered = common.holds(result.confidence_interval(), problem.mu_star)
    return covered, result.stop_reason is si.StopReason.PRECISION, result.nfev


def drifting(result):
    return not result.reliable and any(d.code in ("drift", "moved") for d in result.diagnostics)


def sequential(problem, seed, deviation):
    rng = common.generator(problem.name, seed)
    optimizer = si.Optimizer(problem.start(rng), projection=problem.box, budget=BUDGET, rng=rng)
    missed = np.zeros(2, dtype=bool)
    while optimizer.nfev < BUDGET or not optimizer.done:
        optimizer.tell(problem.sample(optimizer.ask(), rng))
        # The result changes only at a tell, so looks that fall before the next one see this one.
        until = BUDGET + 1 if optimizer.done else optimizer.nfev + len(optimizer.ask())
        if (until - 1) // (BUDGET // 100) > (optimizer.nfev - 1) // (BUDGET // 100):
            result = optimizer.result()
            for i, watched in enumerate([True, False]):
                interval = result.confidence_interval(sequential=watched)
                missed[i] |= not common.holds(interval, problem.mu_star)
    return *missed, drifting(result)


def jump(problem, seed, deviation):
    made, size = 0, (-1) ** seed * deviation[problem.name]

    def sample(points, rng):
        nonlocal made
        made += len(points)
        return problem.sample(points, rng) + size * (np.arange(made - len(points), made) >= 5000)

    return [drifting(common.minimize(problem, seed, sample, budget=BUDGET))]


MEASURES = {
    "precision": (
        precision,
        ["Coverage at the stop", "Share that reach the precision", "Median observations"],
    ),
    "sequential": (
        sequential,
        ["Sequential interval ever misses", "Plain interval ever misses", "False alarm of change"],
    ),
    "jump": (jump, ["Jump flagged"]),
}


def rows(args):
    deviation = {problem.name: limit(problem, 1) for problem in SMALL}
    for measure in args.measures:
        function, names = MEASURES[measure]
        by_problem = [
            np.where(runs.max(0) > 1, np.median(runs, 0), runs.mean(0))
            for _, runs in common.each_run(function, SMALL, args, deviation)
        ]
        for name, values in zip(names, np.transpose(by_problem), strict=True):
            figures = values.mean(), values.min(), values.max()
            yield name, *(f"{value:,.0f}" if value > 1 else f"{value:.3f}" for value in figures)


def main():
    parser = common.parser(__doc__, runs=200)
    parser.add_argument("measures", nargs="*", default=list(MEASURES))
    common.print_table(
        ["Measure", "Mean over problems", "Least", "Most"], rows(parser.parse_args())
    )


if __name__ == "__main__":
    main()
