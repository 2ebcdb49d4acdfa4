"""The allocation of observations, and predictions for untried choices, against direct answers."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, stats

from spsainfer._adaptive.local_search.allocation import GAP_COST, probe_share
from spsainfer._adaptive.selection.combinations import Untried


@pytest.mark.parametrize("gap", [0.004, 0.01, 0.03])
def test_the_probes_share_nearly_minimises_the_squared_error(gap):
    """The open iteration is as long as the whole run, so its share tops the probes up to theirs."""
    search = SimpleNamespace(
        expected_gap=gap,
        noise_sd=1.0,
        probe_count=500,
        rise=1e9,
        begun=2500,
        size=10_000,
        growth=0.15,
        problem=SimpleNamespace(tracking=None),
        region=SimpleNamespace(freedom=2),
    )

    def squared_error(share):
        return 1 / ((1 - share) * 10_000) + GAP_COST * (gap * 500 / (share * 10_000)) ** 2

    best = optimize.minimize_scalar(squared_error, bounds=(0.01, 0.99)).fun
    # The closed form is exact only for small shares. At the largest gap it is 1.4% off.
    assert squared_error(probe_share(search, 10_000, None) + 0.05) < 1.02 * best


def test_untried_combinations_get_the_prediction_intervals_of_a_main_effects_model():
    rng, every = np.random.default_rng(0), list(itertools.product(range(4), range(5)))
    tried = [choices for choices in every if choices not in [(0, 0), (2, 3)]]
    y = np.array([a - 0.5 * b + rng.normal(0, 0.3) for a, b in tried])
    assessments = [SimpleNamespace(estimate=z, lower_bound=z, low=z, high=z) for z in y]
    pairs = zip(tried, assessments, strict=True)
    untried = Untried.of([4, 5], [SimpleNamespace(choices=c, assessment=z) for c, z in pairs])

    def coded(rows):
        return np.array([[1, *np.eye(4)[a, 1:], *np.eye(5)[b, 1:]] for a, b in rows])

    x, new = coded(tried), coded([(0, 0), (2, 3)])
    beta, (squares,), *_ = np.linalg.lstsq(x, y)
    leverages = (new @ np.linalg.inv(x.T @ x) * new).sum(1)
    predicted = stats.t(10, new @ beta, np.sqrt(squares / 10 * (1 + leverages)))
    assert untried.count == 2
    np.testing.assert_allclose(untried.probabilities(0.2), predicted.cdf(0.2))
    assert predicted.cdf(untried.lower_bound(0.025)).sum() == pytest.approx(0.025)
