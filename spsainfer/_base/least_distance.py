"""The shortest vector in a polyhedron, on SciPy's non-negative least squares."""

from __future__ import annotations

import numpy as np

from spsainfer._base.validation import Array


def shortest(a: Array, b: Array) -> Array | None:
    """argmin |z| subject to a z <= b, or None if no z satisfies that.

    Shapes (m, p), (m,) -> (p,). The dual of this least-distance problem is a
    non-negative least-squares problem, which SciPy solves exactly by active sets.
    """
    from scipy.optimize import nnls

    lengths = np.maximum(np.sqrt((a * a).sum(1)), np.finfo(float).tiny ** 0.5)
    distances = b / lengths
    unit = -distances.min(initial=0.0)  # the dual is well scaled when |z| is near 1
    if unit <= 0:
        return np.zeros(a.shape[1])
    dual = -np.vstack([a.T / lengths, np.minimum(distances, 1e12 * unit) / unit])
    target = np.zeros(len(dual))
    target[-1] = 1.0
    residual = dual @ nnls(dual, target, maxiter=30 * sum(a.shape))[0] - target
    if residual[-1] > -1e-14:
        return None
    z: Array = -unit * residual[:-1] / residual[-1]
    return z
