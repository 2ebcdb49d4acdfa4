"""Through Optuna, beside its own samplers and Ax.

own    coverage and regret at 1,000 trials
peers  the regret of TPESampler and CmaEsSampler there
short  regret at 100 trials, beside GPSampler and Ax; needs torch and ax-platform
time   the time for a trial, over RandomSampler's

Regret is the median of mean(x) - optimum. A peer's x is what it recommends: Optuna's best trial,
or the best that Ax's model predicts.
"""

import logging
import time
import warnings

import common
import numpy as np
import optuna
from scorecard_problems import SCORECARD

from spsainfer.optuna import Sampler

# None has its optimum in the middle of its ranges, where the search starts.
NAMES = "paper-2d-normal", "queue", "odd-units-2d", "stiff-5d"
CHOSEN = [problem for problem in SCORECARD if problem.name in NAMES]
SAMPLERS = {
    "spsainfer": Sampler,
    "TPESampler": optuna.samplers.TPESampler,
    "CmaEsSampler": optuna.samplers.CmaEsSampler,
    "GPSampler": optuna.samplers.GPSampler,
    "RandomSampler": optuna.samplers.RandomSampler,
}


def studied(problem, sampler, seed, trials):
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    rng, ends = common.generator(problem.name, seed), [problem.box.lower, problem.box.upper]

    def objective(trial):
        x = [
            trial.suggest_float(f"x{i}", *pair)
            for i, pair in enumerate(np.transpose(ends).tolist())
        ]
        return float(problem.sample(np.array([x]), rng)[0])

    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, n_trials=trials)
    return study


def regret(problem, params):
    x = np.array([[params[f"x{i}"] for i in range(len(params))]])
    return float(problem.mean(x)[0]) - problem.mu_star


def with_ax(problem, seed, trials):
    from ax.api.client import Client
    from ax.api.configs import RangeParameterConfig

    logging.disable(logging.WARNING)
    rng, client = common.generator(problem.name, seed), Client(random_seed=seed)
    ends = np.transpose([problem.box.lower, problem.box.upper]).tolist()
    client.configure_experiment(
        [RangeParameterConfig(f"x{i}", tuple(z), "float") for i, z in enumerate(ends)]
    )
    client.configure_optimization(objective="-y")
    done = 0
    while done < trials:
        for trial, params in client.get_next_trials(min(10, trials - done)).items():
            x = np.array([[params[f"x{i}"] for i in range(len(ends))]])
            client.complete_trial(trial, {"y": float(problem.sample(x, rng)[0])})
            done += 1
    return client.get_best_parameterization()[0]


def one_run(problem, seed, names, trials):
    found = []
    for name in names:
        with warnings.catch_warnings(action="ignore"):
            if name == "Ax":
                found.append(regret(problem, with_ax(problem, seed, trials)))
                continue
            study = studied(problem, sampler := SAMPLERS[name](seed=seed), seed, trials)
            result = sampler.result(study) if name == "spsainfer" else None
            found.append(regret(problem, result.params if result else study.best_params))
            if result and len(names) == 1:
                found += [
                    common.holds(result.confidence_interval(), problem.mu_star),
                    result.reliable,
                ]
    return found


def timed(problem, name, trials):
    """Seconds for a trial: in all, and within the sampler."""
    sampler, inside = SAMPLERS[name](seed=0), [0.0]

    def counting(method):
        def call(*arguments):
            began = time.perf_counter()
            value = method(*arguments)
            inside[0] += time.perf_counter() - began
            return value

        return call

    for method in (
        "infer_relative_search_space",
        "sample_relative",
        "sample_independent",
        "after_trial",
    ):
        setattr(sampler, method, counting(getattr(sampler, method)))
    began = time.perf_counter()
    studied(problem, sampler, 0, trials)
    return np.array([time.perf_counter() - began, inside[0]]) / trials


def time_rows():
    for problem in CHOSEN[0], CHOSEN[-1]:
        for trials in 1000, 10_000:
            ours, theirs = (
                np.min([timed(problem, name, trials) for _ in range(3)], 0)
                for name in ("spsainfer", "RandomSampler")
            )
            yield [
                problem.name,
                f"{trials:,}",
                *ours / theirs,
                f"{ours[1] * 1e6:.0f} and {theirs[1] * 1e6:.0f}",
            ]


def main():
    parser = common.parser(__doc__, runs=100)
    parser.add_argument("part", choices=["own", "peers", "short", "time"])
    args = parser.parse_args()
    if args.part == "time":
        common.print_table(
            ["Problem", "Trials", "Whole trial", "Sampler alone", "Its µs"], time_rows()
        )
        return
    names = {"own": ["spsainfer"], "peers": ["TPESampler", "CmaEsSampler"]}.get(
        args.part, ["spsainfer", "GPSampler", "Ax"]
    )
    found = common.each_run(one_run, CHOSEN, args, names, 100 if args.part == "short" else 1000)
    rows = (
        [
            p.name,
            *(f"{z:.2g}" for z in np.median(r[:, : len(names)], 0)),
            *r[:, len(names) :].mean(0),
        ]
        for p, r in found
    )
    common.print_table(["Problem", *names, *["covers", "reliable"] * (args.part == "own")], rows)


if __name__ == "__main__":
    main()
