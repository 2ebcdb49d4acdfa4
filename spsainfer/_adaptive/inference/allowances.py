"""What the interval's lower end allows for, whichever the model. Kinks are each model's concern."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from spsainfer._adaptive.data.block import Block, at_centres
from spsainfer._adaptive.data.dependence import CarryOver
from spsainfer._adaptive.inference.evidence import Evidence
from spsainfer._adaptive.inference.pooling import Pool
from spsainfer._adaptive.numerics import ROOT_TINY, ROUNDING
from spsainfer._base.validation import Array

# Tuned: this factor, and the form of the bound on the remaining progress, suit quantum circuits.
PROGRESS_FACTOR = 1.2
# Tuned: replicates that follow a probe count as lagging once they are worse than the others by so
# many standard errors. A false alarm widens the interval by about a tenth.
Z_LAGGING = 1.5


def scatter_bias(pool: Pool, radii: Array, rise: float) -> float:
    """Return how far the pooled mean is raised because the settings used scatter about the centres.

    A quadratic that rises by `rise` at one radius rises by that times the scatter's variance in
    radii.
    """
    scatter = pool.shares @ np.array([block.setting_variance for block in pool.blocks])
    return rise * float(scatter @ np.maximum(radii, ROOT_TINY) ** -2) if scatter.any() else 0.0


def carry_over_bias(pool: Pool, blocks: Sequence[Block], sign: int) -> float:
    """Return how far the pooled mean may be raised by replicates that lag behind a probe."""
    effect, error, _ = CarryOver.of(blocks)
    after = sum(block.after_probes[0] for block in pool.blocks)
    share = after / sum(block.replicates for block in pool.blocks)
    return float(share * (sign * effect + error)) if sign * effect > Z_LAGGING * error else 0.0


def remaining_progress(evidence: Evidence, pool: Pool) -> float:
    """Return a bound on what the search would still gain, from its recent progress: equation (16).

    A search along a curved valley is further from its end than a local model can see. If its gap
    falls like 1 / n, then what it has gained since the middle of the run is what remains. The bound
    is 0 unless the gain since a quarter of the run exceeds two standard errors.
    """
    data, problem, pooled = evidence.data, evidence.surrogate.problem, pool.mean
    blocks = [block for block in evidence.surrogate.blocks if block.number >= data.first_corrected]
    if data.change or problem.tracking or not any(block.replicates for block in blocks):
        return 0.0
    n, means, squares = at_centres(blocks)
    means, sizes = problem.sign * means, np.array([block.size for block in blocks])
    total = sizes.sum() if data.first_corrected else data.window.total
    log_times = np.log(np.maximum(total - sizes[::-1].cumsum()[::-1] + sizes / 2, 1) / total)
    # Coming back from a step that did harm is no progress, so such centres are left out.
    variances = np.maximum(squares / np.maximum(n - 1, 1), pooled.variance)
    margins = 2 * np.sqrt(variances / np.maximum(n, ROUNDING) * np.clip(n, 1, pool.inflation))
    n = n * (means - margins <= np.minimum.accumulate(means + margins))

    def gain_since(share: float) -> tuple[float, float]:
        apart = np.where(n > 0, np.abs(log_times - math.log(share)), np.inf)
        then = apart <= max(apart.min(), math.log(2) / 2)
        count = n[then].sum()
        variance = max(squares[then].sum() / max(count - then.sum(), 1), pooled.variance)
        variance *= np.clip(count, 1, pool.inflation)
        error = math.sqrt(variance / count + pooled.standard_error**2 + 2 * pooled.round_variance)
        return n[then] @ means[then] / count - pooled.mean, error

    (early, early_error), (late, late_error) = gain_since(0.25), gain_since(0.5)
    if not early > 2 * early_error:
        return 0.0
    # A search that has gained far less since the middle is closing in fast, and has less left.
    most_late = max(late + late_error, 0)
    bound = min(early + max(late, 0), 3 * most_late * min(4 * most_late / early, 1))
    return PROGRESS_FACTOR * float(bound)
