"""Many independent runs on a problem with a known optimum."""

from spsainfer._replication.runs import replicate, replicate_trackers
from spsainfer._replication.table import Replications

__all__ = ["Replications", "replicate", "replicate_trackers"]
