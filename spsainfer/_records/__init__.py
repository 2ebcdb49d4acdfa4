"""What the parts hand to each other, and what they declare about themselves."""

from spsainfer._records.diagnostics import Diagnostic, ReliabilityWarning
from spsainfer._records.inference import Inference
from spsainfer._records.iteration import Context, Design, Estimate, Observations

__all__ = [
    "Context",
    "Design",
    "Diagnostic",
    "Estimate",
    "Inference",
    "Observations",
    "ReliabilityWarning",
]
