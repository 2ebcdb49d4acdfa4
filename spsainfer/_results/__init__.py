"""What a run gives back, and how it is shown."""

from spsainfer._results.history import History, Recorder
from spsainfer._results.result import Interval, Result, StopReason
from spsainfer._results.summary import live_summary

__all__ = ["History", "Interval", "Recorder", "Result", "StopReason", "live_summary"]
