"""A quick sample of the problems that benchmarks/sweep.py draws by the thousand."""

import promises
import pytest
from drawn_problems import draw


@pytest.mark.repeated
@pytest.mark.parametrize("seed", range(6))
def test_a_random_mix_of_features_keeps_the_manuals_promises(seed, tmp_path):
    promises.check(draw(seed), tmp_path / "run")
