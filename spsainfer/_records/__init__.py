"""What the parts hand to each other, and what they declare about themselves."""

from spsainfer._records.diagnostics import Diagnostic, ReliabilityWarning
from spsainfer._records.inference import Inference, Place
from spsainfer._records.iteration import Context, Design, Estimate, Observations
from spsainfer._records.sample import Extras, Sample
from spsainfer._records.task import Limit, Task

__all__ = [
    "Context",
    "Design",
    "Diagnostic",
    "Estimate",
    "Extras",
    "Inference",
    "Limit",
    "Observations",
    "Place",
    "ReliabilityWarning",
    "Sample",
    "Task",
]
