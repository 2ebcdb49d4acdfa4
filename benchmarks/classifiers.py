"""The choice of a classifier in examples/classifiers.py, beside Optuna's TPE on the same 60 trials.

Each answer is scored on the same 100 splits, which no search has seen.
"""

import runpy
from pathlib import Path
from types import SimpleNamespace

import common
import numpy as np
import optuna
from campaign_cases import Case
from campaigns import suggested

EXAMPLE = Path(__file__).parents[1] / "examples" / "classifiers.py"
FRESH_SEEDS = range(2**31, 2**31 + 100)


def one_run(_, seed):
    example = SimpleNamespace(**runpy.run_path(str(EXAMPLE)))
    case, rng = Case("", 60, 1, example.SPACE, None, 0), common.generator("classifiers", seed)

    def fresh(params):
        return np.mean([example.accuracy(**params, seed=each) for each in FRESH_SEEDS])

    def objective(trial):
        params = case.draw(lambda name, each: suggested(trial, name, each))
        trial.set_user_attr("params", params)
        return example.accuracy(**params, seed=int(rng.integers(2**31)))

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed), direction="maximize")
    study.optimize(objective, case.budget)
    result = example.tune(seed)
    ours, theirs = fresh(result.params), fresh(study.best_trial.user_attrs["params"])
    covered = common.holds(result.achieved_interval(), ours)
    return ours, theirs, result.reliable, covered, result.confidence_interval().high


def main():
    args = common.parser(__doc__, runs=10).parse_args()
    ((_, runs),) = common.each_run(one_run, [SimpleNamespace(name="classifiers")], args)
    means, errors = runs.mean(0), runs.std(0, ddof=1) / np.sqrt(len(runs))
    accuracies = [f"{means[i]:.4f} ({errors[i]:.4f})" for i in (0, 1)]
    common.print_table(
        ["spsainfer", "TPE", "answered", "achieved", "highest upper end"],
        [[*accuracies, *means[2:4], f"{runs[:, 4].max():.4f}"]],
    )


if __name__ == "__main__":
    main()
