"""The default method beside other libraries, on the regular scorecard problems.

The peers give no interval, so each searches with half the budget and then replicates at its
answer for a t interval. They work on the box rescaled to [-2, 2], and on values standardised by
a small pilot sample. Each is tried with several numbers of averaged observations, and the one with
the least median regret is shown.
"""

import logging
import warnings

import common
import numpy as np
from scipy import stats
from scorecard_problems import REGULAR, SMALL, limit, noisy_bowl

import spsainfer as si

PILOT = 20


def with_noisyopt(f, x0, evaluations, seed):
    from noisyopt import minimizeSPSA

    np.random.seed(seed)  # noqa: NPY002
    bounds = [(-2, 2)] * len(x0)
    return minimizeSPSA(f, x0, bounds=bounds, niter=(evaluations - 1) // 2, paired=False).x


def with_qiskit(f, x0, evaluations, seed, bounded=True):
    from qiskit_algorithms.optimizers import SPSA
    from qiskit_algorithms.utils import algorithm_globals

    def fenced(x):  # it takes no bounds: outside them, add a penalty that leads back
        return f(x) + np.sum((x - np.clip(x, -2, 2)) ** 2)

    algorithm_globals.random_seed = seed
    objective = fenced if bounded else lambda x: f(x, bounded=False)
    return SPSA(maxiter=(evaluations - 51) // 2).minimize(objective, x0).x


def with_free_qiskit(*arguments):
    """For a problem that is defined everywhere. At p = 100 the penalty makes it diverge."""
    return with_qiskit(*arguments, bounded=False)


def with_cmaes(f, x0, evaluations, seed, separable=False):
    from cmaes import CMA, SepCMA

    x0 = np.append(x0, 0.0) if (padded := len(x0) == 1) else x0  # it needs two dimensions
    options = {"mean": x0, "sigma": 1.0, "bounds": np.tile([-2.0, 2], (len(x0), 1)), "seed": seed}
    search = SepCMA(**options) if separable else CMA(**options, lr_adapt=True)
    for _ in range(evaluations // search.population_size):
        points = [search.ask() for _ in range(search.population_size)]
        search.tell([(x, f(x[:1] if padded else x)) for x in points])
    return search.mean[:1] if padded else search.mean


def with_separable(*arguments):
    return with_cmaes(*arguments, separable=True)


def with_pybads(f, x0, evaluations, seed):
    from pybads import BADS

    logging.disable(logging.WARNING)
    options = {
        "uncertainty_handling": True,
        "max_fun_evals": evaluations,
        "display": "off",
        "random_seed": seed,
    }
    ends = np.full(len(x0), 2.0)
    found = BADS(
        f, np.clip(x0, -1.95, 1.95), -ends, ends, -0.98 * ends, 0.98 * ends, options=options
    )
    return np.ravel(found.optimize()["x"])


def peer_run(problem, seed, budget, unit, search, evaluations, share):
    rng, box = common.generator(problem.name, seed), problem.box
    batch = int(budget * share - PILOT) // evaluations
    start = problem.start(rng)

    def point(z, bounded=True):
        x = box.lower + (np.asarray(z) + 2) / 4 * (box.upper - box.lower)
        return box.project(x) if bounded else x

    pilot = problem.sample(rng.uniform(box.lower, box.upper, (PILOT, len(start))), rng)
    spread = pilot.std() or 1.0

    def f(z, bounded=True):
        ys = problem.sample(np.tile(point(z, bounded), (batch, 1)), rng)
        return (ys.mean() - pilot.mean()) / spread

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        x = point(
            search(f, 4 * (start - box.lower) / (box.upper - box.lower) - 2, evaluations, seed)
        )
    ys = problem.sample(np.tile(x, (max(2, budget - PILOT - batch * evaluations), 1)), rng)
    half = stats.t.ppf(0.975, len(ys) - 1) * stats.sem(ys)
    return scored(problem, x, ys.mean() - half, ys.mean() + half, unit)


def own_run(problem, seed, budget, unit, options):
    result = common.minimize(problem, seed, budget=budget, **options)
    return scored(problem, result.x, *result.confidence_interval(), unit)


def scored(problem, x, low, high, unit):
    regret = problem.mean(x[None])[0] - problem.mu_star
    scale = unit[problem.name]
    return low <= problem.mu_star <= high, (high - low) / (3.92 * scale), regret / scale


def summary(function, problems, args, *extra):
    unit = {problem.name: limit(problem, args.budget) for problem in problems}
    runs = np.array(
        [r for _, r in common.each_run(function, problems, args, args.budget, unit, *extra)]
    )
    return [runs[..., 0].mean(), *np.median(np.median(runs[..., 1:], 1), 0)]


def best_of(search, counts, problems, args, share):
    tried = [summary(peer_run, problems, args, search, n, share) for n in counts]
    return min(tried, key=lambda row: row[2])


def rows(args):
    most = args.budget // 2 - PILOT
    if args.table == "wide":
        problems, counts = (
            [noisy_bowl("bowl-100d", 100, 10, 4)],
            [(args.budget - PILOT) // k for k in (1, 3, 10)],
        )
        yield ["spsainfer, default", summary(own_run, problems, args, {})[2]]
        for name, search in ("Qiskit SPSA", with_free_qiskit), ("cmaes, separable", with_separable):
            yield [name, best_of(search, counts, problems, args, 1)[2]]  # all of it for the search
        return
    problems = SMALL if args.table == "bads" else REGULAR
    yield ["spsainfer, default", *summary(own_run, problems, args, {})]
    paper = {"estimator": si.TwoPoint(5), "step": si.PowerSchedule(30, 1)}
    yield ["Algorithm 1, the paper's gains", *summary(own_run, problems, args, paper)]
    counts = sorted({most // max(1, most // n) for n in (200, 1000)})
    for name, search in (
        ("noisyopt", with_noisyopt),
        ("Qiskit SPSA", with_qiskit),
        ("cmaes", with_cmaes),
    ):
        yield [name, *best_of(search, counts, problems, args, 0.5)]
    if args.table == "bads":
        yield ["PyBADS", *best_of(with_pybads, [most // 6, most // 2], problems, args, 0.5)]


def main():
    parser = common.parser(__doc__, runs=20)
    parser.add_argument(
        "table",
        nargs="?",
        default="scorecard",
        choices=["scorecard", "bads", "wide"],
        help="budget 10,000; budget 1,000 up to p = 5, with PyBADS; or p = 100, budget 100,000",
    )
    args = parser.parse_args()
    args.budget = {"scorecard": 10_000, "bads": 1000, "wide": 100_000}[args.table]
    columns = (
        ["Median regret"]
        if args.table == "wide"
        else ["Mean coverage", "Median width", "Median regret"]
    )
    common.print_table(["Method", *columns], rows(args))


if __name__ == "__main__":
    main()
