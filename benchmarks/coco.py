"""COCO's bbob-noisy: the default beside cmaes with learning-rate adaptation.

Both start at the origin of [-5, 5]^p and get 1,000 p observations. A run is ahead if the
noise-free value at its recommended point is lower. Cells of values are medians, less the optimum.
"""

import contextlib
import tempfile
from pathlib import Path
from typing import NamedTuple

import cocoex
import common
import numpy as np
from cmaes import CMA

import spsainfer as si

DIMENSIONS = (2, 5, 10)
GROUPS = {
    "moderate noise": range(101, 107),
    "severe noise, one optimum": range(107, 122),
    "severe noise, many optima": range(122, 131),
}


class Function(NamedTuple):
    name: str
    number: int
    p: int

    def problem(self, instance, observer=None):
        cocoex.log_level("error")
        options = f"dimensions:{self.p} function_indices:{self.number - 100}"
        suite = cocoex.Suite("bbob-noisy", f"instances:{instance}", options)
        return suite, suite.get_problem(0, observer)


def excess(function, instance, x):
    """Only the observer's log holds the noise-free value."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        _, problem = function.problem(instance, cocoex.Observer("bbob-noisy", "result_folder: x"))
        problem(x)
        problem.free()
        lines = next(Path().rglob("*.dat")).read_text().splitlines()
        return float(next(line for line in lines if not line.startswith("%")).split()[2])


def ours(function, instance):
    (_, problem), p = function.problem(instance), function.p
    result = si.minimize(
        lambda x: problem(x), np.zeros(p), bounds=(-5, 5), budget=1000 * p, rng=instance
    )
    return excess(function, instance, result.x)


def theirs(function, instance):
    (_, problem), p = function.problem(instance), function.p
    search = CMA(np.zeros(p), 2.0, np.tile([-5.0, 5], (p, 1)), seed=instance, lr_adapt=True)
    for _ in range(1000 * p // search.population_size):
        search.tell([(x := search.ask(), problem(x)) for _ in range(search.population_size)])
    return excess(function, instance, search.mean)


def one_run(function, seed):
    return ours(function, seed + 1), theirs(function, seed + 1)


def main():
    args = common.parser(__doc__, runs=3).parse_args()
    functions = [Function(f"f{n}-{p}d", n, p) for n in range(101, 131) for p in DIMENSIONS]
    found = list(common.each_run(one_run, functions, args))
    rows = []
    for name, numbers in (*GROUPS.items(), ("all", range(101, 131))):
        if chosen := [runs for function, runs in found if function.number in numbers]:
            runs = np.concatenate(chosen)
            medians = (f"{value:.2g}" for value in np.median(runs, 0))
            rows.append([name, len(runs), (runs[:, 0] < runs[:, 1]).mean(), *medians])
    common.print_table(["Functions", "Runs", "Ahead", "spsainfer", "cmaes"], rows)


if __name__ == "__main__":
    main()
