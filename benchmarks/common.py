"""What the benchmark scripts share. They run one process a core, each with one BLAS thread."""

import argparse
import itertools
import time
import warnings
import zlib
from pathlib import Path

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is limited too)
from loky import ProcessPoolExecutor
from threadpoolctl import threadpool_limits

import spsainfer as si


def _prepare():
    threadpool_limits(1)
    warnings.simplefilter("ignore", si.ReliabilityWarning)


_prepare()

RESULTS = Path(__file__).parent / "results"
Formatter = argparse.RawDescriptionHelpFormatter


def seed_of(name):
    return zlib.crc32(name.encode())


def generator(name, run):
    """Each problem has its own streams, so that the rows of a table are independent."""
    return np.random.default_rng([seed_of(name), run])


def print_table(header, rows):
    """Markdown, as the docs hold it."""
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        cells = [f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row]
        print("| " + " | ".join(cells) + " |", flush=True)


def parser(doc, runs):
    found = argparse.ArgumentParser(description=doc, formatter_class=Formatter)
    found.add_argument("--runs", type=int, default=runs)
    found.add_argument("--first-seed", type=int, default=0)
    found.add_argument("--only", default="", help="comma-separated parts of problem names")
    return found


def each_run(function, problems, args, *extra):
    """Yields each chosen problem with an array of `function(problem, seed, *extra)` by run."""
    seeds = range(args.first_seed, args.first_seed + args.runs)
    chunk = max(1, args.runs // 8)
    chosen = [p for p in problems if any(part in p.name for part in args.only.split(","))]
    if not chosen:
        raise SystemExit(f"no problem matches {args.only!r}")
    with ProcessPoolExecutor(initializer=_prepare) as pool:
        jobs = [
            [
                pool.submit(_some, function, p, seeds[i : i + chunk], extra)
                for i in range(0, len(seeds), chunk)
            ]
            for p in chosen
        ]
        for problem, parts in zip(chosen, jobs, strict=True):
            yield problem, np.array([row for part in parts for row in part.result()], dtype=float)


def _some(function, problem, seeds, extra):
    return [function(problem, seed, *extra) for seed in seeds]


def minimize(problem, seed, sample=None, **options):
    """One run from a random start."""
    rng = generator(problem.name, seed)
    return si.minimize(
        lambda x: (sample or problem.sample)(x, rng),
        problem.start(rng),
        projection=problem.box,
        vectorized=True,
        rng=rng.spawn(1)[0],
        **options,
    )


def holds(interval, truth):
    return (interval.low <= truth) & (truth <= interval.high)


def global_noise(x):
    """A bowl whose least mean is 3. It stands here because a forked pool must import it."""
    time.sleep(1e-4 * (time.monotonic_ns() % 7))
    return 3 + (x[0] - 1) ** 2 + (x[1] + 0.5) ** 2 + np.random.normal()  # noqa: NPY002
