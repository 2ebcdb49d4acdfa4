"""One block's pairs as two rings of rows, and the gradient that each ring gives by itself."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.block import Block

# Orthogonal frames need two rounds of conjugate gradients; the rest are for clipped ones.
ROUNDS = 6
# No probes move a coordinate by less than this share of its size.
LEAST_MOVE = 1e-3


@attrs.frozen(eq=False)
class Ring:
    """n pairs at middle +- moves, shape (n, d). Lower values are better.

    Attributes:
        odd, even: (plus - minus) / 2, and (plus + minus) / 2 less the centre.
        repeats: The typical number of observations at each point.
    """

    middle: Array
    moves: Array
    odd: Array
    even: Array
    repeats: float

    def information(self, sizes: Array) -> Array:
        """About each coordinate's slope. The floor keeps rounding errors from passing as moves."""
        least = len(self.moves) * LEAST_MOVE**2
        return np.maximum(((self.moves / sizes) ** 2).sum(0), least)  # type: ignore[no-any-return]

    def regressed(self, sizes: Array, guess: Array) -> tuple[Array, Array, float]:
        """The least-squares gradient nearest to `guess`, in units of `sizes`.

        Also the residuals, and their degrees of freedom.
        """
        u = self.moves / sizes
        scales = 1 / self.information(sizes)
        gradient, residuals = guess, self.odd - u @ guess
        direction, before = 0 * guess, np.inf
        for _ in range(ROUNDS):
            descent = residuals @ u
            now = float(descent @ (scales * descent))
            if now <= 1e-12 * float(self.odd @ self.odd):
                break
            direction = scales * descent + now / before * direction
            along, before = u @ direction, now
            length = now / float(along @ along)
            gradient, residuals = gradient + length * direction, residuals - length * along
        return gradient, residuals, max(len(u) - len(guess), 0)

    def skews(self, sizes: Array, guess: Array, noise: float) -> Array:
        """This ring's part of `Sketch.skews`, weighted by its precision."""
        u = self.moves / sizes
        signs = np.sign(u) - u * np.abs(u).sum(0) / np.maximum((u * u).sum(0), 1e-300)
        residuals = self.odd - u @ guess
        variance = max(float(residuals @ residuals) / len(u), noise)
        sums: Array = np.array([residuals @ signs, (signs * signs).sum(0)]) / variance
        return sums


def rings(block: Block, free: Any, sign: int) -> list[Ring]:
    """The complete pairs, in the `free` coordinates: the outer ones, then any much shorter ones."""
    q, (counts, means) = block.pairs, block.moments[:2]
    first, second = slice(1, 1 + q), slice(1 + q, 1 + 2 * q)
    if block.contrasts is None:
        repeats = np.minimum(counts[first], counts[second])
        plus, minus = means[first] - means[0], means[second] - means[0]
        odd, even = (means[first] - means[second]) / 2, (plus + minus) / 2
    else:
        repeats, (odd, even) = block.contrasts[0, :q], block.contrasts[1].reshape(2, q)
    seen = np.flatnonzero(repeats)
    places = block.places[:, free]
    plus, minus = places[1 + seen], places[1 + q + seen]
    moves = (plus - minus) / 2
    lengths = (moves * moves) @ (1 / np.maximum((moves * moves).sum(0), 1e-300))
    outer = lengths > lengths.max(initial=0) / 2
    return [
        Ring(
            (plus[ring] + minus[ring]).mean(0) / 2,
            moves[ring],
            sign * odd[seen[ring]],
            sign * even[seen[ring]],
            float(1 / (1 / repeats[seen[ring]]).mean()),
        )
        for ring in (outer, ~outer & (lengths > 0))
        if ring.any()
    ]
