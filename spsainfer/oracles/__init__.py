"""Sources of observations."""

from spsainfer.oracles._base import Oracle
from spsainfer.oracles._executor import ExecutorOracle
from spsainfer.oracles._function import FunctionOracle, VectorizedOracle

__all__ = ["ExecutorOracle", "FunctionOracle", "Oracle", "VectorizedOracle"]
