import heapq
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import (
    SQUARE,
    assert_rate,
    both_methods,
    codes,
    covers,
    fingerprint,
    finish,
    q,
    seeded_bowl,
)
from hypothesis import given
from hypothesis import strategies as st

import spsainfer as si


def tell(opt, trial):
    opt.tell_trial(trial.id, seeded_bowl(trial.x, trial.seed))


@both_methods
@pytest.mark.parametrize("crn", [False, True])
def test_trials_told_in_reverse_equal_ask_and_tell(parts, crn):
    opt, twin = (si.Optimizer([0, 0], budget=400, rng=0, crn=crn, **parts) for _ in range(2))
    while not twin.done:
        for trial in reversed(opt.ask_trials(len(twin.ask()))):
            tell(opt, trial)
        finish(twin, until=twin.nfev + 1)
    assert opt.done and fingerprint(opt.result()) == fingerprint(twin.result())


@both_methods
def test_one_never_told_and_one_told_twice(parts, tmp_path):
    opt = si.Optimizer([-1, -1], budget=2000, rng=0, **parts)
    never, *others = opt.ask_trials(8)
    for trial in reversed(others):
        tell(opt, trial)
    opt.save(tmp_path / "run")
    for each in opt, si.Optimizer.load(tmp_path / "run"):
        with pytest.raises(ValueError, match="already told"):
            tell(each, others[0])
        assert each.nfev == 7 and [trial.id for trial in each.pending] == [never.id]
        while trials := each.ask_trials(8):
            for trial in trials:
                tell(each, trial)
        result = each.result()
        assert result.nfev == 1999 and q(result.x - 0.5) < 0.05 and "overdue" in codes(result)


@both_methods
@given(
    st.lists(st.tuples(st.sampled_from(["ask", "tell", "cancel", "fail"]), st.integers(0, 40))),
    st.booleans(),
)
def test_any_order_counts_each_trial_once(parts, moves, crn):
    opt = si.Optimizer([0, 0], budget=60, rng=0, on_failure="retry", crn=crn, **parts)
    out, ids, told = [], [], 0
    for move, n in moves:
        if move == "ask":
            out += (new := opt.ask_trials(n))
            ids += [trial.id for trial in new]
        elif out:
            trial = out.pop(n % len(out))
            if move == "cancel":
                opt.cancel_trial(trial.id)
            else:
                opt.tell_trial(
                    trial.id, np.nan if move == "fail" else seeded_bowl(trial.x, trial.seed)
                )
                told += 1
        assert opt.nfev == told and told + len(out) <= 60 and len(set(ids)) == len(ids)
    for trial in out:
        tell(opt, trial)
    result = finish(opt)
    assert 56 < result.nfev <= 60 and np.isfinite(result.x).all()


@both_methods
def test_threads_lose_nothing(parts):
    opt = si.Optimizer([0, 0], budget=2000, rng=0, **parts)

    def work(_):
        ids = []
        while trials := opt.ask_trials(3):
            for trial in trials:
                tell(opt, trial)
                ids.append(trial.id)
        return ids

    with ThreadPoolExecutor(8) as pool:
        ids = sorted(i for ids in pool.map(work, range(8)) for i in ids)
    assert ids == list(range(2000)) and opt.done and q(opt.x - 0.5) < 0.05


@pytest.mark.parametrize("parts", [{}, {"step": si.PowerSchedule(0.5, 1, 20)}])
@pytest.mark.repeated
def test_coverage_when_high_outcomes_come_back_late(parts):
    def covered(seed):
        opt = si.Optimizer([0.3], bounds=[(-2, 2)], budget=800, rng=seed, **parts)
        rng, out, now = np.random.default_rng(seed), [], 0
        while not opt.done:
            for trial in opt.ask_trials(24 - len(out)):
                noise = rng.normal()
                heapq.heappush(
                    out,
                    (now + rng.exponential(10 if noise > 0 else 1), trial.id, q(trial.x) + noise),
                )
            now, *told = heapq.heappop(out)
            opt.tell_trial(*told)
        return covers(opt.result().confidence_interval(), 0)

    assert_rate(map(covered, range(40)), 0.95)


def test_the_last_step_uses_every_result_however_often_the_user_asks():
    def run(ask_in_between):
        opt = si.Optimizer([0.0, 0.0], budget=200, rng=0)
        for trial in opt.ask_trials(200):
            tell(opt, trial)
            assert not (ask_in_between and opt.ask_trials(1))
        return fingerprint(opt.result())

    assert run(True) == run(False)


def test_a_result_too_late_to_use_is_reported():
    opt = si.Optimizer([0.0], rng=0)
    (slow,) = opt.ask_trials(1)
    while opt.nit < 35:
        for trial in opt.ask_trials(50):
            tell(opt, trial)
    tell(opt, slow)
    assert "late_results" in codes(opt.result())


@both_methods
def test_seeds_are_shared_only_on_request(parts):
    trials = si.Optimizer([0, 0], rng=0, **parts).ask_trials(3000)
    assert len({trial.seed for trial in trials}) == 3000
    shared = {}
    for trial in si.Optimizer([0, 0], rng=0, crn=True, **parts).ask_trials(120):
        shared.setdefault(trial.seed, []).append(tuple(trial.x))
    assert max(map(len, shared.values())) > 1
    assert all(len(set(points)) == len(points) for points in shared.values())


@pytest.mark.repeated
def test_common_random_numbers_help_and_still_cover():
    def simulate(x, rng):
        return q(x) + (3 + x.sum() / 2) * rng.normal()

    plain, common = (
        [
            si.minimize(simulate, [1, 1], bounds=SQUARE, budget=800, crn=crn, rng=s)
            for s in range(40)
        ]
        for crn in (False, True)
    )
    assert_rate((covers(r.confidence_interval(), 0) for r in common), 0.95)
    assert np.median([q(r.x) for r in common]) < np.median([q(r.x) for r in plain]) / 4


def test_bad_trial_calls_change_nothing():
    opt = si.Optimizer([0.0])
    (trial,) = opt.ask_trials(1)
    for call, message in [
        (lambda: opt.tell_trial(99, 1.0), "id 99 was never asked"),
        (lambda: opt.tell_trial(trial, 1.0), "id must be"),
        (lambda: opt.tell_trial(trial.id, np.inf), "y of trial 0 must be finite"),
        (lambda: opt.ask_trials(-1), "n must be"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    opt.cancel_trial(trial.id)
    (again,) = opt.ask_trials(1)
    assert (again.id, again.seed, again.x.tolist(), opt.nfev) == (
        1,
        trial.seed,
        trial.x.tolist(),
        0,
    )
