"""The look around the bounds that `search="global"` takes, and the starts that it suggests."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.block import Block
from spsainfer._models.kept import Kept
from spsainfer._race.lanes import Lane
from spsainfer._records import Extras, Limit, Observations, Sample
from spsainfer._records.sample import MOST_KEPT
from spsainfer._search.scout import feasible_first
from spsainfer.projections import Region

# The share of a run that goes into looking around.
LOOK_SHARE = 0.1
# Two lanes have found the same optimum once each is within this many of the other's radii.
SAME = 0.5


def spread_out(region: Region, first: int, n: int, seed: int) -> Array:
    """n points of a Sobol' sequence over the bounds."""
    from scipy.stats import qmc

    first %= MOST_KEPT
    unit = qmc.Sobol(len(region.lower), rng=seed).random_base2(math.ceil(math.log2(first + n + 1)))
    low = np.where(region.periods > 0, 0.0, region.lower)
    half = region.spacing(low) / 2  # so that rounding gives the ends their share
    return region.project_all(low - half + unit[first : first + n] * (region.widths + 2 * half))


def looking(kept: Kept, seen: Observations) -> Kept:
    """`kept`, whose one block has every point by itself, with these observations."""
    if not len(seen.values):
        return Kept(kept.purpose, kept.blocks, kept.total + seen.failed, lane=kept.lane)
    block = block_of(Sample(seen.points, seen.values, seen._extras or Extras()))
    block = block.failing(seen.failed, 0)
    return kept.holding(kept.blocks[0].merged(block) if kept.blocks else block)


def block_of(sample: Sample) -> Block:
    rows, block = np.arange(len(sample)), Block.empty(0, sample.points, 0, False)
    return block.adding(rows, sample.values, rows, None, sample.extras)


def sample_of(block: Block) -> Sample:
    others = {name: block.output(name).moments[1] for name in block.limited}
    return Sample(block.points, block.moments[1], Extras(others=others, limited=block.limited))


def embedded(region: Region, points: Array) -> Array:
    """Coordinates in which the bounds are a unit cube, circles close, and choices lie far apart."""
    z = points / np.where(region.widths > 0, region.widths, np.inf)
    circle, turns = region.periods > 0, 2 * np.pi * z[:, region.periods > 0]
    z = np.where(region.choices > 1, points * math.sqrt(len(circle)), z)
    return np.hstack([z[:, ~circle], np.cos(turns) / 6, np.sin(turns) / 6])


def starts(
    sample: Sample, region: Region, sign: int, limits: Sequence[Limit]
) -> Iterator[tuple[Array, float]]:
    """Points that are better than their neighbours, best first, each with its neighbours' distance.

    Values are averaged over as many neighbours as predicts best, which sees through noise and
    ripples. They are also taken as they are, which sees a narrow dip. The two lists take turns.
    """
    from scipy.spatial import KDTree

    if (n := len(sample)) < 4:
        return
    z, around = embedded(region, sample.points), min(2 * region.freedom + 4, n - 1)
    distances, nearest = map(np.asarray, KDTree(z).query(z, min(max(around, 32) + 1, n)))
    columns = sample.columns(sign, limits).clip(-1e100, 1e100)
    ranks = columns[0].argsort().argsort()
    predicted = ranks[nearest[:, 1:]].cumsum(1) / np.arange(1, nearest.shape[1])
    smoothing = int(((predicted - ranks[:, None]) ** 2).sum(0).argmin()) + 1
    lists = []
    for k in smoothing, 1:
        means = columns[:, nearest[:, :k]].mean(2)
        merit = feasible_first(means[0], list(means[1:]))
        lowest = np.flatnonzero(merit <= merit[nearest[:, : around + 1]].min(1))
        lists.append(lowest[merit[lowest].argsort(kind="stable")])
    turns = np.concatenate([np.arange(len(each)) for each in lists]).argsort(kind="stable")
    taken: list[int] = []
    for i in np.concatenate(lists)[turns]:
        if not set(taken) & set(nearest[i, : around + 1]):
            taken.append(i)
            yield sample.points[i], float(distances[i, around])


def coincide(first: Lane, second: Lane) -> bool:
    a, b = first.survey, second.survey
    if first.held != second.held:
        return False
    apart = a.region.beside(a.target, b.target) - b.target
    return bool(np.linalg.norm(apart / np.maximum(np.minimum(a.radii, b.radii), 1e-150)) < SAME)
