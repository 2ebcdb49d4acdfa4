"""The model for many parameters, which takes in each stage once instead of fitting all again."""

from __future__ import annotations

import math

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.curvature import Curvature
from spsainfer._models.quadratic import significance
from spsainfer._models.rings import Ring
from spsainfer._models.slopes import Estimates, Slope, slope_at

# Sums that describe the probes at their present size keep this share of their weight each stage.
MEMORY = 0.85


@attrs.frozen(eq=False)
class Axes:
    """The Hessian's principal axes: all, or those in which the gradient and the path lie.

    Attributes:
        vectors: As rows, shape (k, d).
        doubts: The standard deviation of what each curvature may really be.
    """

    vectors: Array
    curvatures: Array
    doubts: Array


@attrs.frozen(eq=False)
class Sketch:
    """All is in units of `sizes`, the probes' root mean square move along each coordinate.

    Attributes:
        scatter: The odd rows' squared residuals for one observation a side, and their freedom.
        levelling: The weighted sum of four times the inner rise less the outer, which is zero
            for a quadratic, and its weight.
        signal: The mean square of the latest odd rows.
        shrunk: Whether the estimates hold a prior already.
        skews: For each coordinate, how far the odd rows go with the sign of its move rather than
            with the move itself, and that sum's variance; shape (2, d).
    """

    sizes: Array
    curvature: Curvature
    estimates: Estimates
    constants: Array = attrs.Factory(lambda: np.ones(3))
    scatter: tuple[float, float] = (0.0, 0.0)
    levelling: tuple[float, float] = (0.0, 0.0)
    signal: float = 0.0
    shrunk: bool = False
    skews: Array = attrs.Factory(lambda: np.zeros((2, 1)))

    @classmethod
    def empty(cls, sizes: Array) -> Sketch:
        return cls(sizes, Curvature.unknown(len(sizes)), Estimates.none(len(sizes)))

    def rescaled(self, sizes: Array, moved: float) -> Sketch:
        factors = sizes / self.sizes
        factor = math.sqrt(float(factors @ factors) / len(factors))
        kept = MEMORY * min(factor, 1 / factor) ** 4 / (1 + 4 * moved)
        # It grows like a quartic term. But at a kink it shrinks far more slowly than one.
        growth, (total, weight) = max(factor, factor**4), self.levelling
        fading = min(factor, 1) ** 12 / (1 + moved)
        return attrs.evolve(
            self,
            sizes=sizes,
            curvature=self.curvature.rescaled(factors, moved),
            skews=self.skews * np.array([[fading**0.5], [fading]]),
            scatter=(kept * self.scatter[0], kept * self.scatter[1]),
            levelling=(total * fading / growth, weight * fading / growth**2),
        )

    def taking(
        self, rings: list[Ring], centre: Array, guess: Array, noise: float, centres: float
    ) -> Sketch:
        """After one stage, whose centre has that many observations; infinitely many under CRN.

        `guess` is the gradient expected there, and `noise` an odd row's variance at the centre.
        """
        d, sizes, outer = len(self.sizes), self.sizes, rings[0]
        partial = len(outer.odd) < 0.9 * d
        guess = 0 * guess if partial else guess
        found = [ring.regressed(sizes, guess) for ring in rings]
        squares, df = self.scatter
        if found[0][2]:
            squares += float(found[0][1] @ found[0][1]) * outer.repeats
            df += found[0][2]
        signal = float(outer.odd @ outer.odd) / len(outer.odd)
        row = max((squares + 2 * noise) / (df + 2), 1e-12 * signal, 1e-300)

        shrunk = partial and signal > 2 * row / outer.repeats
        if shrunk and not self.shrunk:  # a slope against a bound is a signal too, but no news
            known = np.median(((self.estimates.errors * sizes) ** -2.0).sum(0))
            shrunk = known * signal * (1 - len(outer.odd) / d) < d
        if shrunk:
            estimates = self._posterior(rings, [each[0] for each in found], signal, row)
        else:
            estimates = self.estimates
            for inner, (ring, (gradient, _, _)) in enumerate(zip(rings, found, strict=True)):
                variance = (min(row, (row + 3 * noise) / 4) if inner else row) / ring.repeats
                estimates = self._adding(estimates, ring, gradient, guess, variance, bool(inner))

        skews = self.skews + outer.skews(sizes, guess, row / outer.repeats)
        curvature, levelling = self.curvature, self.levelling
        if centres:
            shift = (outer.middle - centre) / sizes
            bend = float(curvature.rises(shift))
            evens = [r.even - shift @ found[0][0] + bend for r in rings]
            level, noises = 2 * noise / centres + bend**2, row / outer.repeats
            level += float(shift**2 @ (estimates.errors[0 if shrunk else -len(rings)] * sizes) ** 2)
            curvature = curvature.updated(outer.moves / sizes, evens[0], noises, df + 2, level)
            if len(rings) > 1:
                lengths = [float(((r.moves / sizes) ** 2).sum()) / len(r.odd) for r in rings]
                ratio, spread = lengths[0] / lengths[1], max(float(evens[0].var()), noises)
                scatter = max(spread / ratio**2, noises)
                variance = ratio**2 * scatter / len(evens[1]) + spread / len(evens[0])
                variance += (ratio - 1) ** 2 * level
                excess = ratio * float(evens[1].mean()) - float(evens[0].mean())
                levelling = levelling[0] + excess / variance, levelling[1] + 1 / variance
        measured = (squares, df), levelling, signal, shrunk or self.shrunk, skews
        return Sketch(sizes, curvature, estimates, self.constants, *measured)

    def _adding(
        self, estimates: Estimates, ring: Ring, found: Array, guess: Array, row: float, inner: bool
    ) -> Estimates:
        sizes, d = self.sizes, len(self.sizes)
        u, n = ring.moves / sizes, len(ring.odd)
        information = ring.information(sizes)
        if n < d:  # scaled up to have no bias, at the cost of the slopes that it did not see
            found = guess + (found - guess) * d / n
            row += (1 - n / d) * max(((ring.odd - u @ guess) ** 2).mean() - row, 0)
        errors, size = np.sqrt(row / information) / sizes, sizes * np.sqrt(information / n)
        return estimates.adding(ring.middle, found / sizes, errors, size, inner)

    def _posterior(
        self, rings: list[Ring], found: list[Array], signal: float, row: float
    ) -> Estimates:
        """From a stage that saw only part of the directions, and those well above its noise.

        That says more by itself than the earlier stages do, which the steps have used up.
        """
        sizes, d = self.sizes, len(self.sizes)
        signal -= row / rings[0].repeats
        powers = [signal * float(((ring.moves / sizes) ** 2).mean()) for ring in rings]
        shares = [p / (p + row / ring.repeats) for p, ring in zip(powers, rings, strict=True)]
        seen = min(np.dot(shares, [len(ring.odd) for ring in rings]) / d, 0.9)
        errors = math.sqrt(signal * (1 - seen) / d) / sizes
        gradient = np.dot(shares, found) / sizes
        return Estimates.none(d).adding(rings[0].middle, gradient, errors, sizes, inner=False)

    @property
    def rise(self) -> float:
        """From the centre to the outer probes."""
        return abs(float(self.curvature.diagonal.sum())) / 2

    @property
    def lopsidedness(self) -> float:
        """The standard errors by which the mean is steeper on one side of some coordinates."""
        sums, variances = self.skews
        return significance(float((sums**2 / (variances + 1e-300)).sum()), len(self.sizes))

    def levelled(self, errors: float) -> float:
        """By how much the rise levels off, give or take this many standard errors."""
        total, weight = self.levelling
        return (
            total / weight + errors / math.sqrt(weight) if weight else errors and errors * math.inf
        )

    def forgetting(self, memories: float) -> Sketch:
        """With the gradients so far made vaguer by the passing of this many memories."""
        if memories == math.inf:
            return attrs.evolve(self, estimates=Estimates.none(len(self.sizes)))
        if not memories:
            return self
        errors = self.estimates.errors * math.exp(min(memories, 1))
        errors = np.minimum(errors, 1e3 * errors[-1:])
        return attrs.evolve(self, estimates=attrs.evolve(self.estimates, errors=errors))

    def within(self, radii: float) -> Sketch:
        """Without the gradients from probes that were more than this many times as wide."""
        return attrs.evolve(self, estimates=self.estimates.within(radii * self.sizes))

    def surprise(self, gradient: Array, variance: float) -> float:
        """The standard errors by which the newest gradient differs from the one expected."""
        estimates, outer = self.estimates, np.flatnonzero(self.estimates.inner == 0)
        if len(outer) < 4:
            return 0.0
        slopes, errors = (z[outer[-1]] * self.sizes for z in (estimates.slopes, estimates.errors))
        chi_square = ((slopes - gradient) ** 2 / (2 * errors**2 + variance)).sum()
        return significance(float(chi_square), len(slopes))

    def slope(self, x: Array, faces: Array, cautious: bool) -> Slope | None:
        """None if nothing was measured, or nothing differed."""
        if not self.estimates.slopes.any() and not self.curvature.matrix.any():
            return None
        if not len(self.estimates.stages) or self.curvature.mean_variance == math.inf:
            return None
        fit = self.sizes, self.estimates, self.curvature, self.constants, faces
        return slope_at(x, *fit, caution=3.0 * cautious)

    def axes(self, slope: Slope, free: Array, rows: Array, home: Array) -> Axes:
        """Among the coordinates that are `free`, a mask of ones and zeros, and along the `rows`."""
        from scipy.linalg import null_space, orth

        curvature, d = self.curvature, len(self.sizes)
        if curvature.matrix.ndim > 1:
            basis = np.eye(d)[free > 0]
            basis = null_space(rows @ basis.T).T @ basis if len(rows) and len(basis) else basis
        else:
            spanning = free * np.vstack([slope.gradient, home, slope.path, slope.change])
            spanning = np.vstack([spanning, curvature.times(spanning[0])])
            if len(rows):
                across = orth((rows * free).T)
                spanning = free * spanning - free * spanning @ across @ across.T
            spanning /= np.maximum(np.linalg.norm(spanning, axis=1), 1e-300)[:, None]
            values, vectors = np.linalg.eigh(spanning @ spanning.T)
            basis = (vectors[:, values > 1e-8] / np.sqrt(values[values > 1e-8])).T @ spanning
        curvatures, vectors = np.linalg.eigh(slope.corrected(curvature, basis) @ basis.T)
        vectors = vectors.T @ basis
        unknown = np.clip(1 - ((vectors @ slope.known.T) ** 2).sum(1), 1 / d, 1)
        return Axes(vectors, curvatures, np.sqrt(curvature.row_variance * unknown))
