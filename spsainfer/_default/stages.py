"""All that is remembered of the observations: moments, for a fixed number of stages."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from spsainfer._checks import Array, Indices
from spsainfer._default.serial import lag_sums
from spsainfer._records import Design, Observations

# Stages grow by 15% each, so this many hold 98% of the observations.
KEPT = 28


@attrs.frozen(eq=False)
class Stages:
    """The latest stages, oldest first. A stage has a centre and m mirrored pairs of probes.

    Attributes:
        keys: Each stage's number, or -1 for an empty place; shape (K,).
        points: The centre, the m plus probes and the m minus probes; shape (K, 2m + 1, p).
        cells: Count, mean and sum of squared deviations; shape (K, 3, 2m). A cell is a probe.
            With common random numbers it is a contrast within one seed instead: m of
            (plus - minus) / 2, then m of (plus + minus) / 2 - centre.
        centres: A shift, then the sums of (y - shift)^0 ... ^4 at the centre; shape (K, 6).
        spans: The range of each stage's values; shape (K,).
        lags: Sums from `serial.lag_sums` at the centre; shape (K, 3).
    """

    keys: Indices
    points: Array
    cells: Array
    centres: Array
    spans: Array
    lags: Array

    @classmethod
    def empty(cls, pairs: int, p: int, kept: int = KEPT) -> Stages:
        shapes = (kept, 2 * pairs + 1, p), (kept, 3, 2 * pairs), (kept, 6), (kept,), (kept, 3)
        return cls(np.full(kept, -1), *(np.zeros(shape) for shape in shapes))

    def _arrays(self) -> tuple[Any, ...]:
        return self.keys, self.points, self.cells, self.centres, self.spans, self.lags

    def only(self, chosen: Any) -> Stages:
        return Stages(*(array[chosen] for array in self._arrays()))

    def adding(self, key: int, design: Design, observations: Observations, crn: bool) -> Stages:
        """These stages with more results. A stage older than all kept ones cannot take any."""
        if key > self.keys[-1]:
            new = Stages(*(np.concatenate([a[1:], np.zeros_like(a[:1])]) for a in self._arrays()))
            new.keys[-1], new.points[-1] = key, design.points
        elif key in self.keys:
            new = Stages(*(array.copy() for array in self._arrays()))
        else:
            return self
        if len(observations.values):
            i = int((new.keys == key).argmax())
            at_centre, cell, values = sort_out(design, observations, crn)
            new.cells[i] = _merged(new.cells[i], cell, values)
            new.centres[i] = with_powers(new.centres[i], at_centre)
            new.lags[i] += lag_sums(at_centre)
            new.spans[i] = max(new.spans[i], np.ptp(observations.values))
        return new


def sort_out(design: Design, observations: Observations, crn: bool) -> tuple[Array, Indices, Array]:
    """The values at the centre; and the others with their cells, as `Stages` defines them."""
    assert design.order is not None
    point, values = design.order[observations.rows], observations.values
    if not crn:
        probe = point > 0
        return values[~probe], point[probe] - 1, values[probe]
    assert design.streams is not None
    m = len(design.points) // 2
    streams, stream = np.unique(design.streams[observations.rows], return_inverse=True)
    slot = 3 * stream + (point + m - 1) // m  # centre, plus, minus
    counts = np.bincount(slot, minlength=3 * len(streams)).reshape(-1, 3)
    means = np.bincount(slot, values, counts.size).reshape(-1, 3) / np.maximum(counts, 1)
    pair = np.zeros(len(streams), dtype=np.int64)
    pair[stream[point > 0]] = (point[point > 0] - 1) % m
    whole = counts.all(1)
    centre, plus, minus = means[whole].T
    contrasts = np.concatenate([(plus - minus) / 2, (plus + minus) / 2 - centre])
    return means[counts[:, 0] > 0, 0], np.concatenate([pair[whole], pair[whole] + m]), contrasts


def _merged(cells: Array, cell: Indices, values: Array) -> Array:
    before, mean, squares = cells
    size = len(before)
    base = mean.copy()  # deviations from a value of the cell itself keep identical repeats exact
    fresh = before[cell] == 0
    base[cell[fresh]] = values[fresh]
    gaps = values - base[cell]
    total = before + np.bincount(cell, minlength=size)
    shift = np.bincount(cell, gaps, size) / np.maximum(total, 1)
    squares = squares + np.bincount(cell, gaps * gaps, size) - total * shift * shift
    return np.array([total, base + shift, np.maximum(squares, 0)])


def with_powers(sums: Array, values: Array) -> Array:
    """A row of `Stages.centres` after more values."""
    if not len(values):
        return sums
    shift = sums[0] if sums[1] else values[0]
    gaps = values - shift
    squares = gaps * gaps
    more = len(gaps), gaps.sum(), squares.sum(), squares @ gaps, squares @ squares
    return np.array([shift, *(sums[1:] + more)])


def central_moments(centres: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Counts, means, and the sums of deviations to the powers 2, 3 and 4; each of shape (K,)."""
    shift, n, s1, s2, s3, s4 = centres.T
    d = s1 / np.maximum(n, 1)
    m2 = np.maximum(s2 - d * s1, 0)
    m3 = s3 - 3 * d * s2 + 2 * d * d * s1
    m4 = s4 - 4 * d * s3 + 6 * d * d * s2 - 3 * d**3 * s1
    return n, shift + d, m2, m3, np.maximum(m4, 0)
