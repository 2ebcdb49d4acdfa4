"""How busy 16 workers stay, and coverage with late results and with common random numbers.

busy      sleeping time over 16 times the wall time, for a simulator that sleeps 20 to 200 ms
delayed   32 trials are out at once, and a high outcome takes longer to come back
crn       trials that share a seed share all of their noise's random numbers
"""

import heapq
import time
from concurrent.futures import ThreadPoolExecutor

import common
import numpy as np
from scipy import special
from scorecard_problems import on_cube, paper_2d

import spsainfer as si

WORKERS, OUT = 16, 32
METHODS = {
    "default": {},
    "Algorithm 1": {
        "estimator": si.TwoPoint(1),
        "step": si.PowerSchedule(6, 1, 10),
        "perturbation": si.PowerSchedule(0.7, 0.2),
    },
}
# Here noise is a function of uniform numbers, so that they can be shared.
PROBLEMS = [
    on_cube("additive", paper_2d, lambda m, x, u: m + special.ndtri(u[:, 0]), [-0.9, 0.32]),
    on_cube("exponential", paper_2d, lambda m, x, u: -m * np.log(u[:, 0]), [-0.9, 0.32]),
    on_cube(
        "random-slope",
        lambda x: (np.exp(x) - x).sum(1),
        lambda m, x, u: m + ((1 + x / 2) * special.ndtri(u)).sum(1),
        [0, 0, 0],
    ),
    on_cube(
        "bernoulli",
        lambda x: special.expit(paper_2d(x) - 2),
        lambda m, x, u: 1.0 * (u[:, 0] < m),
        [-0.9, 0.32],
    ),
]


def sleeper(x, rng):
    pause = rng.uniform(0.02, 0.2)
    time.sleep(pause)
    return x @ x + rng.normal(), pause


def busy(options, budget=2000):
    slept = []

    def simulate(x, rng):
        y, pause = sleeper(x, rng)
        slept.append(pause)
        return y

    with ThreadPoolExecutor(WORKERS) as pool:
        start = time.perf_counter()
        si.minimize(simulate, [1.0, 1.0], budget=budget, executor=pool, rng=0, **options)
        return sum(slept) / (WORKERS * (time.perf_counter() - start))


def uniforms(seeds):
    """Three uniform numbers for each seed, by the SplitMix64 hash."""
    z = (3 * seeds[:, None] + np.arange(3)).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        z = (z ^ z >> np.uint64(shift)) * np.uint64(factor)
    return ((z >> np.uint64(11)) + 0.5) / 2**53


def one_run(problem, seed, method, mode, budget):
    def simulate(x, seeds):
        return problem.noise(problem.mean(x), x, uniforms(seeds))

    rng = common.generator(problem.name, seed)
    options = {"projection": problem.box, "budget": budget, "rng": rng, **METHODS[method]}
    optimizer = si.Optimizer(problem.start(rng), crn=mode == "crn", **options)
    now, out = 0.0, []
    while not optimizer.done:
        if mode != "delayed":
            optimizer.tell(simulate(optimizer.ask(), optimizer.seeds))
            continue
        if trials := optimizer.ask_trials(OUT - len(out)):
            ys = simulate(np.array([t.x for t in trials]), np.array([t.seed for t in trials]))
            for trial, y in zip(trials, ys.tolist(), strict=True):
                delay = rng.exponential(5 if y > problem.mu_star else 1)
                heapq.heappush(out, (now + delay, trial.id, y))
        for _ in range(min(4, len(out))):
            now, trial, y = heapq.heappop(out)
            optimizer.tell_trial(trial, y)
    result = optimizer.result()
    covered = common.holds(result.confidence_interval(), problem.mu_star)
    return covered, result.half_width, not result.reliable


def main():
    parser = common.parser(__doc__, runs=100)
    parser.add_argument("--budget", type=int, default=2000)
    parser.add_argument("--no-timing", action="store_true")
    args = parser.parse_args()
    rows = []
    for method in METHODS:
        for mode in "plain", "delayed", "crn":
            found = common.each_run(one_run, PROBLEMS, args, method, mode, args.budget)
            runs = np.array([runs for _, runs in found])
            covered = runs[..., 0].mean()
            error = np.sqrt(covered * (1 - covered) / runs[..., 0].size)
            widths = " / ".join(f"{w:.3f}" for w in np.median(runs[..., 1], 1))
            rows.append([method, mode, f"{covered:.3f} ({error:.3f})", runs[..., 2].mean(), widths])
    common.print_table(["Method", "Results", "Coverage (error)", "Flagged", "Half-widths"], rows)
    if not args.no_timing:
        print()
        common.print_table(["Method", "Busy"], [[name, busy(o)] for name, o in METHODS.items()])


if __name__ == "__main__":
    main()
