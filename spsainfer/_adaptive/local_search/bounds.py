"""The fraction-to-the-boundary rule, which keeps probes away from bounds where the mean blows up.

A rate or a size often has a bound only because the simulator blows up there, like 1 / x. One probe
at such a bound outweighs all the others, and shrinking the whole trust region for its sake stalls
the run. Each coordinate has a timer: the iterations for which the rule still applies to it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from spsainfer._adaptive.numerics import TINY
from spsainfer._base.validation import Array
from spsainfer.projections import Region

# Tuned: a lone bound is suspect for so many iterations. Not for ever: the optimum may lie on it.
SUSPECT_ITERATIONS = 15
# Tuned: probes then move the coordinate by this share of its distance to the bound, in root mean
# square, and no probe or step goes more than the second share of the way.
TYPICAL_FRACTION, GREATEST_FRACTION = 0.4, 0.7


def distance(region: Region, x: Array) -> Array:
    """Return the distance from x to the nearer bound of each coordinate."""
    return np.minimum(x - region.lower, region.upper - x)


def one_sided(region: Region) -> Any:
    """Return which coordinates have just one bound. Those are usually rates or sizes."""
    return np.isfinite(region.lower) != np.isfinite(region.upper)


def first_timers(region: Region, x: Array) -> Array:
    return np.where(one_sided(region) & (distance(region, x) > 0), float(SUSPECT_ITERATIONS), 0.0)


def suspect_distance(region: Region, x: Array, timers: Array) -> Array:
    """Return each coordinate's distance to a suspect bound, or infinity if it has none."""
    room = distance(region, x)
    return np.where((timers > 0) & (room > 0) & (region.spacing(x) == 0), room, np.inf)


def regained(region: Region, x: Array, timers: Array, radii: Array, ranges: Array) -> Array:
    """Return factors that widen the trust region along bounds that have proved harmless.

    The region shrank along such a coordinate while x approached its bound. It regains the share of
    its range that the other coordinates have (tuned: their upper quartile). Coupled parameters that
    end on their bounds need this.
    """
    beside = distance(region, x) < 2 * radii / np.sqrt(region.freedom)
    beside &= one_sided(region) & (timers == 0)
    if not beside.any():
        return np.ones(len(x))
    shares = radii / ranges
    lacking = np.quantile(shares[shares > 0], 0.75) / np.maximum(shares, TINY)
    return np.where(beside, np.maximum(lacking, 1), 1.0)
