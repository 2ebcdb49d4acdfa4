"""Sources of observations."""

from spsainfer.oracles._base import Oracle
from spsainfer.oracles._command import CommandOracle
from spsainfer.oracles._executor import ExecutorOracle
from spsainfer.oracles._function import FunctionOracle, VectorizedOracle

__all__ = ["CommandOracle", "ExecutorOracle", "FunctionOracle", "Oracle", "VectorizedOracle"]
