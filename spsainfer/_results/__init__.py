"""What a run gives back, and how it is shown."""

from spsainfer._results.history import History, Recorder
from spsainfer._results.result import Interval, Result, StopReason

__all__ = ["History", "Interval", "Recorder", "Result", "StopReason"]
