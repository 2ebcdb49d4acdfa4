"""How far the mean departs from a quadratic on the scale of the pairs."""

from __future__ import annotations

import attrs
import numpy as np

from spsainfer._adaptive.head_to_head.model import Model
from spsainfer._adaptive.numerics.statistics import Z_PRESENT

# Tuned: the curvature is compared each time the radii have shrunk by this factor. It must have the
# second number as its relative error at most.
SHRUNK, RESOLVED = 1.8, 0.3
# Derived: the fitted curvature is constant in the radius for a quadratic, and has the elasticity -1
# at a kink. This one divides the two.
KINKED = 0.45


@attrs.frozen
class Roughness:
    """What has been seen at wider radii stands until it is measured again, as a kink's would.

    Attributes:
        higher_order: `Model.roughness`, when the lack of fit was last significant.
        elasticity: How fast the curvature last grew as the radii shrank, in logarithms.
        reference: The mean logarithms of the radii and of the curvatures to compare with next.
    """

    higher_order: float = 0.0
    elasticity: float = 0.0
    reference: tuple[float, float] | None = None

    def after(self, model: Model) -> Roughness:
        elasticity, reference = self.elasticity, self.reference
        if np.median(model.optimum.curvature_error / model.optimum.curvature) < RESOLVED:
            now = float(np.log(model.radii).mean()), float(np.log(model.curvatures).mean())
            if reference is None or now[0] > reference[0]:
                reference = now
            elif (shrunk := reference[0] - now[0]) > np.log(SHRUNK):
                elasticity, reference = (now[1] - reference[1]) / shrunk, now
        significant = model.fit.misfit_z > Z_PRESENT
        return Roughness(
            model.roughness if significant else self.higher_order, elasticity, reference
        )

    @property
    def kinked(self) -> bool:
        return self.elasticity > KINKED

    @property
    def share(self) -> float:
        """The share of the rise that the quadratic may not describe."""
        return max(self.higher_order, self.kinked / 2)
