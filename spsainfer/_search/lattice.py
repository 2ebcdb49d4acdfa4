"""Chooses whole numbers for the integer parameters."""

from __future__ import annotations

import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.frame import Frame
from spsainfer._models.solver import Solver
from spsainfer.projections import Region


def on_lattice(
    region: Region, centre: Array, frame: Frame, slopes: Array, curvatures: Array, x: Array
) -> Array:
    """The model's best observable point among x rounded and that point's neighbours.

    The slopes and curvatures are along `frame`'s axes. For each choice of the integers, the
    other parameters are optimised again.
    """
    spacing = region.spacing(x)
    whole = np.flatnonzero(spacing)
    rounded = region.project_all(x[None])[0]
    toward_x = np.diag(np.copysign(spacing, x - rounded))[whole]
    best: Array = rounded
    lowest = np.inf
    for candidate in [rounded, *region.project_all(rounded + toward_x)]:
        solver = Solver(region, centre, frame.axes, frame.inverse)
        solver.pin(whole, candidate)
        v = solver.minimise(slopes, curvatures)
        v /= max(1.0, float(np.linalg.norm(v)))
        found = region.project_all(np.where(spacing > 0, candidate, solver.point(v))[None])[0]
        v = frame.inverse @ (found - centre)
        if (value := slopes @ v + curvatures @ v**2 / 2) < lowest:
            best, lowest = found, value
    return best
