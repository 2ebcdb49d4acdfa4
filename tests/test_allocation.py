"""The allocation of observations, and predictions for untried choices, against direct answers."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, stats

from spsainfer._adaptive.local_search.allocation import GAP_COST, probe_share
from spsainfer._adaptive.selection.combinations import DF, Untried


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


def test_the_bound_on_untried_combinations_is_the_union_bound_of_their_t_distributions():
    means, scales = np.array([[0.3, 1.0, 2.0], [0.2, 0.8, 0.1]])
    untried, predicted = Untried(3, np.eye(3), means, scales, 0), stats.t(DF, means, scales)
    np.testing.assert_allclose(untried.probabilities(0.2), predicted.cdf(0.2))
    assert predicted.cdf(untried.lower_bound(0.025)).sum() == pytest.approx(0.025)
    assert untried.to_try(0.2, 5, every=False).argmax(1).tolist() == [0, 1]
