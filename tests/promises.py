"""What the manual promises of any run, checked on a problem from drawn_problems.py."""

import math
import time

import numpy as np

import spsainfer as si


def _assert_within_reach(problem, names, x, params):
    for name, reach in problem.reach.items():
        value = params[name]
        assert value is None or abs(value - x[names.index(name)]) <= reach * (1 + 1e-5), params


def run(problem, path=None):
    """Return the result and each point asked. With a path, the run is resumed from it once."""
    opt, rng, asked = problem.optimizer(), np.random.default_rng([problem.seed, 3]), []
    names, resume_at = opt.result().names, rng.integers(problem.budget)
    while not opt.done:
        if path is not None and opt.nfev >= resume_at:
            repr(opt.result())
            opt.save(path)
            opt, path = si.Optimizer.load(path), None
        if problem.in_flight:
            new = [trial.params for trial in opt.ask_trials(problem.in_flight - len(opt.pending))]
        else:
            new = [problem.named(names, x) for x in opt.ask()]
        for params in new:
            problem.assert_allows(params)
            _assert_within_reach(problem, names, opt.x, params)
        asked += new
        if not problem.in_flight:
            opt.tell([problem.observe(*both) for both in zip(new, opt.seeds.tolist(), strict=True)])
            continue
        pending = opt.pending
        for i in rng.permutation(len(pending))[: problem.in_flight // 2]:
            if rng.random() < 0.01:
                opt.cancel_trial(pending[i].id)
            else:
                opt.tell_trial(pending[i].id, problem.observe(pending[i].params, pending[i].seed))
    result = opt.result()
    problem.assert_allows(result.params)
    assert result.nfev == problem.budget and result._repr_html_()
    return result, asked


def assert_same_answer(problem, first, other, second):
    """Two runs on one problem may differ only by what their intervals and the noise allow."""
    (a, b), (c, d) = (each.confidence_interval(0.9999) for each in (first, second))
    if first.reliable and second.reliable:
        assert max(a, c) <= min(b, d), (first, second)
    losses = problem.loss(first.params), other.loss(second.params)
    worse = first if losses[0] > losses[1] else second
    low, high = worse.confidence_interval(0.9999)
    gap = max(abs(end - problem.sign * max(losses)) for end in (low, high))
    allowed = gap + 3 * problem.noise if worse.reliable else math.inf
    assert abs(losses[0] - losses[1]) <= allowed, (first, second)


def check(problem, path):
    """Check every promise. Return the seconds of one run, and the loss in both statements."""
    begun = time.process_time()
    result, asked = run(problem)
    seconds = time.process_time() - begun
    resumed, again = run(problem, path)
    assert again == asked and repr(resumed) == repr(result)
    other = problem.restated()
    restated, _ = run(other)
    assert_same_answer(problem, result, other, restated)
    return seconds, problem.loss(result.params), other.loss(restated.params)
