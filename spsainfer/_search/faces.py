"""How the sketch meets a set's flat faces: its bounds, and the rows that join several parameters.

Arrays cover the coordinates that are not fixed.
"""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from spsainfer._base.least_distance import shortest
from spsainfer._base.validation import Array
from spsainfer._models.slopes import Slope
from spsainfer.projections import Region

# x is on a face within this share of a probe's move.
TOUCHING = 1e-6
HALVINGS = 20


@attrs.frozen(eq=False)
class Faces:
    """In units of the sizes, a move u from x has rows @ u <= room, and the bounds on its entries.

    The first `equal` rows hold with equality. All have length 1.
    """

    rows: Array
    room: Array
    equal: int
    down: Array
    up: Array

    @classmethod
    def at(cls, region: Region, x: Array, sizes: Array) -> Faces:
        """A curved set has none but its bounds, which are taken to be far away."""
        free = region.upper > region.lower
        down, up = (x - region.lower)[free] / sizes, (region.upper - x)[free] / sizes
        if region.separable or not region.projection.polyhedral:
            far = 0 if region.separable else np.inf
            return cls(np.empty((0, len(sizes))), np.empty(0), 0, down + far, up + far)
        a, b = region.projection.faces(len(x))
        joint = np.count_nonzero(a[:, free], axis=1) > 1
        _, weights, normals = np.linalg.svd(region._normals[:, free], full_matrices=False)
        rows = np.vstack([normals := normals[weights > 0.5], a[joint][:, free]]) * sizes
        room = np.append(np.zeros(len(normals)), np.maximum(b - a @ x, 0)[joint])
        lengths = np.linalg.norm(rows, axis=1)
        return cls(rows / lengths[:, None], room / lengths, len(normals), down, up)

    @property
    def near(self) -> Array:
        """The rows that probes can hardly cross."""
        return self.rows[self.room < 1]

    def fitted(self, moves: Array, shares: Array, cramp: Array) -> tuple[Array, Array]:
        """A middle near x, and these moves made to fit both ways from it.

        Each coordinate moves by its entry of `shares`, or of `cramp` if that is more. The part
        across a near face shrinks likewise. `cramp` gives way until it leaves x most of its room.
        """
        eye, equal = np.eye(len(shares)), np.arange(len(self.rows)) < self.equal
        a = np.vstack([self.rows, -self.rows[equal], eye, -eye])
        room = np.concatenate([self.room, self.room[equal], self.up, self.down]) + 1e-12
        a, room = a[room < np.inf], room[room < np.inf]
        for least in (cramp / 2**k for k in range(HALVINGS)):
            fitted = moves * (sizes := np.maximum(shares, least))
            kept = self.room / (np.abs(fitted @ self.rows.T).max(0) + 1e-300)
            kept = np.clip(kept, least.max(), 1) * ~equal
            near = self.rows[kept < 1]
            back = np.linalg.pinv(near * sizes**2 @ near.T) @ (near * sizes**2)
            fitted -= (fitted @ near.T) * (1 - kept[kept < 1]) @ back
            left = room - np.abs(fitted @ a.T).max(0)
            middle = shortest(a, 2 * left - np.maximum(left, 0))  # as if twice as much were lacking
            if middle is not None and middle @ middle <= len(eye):
                return middle / 2, fitted
            shares = shares * 0.9
        return 0 * shares, fitted

    def binding(self, slope: Slope) -> tuple[Array, Any, Array]:
        """The gradient less what the rows hold back, the bounds it presses on, and those rows."""
        from scipy.optimize import nnls

        gradient, low, high = slope.gradient, self.down <= TOUCHING, self.up <= TOUCHING
        held = (touched := self.room <= TOUCHING) & (np.arange(len(self.rows)) < self.equal)
        if touched.any():
            eye, errors = np.eye(len(gradient)), np.sqrt(slope.variances) + 1e-300
            normals = np.vstack([self.rows[touched], -self.rows[held], -eye[low], eye[high]])
            scales = errors.min() / errors
            prices = nnls((normals * scales).T, -gradient * scales, maxiter=50 * len(normals))[0]
            k = int(touched.sum())
            gradient = gradient + prices[: k + self.equal] @ normals[: k + self.equal]
            held[touched] |= prices[:k] > 0
        return gradient, np.where(gradient > 0, low, high), self.rows[held]
