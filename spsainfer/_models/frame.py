"""The local coordinates u, in which x = centre + axes @ u and probes lie at |u| = 1."""

from __future__ import annotations

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer.projections import Region

# The first probes' distance, as a share of the room: wide enough to see a slope in noise.
FIRST_SHARE = 0.2
# The most that probes move a coordinate, in root mean square, as a share of its range.
WIDEST_SHARE = 0.35
# Without two bounds, probes may grow to this many first steps in search of a signal.
OPEN_RANGE = 1e4
# Bounds this many times as far as a start's own size, and as 1, stand for "no limit". The probes
# then begin as they do without bounds, and may grow by the square of this.
NO_LIMIT = 1e6
# Probes stay this far apart, relative to x, so that rounding does not swamp their offsets.
FINEST = 1e-9
# Integer coordinates move by at least this many units in root mean square, so that the
# rounded probes take three values.
LEAST_INTEGER_MOVE = 0.9
SHAPE_ROUNDS = 12


def first_steps(region: Region, x0: Array, scale: Array | None) -> tuple[Array, Array]:
    """The first step along each coordinate, and the range that limits later ones."""
    rooms = np.array([x0 - region.lower, region.upper - x0])
    rooms[rooms > NO_LIMIT * np.maximum(np.abs(x0), 1)] = np.inf
    width, to_bound = region.upper - region.lower, rooms.min(0)
    # With nothing better, a start's own size is the only hint at its units.
    hint = np.where(np.isfinite(to_bound) & (to_bound > 0), 2 * to_bound, np.abs(x0))
    hint[hint == 0] = 1 / FIRST_SHARE
    bounded = np.isfinite(rooms).all(0) & (width > 0)
    steps = FIRST_SHARE * np.where(bounded, width, hint) * region.freedom**0.25
    if scale is not None:
        steps = np.broadcast_to(scale, x0.shape).copy()
    limited = np.isfinite(width) & (width > 0)
    ranges = np.where(limited, np.minimum(width, NO_LIMIT**2 * steps), OPEN_RANGE * steps)
    ranges = np.where(bounded, width, ranges)
    if (circle := region.periods > 0).any():  # nothing stops a probe there but the way back round
        ranges = np.where(circle, region.periods / 2, ranges)
        steps = np.where(circle & (scale is None), FIRST_SHARE * region.periods, steps)
    return steps, ranges


@attrs.frozen(eq=False)
class Frame:
    """Axes, shape (p, d), that span the d free directions, and their left inverse."""

    axes: Array
    inverse: Array

    @classmethod
    def first(cls, region: Region, x: Array, steps: Array, ranges: Array) -> Frame:
        p, d = len(x), region.freedom
        if d == p:
            return cls.limited(np.diag(steps), region, x, ranges)
        free = np.linalg.svd(region.tangent(np.eye(p)))[0][:, :d]
        round_in_steps = np.linalg.qr(free / steps[:, None])[0]
        return cls.limited(steps[:, None] * round_in_steps, region, x, ranges)

    @classmethod
    def spanning(cls, moves: Array, guess: Frame, region: Region, x: Array, ranges: Array) -> Frame:
        """A frame in which these moves, shape (n, p), look like probes; `guess` fills the gaps."""
        d = len(guess.inverse)
        u = moves @ guess.inverse.T
        u = u[u.any(1)]
        if not len(u):
            return guess
        shape = np.eye(d)
        for _ in range(SHAPE_ROUNDS):  # Tyler's estimate of the shape, which ignores the lengths
            units = u / np.sqrt((u * np.linalg.solve(shape, u.T).T).sum(1))[:, None]
            shape = (d * units.T @ units + shape) / (len(u) + 1)
            shape = shape / shape.trace() + FINEST * np.eye(d)
        root = np.linalg.cholesky(shape)
        radius = np.quantile(np.linalg.norm(np.linalg.solve(root, u.T), axis=0), 0.75)
        return cls.limited(guess.axes @ root * radius, region, x, ranges)

    @classmethod
    def limited(cls, axes: Array, region: Region, x: Array, ranges: Array) -> Frame:
        """The frame nearest to `axes` that is neither too wide nor too fine."""
        root_d = np.sqrt(axes.shape[1])
        least = np.maximum(LEAST_INTEGER_MOVE * region.spacing(x), FINEST * np.abs(x)) * root_d
        least = np.maximum(least, FINEST**3 * ranges)
        left, sizes, right = np.linalg.svd(axes / ranges[:, None], full_matrices=False)
        sizes = np.clip(sizes, FINEST * sizes[0], WIDEST_SHARE * root_d)
        # Multiplying back by `right` undoes the factorisation's arbitrary signs.
        axes = ranges[:, None] * (left * sizes) @ right
        inverse = (right.T / sizes) @ left.T / ranges
        if (np.abs(inverse) @ least).max() > 1 / root_d:
            values, vectors = np.linalg.eigh((inverse * least) @ (inverse * least).T)
            stretch = np.sqrt(np.maximum(values, 1))
            axes = axes @ (vectors * stretch) @ vectors.T
            inverse = (vectors / stretch) @ vectors.T @ inverse
        if len(axes) == len(inverse):
            # Of all frames with this shape, take the one whose axes lie nearest the parameters'.
            left, _, right = np.linalg.svd(axes / np.linalg.norm(axes, axis=1)[:, None])
            turn = (left @ right).T
            axes, inverse = axes @ turn, turn.T @ inverse
        return cls(region.tangent(axes.T).T, inverse)
