"""Runs and studies in the states in which people save them. It uses public names only, so that
any release can write them as samples."""

import dataclasses

import numpy as np
from helpers import SQUARE, finish, q, seeded_bowl
from studies import cli, describe, table

import spsainfer as si


@dataclasses.dataclass
class Velocity:
    value: np.ndarray


@dataclasses.dataclass
class Momentum(si.GradientEstimator):
    keep: float

    def __post_init__(self):
        self.inner = si.TwoPoint()

    def start(self, context):
        return Velocity(0 * context.x)

    def design(self, context):
        return self.inner.design(context)

    def estimate(self, context, design, observations):
        found = self.inner.estimate(context, design, observations)
        velocity = self.keep * context.state.value + (1 - self.keep) * found.gradient
        return si.Estimate(velocity, found.value, Velocity(velocity))


class Latest(si.PerformanceTracker):
    def start(self):
        return []

    def update(self, state, estimate):
        return [*state[-39:], estimate.value]

    def infer(self, state):
        if len(state) < 2:
            return si.Inference(np.nan, np.inf)
        return si.Inference(float(np.mean(state)), float(np.std(state) / np.sqrt(len(state))))


class Subclass(si.AdaptiveEstimator):
    pass


def inside(x):
    return q(x) - 9


OWN = [Momentum, Velocity, Latest, Subclass, inside]
DEFAULT_RUNS = {
    "default": {"x0": [0, 0], "bounds": SQUARE, "history": 8},
    "crn": {"x0": [0, 0], "projection": si.Polytope([[1, 1]], [0.5]), "crn": True},
    "named": {"x0": {"n": si.Integer(-5, 9), "r": si.Real(0.1, 5, log=True)}, "tracking": 300},
    "wide": {"x0": np.zeros(33), "projection": si.Ball(np.zeros(33), 5)},
    "maximized": {"x0": [0, 0], "bounds": SQUARE, "maximize": True, "on_failure": "skip"},
    "subclass": {"x0": [0, 0], "estimator": Subclass(scale=0.5)},
}
EXACT_RUNS = {
    "two-point": {"x0": [0, 1], "projection": si.Simplex(), "estimator": si.TwoPoint(2)},
    "forward": {"x0": [0, 0], "estimator": si.Forward(), "on_failure": "retry", "history": 8},
    "four-point": {"x0": [0], "estimator": si.FourPoint(), "tracker": si.MultiTimeScaleTracker()},
    "own-parts": {
        "x0": [0, 0],
        "projection": si.ConvexSet(inside),
        "estimator": Momentum(0.7),
        "tracker": Latest(),
    },
}
RUNS = DEFAULT_RUNS | EXACT_RUNS


def simulator(name):
    """It fails for one seed in 25 where the run allows that."""
    options = RUNS[name]

    def simulate(x, seed):
        if "on_failure" in options and not seed % 25:
            return np.nan
        return seeded_bowl(x, seed) * (-1 if options.get("maximize") else 1)

    return simulate


def halfway(name):
    """A run with 203 observations told. Two trials are out, and one was cancelled."""
    opt = si.Optimizer(**RUNS[name], budget=600, rng=0)
    for _ in range(29):
        for trial in opt.ask_trials(7):
            opt.tell_trial(trial.id, simulator(name)(trial.x, trial.seed))
    opt.cancel_trial(opt.ask_trials(3)[1].id)
    return opt


def to_the_end(opt, name):
    for trial in opt.pending:
        opt.tell_trial(trial.id, simulator(name)(trial.x, trial.seed))
    return finish(opt, simulator(name))


STUDIES = {  # the description's top, rounds of ten that are told, and trials left out
    "default": ("budget = 300", 10, 3),
    "precise": ("precision = 0.15\ncrn = true", 100, 0),
    "paper": ('budget = 300\nmethod.estimator = { kind = "TwoPoint", batch_size = 2 }', 10, 3),
}
STUDY_OPTIMUM = 1.25  # since n is a whole number


def tell_trials(study, trials):
    lines = ["id,y"]
    for trial in trials:
        x = np.array([trial["a"], trial["n"]], dtype=float)
        lines.append(f"{trial['id']},{seeded_bowl(x, int(trial['seed']))}")
    (sheet := study.with_name("results.csv")).write_text("\n".join(lines))
    cli("tell", study, sheet)
    sheet.unlink()


def run_rounds(study, most):
    tell_trials(study, table(cli("ask", study, "--pending")))
    for _ in range(most):
        if not (trials := table(cli("ask", study, "-n", 10))):
            break
        tell_trials(study, trials)


def begun_study(folder, name):
    top, rounds, out = STUDIES[name]
    run_rounds(study := describe(folder, top), rounds)
    if out:
        cli("ask", study, "-n", out)
    return study
