import pickle
import subprocess
import sys

import numpy as np
import pytest
from helpers import SQUARE, both_methods, fingerprint, finish, q, seeded_bowl, solve
from scipy import optimize

import spsainfer as si


@both_methods
def test_ask_repeats_until_told_and_hands_out_copies(parts):
    opt = si.Optimizer([0, 0], rng=0, **parts)
    rows = opt.ask()
    kept = rows.copy()
    rows += 1
    opt.x[:] = 9
    assert type(rows) is np.ndarray and rows.dtype == float
    np.testing.assert_array_equal(opt.ask(), kept)
    assert opt.x.tolist() == [0, 0]


@both_methods
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda ys: [*ys, 1.0], "one entry for each of the"),
        (lambda ys: [np.nan, *ys[1:]], r"ys\[0\] must be finite, got nan"),
        (lambda ys: [*ys[:-1], -np.inf], "must be finite, got -inf"),
        (lambda ys: [None, *ys[1:]], r"ys\[0\] must hold real numbers, got None"),
        (lambda ys: [str(y) for y in ys], "real numbers"),
        (lambda ys: np.array(ys) * 1j, "real numbers"),
        (lambda ys: [[], *ys[1:]], r"ys\[0\] must be a number or a flat list"),
        (lambda ys: np.ones((len(ys), 2, 2)), "flat list"),
    ],
)
def test_a_refused_tell_changes_nothing(parts, spoil, message):
    opt, twin = (si.Optimizer([0, 0], budget=200, rng=0, **parts) for _ in range(2))
    with pytest.raises((ValueError, TypeError), match=message):
        opt.tell(spoil(q(opt.ask()).tolist()))
    assert fingerprint(finish(opt)) == fingerprint(finish(twin))


@both_methods
@pytest.mark.parametrize(
    "form", [np.float32, lambda ys: ys[:, None], tuple, iter, lambda ys: ys.astype(int)]
)
def test_tell_takes_other_forms_of_the_same_values(parts, form):
    opt, twin = (si.Optimizer([0, 0], rng=0, **parts) for _ in range(2))
    ys = np.arange(len(opt.ask()), dtype=float)
    twin.ask()
    opt.tell(form(ys))
    twin.tell(ys)
    assert opt.x.tolist() == twin.x.tolist() != [0, 0]


def test_replicated_rows_count_by_their_true_numbers():
    opt = si.Optimizer([0.0], estimator=si.TwoPoint(2))
    opt.ask()
    opt.tell([[1, 2, 3], [10], [4], [6, 8]])
    assert (opt.nfev, opt.result().fun) == (7, (4 + 6) / 2)


def test_replicated_rows_narrow_the_defaults_interval():
    opt, rng = si.Optimizer([1.0], bounds=[(-2, 2)], budget=8000, rng=0), np.random.default_rng(0)
    while not opt.done:
        opt.tell(q(opt.ask())[:, None] + rng.normal(size=(len(opt.ask()), 4)))
    assert opt.result().half_width < 2 * 1.96 / np.sqrt(opt.nfev)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": [0, np.nan]}, r"x0\[1\] must be a finite number, got nan"),
        ({"x0": [[0, 0], [0]]}, "x0 must hold real numbers"),
        ({"x0": []}, "x0"),
        ({"x0": ["a"]}, "x0 must hold real numbers"),
        ({"bounds": [(1, 2), (1, 2)]}, r"x0 = \[0.0, 0.0\] is outside"),
        ({"bounds": []}, "bounds has 0 pairs"),
        ({"bounds": [(1, -1), (0, 1)]}, "lower is 1.0 and upper is -1.0"),
        ({"bounds": [1, 2, 3]}, "bounds must be one .* pair"),
        ({"bounds": [(0, 0), (0, 0)]}, "fix every coordinate"),
        ({"bounds": SQUARE, "projection": si.Simplex()}, "not both"),
        ({"projection": si.Simplex()}, "outside the feasible set"),
        ({"projection": si.Ball([0], 1)}, "x0 has 2 entries but"),
        ({"estimator": si.TwoPoint}, "estimator must be a GradientEstimator instance"),
        ({"step": 0.1}, "step must be a StepSchedule"),
        ({"budget": 0}, "budget .* got 0"),
        ({"budget": 2.5}, "budget .* got 2.5"),
        ({"budget": 5, "estimator": si.TwoPoint(5)}, "budget=5 .* needs 10"),
        ({"rng": -1}, "rng .* got -1"),
        ({"scale": 0}, "scale must be positive"),
        ({"scale": [1, 2, 3]}, "scale must be one number or 2"),
        ({"scale": 1, "estimator": si.TwoPoint()}, "scale can only set up the default"),
        ({"estimator": si.AdaptiveEstimator(), "step": si.PowerSchedule(30, 1)}, "no step above 1"),
        ({"on_failure": "ignore"}, "on_failure must be one of"),
        ({"precision": -1}, "precision"),
        ({"crn": True, "oracle": q}, "crn=True needs"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        si.Optimizer(**{"x0": [0, 0], **options})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: si.ConstantGammaTracker(1), r"gamma must lie in \(0, 1\), got 1"),
        (lambda: si.ConstantGammaTracker(0.0), "gamma"),
        (lambda: si.FourPoint(h=1), "h must lie"),
        (lambda: si.FourPoint(10, split=(3, 3)), "must sum to batch_size"),
        (lambda: si.TwoPoint(0), "batch_size"),
        (lambda: si.TwoPoint(directions="normal"), "directions"),
        (lambda: si.PowerSchedule(1, -1), "exponent"),
        (lambda: si.MultiTimeScaleTracker(si.PowerSchedule(2, 0.6)), "gamma must start"),
        (lambda: si.Optimizer([0]).result().confidence_interval(95), "confidence_level .* got 95"),
    ],
)
def test_bad_parts_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@both_methods
def test_calls_out_of_turn(parts):
    opt = si.Optimizer([0.0], budget=40, **parts)
    assert opt.result().confidence_interval() == (-np.inf, np.inf)
    assert not opt.result().reliable
    with pytest.raises(RuntimeError, match=r"needs an ask\(\) first"):
        opt.tell([1.0])
    finish(opt)
    with pytest.raises(RuntimeError, match="nothing to ask"):
        opt.ask()


def test_a_diverging_step_is_refused_and_the_run_stays_finite():
    opt = si.Optimizer([1.0], estimator=si.TwoPoint())
    opt.ask()
    with pytest.raises(FloatingPointError, match="diverged"), np.errstate(over="ignore"):
        opt.tell([1e300, -1e300])
    assert (opt.x.tolist(), opt.nfev) == ([1.0], 0)


@both_methods
@pytest.mark.parametrize("budget", [4, 7, 50, 101])
def test_nfev_is_the_true_count_within_the_budget(parts, budget):
    calls = []
    result = si.minimize(lambda x: calls.append(1) or q(x), [1, 1], budget=budget, **parts)
    assert budget - 4 < result.nfev == len(calls) <= budget
    assert result.stop_reason is si.StopReason.BUDGET


@both_methods
def test_forms_of_x0_and_bounds(parts):
    frozen = np.array([1.0])
    frozen.flags.writeable = False
    starts = [[1], 1, frozen, (1.0,)]
    bounds = [[(-2, None)], (-2, None), optimize.Bounds(-2, np.inf), np.array([[-2, np.inf]])]
    runs = [
        solve(q, x0, budget=200, bounds=b, **parts) for x0, b in zip(starts, bounds, strict=True)
    ]
    assert all(fingerprint(run) == fingerprint(runs[0]) for run in runs)
    assert frozen.tolist() == [1.0]


@both_methods
def test_a_seed_repeats_the_run_and_global_state_is_untouched(parts):
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    runs = [si.minimize(seeded_bowl, [0, 0], budget=300, rng=seed, **parts) for seed in (0, 0, 1)]
    assert fingerprint(runs[0]) == fingerprint(runs[1]) != fingerprint(runs[2])
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


@pytest.mark.parametrize("estimator", [si.AdaptiveEstimator(), si.FourPoint()])
def test_nothing_leaks_through_shared_parts(estimator):
    shared = si.Optimizer([1, 1], bounds=SQUARE, estimator=estimator).parts
    parts = {role: getattr(shared, role) for role in ("projection", "estimator", "step", "tracker")}
    first = solve(q, [1, 1], budget=400, **parts)
    solve(lambda x: 1e4 * q(x), [1, 1], budget=400, **parts)
    assert fingerprint(solve(q, [1, 1], budget=400, **parts)) == fingerprint(first)


@both_methods
def test_maximising_mirrors_minimising(parts):
    low = si.minimize(seeded_bowl, [0, 0], budget=600, rng=0, **parts)
    high = si.maximize(lambda x, seed: -seeded_bowl(x, seed), [0, 0], budget=600, rng=0, **parts)
    np.testing.assert_allclose(high.x, low.x)
    np.testing.assert_allclose(high.confidence_interval(), -np.flip(low.confidence_interval()))


@both_methods
def test_looking_does_not_disturb_the_run(parts):
    options = {"budget": 400, "rng": 0, **parts}
    watched = si.minimize(seeded_bowl, [0, 0], callback=repr, history=True, **options)
    assert fingerprint(watched) == fingerprint(si.minimize(seeded_bowl, [0, 0], **options))


@pytest.mark.parametrize("estimator", [None, si.TwoPoint(5), si.Forward(5), si.FourPoint()])
def test_state_does_not_grow(estimator):
    opt, rng, sizes = si.Optimizer([1, 1], estimator=estimator, rng=0), np.random.default_rng(0), []
    first = 20_000 if estimator else 100_000  # the default's blocks are full by then
    for until in first, 10 * first:
        while opt.nfev < until:
            opt.tell(q(opt.ask()) + rng.normal(size=len(opt.ask())))
        sizes.append(len(pickle.dumps(opt)))
    assert sizes[1] <= 1.1 * sizes[0]


@pytest.mark.extras
@both_methods
def test_history_is_opt_in_thinned_and_ends_now(parts):
    assert solve(q, [1.0], budget=50, **parts).history is None
    result = solve(q, [1.0], history=10, **parts)
    history = result.history
    assert 5 <= len(history) <= 10 and (np.diff(history.nfev) > 0).all()
    last = history.to_dataframe().iloc[-1]
    assert (last.nfev, last.fun, last.x0) == (result.nfev, result.fun, result.x[0])


@pytest.mark.parametrize("raising", [False, True])
def test_a_callback_can_stop_the_run(raising):
    def callback(result):
        if result.nit == 3 and raising:
            raise StopIteration
        return result.nit == 3

    result = solve(q, [1.0], callback=callback)
    assert (result.nit, result.stop_reason) == (3, si.StopReason.CALLBACK)


def test_progress_bar_shows_only_when_wanted(capsys):
    solve(q, [1.0], budget=300)
    assert capsys.readouterr().err == ""
    solve(q, [1.0], budget=300, progress=True)
    assert "300/300" in (shown := capsys.readouterr().err) and "optimum" in shown


def test_a_generator_is_passed_only_where_none_is_bound():
    own, seen = np.random.default_rng(0), []
    si.minimize(lambda x, rng=own: seen.append(rng) or 0.0, [0], budget=2)
    si.minimize(lambda x, rng: seen.append(rng) or 0.0, [0], budget=2)
    assert [rng is own for rng in seen] == [True, True, False, False]


@pytest.mark.parametrize(
    ("fun", "vectorized", "message"),
    [
        (lambda x: x, False, "one number for one point"),
        (lambda x: "1", False, "must hold real numbers, got '1'"),
        (lambda x: 1.0, True, "one value for each of its"),
        (3, False, "fun must be a function"),
    ],
)
def test_a_function_of_the_wrong_kind_is_named(fun, vectorized, message):
    with pytest.raises((TypeError, ValueError), match=message):
        si.minimize(fun, [0, 0], vectorized=vectorized, on_failure="skip")


def test_import_loads_nothing_heavy():
    heavy = "{'scipy', 'matplotlib', 'pandas', 'tqdm', 'loky', 'sqlite3'}"
    code = f"import sys, spsainfer; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
