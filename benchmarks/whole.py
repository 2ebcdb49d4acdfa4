"""Limits, choices and earlier data, against optima that are known.

answered  the share of runs that are reliable, with a finite interval
covers    the share of all runs whose interval holds the optimum
broken    the share whose recommended point breaks a limit
width     the median width, over that of someone told the optimum and its multipliers
regret    the median of mean(x) - optimum
"""

import common
import numpy as np
from whole_cases import LIMITED, MIXED, grid_of

import spsainfer as si


def measured(result, best, noise):
    interval = result.confidence_interval()
    width = (interval.high - interval.low) / (3.92 * noise / np.sqrt(result.nfev))
    return result.reliable and np.isfinite(width), common.holds(interval, best), width


def limited_run(case, seed, budget):
    rng = common.generator(case.name, seed)
    options = {"budget": budget, "vectorized": True, "rng": seed, **case.options}
    result = si.minimize(lambda x: case.sample(x, rng), case.x0, **options)
    f, *excesses = np.ravel(case.means(result.x[None]))
    achieved = common.holds(result.achieved_interval(), f)
    return *measured(result, case.best, case.noise), f - case.best, max(excesses) > 0, achieved


def mixed_run(case, seed, budget):
    rng = common.generator(case.name, seed)
    result = si.minimize(
        lambda **params: rng.normal(case.mean(**params), case.noise),
        case.space,
        budget=budget,
        rng=seed,
    )
    best, reached = case.best, case.mean(**result.params)
    return (
        *measured(result, best, case.noise),
        reached - best,
        common.holds(result.achieved_interval(), reached),
    )


def tpe_run(case, seed, budget):
    """The regret of the trial that Optuna calls the best."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    rng = common.generator(case.name, seed)

    def suggested(trial, name, p):
        if isinstance(p, si.Categorical):
            return trial.suggest_categorical(name, grid_of(p))
        if isinstance(p, si.Integer):
            return trial.suggest_int(name, p.low, p.high)
        return trial.suggest_float(name, p.low, p.high, step=p.step)

    def objective(trial):
        params = {name: suggested(trial, name, p) for name, p in case.space.items()}
        return rng.normal(case.mean(**params), case.noise)

    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(objective, n_trials=budget)
    return [case.mean(**study.best_params) - case.best]


class Earlier:
    """500 earlier observations of a five-parameter bowl, with noise of deviation 1."""

    def __init__(self, name, n=500, shift=0.0, kept=1.0):
        self.name, self.n, self.shift, self.kept = name, n, shift, kept


def earlier_run(case, seed, budget):
    rng = common.generator("earlier", seed)
    centre = rng.uniform(-1, 1, 5)

    def mean(x):
        return 3 + ((x - centre) ** 2).sum(-1)

    optimizer = si.Optimizer(rng.uniform(-2, 2, 5), bounds=[(-2, 2)], budget=budget, rng=seed)
    xs = rng.uniform(-2, 2, (round(case.n / case.kept), 5))
    ys = rng.normal(mean(xs) + case.shift)
    chosen = ys.argsort()[: case.n]
    optimizer.add_observations(xs[chosen], ys[chosen])
    while not optimizer.done:
        optimizer.tell(rng.normal(mean(optimizer.ask())))
    result = optimizer.result()
    reached = mean(result.x)
    return *measured(result, 3, 1), reached - 3, common.holds(result.achieved_interval(), reached)


EARLIER = [
    Earlier("none", n=0),
    Earlier("same-level"),
    Earlier("five-deviations-low", shift=-5),
    Earlier("five-deviations-high", shift=5),
    Earlier("best-tenth-kept", kept=0.1),
]
SETS = {
    "limits": (limited_run, LIMITED, 10_000, ["broken", "achieved"]),
    "mixed": (mixed_run, MIXED, 2000, ["achieved"]),
    "earlier": (earlier_run, EARLIER, 100, ["achieved"]),
    "tpe": (tpe_run, MIXED, 2000, None),
}


def main():
    parser = common.parser(__doc__, runs=200)
    parser.add_argument("set", choices=SETS)
    parser.add_argument("--budget", type=int)
    args = parser.parse_args()
    function, cases, budget, more = SETS[args.set]
    found = common.each_run(function, cases, args, args.budget or budget)
    if more is None:
        common.print_table(["Case", "regret"], ([c.name, f"{np.median(r):.2g}"] for c, r in found))
        return
    rows = (
        [
            c.name,
            *r[:, :2].mean(0),
            np.median(r[:, 2]),
            f"{np.median(r[:, 3]):.2g}",
            *r[:, 4:].mean(0),
        ]
        for c, r in found
    )
    common.print_table(["Case", "answered", "covers", "width", "regret", *more], rows)


if __name__ == "__main__":
    main()
