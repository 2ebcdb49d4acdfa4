"""Advances all replications together, through the parts' own formulas."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from spsainfer._base.validation import Array
from spsainfer._core.layout import layout_of
from spsainfer._core.parts import Parts
from spsainfer._records import Context, Observations
from spsainfer.estimators import Forward, FourPoint, TwoPoint
from spsainfer.projections import Box, Unconstrained
from spsainfer.trackers import AverageTracker, ConstantGammaTracker, MultiTimeScaleTracker


def runs_as_arrays(parts: Parts) -> bool:
    """Subclasses do not: their code may assume a single run."""
    return (
        type(parts.estimator) in (TwoPoint, Forward, FourPoint)
        and type(parts.tracker) in (ConstantGammaTracker, AverageTracker, MultiTimeScaleTracker)
        and type(parts.projection) in (Box, Unconstrained)
    )


def advance(
    parts: Parts,
    trackers: Sequence[Any],
    context: Context,
    sample_means: Callable[..., Array],
) -> Iterator[list[Any]]:
    """Yields every tracker's state after each iteration. `context.x` has shape (r, p)."""
    estimator, project = parts.estimator, parts.projection.project
    states = [tracker.start() for tracker in trackers]
    runs, p = context.x.shape
    sign = 1 if context.maximize else -1
    layout = counts = None
    while True:
        context.perturbation = parts.perturbation(context.k)
        design = estimator.design(context)
        if layout is None:
            layout = layout_of(design)
            counts = layout.counts.repeat(runs)
        means = sample_means(design.points.reshape(-1, p), counts).reshape(-1, runs)
        estimate = estimator.estimate(
            context, design, Observations(means, layout.counts, means, layout.rows)
        )
        assert estimate.gradient is not None
        context.x = project(context.x + sign * parts.step(context.k) * estimate.gradient)
        context.k += 1
        states = [t.update(state, estimate) for t, state in zip(trackers, states, strict=True)]
        yield states


def snapshot(tracker: Any, state: Any) -> tuple[Array, Array]:
    """Each run's estimate and standard error."""
    error = tracker._standard_error(state)
    return state[1], error if state[0] > 1 else np.full_like(error, np.inf)
