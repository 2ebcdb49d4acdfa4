"""Ordinary inputs on which an interval could be reliable and wrong. The optimum is 3 in each.

answered  the share of runs that are reliable, with a finite interval
silent    the share that are reliable and miss; for "flat", also those that pin x0 down
"""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import common
import numpy as np

import spsainfer as si


def bowl(x):
    return 3 + (x[..., 0] - 1) ** 2 + (x[..., 1] + 0.5) ** 2


def solved(simulate, seed, budget=2000, bounds=(-2, 2), **options):
    options |= {"bounds": bounds, "budget": budget, "vectorized": True, "rng": seed}
    return si.minimize(simulate, [0, 0], **options)


def wide(limit, seed):
    return solved(lambda x, rng: rng.normal(bowl(x)), seed, bounds=(-limit, limit))


def rounds(deviation, seed):
    opt, rng = si.Optimizer([0, 0], bounds=(-2, 2), rng=seed), common.generator("rounds", seed)
    for _ in range(20):
        offset = rng.normal(0, 0.5)
        for trial in opt.ask_trials(24):
            opt.tell_trial(trial.id, rng.normal(bowl(trial.x) + offset, deviation))
    return opt.result()


def lagging(seed):
    means = bowl(np.zeros((1, 2)))

    def simulate(x, rng):
        nonlocal means
        means = np.append(means[-1], bowl(x))
        return rng.normal(means[:-1], 0.3)

    return solved(simulate, seed, 10_000)


def forked(seed):
    np.random.seed(seed)  # noqa: NPY002
    with ProcessPoolExecutor(8, multiprocessing.get_context("fork")) as pool:
        return si.minimize(
            common.global_noise, [0, 0], bounds=(-2, 2), budget=1000, executor=pool, rng=seed
        )


def timing_out(seed):
    def simulate(x, rng):
        y = (bowl(x) - 2) * rng.lognormal(-0.5, 1, len(x))
        return np.where(y > 7.5, np.nan, 2 + y)

    return solved(simulate, seed, on_failure="skip")


def flat(seed):
    return solved(lambda x, rng: rng.normal(3 + (x.sum(1) - 1) ** 2, 0.3), seed)


class Trap(NamedTuple):
    name: str
    run: Callable[[int], si.Result]


TRAPS = [
    Trap("bounds of ±1e8", partial(wide, 1e8)),
    Trap("bounds of ±1e100", partial(wide, 1e100)),
    Trap("rounds with offsets, noise 0.3", partial(rounds, 0.3)),
    Trap("rounds with offsets, noise 1", partial(rounds, 1.0)),
    Trap("readings that lag", lagging),
    Trap("forked workers", forked),
    Trap("the slowest 1% time out", timing_out),
    Trap("flat", flat),
]


def one_run(trap, seed):
    result = trap.run(seed)
    right = common.holds(result.confidence_interval(), 3)
    if trap.run is flat:
        low, high = result.x_interval()
        right &= low[0] <= -1 and high[0] >= 2
    return result.reliable and np.isfinite(result.half_width), result.reliable and not right


if __name__ == "__main__":
    found = common.each_run(one_run, TRAPS, common.parser(__doc__, runs=200).parse_args())
    common.print_table(["Input", "answered", "silent"], ([t.name, *r.mean(0)] for t, r in found))
