import json

import pytest
from recorded_runs import RECORD, RUNS, arithmetic, results_of

RECORDED = json.loads(RECORD.read_text())


@pytest.mark.skipif(arithmetic() != RECORDED["arithmetic"], reason="recorded with other rounding")
@pytest.mark.parametrize("name", RUNS)
def test_a_run_gives_its_recorded_results(name):
    assert results_of(name) == RECORDED["runs"][name]
