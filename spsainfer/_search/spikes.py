"""Clips rare spikes among the probes' values, if they go both ways.

Spikes to one side only are part of what the mean is, and a search that ignored them would find
another optimum. Values at the centre are never clipped, so the level remains a mean.
"""

from __future__ import annotations

import numpy as np

from spsainfer._base.validation import Array, Indices

# A spike lies this many median deviations from its point's median: 8 standard ones, if normal.
SPIKE = 12.0


@np.errstate(over="ignore", invalid="ignore")
def clipped(at: Indices, values: Array, seen: tuple[int, int]) -> tuple[Array, tuple[int, int]]:
    """`at` numbers the values' points, 0 being the centre. `seen` counts spikes up and down."""
    counts = np.bincount(at)
    repeated = (counts[at] > 2) & (at > 0)
    if repeated.sum() < 2 * SPIKE:
        return values, seen
    # With one spike, a single value makes much of the scatter.
    squares = (values - (np.bincount(at, values) / np.maximum(counts, 1))[at])[repeated] ** 2
    if not squares.max() > SPIKE * squares.mean():
        return values, seen
    middles = _medians(at, values, counts)[at]
    gaps = values - middles
    sizes = np.abs(gaps)
    own = np.where(counts > 6, _medians(at, sizes, counts), 0)  # some points are noisier
    limits = np.maximum(own[at], np.quantile(sizes[repeated], 0.65))
    spiking = repeated & (sizes > SPIKE * limits)
    up, down = seen[0] + int((gaps[spiking] > 0).sum()), seen[1] + int((gaps[spiking] < 0).sum())
    # Where most values tie, as counts do, the others are the signal if the probes are all alike.
    signal = np.ptp(middles[repeated]) > 0 and (
        limits.any() or len(np.unique(middles)) > len(counts) / 2
    )
    if signal and min(up, down) > max(2, (up + down) / 4):
        values = np.where(spiking, middles + np.sign(gaps) * limits, values)
    return values, (up, down)


def _medians(at: Indices, values: Array, counts: Indices) -> Array:
    ordered, ends = values[np.lexsort((values, at))], counts.cumsum()
    lower, upper = (np.clip(ends - 1 - k // 2, 0, None) for k in (counts, counts - 1))
    medians: Array = ordered[lower] / 2 + ordered[upper.clip(max=len(values) - 1)] / 2
    return medians
