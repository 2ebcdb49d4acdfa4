"""SciPy, Qiskit and SimOpt, each through the real package."""

import runpy
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from helpers import ROOT, covers, q
from scipy import optimize, sparse

import spsainfer as si
from spsainfer.simopt import SimOptOracle


def through_scipy(x0=(0.0, 0.0), options=None, **keywords):
    def fun(x, target, rng):
        return q(x - target) + 0.05 * rng.normal()

    options = {"budget": 1000, "rng": 0, **(options or {})}
    return optimize.minimize(fun, x0, (1.0,), method=si.scipy_method, options=options, **keywords)


@pytest.mark.parametrize(
    "limits",
    [
        {},
        {"bounds": optimize.Bounds(-1, 0.5)},
        {"bounds": [(None, 0.5), (0, None)]},
        {"constraints": optimize.LinearConstraint([[1, 2]], ub=1)},
        {"constraints": [optimize.LinearConstraint([[1, 1]], 0, 0)], "bounds": [(-1, 1)] * 2},
        {"constraints": [optimize.LinearConstraint(sparse.eye(2), -1, [0.2, np.inf])]},
    ],
)
def test_scipy_finds_what_slsqp_finds_without_noise(limits):
    ours = through_scipy(**limits)
    theirs = optimize.minimize(lambda x: q(x - 1), [0, 0], method="SLSQP", **limits)
    assert isinstance(ours, optimize.OptimizeResult) and ours.success and ours.nfev == 1000
    np.testing.assert_allclose(ours.x, theirs.x, atol=0.03)
    assert covers(ours.result.confidence_interval(0.999), theirs.fun)
    assert ours.confidence_interval == ours.result.confidence_interval()


def test_both_callback_forms_and_stopping():
    points = []
    assert through_scipy(callback=points.append).nit == len(points) and points[0].shape == (2,)

    def stop(intermediate_result):
        if intermediate_result.nit == 2 and np.isfinite(intermediate_result.fun):
            raise StopIteration

    stopped = through_scipy(callback=stop)
    assert (stopped.nit, stopped.success, stopped.status) == (2, False, 99)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"jac": lambda x, _: x}, "jac"),
        ({"tol": 1e-3}, "use the option precision"),
        ({"options": {"maxiter": 5}}, "option budget"),
        ({"options": {"budgett": 5}}, "budgett"),
        ({"constraints": {"type": "ineq", "fun": q}}, "ConvexSet"),
        ({"constraints": optimize.NonlinearConstraint(q, 0, 1)}, "ConvexSet"),
    ],
)
def test_what_cannot_be_honoured_is_refused(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        through_scipy(**keywords)


def test_vqe_example_covers_the_ground_energy(capsys):
    example = runpy.run_path(str(ROOT / "examples" / "vqe.py"), run_name="__main__")
    result, exact = example["ours"].optimizer_result.result, -np.sqrt(1 + 4 * 0.7**2)
    assert covers(result.confidence_interval(0.999), exact) and result.half_width < 0.05
    assert np.ptp(result.achieved_interval()) < 0.02
    assert example["true_energy"](result.x) < exact + 0.01
    assert "Qiskit SPSA" in capsys.readouterr().out


def test_simopt_streams_follow_the_seed():
    oracle, x = SimOptOracle("CNTNEWS-1"), np.array([0.4])
    ys = [oracle.observe(x, seed) for seed in range(30)]
    assert len(set(ys)) > 10 and oracle.observe(x, 3) == ys[3]


def test_simopt_newsvendor_is_maximised():
    # Demand is Burr XII with shapes 2 and 20; buy at 5, sell at 9, salvage at 1.
    from scipy import integrate, stats

    demand = stats.burr12(2, 20)
    best = demand.ppf(0.5)
    profit = 8 * integrate.quad(demand.sf, 0, best)[0] - 4 * best
    oracle = SimOptOracle("CNTNEWS-1")
    result = si.minimize(oracle, **oracle.options | {"budget": 3000}, rng=0)
    assert result.x[0] == pytest.approx(best, abs=0.03)
    assert covers(result.confidence_interval(0.999), profit)


@pytest.mark.parametrize(
    ("name", "message"), [("HOTEL-1", "discrete"), ("MM2", "no problem 'MM2'")]
)
def test_other_simopt_problems_are_refused(name, message):
    with pytest.raises(ValueError, match=message):
        SimOptOracle(name)


def shifted(x, target, rng):
    return (x[0] - target) ** 2 + 0.1 * rng.normal()


def test_scipys_habits():
    with ProcessPoolExecutor(1) as pool, pytest.warns(optimize.OptimizeWarning, match="moved to"):
        options = {"maxfev": 100, "unheard_of": None, "executor": pool, "rng": 0}
        found = optimize.minimize(
            shifted, [4.0], (1,), si.scipy_method, bounds=[(-2, 2)], options=options
        )
    assert found.nfev == 100 and found.x[0] == pytest.approx(1, abs=0.2)


def test_success_can_mean_finished():
    said = [
        si.scipy_method(lambda x: x @ x, [1.0], budget=50, success=word).success
        for word in ("reliable", "finished")
    ]
    assert said == [False, True]


@pytest.mark.filterwarnings("ignore:interrupted")
def test_ctrl_c_ends_basinhopping():
    def interrupted(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        optimize.basinhopping(interrupted, [0.0], 2, minimizer_kwargs={"method": si.scipy_method})
