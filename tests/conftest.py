import warnings

import pytest
from hypothesis import settings

import spsainfer as si

settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _quiet_intervals():
    """Tests read unreliable intervals on purpose. One of them checks the warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", si.ReliabilityWarning)
        yield
