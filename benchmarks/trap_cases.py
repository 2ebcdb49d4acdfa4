"""The inputs of traps.py. Each function makes one run from a seed, and returns its result."""

import math
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import common
import numpy as np
import simpy
from scipy import signal

import spsainfer as si


class Trap(NamedTuple):
    """`known` is the width of the 95% interval of someone who is told the optimum.

    `breaks` says whether a result's settings break the limit by more than its noise.
    """

    name: str
    run: Callable[[int], si.Result]
    optimum: float = 3.0
    known: float = math.nan
    breaks: Callable[[si.Result], bool] | None = None


def bowl(x):
    return 3 + (x[..., 0] - 1) ** 2 + (x[..., 1] + 0.5) ** 2


def solved(simulate, seed, budget=2000, bounds=(-2, 2), start=(0, 0), **options):
    options |= {"bounds": bounds, "budget": budget, "vectorized": True, "rng": seed}
    return si.minimize(simulate, start, **options)


def named(mean, noise, space, seed, budget, **options):
    def simulate(rng, **params):
        return rng.normal(mean(**params), noise)

    return si.minimize(simulate, space, budget=budget, vectorized=True, rng=seed, **options)


def wide(limit, seed):
    return solved(lambda x, rng: rng.normal(bowl(x)), seed, bounds=(-limit, limit))


def rounds(deviation, seed):
    opt, rng = si.Optimizer([0, 0], bounds=(-2, 2), rng=seed), common.generator("rounds", seed)
    for _ in range(20):
        offset = rng.normal(0, 0.5)
        for trial in opt.ask_trials(24):
            opt.tell_trial(trial.id, rng.normal(bowl(trial.x) + offset, deviation))
    return opt.result()


def lagging(share, noise, budget, seed):
    last = bowl(np.zeros((1, 2)))

    def simulate(x, rng):
        nonlocal last
        means = np.append(last[-1], bowl(x))
        last = means
        return rng.normal(share * means[:-1] + (1 - share) * means[1:], noise)

    return solved(simulate, seed, budget)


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


def odd_units(unit, seed):
    def mean(a, b, t):
        return 3 + 4 * (a - 0.3) ** 2 + 4 * (b - 0.4) ** 2 + (t / unit - 8) ** 2 / 4

    space = {"a": (0, 1), "b": (0, 1), "t": (unit, 10 * unit)}
    return named(mean, 0.1, space, seed, 300, constraints=[si.Linear({"a": 1, "b": 1}, high=1)])


def logs_in_a_constraint(seed):
    def mean(a, b, c):
        return np.log10(a) ** 2 + np.log10(b / 0.1) ** 2 + np.log10(c / 0.01) ** 2

    rate = si.Real(0.005, 10, log=True)
    space = {"a": rate, "b": rate, "c": si.Real(0.001, 100, log=True)}
    below = si.Linear({"c": 1, "a": -1, "b": -1}, high=0)
    return named(mean, 0.1, space, seed, 500, constraints=[below])


def zero_is_off(seed):
    def mean(n, c):
        return 2 + (n > 0) + n / 1000 + (c - 0.3) ** 2

    return named(mean, 0.1, {"n": si.Integer(0, 1000, start=0), "c": (0, 1)}, seed, 500)


def valley(seed):
    def simulate(x, rng):
        height = 30 * (x[:, 1] - x[:, 0] ** 3) ** 2 + (1.2 - x[:, 0]) ** 2
        return 1 + height * rng.lognormal(0, 0.7, len(x))

    return solved(simulate, seed, 1500, start=(-1, -1))


def cliff_at_a_limit(seed):
    def simulate(a, b, rng):
        heat = rng.normal(a + b, 0.02)
        return {"y": rng.normal(5 + a + 2 * b - b**2 / 2, 0.1) * (heat <= 2), "heat": heat}

    space = dict.fromkeys("ab", si.Real(0, 3, start=0.5))
    options = {"objective": "y", "limits": {"heat": (None, 2)}, "vectorized": True}
    return si.maximize(simulate, space, budget=600, rng=seed, **options)


def correlated(correlation, seed):
    stream = common.generator("correlated", seed)
    shocks = stream.normal(size=4000) * np.r_[1, np.full(3999, math.sqrt(1 - correlation**2))]
    noise = iter(signal.lfilter([1], [1, -correlation], shocks))
    return solved(lambda x: bowl(x) + np.fromiter(noise, float, len(x)), seed, 4000)


def lost(share, seed):
    def simulate(x, rng):
        return np.where(rng.random(len(x)) < share, np.nan, rng.normal(bowl(x)))

    return solved(simulate, seed, 2500, on_failure="skip")


def unequal_summaries(seed):
    def simulate(x, rng):
        error = rng.choice([0.05, 2])
        return si.Summary(rng.normal(bowl(x), error), error)

    return si.minimize(simulate, [0, 0], bounds=(-2, 2), budget=400, rng=seed)


def plateau(seed):
    def simulate(x, rng):
        return np.where(x[:, 0] > 0.5, 200, rng.normal(10, 1, len(x)))

    return solved(simulate, seed, 500, (-5, 5), [0], maximize=True)


LOADS = np.linspace(0.4, 3, 10)


def areas(seed):
    def simulate(x, rng):
        return {"y": rng.normal(x.sum(1), 0.05), "stress": rng.normal((LOADS / x).max(1), 0.02)}

    options = {"objective": "y", "limits": {"stress": (None, 1)}}
    return solved(simulate, seed, 600, (0.1, 5), np.full(10, 4.0), **options)


def overstressed(result):
    return (LOADS / result.x).max() > 1.02


def exact_cost(seed):
    def simulate(n, r, rng):
        return {"cost": n * (15 + 200 * r**2), "wait": rng.exponential(3 / (n * r) ** 3)}

    options = {"objective": "cost", "limits": {"wait": (None, 3)}, "vectorized": True}
    space = {"n": si.Integer(1, 10), "r": (0.1, 1)}
    return si.minimize(simulate, space, budget=400, rng=seed, **options)


def waits_too_long(result):
    """An exponential wait's noise is as large as its mean, so this allows only that of 100."""
    return 3 / result.x.prod() ** 3 > 3.3


def overheats(result):
    return result.x.sum() > 2.02


class RunningQueue:
    """A SimPy model with one arrival in unit time, which is never restarted."""

    def __init__(self, rng):
        self.rng, self.env, self.rate, self.times = rng, simpy.Environment(), 1.0, []
        self.waiting = simpy.Store(self.env)
        self.env.process(self._arrivals())
        self.env.process(self._server())

    def _arrivals(self):
        while True:
            yield self.env.timeout(self.rng.exponential())
            self.waiting.put(self.env.now)

    def _server(self):
        while True:
            arrived = yield self.waiting.get()
            yield self.env.timeout(self.rng.exponential(1 / self.rate))
            self.times.append(self.env.now - arrived)

    def mean_time(self, rate, customers):
        self.rate, self.times = rate, []
        while len(self.times) < customers:
            self.env.step()
        return sum(self.times) / customers


def queue(customers, budget, seed):
    """Tune an M/M/1 queue's service rate while it runs. A customer stays for 1 / (rate - 1)."""
    running = RunningQueue(common.generator("queue", seed))

    def observe(x):
        return running.mean_time(x[0], customers) + 4 * x[0]

    return si.minimize(observe, [3.0], bounds=(1.1, 5), budget=budget, rng=seed)


def _known(deviation, budget):
    return 2 * 1.96 * deviation / math.sqrt(budget)


TRAPS = [
    Trap("bounds of ±1e8", partial(wide, 1e8), known=_known(1, 2000)),
    Trap("bounds of ±1e100", partial(wide, 1e100), known=_known(1, 2000)),
    Trap("rounds with offsets, noise 0.3", partial(rounds, 0.3)),
    Trap("rounds with offsets, noise 1", partial(rounds, 1.0)),
    Trap("readings that lag wholly", partial(lagging, 1.0, 0.3, 10_000)),
    Trap("readings that lag by 0.3", partial(lagging, 0.3, 1.0, 1000)),
    Trap("forked workers", forked),
    Trap("the slowest 1% time out", timing_out),
    Trap("a flat direction", flat, known=_known(0.3, 2000)),
    Trap("units of 1e9 beside a constraint", partial(odd_units, 1e9), known=_known(0.1, 300)),
    Trap("units of 1e-9 beside a constraint", partial(odd_units, 1e-9), known=_known(0.1, 300)),
    Trap("log scales in a constraint", logs_in_a_constraint, 0.0, _known(0.1, 500)),
    Trap("an integer whose 0 means off", zero_is_off, 2.0, _known(0.1, 500)),
    Trap("a curved valley with proportional noise", valley, 1.0),
    Trap("a cliff at a limit", cliff_at_a_limit, 7.431, breaks=overheats),
    *(
        Trap(
            f"noise with a correlation of {r}",
            partial(correlated, r),
            known=_known(math.sqrt((1 + r) / (1 - r)), 4000),
        )
        for r in (0.3, 0.7, 0.95)
    ),
    *(
        Trap(f"a running queue, customers in batches of {n}", partial(queue, n, budget), 8.0)
        for n, budget in [(50, 2000), (10, 4000), (1, 20_000)]
    ),
    Trap("0.2% are lost", partial(lost, 0.002), known=_known(1, 2500)),
    Trap("1% are lost", partial(lost, 0.01), known=_known(1, 2500)),
    Trap("errors of 0.05 or 2", unequal_summaries, known=_known(0.05, 200)),
    Trap("a plateau is best", plateau, 200.0),
    Trap("the largest of ten stresses is limited", areas, LOADS.sum(), breaks=overstressed),
    Trap("an exact cost, and an exponential wait", exact_cost, 110.0, breaks=waits_too_long),
]
