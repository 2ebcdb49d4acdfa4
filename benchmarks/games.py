"""Tuning a model of a chess engine by single games, from 40 Elo below its best.

default   the median Elo that the answer of `differences=True` loses against the best settings
covers    the share of runs whose `improvement_interval` holds the true gain
silent    the share that are reliable, and whose `confidence_interval` misses the best gain
usual     the median loss of Fishtest's rule with c_end = 0.1 and r_end = 0.002; a range is 2
tuned     the same with the best of 12 pairs of gains, chosen afterwards on the same runs
"""

import itertools
from typing import NamedTuple

import common
import numpy as np
from field_models import Engine

import spsainfer as si

GAINS = list(itertools.product([0.1, 0.3, 0.6], [0.002, 0.0005, 0.008, 0.03]))


class Case(NamedTuple):
    name: str
    engine: Engine
    games: int


CASES = [
    Case("12", Engine(12), 5000),
    Case("30", Engine(30), 20_000),
    Case("60", Engine(60), 20_000),
    Case("24, unseen", Engine(24, seed=7), 10_000),
]


def fishtest_losses(case, start, rng):
    """Return the loss of Fishtest's rule with each pair of `GAINS`, in pairs of games."""
    (c_end, r_end), n = np.transpose(GAINS)[..., None], case.games // 2
    x = np.tile(start, (len(GAINS), 1))
    for k in range(1, n + 1):
        c = c_end * (n / k) ** 0.101
        a = r_end * c_end**2 * (1.1 * n / (0.1 * n + k)) ** 0.602
        flips = rng.choice([-1, 1], x.shape)
        first, second = np.clip([x + c * flips, x - c * flips], -1, 1)
        result = case.engine.play(first, second, rng) + case.engine.play(first, second, rng)
        x = np.clip(x + a / c * result[:, None] * flips, -1, 1)
    return case.engine.elo_lost(x)


def one_run(case, seed):
    engine, rng = case.engine, common.generator(case.name, seed)
    start = engine.start(rng)
    options = {"bounds": (-1, 1), "budget": case.games, "vectorized": True, "rng": seed}
    result = si.maximize(engine.play, start, differences=True, **options)
    gain, best = engine.margin(np.array([result.x, engine.best]), np.array([start, start]))
    silent = result.reliable and not common.holds(result.confidence_interval(), best)
    covers = common.holds(result.improvement_interval(), gain)
    return engine.elo_lost(result.x), covers, silent, *fishtest_losses(case, start, rng)


def rows(found):
    for case, runs in found:
        loss, _, _, *others = np.median(runs, 0)
        yield case.name, f"{case.games:,}", loss, *runs[:, 1:3].mean(0), others[0], min(others)


if __name__ == "__main__":
    found = common.each_run(one_run, CASES, common.parser(__doc__, runs=50).parse_args())
    header = ["Parameters", "Games", "default", "covers", "silent", "usual", "tuned"]
    common.print_table(header, rows(found))
