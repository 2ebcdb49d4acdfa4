"""Score the default method on problems whose optimum is known.

width     the 95% interval's median width over that of someone who is told the optimum
regret    the median of mean(x) - optimal mean, in that person's standard errors
flagged   the share of runs that are not `reliable`
silent    the share that miss at 95% and are not flagged
achieved  coverage of achieved_interval()
x         coverage of x_interval(), for the worst coordinate
"""

import common
import numpy as np
from held_out_problems import HELD_OUT
from scorecard_problems import IRREGULAR, SCORECARD, limit

SETS = {"scorecard": SCORECARD, "held-out": HELD_OUT}
COLUMNS = ["80%", "95%", "99%", "width", "regret", "flagged", "silent", "achieved", "x"]


def one_run(problem, seed, budget, unit):
    return scored(problem, common.minimize(problem, seed, budget=budget), unit[problem.name])


def scored(problem, result, unit):
    intervals = [result.confidence_interval(level) for level in (0.8, 0.95, 0.99)]
    covered = [common.holds(interval, problem.mu_star) for interval in intervals]
    achieved = problem.mean(result.x[None])[0]
    low, high = result.x_interval()
    slack = 1e-7 * (problem.box.upper - problem.box.lower)  # some optima are solved numerically
    return [
        *covered,
        result.half_width / (1.96 * unit),
        (achieved - problem.mu_star) / unit,
        not result.reliable,
        result.reliable and not covered[1],
        common.holds(result.achieved_interval(), achieved),
        *((low - slack <= problem.x_star) & (problem.x_star <= high + slack)),
    ]


def summary(runs):
    share = runs.mean(0)
    return [*share[:3], *np.median(runs[:, 3:5], 0), *share[5:8], share[8:].min()]


def rows(problems, args):
    regular = []
    units = {problem.name: limit(problem, args.budget) for problem in problems}
    for problem, runs in common.each_run(one_run, problems, args, args.budget, units):
        row = summary(runs)
        yield [problem.name, *row]
        if problem.name not in IRREGULAR:
            regular.append(row)
    if regular:
        overall = np.mean(regular, 0)
        overall[3:5] = np.median(regular, 0)[3:5]
        yield ["all regular", *(f"{value:.3f}" for value in overall)]


def main():
    parser = common.parser(__doc__, runs=200)
    parser.add_argument("--budget", type=int, default=10_000)
    parser.add_argument("--set", choices=SETS, default="scorecard")
    parser.add_argument("--total", action="store_true", help="give only the last row")
    args = parser.parse_args()
    found = rows(SETS[args.set], args)
    common.print_table(["Problem", *COLUMNS], list(found)[-1:] if args.total else found)


if __name__ == "__main__":
    main()
