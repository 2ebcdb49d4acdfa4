"""Ordinary inputs on which an interval could be reliable and wrong, or needlessly refused.

answered  the share of runs that are reliable, with a finite interval
silent    the share that are reliable and miss; for a flat direction, also those that pin x0 down
covered   the share whose interval holds the optimum, flagged or not
width     the median width, over that of someone who is told the optimum and the correlation;
          in a row with a limit, over the optimum itself
broken    the share whose answer breaks the limit by more than the noise of one observation
"""

import common
import numpy as np
from trap_cases import TRAPS, flat


def one_run(trap, seed):
    result = trap.run(seed)
    right = common.holds(result.confidence_interval(), trap.optimum)
    if trap.run is flat:
        low, high = result.x_interval()
        right &= low[0] <= -1 and high[0] >= 2
    answered = result.reliable and np.isfinite(result.half_width)
    broken = trap.breaks is not None and trap.breaks(result)
    return answered, result.reliable and not right, right, broken, 2 * result.half_width


def rows(found):
    for trap, runs in found:
        width = np.median(runs[:, 4]) / (trap.optimum if trap.breaks else trap.known)
        broken = runs[:, 3].mean() if trap.breaks else ""
        yield trap.name, *runs[:, :3].mean(0), "" if np.isnan(width) else width, broken


if __name__ == "__main__":
    found = common.each_run(one_run, TRAPS, common.parser(__doc__, runs=200).parse_args())
    common.print_table(["Input", "answered", "silent", "covered", "width", "broken"], rows(found))
