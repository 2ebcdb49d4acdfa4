"""Reproduce the four experiments of arXiv:2501.07795, with its six methods.

    python benchmarks/paper.py --quick       # under a minute
    python benchmarks/paper.py               # 300 replications; stop and restart at will

Each finished piece is kept in the output folder, along with the tables and figures.
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import attrs
import common
import numpy as np
from paper_tables import METHODS, PRINTED
from tqdm import tqdm

import spsainfer as si
from spsainfer import problems

WU_GAINS = {"step": si.PowerSchedule(30, 1), "perturbation": si.PowerSchedule(1, 0.2)}
PERM_GAINS = {"step": si.PowerSchedule(1000, 1, 1000), "perturbation": si.PowerSchedule(1, 1 / 6)}
# iterations, batch size, gains, noise laws
EXPERIMENTS = {
    "quadratic-1d": (100_000, 50, WU_GAINS, problems.NOISES),
    "quadratic-2d": (100_000, 20, WU_GAINS, problems.NOISES),
    "concave-1d": (1_000_000, 50, WU_GAINS, problems.NOISES),
    "perm-10d": (1_000_000, 20, PERM_GAINS, problems.NOISES[:2]),
}
AVERAGE, SLOWING = si.AverageTracker(mean0=0.0), si.MultiTimeScaleTracker(mean0=0.0)
# The trackers that share each estimator's path.
PATHS = {
    si.TwoPoint: {
        "Ordinary": AVERAGE,
        "Multi-time-scale": SLOWING,
        "Algorithm 1": si.ConstantGammaTracker(0.05, mean0=0.0),
    },
    si.Forward: {"Forward": AVERAGE},
    si.FourPoint: {"Four-point": AVERAGE, "Multi-time-scale four-point": SLOWING},
}


def piece(args, function, noise, estimator):
    """One estimator's replications on one case, from the output folder if they are there."""
    iterations, batch_size, gains, _ = EXPERIMENTS[function]
    runs = args.runs if iterations <= 100_000 else args.long_runs or args.runs
    if args.quick:
        iterations //= 100 if iterations <= 100_000 else 500
    label = f"{function}-{noise}-{estimator.__name__}-{args.directions}-{iterations}x{runs}"
    path = args.output / f"{label}.npz"
    if not path.exists():
        budget = 2 * batch_size * iterations
        found = si.replicate_trackers(
            problems.paper_problem(function, noise),
            PATHS[estimator],
            estimator=estimator(batch_size, probes="anywhere", directions=args.directions),
            budget=budget,
            runs=runs,
            checkpoints=np.geomspace(200 * batch_size, budget, 13).round(),
            rng=common.seed_of(label),
            progress=False,
            **gains,
        )
        arrays = {
            f"{method}/{field}": value
            for method, table in found.items()
            for field, value in attrs.asdict(table).items()
            if value is not None
        }
        np.savez_compressed(path.with_suffix(".part.npz"), **arrays)
        os.replace(path.with_suffix(".part.npz"), path)
    with np.load(path) as stored:
        return {
            method: si.Replications(
                reliable=None,
                **{k.split("/")[1]: stored[k][()] for k in stored if k.split("/")[0] == method},
            )
            for method in PATHS[estimator]
        }


def ratio(z):
    """A sample's mean over its deviation, and that ratio's Monte Carlo error."""
    draws = np.random.default_rng(0).choice(z, (1000, len(z)))
    return z.mean() / z.std(ddof=1), (draws.mean(1) / draws.std(1, ddof=1)).std()


def compare(function, cases, statistic):
    rows, agreed = [], 0
    for noise, tables in cases.items():
        cells = []
        for method, (mean, deviation) in zip(METHODS, PRINTED[function][noise], strict=True):
            sample = statistic(tables[method])
            ours, error = ratio(sample)
            # The printed figure has its own Monte Carlo error, from 300 replications.
            agrees = abs(ours - mean / deviation) <= 3 * error * np.sqrt(1 + len(sample) / 300)
            agreed += agrees
            cells.append(f"{rounded(ours)} ({rounded(mean / deviation)}){'' if agrees else ' *'}")
        rows.append([noise, *cells])
    common.print_table(["Noise", *METHODS], rows)
    print(f"\n{agreed} of {len(cases) * len(METHODS)} cells agree within three Monte Carlo errors.")


def rounded(value):
    return f"{value:.{2 if abs(value) < 10 else 1 if abs(value) < 100 else 0}f}"


def report(function, cases):
    first = next(iter(cases.values()))["Ordinary"]
    runs = first.fun.shape[1]
    print(f"\n### {function}: {runs} replications of {first.nfev[-1]:,} observations\n")
    print("Mean / s.d. of the normalised estimator, ours (printed); * marks a disagreement.\n")
    compare(function, cases, lambda t: t.normalized[-1])
    print("\nThe same with the true standard error, a constant, for the estimated one:\n")
    compare(function, cases, lambda t: t.fun[-1] - t.mu_star)
    for title, cell in [
        ("Coverage at 95%", lambda t: f"{t.coverage.value[-1]:.2f}"),
        ("S.d. of the normalised estimator", lambda t: f"{t.normalized_deviation.value[-1]:.2f}"),
        ("RMSE of x / optimality gap", lambda t: f"{t.rmse.value[-1]:.2g} / {t.gap.value[-1]:.2g}"),
    ]:
        print(f"\n{title}:\n")
        rows = [[noise, *(cell(tables[m]) for m in METHODS)] for noise, tables in cases.items()]
        common.print_table(["Noise", *METHODS], rows)


def draw(function, cases, folder):
    import matplotlib.pyplot as plt

    from spsainfer import plots

    figure, axes = plt.subplots(len(cases), 3, figsize=(15, 4.2 * len(cases)), layout="constrained")
    for row, (noise, tables) in zip(axes, cases.items(), strict=True):
        ordered = {method: tables[method] for method in METHODS}
        for plot, ax in zip([plots.rmse, plots.histogram, plots.coverage], row, strict=True):
            plot(ordered, ax=ax).set_title(f"{function}, {noise}")
            ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, frameon=False)
    figure.savefig(folder / f"{function}.png", dpi=80)
    plt.close(figure)


def default_method(args):
    """The default on the 2-d experiment, with the same number of observations."""
    budget, runs = (40_000, 4) if args.quick else (4_000_000, args.default_runs)
    rows = []
    with ProcessPoolExecutor(args.workers) as pool:
        for noise in problems.NOISES:
            problem = problems.paper_problem("quadratic-2d", noise)
            ours = si.replicate(
                problem, budget=budget, runs=runs, checkpoints=[budget], rng=0, executor=pool
            )
            theirs = piece(args, "quadratic-2d", noise, si.TwoPoint)["Algorithm 1"]
            cells = [
                f"{t.coverage.value[-1]:.2f} / {np.median((t.high - t.low)[-1]):.2g} / "
                f"{t.rmse.value[-1]:.2g}"
                for t in (ours, theirs)
            ]
            rows.append([noise, *cells])
    print(f"\n### The default method on quadratic-2d: {runs} runs of {budget:,} observations\n")
    print("Coverage / median width / RMSE of x.\n")
    common.print_table(["Noise", "Default", "Algorithm 1"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=common.Formatter)
    parser.add_argument("--quick", action="store_true", help="1%% of the iterations or fewer")
    parser.add_argument("--runs", type=int, help="replications (300, or 40 if quick)")
    parser.add_argument("--long-runs", type=int, help="the same, for a million iterations")
    parser.add_argument("--default-runs", type=int, default=100, help="0 leaves the default out")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--directions", choices=["sphere", "rademacher"], default="sphere")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--output", type=Path, default=common.RESULTS / "paper")
    args = parser.parse_args()
    args.runs = args.runs or (40 if args.quick else 300)
    args.output.mkdir(parents=True, exist_ok=True)

    found = {name: {noise: {} for noise in EXPERIMENTS[name][3]} for name in args.only}
    with ProcessPoolExecutor(args.workers) as pool:
        jobs = {
            pool.submit(piece, args, function, noise, estimator): found[function][noise]
            for function in found
            for noise in found[function]
            for estimator in PATHS
        }
        for job in tqdm(as_completed(jobs), total=len(jobs), unit=" pieces", disable=None):
            jobs[job].update(job.result())
    if args.quick:
        print("These runs are far shorter than the paper's, so most cells will disagree.")
    for function, cases in found.items():
        report(function, cases)
        draw(function, cases, args.output)
    if "quadratic-2d" in found and args.default_runs:
        default_method(args)


if __name__ == "__main__":
    main()
