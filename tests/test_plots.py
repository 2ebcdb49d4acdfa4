import re

import numpy as np
import pytest
from helpers import SQUARE, both_methods, q, solve
from matplotlib.figure import Figure

import spsainfer as si
from spsainfer import plots, problems


@both_methods
def test_estimate_and_paths_show_the_history(parts):
    result = solve(q, [1, 1], history=True, **parts)
    ax = plots.estimate(result, ax=Figure().add_subplot())
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), result.history.fun)
    assert ax.get_ylim()[0] < result.fun < ax.get_ylim()[1]
    (panel,) = plots.paths(result, ["x1"], figure=Figure()).axes
    np.testing.assert_array_equal(panel.lines[0].get_ydata(), result.history.x[:, 1])


def test_each_stretch_of_the_band_has_one_colour():
    result = solve(q, [1, 1], history=True)
    result.history.low[:], result.history.high[:] = result.confidence_interval()
    result.history.reliable[:] = np.arange(len(result.history)) % 2
    bands = plots.estimate(result, ax=Figure().add_subplot()).collections
    widths = [sum(np.ptp(path.vertices[:, 0]) for path in band.get_paths()) for band in bands]
    steps = np.diff(result.history.nfev)
    assert widths == [steps[1::2].sum(), steps[::2].sum()]


@pytest.mark.parametrize("sign", [1, -1])
def test_profiles_follow_the_true_mean(sign):
    result = solve(
        lambda x: sign * (5 + x**2 @ [1, 3]), [1, 1], 0.1, bounds=SQUARE, maximize=sign < 0
    )
    for ax, curvature in zip(plots.profiles(result, figure=Figure()).axes, [1, 3], strict=True):
        for line in ax.lines[:2]:  # the curve and the data
            x, y = np.asarray(line.get_data(), dtype=float)
            np.testing.assert_allclose(y, sign * (5 + curvature * x**2), atol=0.15)


def test_missing_material_is_explained():
    result = solve(q, [1.0], budget=100, estimator=si.TwoPoint())
    with pytest.raises(ValueError, match="history=True"):
        plots.estimate(result)
    with pytest.raises(ValueError, match="default method"):
        plots.profiles(result)


@pytest.mark.parametrize(("budget", "pictures"), [(1, 2), (14, 5), (500, 7)])
def test_the_report_is_self_contained_at_any_stage(budget, pictures):
    result = solve(q, [1, 2, 1], budget=budget, bounds=[(-2, 2), (2, 2), (0, None)], history=True)
    links = re.findall(r'(?:src|href)="([^"]{5})', plots.report(result))
    assert links == ["data:"] * pictures


def test_the_papers_three_figures():
    problem = problems.paper_problem("quadratic-1d", "gamma")
    study = si.replicate(problem, budget=2000, runs=30, estimator=si.TwoPoint(), rng=0)
    for plot, values in (plots.rmse, study.rmse.value), (plots.coverage, study.coverage.value):
        np.testing.assert_array_equal(
            plot(study, ax=Figure().add_subplot()).lines[0].get_ydata(), values
        )
    heights, edges, _ = (
        plots.histogram({"a": study}, ax=Figure().add_subplot()).patches[0].get_data()
    )
    assert heights @ np.diff(edges) == pytest.approx(np.mean(abs(study.normalized[-1]) <= 6))


def test_choices_limits_and_optima_are_shown():
    def simulate(kind, u, rng):
        return {"f": (u - 1) ** 2 + (kind == "<b>") + rng.normal(0, 0.1), "g": rng.normal(u, 0.1)}

    space = {"kind": si.Categorical(["<b>", "$x$"]), "u": (-2, 2)}
    result = si.minimize(
        simulate, space, objective="f", limits={"g": (None, 0)}, budget=400, rng=0, history=True
    )
    ax = plots.optima(result, ax=Figure().add_subplot())
    assert list(ax.lines[0].get_xdata()) == [result.optima[0].low, result.optima[0].high]
    assert plots.paths(result, figure=Figure()).axes[0].get_yticklabels()[0].get_text() == "<b>"
    page = plots.report(result)
    assert page.count("<picture>") == 9 and "<b>" not in page and "g (at most 0)" in page


def test_numbers_stay_readable():
    space = {"rate": si.Real(1e-5, 1, log=True), "angle": si.Real(0, np.pi)}
    text = repr(
        si.minimize(lambda rate, angle, rng: rng.normal(-9 * angle), space, budget=300, rng=0)
    )
    assert "[1e-05, 1]" in text and "e+00" not in text


def test_the_plots_of_a_campaign_show_its_observations_and_what_matters():
    seen, space = [], {"big": (-1, 1), "kind": si.Categorical(["a", "b"]), "idle": (-1, 1)}

    def simulate(big, kind, idle, rng):
        seen.append((big, rng.normal(6 * big**2 + 2 * (kind == "b"), 0.2)))
        return seen[-1][1]

    result = si.minimize(simulate, space, budget=50, rng=0)
    xs, ys = np.transpose(seen)

    def dots(ax):
        return next(z.get_xydata() for z in ax.lines if len(z.get_xydata()) == len(seen)).T

    np.testing.assert_array_equal(dots(plots.observations(result, ax=Figure().gca()))[1], ys)
    np.testing.assert_allclose(dots(plots.effects(result, figure=Figure()).axes[0]), [xs, ys])
    fitted, observed = dots(plots.fit(result, ax=Figure().gca()))
    assert (observed == ys).all() and np.std(fitted - observed) < 0.4
    ax = plots.importance(result, ax=Figure().gca())
    assert [label.get_text() for label in ax.get_yticklabels()] == list(space)
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([6, 2, 0], abs=1)


def test_importance_follows_the_curvature_over_equal_shares_of_the_ranges():
    def simulate(steep, wide, rate, rng):
        return rng.normal(16 * steep**2 + 4 * (wide / 1e6) ** 2 + np.log10(rate) ** 2, 0.05)

    space = {"steep": (-1, 1), "wide": (-1e6, 1e6), "rate": si.Real(0.1, 10, log=True)}
    result = si.minimize(simulate, space, budget=2000, search="local", rng=0)
    bars = np.array([z.get_width() for z in plots.importance(result, ax=Figure().gca()).patches])
    assert bars / bars[0] == pytest.approx([1, 1 / 4, 1 / 16], rel=0.25)


def test_the_report_lists_every_setting():
    result = si.minimize(lambda x, rng: x @ x + rng.normal(), np.ones(14), budget=400, rng=0)
    assert "<td>x13</td>" in plots.report(result) and "x13 " not in str(result).split("Next")[0]
