"""Checks the manual's promises on random mixes of features, as tests/promises.py does.

It prints each failure, and exits with an error if there is one. Each problem is also restated, in
other units and in another order. A sign test compares the answers to the two statements.
"""

import sys
import tempfile
import traceback
from pathlib import Path

import common
import numpy as np
from scipy import stats

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import promises
from drawn_problems import draw


class Drawn:
    name = "drawn"


def one_run(_, seed):
    with tempfile.TemporaryDirectory() as folder:
        try:
            return promises.check(draw(seed), Path(folder) / "run")
        except Exception:
            print(f"seed {seed}: {traceback.format_exc()[-4000:]}", file=sys.stderr, flush=True)
            return [np.nan] * 3


if __name__ == "__main__":
    args = common.parser(__doc__, runs=1000).parse_args()
    ((_, found),) = common.each_run(one_run, [Drawn], args)
    seconds, stated, restated = found.T
    failures, worse = int(np.isnan(seconds).sum()), int((restated > stated + 1e-6).sum())
    better = int((restated < stated - 1e-6).sum())
    slowest = f"{np.nanmax(seconds):.1f} (seed {args.first_seed + np.nanargmax(seconds)})"
    sign_test = stats.binomtest(worse, worse + better).pvalue
    header = "Problems, failures, median seconds, most seconds, restated: better, worse, p-value"
    row = [args.runs, failures, np.nanmedian(seconds), slowest, better, worse, sign_test]
    common.print_table(header.split(", "), [row])
    sys.exit(failures > 0)
