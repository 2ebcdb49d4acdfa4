"""The classes that a saved run may name.

These names and the classes' fields are the file format. Changing either needs a new format
version and a migration; the samples in tests/samples guard that.
"""

from __future__ import annotations

from spsainfer import _default, _parameters, _records, estimators, projections, schedules, trackers
from spsainfer._core import batch, engine, ledger, monitor, parts, run, tally
from spsainfer._default import frame, stages, state, wide
from spsainfer._results import Recorder

BUILT_IN: dict[str, type] = {
    cls.__name__: cls
    for cls in (
        *(estimators.TwoPoint, estimators.Forward, estimators.FourPoint),
        *(projections.Unconstrained, projections.Box, projections.Ball),
        *(projections.Simplex, projections.Polytope, projections.ConvexSet),
        *(schedules.PowerSchedule, schedules.ConstantSchedule),
        *(trackers.ConstantGammaTracker, trackers.AverageTracker, trackers.MultiTimeScaleTracker),
        *(_default.AdaptiveEstimator, _default.PooledTracker),
        *(_parameters.Real, _parameters.Integer, _parameters.Space),
        *(_records.Context, _records.Design, _records.Estimate),
        *(run.Run, ledger.Ledger, engine.Engine, parts.Parts, tally.Tally, Recorder),
        *(batch.Batch, batch.Layout, batch.Progress, monitor.Monitor, monitor.Block),
        *(state.State, state.Clock, state.Change, stages.Stages, frame.Frame),
        *(wide.WideState, wide.Epoch),
    )
}
