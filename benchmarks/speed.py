"""Overhead, as ratios within this run. Each time is the best of several, taken in turn."""

import pickle
import subprocess
import sys
import time
from functools import partial

import common
import numpy as np
from cmaes import CMA
from noisyopt import minimizeSPSA

import spsainfer as si
from spsainfer import problems

GAINS = {"step": si.PowerSchedule(1, 1, 10), "perturbation": si.PowerSchedule(1, 0.2)}
METHODS = {
    "default": {},
    "Algorithm 1": {"estimator": si.TwoPoint(5), **GAINS},
    "Ordinary": {"estimator": si.TwoPoint(5), "tracker": si.AverageTracker(), **GAINS},
    "Multi-time-scale": {
        "estimator": si.TwoPoint(5),
        "tracker": si.MultiTimeScaleTracker(),
        **GAINS,
    },
    "Forward": {"estimator": si.Forward(5), **GAINS},
    "Four-point": {"estimator": si.FourPoint(5), **GAINS},
    "Multi-time-scale four-point": {
        "estimator": si.FourPoint(5),
        "tracker": si.MultiTimeScaleTracker(),
        **GAINS,
    },
}


def best(*jobs, repeats=5):
    times = np.full(len(jobs), np.inf)
    for _ in range(repeats):
        for i, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            times[i] = min(times[i], time.perf_counter() - start)
    return times


def objective(n):
    noise = iter(np.random.default_rng(0).standard_normal(n + 100).tolist())
    return lambda x: x.dot(x) + next(noise)


def alone(p, n):
    f, x = objective(n), np.ones(p)
    for _ in range(n):
        f(x)


def ask_tell(p, n, options):
    f = objective(n)
    opt = si.Optimizer(np.ones(p), bounds=[(-2, 2)] * p, budget=n, rng=0, **options)
    while not opt.done:
        opt.tell([f(x) for x in opt.ask()])
    opt.result().half_width  # noqa: B018
    return opt


def noisyopt(p, n):
    minimizeSPSA(objective(n), np.ones(p), bounds=[(-2, 2)] * p, niter=n // 2, paired=False, a=0.1)


def cmaes(p, n):
    f = objective(n)
    search = CMA(np.ones(p), 1.0, bounds=np.tile([-2.0, 2], (p, 1)), seed=0)
    for _ in range(n // search.population_size):
        search.tell([(x := search.ask(), f(x)) for _ in range(search.population_size)])


def overhead(title, p, n, options, peer, repeats):
    jobs = partial(ask_tell, p, n, options), partial(peer, p, n), partial(alone, p, n)
    ours, theirs, base = best(*jobs, repeats=repeats) / n * 1e6
    detail = f"{ours - base:.1f} and {theirs - base:.1f} µs an observation"
    return [f"{title}, p = {p:,}, over {peer.__name__}", (ours - base) / (theirs - base), detail]


def bare_loop(iterations, tau=20):
    """One run of Algorithm 1 on the paper's 2-d Normal case."""
    rng, a, b = np.random.default_rng(0), np.array([[1.04, -0.2], [-0.2, 1]]), np.array([-1, 0.5])
    x, mean, variance = rng.uniform(-2, 2, 2), 0.0, 0.0

    def observe(z):
        deviation = 1.5 * np.sin(2 * np.pi * np.sqrt(z @ z)) + 2.5
        return z @ a @ z / 2 - b @ z + 1 + deviation / tau**0.5 * rng.standard_normal()

    for k in range(iterations):
        u, c = rng.standard_normal(2), (k + 1) ** -0.2
        u /= np.sqrt(u @ u)
        plus, minus = observe(x + c * u), observe(x - c * u)
        x = np.minimum(np.maximum(x - 30 / (k + 1) * (plus - minus) / (2 * c) * u, -2), 2)
        surprise = (plus + minus) / 2 - mean
        mean, variance = mean + 0.05 * surprise, variance + (surprise**2 - variance) / (k + 1)


def replication(iterations=1000, runs=300):
    together = partial(
        si.replicate,
        problems.paper_problem("quadratic-2d", "normal"),
        budget=40 * iterations,
        runs=runs,
        estimator=si.TwoPoint(20, probes="anywhere"),
        step=si.PowerSchedule(30, 1),
        progress=False,
    )
    ours, bare = best(together, lambda: [bare_loop(iterations) for _ in range(runs)], repeats=2)
    return [
        f"{runs} bare NumPy loops over `replicate`",
        bare / ours,
        f"{bare:.2f} and {ours:.3f} s",
    ]


def importing():
    jobs = [
        partial(subprocess.run, [sys.executable, "-c", c], check=True)
        for c in ("import spsainfer", "import spsainfer as s; s.Optimizer([0])", "import numpy", "")
    ]
    *ours, numpy, base = best(*jobs, repeats=10) * 1e3
    for name, ms in zip(
        ["`import spsainfer`", "The same with a first default run's set-up,"], ours, strict=True
    ):
        detail = f"{ms - base:.0f} and {numpy - base:.0f} ms"
        yield [f"{name} over `import numpy`", (ms - base) / (numpy - base), detail]


def rows():
    for p in 2, 10, 1000:
        yield overhead("Algorithm 1", p, 10_000, {"estimator": si.TwoPoint(), **GAINS}, noisyopt, 7)
    yield overhead("Default, 1,000 observations", 2, 1000, {}, cmaes, 15)
    for p in 10, 20, 32, 100:
        yield overhead("Default, 10,000 observations", p, 10_000, {}, cmaes, 2)
    for p in 2, 10:
        yield overhead("Default, 100,000 observations", p, 100_000, {}, cmaes, 2)
    yield replication()
    few, many = best(*(partial(ask_tell, p, 10_000, {}) for p in (100, 1000)), repeats=3) * 100
    yield [
        "Default, p = 1,000 over p = 100",
        many / few,
        f"{many:.1f} and {few:.1f} µs an observation",
    ]
    yield from importing()


def growth():
    for name, options in METHODS.items():
        short, long = best(
            *(partial(ask_tell, 2, n, options) for n in (10_000, 100_000)), repeats=3
        )
        small, large = (len(pickle.dumps(ask_tell(2, n, options))) for n in (10_000, 100_000))
        yield [name, long / short, large / small]


if __name__ == "__main__":
    common.print_table(["Time", "Ratio", "Measured"], rows())
    print()
    common.print_table(["100,000 observations over 10,000", "Time", "State"], growth())
