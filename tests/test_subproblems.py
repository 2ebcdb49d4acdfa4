"""The minimisers of quadratic models, against SciPy and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from surfaces import box, quadratic, unit_ball

import spsainfer as si
from spsainfer._adaptive.numerics import shrinkage
from spsainfer._adaptive.numerics.batched import solve_quadratic_programs
from spsainfer._adaptive.numerics.ellipsoid import Ellipsoid
from spsainfer._adaptive.numerics.statistics import chi_square_to_z, extrapolated, normal_draws
from spsainfer._adaptive.numerics.subproblem import Subproblem
from spsainfer._adaptive.surrogates.polynomial.programs import Programs, Versions
from spsainfer._adaptive.surrogates.recursive.subspace import Subspace

seeds = st.integers(0, 10**6)
ORIGIN = np.zeros(3)


def slsqp(objective, *constraints):
    """Each constraint is a function that must not be negative."""
    conditions = [{"type": "ineq", "fun": each} for each in constraints]
    return optimize.minimize(objective, ORIGIN, constraints=conditions, tol=1e-12)


def drawn(seed):
    rng = np.random.default_rng(seed)
    return (
        rng.normal(size=3),
        rng.uniform(0.1, 2, 3),
        rng.normal(size=(5, 3)),
        rng.uniform(0.1, 1, 5),
    )


@given(seeds)
def test_the_minimum_in_a_polytope(seed):
    gradient, curvatures, a, b = drawn(seed)
    expected = slsqp(quadratic(gradient, np.diag(curvatures)), lambda v: b - a @ v).x
    subproblem = Subproblem(si.Polytope(a, b).region(ORIGIN), ORIGIN, unit_ball(3))
    found = [
        subproblem.minimise(gradient, curvatures),
        subproblem.minimise_each(gradient[None], curvatures[None])[0],
        solve_quadratic_programs(gradient[None], np.diag(1 / curvatures)[None], a[None], b[None])[
            0
        ],
    ]
    np.testing.assert_allclose(found, [expected] * 3, atol=1e-4)


@given(seeds)
def test_cutting_planes_find_the_minimum_in_a_ball(seed):
    gradient, curvatures, _, _ = drawn(seed)
    objective, region = (
        quadratic(gradient, np.diag(curvatures)),
        si.Ball(ORIGIN, 0.5).region(ORIGIN),
    )
    v = Subproblem(region, ORIGIN, unit_ball(3)).minimise(gradient, curvatures)
    assert v @ v <= 0.25 + 1e-6
    assert objective(v) == pytest.approx(slsqp(objective, lambda v: 0.25 - v @ v).fun, rel=1e-3)


@given(seeds)
def test_a_step_gains_nearly_all_that_the_trust_region_allows(seed):
    gradient, curvatures, a, b = drawn(seed)
    objective = quadratic(3 * gradient, np.diag(curvatures))
    subproblem = Subproblem(si.Polytope(a, 3 * b).region(ORIGIN), ORIGIN, unit_ball(3))
    v = subproblem.step(3 * gradient, curvatures)
    assert v @ v <= 1 + 1e-9 and (a @ v <= 3 * b + 1e-9).all()
    assert objective(v) <= 0.9 * slsqp(objective, lambda v: 3 * b - a @ v, lambda v: 1 - v @ v).fun


@given(seeds)
def test_the_step_in_a_subspace_solves_the_trust_region_problem_of_its_own_length(seed):
    gradient, curvatures, _, _ = drawn(seed)
    subspace = Subspace(stats.ortho_group.rvs(3, random_state=seed), curvatures, 0 * curvatures)
    x, on_radius = subspace.minimum(box(3), ORIGIN, np.ones(3), gradient, curvatures, 0.5)
    objective = quadratic(gradient, np.diag(curvatures))
    assert x @ x <= 3 * 0.55**2 and on_radius == (
        np.sum((gradient / curvatures) ** 2) > 3 * 0.55**2
    )
    best = slsqp(objective, lambda v: x @ x - v @ v).fun
    assert objective(subspace.vectors @ x) == pytest.approx(best, rel=1e-5)


def versions(gradient, hessian, intercept=0.0):
    beta = np.r_[gradient, hessian[np.triu_indices(3)], np.zeros(7)]
    return Versions.of(3, beta[None], intercept)


@pytest.mark.parametrize("held", [None, 0.2])
@pytest.mark.parametrize("bend", [0, 0.3])
def test_a_program_under_a_limit_has_the_constrained_minimum(bend, held):
    gradient, hessian, normal = (
        np.array([-1, -0.6, 0.3]),
        np.diag([2, 3, 1.5]),
        np.array([1, 1, 0.0]),
    )
    excess = quadratic(normal, bend * np.eye(3))
    fixed = [] if held is None else [lambda u: u[2] - held, lambda u: held - u[2]]
    best = slsqp(quadratic(gradient, hessian), lambda u: 0.3 - excess(u), *fixed)
    price = -(gradient + hessian @ best.x)[0] / (normal + bend * best.x)[0]
    lagrangian = versions(
        gradient + price * normal, hessian + price * bend * np.eye(3), -0.3 * price
    )
    limit, subproblem = (
        versions(normal, bend * np.eye(3), -0.3),
        Subproblem(box(3), ORIGIN, unit_ball(3)),
    )
    programs = Programs(subproblem, lagrangian, [limit], [price], ORIGIN, 2.0)
    found = (
        programs.relaxed() if held is None else programs.holding(np.array([2]), np.array([held]))
    )
    np.testing.assert_allclose(found.u[0], best.x, atol=2e-3)
    assert found.values[0] == pytest.approx(best.fun, abs=1e-3) and not found.violations[0]


def test_a_limit_that_cannot_be_met_within_the_radius_is_a_violation():
    limit, subproblem = (
        versions([1, 0, 0], 0 * np.eye(3), 5),
        Subproblem(box(3), ORIGIN, unit_ball(3)),
    )
    found = Programs(subproblem, versions(ORIGIN, np.eye(3)), [limit], [], ORIGIN, 2.0).relaxed()
    assert found.violations[0] == pytest.approx(3, abs=0.01) and found.on_radius[0]


def test_the_shrunk_newton_step_is_the_posterior_mean_by_quadrature():
    slope, variance, curvature, grid = 0.8, 0.3, 1.5, np.linspace(-8, 8, 20_001)
    posterior = stats.norm.pdf(slope, -curvature * grid, variance**0.5)
    posterior *= stats.norm.pdf(grid, 0.4, 0.5) * stats.norm.pdf(grid, -1, 2)
    arrays = np.array([[slope], [variance], [curvature]])
    gradient, raised = shrinkage.with_priors(*arrays, (np.array([0.4]), 0.25), (-np.ones(1), 4))
    assert -gradient[0] / raised[0] == pytest.approx(posterior @ grid / posterior.sum())


def test_the_variance_about_the_start_is_recovered_from_many_noisy_slopes():
    rng = np.random.default_rng(0)
    gradient = 2 * rng.normal(0, 0.7, 20_000) + rng.normal(size=20_000)
    found = shrinkage.variance_about_start(gradient, np.ones(20_000), 2)
    assert found == pytest.approx(0.49, rel=0.05)


def test_an_ellipsoid_is_recovered_from_its_probes():
    axes, ranges = np.array([[2, 0, 0], [1, 0.5, 0], [0, 0.1, 0.2]]), np.full(3, 100.0)
    moves = stats.uniform_direction(3).rvs(4000, np.random.default_rng(0)) @ axes.T
    found = Ellipsoid(np.eye(3), np.eye(3)).fitted_to(moves, box(3), ORIGIN, ranges)
    np.testing.assert_allclose(np.linalg.svd(found.inverse @ axes)[1], 1, atol=0.05)
    np.testing.assert_allclose(found.inverse @ found.axes, np.eye(3), atol=1e-9)


@pytest.mark.parametrize("df", [3, 10, 200])
def test_a_chi_square_has_the_tail_of_its_normal_deviate(df):
    for z in -1, 0, 2.5:
        assert chi_square_to_z(stats.chi2.isf(stats.norm.sf(z), df), df) == pytest.approx(
            z, abs=0.05
        )


def test_normal_draws_are_extrapolated_to_normal_quantiles():
    draws = 5 + 2 * normal_draws(400, 1)[:, 0]
    assert extrapolated(draws, 0.025) is draws
    assert extrapolated(draws, 1e-6).min() == pytest.approx(stats.norm.ppf(1e-6, 5, 2), abs=0.8)
