"""How far the mean of a limited output lies beyond its limit, near a point."""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.block import Block
from spsainfer._models.contrasts import LENT_TO_STAGE, terms
from spsainfer._models.frame import Frame
from spsainfer._models.local import fit_near
from spsainfer._models.quadratic import SHARPEST, Model
from spsainfer._models.stages import Stages
from spsainfer._records import Limit

# Beside its fitted error, a height may be wrong by this share of itself.
HEIGHT_DOUBT = 0.1


@attrs.frozen(eq=False)
class Edge:
    """The excess is `level + (terms(u) - anchor) @ model.beta`. It is positive beyond the limit.

    Attributes:
        variance: Of `level`, which the nearest centres measure.
        noise: The standard deviation of one observation.
    """

    model: Model
    level: float
    anchor: Array
    variance: float
    noise: float
    misfit: float

    @property
    def slope(self) -> float:
        """The change over one radius."""
        return math.hypot(*self.model.beta[: self.model.d])

    @property
    def scale(self) -> float:
        return self.slope + self.noise + SHARPEST * abs(self.level) + 1e-150

    def excess(self, u: Array) -> Array:
        excess: Array = self.level + (terms(u) - self.anchor) @ self.model.beta
        return excess

    def error(self, u: Array) -> Array:
        apart = terms(u) - self.anchor
        unfitted = self.misfit**2 * (apart[..., : self.model.d] ** 2).sum(-1) ** 2
        fitted = np.abs((apart @ self.model.cov * apart).sum(-1))
        error: Array = np.sqrt(self.variance + fitted + unfitted) + SHARPEST * self.slope
        return error


def output_model(
    blocks: Sequence[Block], sign: int, centre: Array, frame: Frame, crn: bool
) -> tuple[Model, float]:
    """One output's heights and their misfit. They are zero if nothing has differed."""
    d = len(frame.inverse)
    if d and (local := fit_near(Stages.of(blocks, sign), centre, frame, crn, 0.0)):
        return local.fit.shrunk, local.fit.misfit
    size = terms(np.zeros(d)).size
    return Model(d, np.zeros(size), np.zeros((size, size))), 0.0


def edges_near(
    blocks: Sequence[Block],
    limits: Sequence[Limit],
    centre: Array,
    frame: Frame,
    crn: bool,
    x: Array,
) -> tuple[Edge, ...]:
    """Each is most precise at x. There are none until a centre has a value."""
    if not any(block.moments[0, 0] for block in blocks):
        return ()
    return tuple(
        _edge([block.output(limit.output) for block in blocks], limit, centre, frame, crn, x)
        for limit in limits
    )


def _edge(
    blocks: list[Block], limit: Limit, centre: Array, frame: Frame, crn: bool, x: Array
) -> Edge:
    model, misfit = output_model(blocks, limit.side, centre, frame, crn)
    seen = [block for block in blocks if block.moments[0, 0]]
    u = (np.array([*(block.places[0] for block in seen), x]) - centre) @ frame.inverse.T
    apart = np.linalg.norm(u[:-1] - u[-1], axis=1)
    order = apart.argsort(kind="stable")
    order = order[apart[order] <= max(apart.min(), 1)]
    n, means, squares = np.array([seen[i].moments[:3, 0] for i in order]).T
    at_centres, here = terms(u[order]), terms(u[-1])

    counts, _, scatter = np.hstack([block.moments[:3] for block in blocks[-3:]])
    lent = min(np.maximum(counts - 1, 0).sum(), LENT_TO_STAGE)
    usual = scatter.sum() / max(np.maximum(counts - 1, 0).sum(), 1)
    df = np.maximum(n - 1, 0).cumsum()
    noises, df = (
        (squares.cumsum() + lent * usual) / np.maximum(df + lent, 1),
        np.maximum(df, max(lent, 1)),
    )

    total = n.cumsum()
    doubts = misfit * apart[order] ** 2 + HEIGHT_DOUBT * np.abs((at_centres - here) @ model.beta)
    anchors = (at_centres * n[:, None]).cumsum(0) / total[:, None]
    biases = ((doubts * n).cumsum() / total) ** 2
    carried = ((anchors - here) @ model.cov * (anchors - here)).sum(1)
    # The choice must not favour a pool whose own scatter happens to be small.
    k = int((noises[-1] / total + biases + carried).argmin())
    level = limit.side * (
        means[0] - limit.bound + n[: k + 1] @ (means[: k + 1] - means[0]) / total[k]
    )
    # Student's t has longer tails.
    variance = noises[k] * (1 + 3.5 / df[k]) ** 2 / total[k] + biases[k]
    return Edge(model, float(level), anchors[k], float(variance), math.sqrt(noises[k]), misfit)
