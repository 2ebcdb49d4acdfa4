"""The interval for the gain over a baseline, on problems whose true gain is known.

covers    the share of runs whose `improvement_interval` holds the true gain at `x`, flagged or not
width     its median width, in standard deviations of the noise over the root of the budget
shown     the share whose lower end is above 0
kept      the share that recommend the baseline itself
worse     the share whose `x` is worse than the baseline by half a standard deviation of the noise
spent     the share of the observations that were made at the baseline
"""

from collections.abc import Callable

import attrs
import common
import numpy as np

import spsainfer as si


@attrs.frozen
class Case:
    """`mean` takes keywords. Trials are observed in rounds, with an offset and a total drift."""

    name: str
    space: dict
    mean: Callable
    baseline: dict
    budget: int
    round: int = 8
    noise: float = 0.5
    offsets: float = 0.0
    drift: float = 0.0
    draw: Callable | None = None  # from a mean and a generator to an observation
    load: Callable | None = None  # the mean of an output that is limited to 1
    options: dict = attrs.Factory(dict)

    def observe(self, params, shift, rng):
        mean = self.mean(**params) + shift
        y = self.draw(mean, rng) if self.draw else rng.normal(mean, self.noise)
        return {"y": y, "load": rng.normal(self.load(**params), 0.2)} if self.load else y


def bowl(a, b):
    return 3 + (a - 1) ** 2 + (b + 0.5) ** 2


def wide_bowl(**x):
    return 3 + sum((value - 0.5) ** 2 for value in x.values()) / 4


def with_choices(a, b, kind):
    return bowl(a, b) / 2 + {"p": 0.8, "q": 0.0, "r": 0.3, "s": 1.5}[kind]


def rate(a, b):
    return 0.1 + bowl(a, b) / 20


FREE = {"a": (-2, 2), "b": (-2, 2)}
STARTED = dict.fromkeys("ab", si.Real(-2, 2, start=0))
CHOICES = FREE | {"kind": si.Categorical(list("pqrs"))}
TODAY, BEST = {"a": 0, "b": 0}, {"a": 1, "b": -0.5}
TWENTY = {f"x{i}": si.Real(-2, 2, start=0) for i in range(20)}
LIMITS = {"objective": "y", "limits": {"load": (None, 1)}}
PAPER = {"estimator": si.TwoPoint(2), "tracker": si.PooledTracker()}

CASES = [
    Case("campaign", FREE, bowl, TODAY, 60, 6),
    Case("campaign with choices", CHOICES, with_choices, TODAY | {"kind": "p"}, 96, 12),
    Case("choices", CHOICES, with_choices, TODAY | {"kind": "p"}, 1500, 50),
    Case("a limit", STARTED, bowl, TODAY, 1000, 50, load=lambda a, b: a - b, options=LIMITS),
    Case("offsets of twice the noise", STARTED, bowl, TODAY, 480, 24, offsets=1.0),
    Case("a steady drift", STARTED, bowl, TODAY, 2000, 20, drift=3.0),
    Case(
        "successes and failures",
        STARTED,
        rate,
        TODAY,
        400,
        20,
        0.45,
        draw=lambda p, rng: rng.random() < p,
    ),
    Case("20 parameters", TWENTY, wide_bowl, dict.fromkeys(TWENTY, 0), 10_000, 200),
    Case("campaign with offsets", FREE, bowl, TODAY, 72, 12, offsets=1.0),
    Case("TwoPoint", STARTED, bowl, TODAY, 2000, 50, options=PAPER),
    Case(
        "read at 600, without a budget",
        STARTED,
        bowl,
        TODAY,
        600,
        24,
        offsets=1.0,
        options={"budget": None},
    ),
    Case("optimal baseline, campaign", FREE, bowl, BEST, 60, 6),
    Case("optimal baseline, long run", STARTED, bowl, BEST, 1000, 50),
    Case("optimal baseline, no effects", CHOICES, lambda **_: 3, TODAY | {"kind": "p"}, 80, 8),
]


def one_run(case, seed):
    rng, at_baseline = common.generator(case.name, seed), 0
    options = {"budget": case.budget, "baseline": case.baseline, "rng": seed} | case.options
    opt = si.Optimizer(case.space, **options)
    while opt.nfev < case.budget and (trials := opt.ask_trials(case.round)):
        offset = case.offsets * rng.normal()
        for trial in trials:
            shift = offset + case.drift * opt.nfev / case.budget
            opt.tell_trial(trial.id, case.observe(trial.params, shift, rng))
            at_baseline += trial.params == case.baseline
    result = opt.result()
    gain, interval = (
        case.mean(**case.baseline) - case.mean(**result.params),
        result.improvement_interval(),
    )
    width = (interval.high - interval.low) * np.sqrt(case.budget) / case.noise
    kept, worse = result.params == case.baseline, gain < -case.noise / 2
    return (
        common.holds(interval, gain),
        width,
        interval.low > 0,
        kept,
        worse,
        at_baseline / opt.nfev,
    )


if __name__ == "__main__":
    found = common.each_run(one_run, CASES, common.parser(__doc__, runs=200).parse_args())
    common.print_table(
        ["Case", "Budget", "covers", "width", "shown", "kept", "worse", "spent"],
        (
            [z.name, f"{z.budget:,}", r[:, 0].mean(), np.median(r[:, 1]), *r[:, 2:].mean(0)]
            for z, r in found
        ),
    )
