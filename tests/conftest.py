import os
import warnings

import pytest
from hypothesis import settings

# The tests run one process a core, and the recorded runs depend on the number of threads. This has
# an effect only before NumPy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _quiet_intervals():
    """Tests read unreliable intervals on purpose. One of them checks the warning."""
    from spsainfer import ReliabilityWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        yield
