"""A quadratic model with the place and the data that it was fitted to."""

from __future__ import annotations

import attrs

from spsainfer._base.validation import Array
from spsainfer._models.contrasts import contrasts
from spsainfer._models.frame import Frame
from spsainfer._models.quadratic import Fit, fit
from spsainfer._models.stages import Stages


@attrs.frozen(eq=False)
class Local:
    """The model's coordinates are u, with x = centre + frame.axes @ u."""

    stages: Stages
    centre: Array
    frame: Frame
    crn: bool
    fit: Fit

    def coordinates(self, points: Array) -> Array:
        return (points - self.centre) @ self.frame.inverse.T


def fit_near(stages: Stages, centre: Array, frame: Frame, crn: bool, misfit: float) -> Local | None:
    """None if nothing near the centre can be compared, or nothing differs.

    `misfit` is a first guess at `Fit.misfit`.
    """
    rows = contrasts(stages, centre, frame, crn)
    fitted = None if rows is None else fit(rows, len(frame.inverse), misfit)
    return None if fitted is None else Local(stages, centre, frame, crn, fitted)
