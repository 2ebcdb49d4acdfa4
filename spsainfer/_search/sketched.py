"""The survey for many parameters: orthogonal probes at each coordinate's scale, and a `Sketch`."""

from __future__ import annotations

import math
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.block import Block
from spsainfer._models.changes import ALARM
from spsainfer._models.contrasts import FADE
from spsainfer._models.frame import FINEST, WIDEST_SHARE
from spsainfer._models.kept import Kept
from spsainfer._models.quadratic import significance
from spsainfer._models.rings import LEAST_MOVE, rings
from spsainfer._models.sketch import Sketch
from spsainfer._models.slopes import Slope
from spsainfer._search import cliffs, gauge, radius, sketch_step, walls
from spsainfer._search.faces import Faces
from spsainfer._search.probes import INNER_RADIUS, PROBE_SHARE, directions, normal_directions
from spsainfer._search.survey import Survey, widest
from spsainfer.projections._region import LEAST_SHARE

# A stage has this many outer pairs more than there are parameters, to show what is no slope.
SPARE = 8
# It has no more distinct pairs than this, and fewer beyond as many parameters, to bound its cost.
MOST_PAIRS = 640
# One pair in this many lies at the inner radius.
INNER_EVERY = 5
# Against a clear slope, probes beside a bound close in to this share of their usual move there.
TIGHTEST = 0.04


@attrs.frozen(eq=False, kw_only=True)
class Sketched(Survey):
    """Each pair goes into the sketch once, and is then forgotten.

    Attributes:
        sketch: Its arrays, and those below, cover the coordinates that are not fixed.
        expected: The gradient at `target`, and the variance of its entries.
        cramp: The share of their size to which probes may shrink beside a bound.
        latest: The last stage's pairs, from which a run can start again.
        trust: The longest step allowed, in radii.
        gauging: The latest stage that probed along the axes, if any did.
        kinked: Whether the rise has looked more like a cone's than a quadratic's, when last clear.
        was_kinked: Whether it ever has.
        biased: Whether the gradient has clearly depended on the radius, since the last long step.
    """

    sketch: Sketch
    expected: tuple[Array, float]
    cramp: Array
    latest: Kept
    trust: float = 1.0
    gauging: int | None = None
    kinked: bool = False
    biased: bool = False
    was_kinked: bool = False

    growth: ClassVar[float] = 0.05

    @classmethod
    def first(cls, common: dict[str, Any], steps: Array, moves: Array, given: bool) -> Self:
        region = common["region"]
        free = region.upper > region.lower
        sizes = steps[free]
        if not given:
            unbounded = np.isinf(region.upper - region.lower)[free]
            sizes = gauge.evened_hints(sizes / region.freedom**0.25, unbounded)
        if len(moves):
            recalled = np.sqrt((moves[:, free] ** 2).mean(0))
            sizes = np.where(recalled > 0, recalled, sizes)
        survey = cls(
            **common,
            sketch=Sketch.empty(sizes),
            expected=(0 * sizes, math.inf),
            cramp=np.full(len(sizes), LEAST_SHARE),
            latest=Kept("probes", lane=common["kept"].lane, held=region.held),
        )
        survey = attrs.evolve(survey, sketch=Sketch.empty(survey._limited(sizes, survey.target)))
        if not survey.blocks:
            return attrs.evolve(survey, size=survey.least_stage)
        size = survey.stage_size(survey.begun * cls.growth)
        return attrs.evolve(survey.digested(), size=size, travelling=False)

    @property
    def free(self) -> Any:
        return self.region.upper > self.region.lower

    @property
    def spread(self) -> Array:
        spread = np.zeros(len(self.target))
        spread[self.free] = self.sketch.sizes
        return spread

    @property
    def _most_pairs(self) -> int:
        return min(MOST_PAIRS, max(MOST_PAIRS**2 // self.region.freedom, MOST_PAIRS // 16))

    @property
    def least_stage(self) -> int:
        pairs = (self.region.freedom + SPARE) * INNER_EVERY / (INNER_EVERY - 1)
        # A short budget still takes some steps, each along part of the directions.
        pairs = min(pairs, self._most_pairs, max(self.budget / 30, 2 * SPARE))
        return math.ceil(pairs * (3 if self.crn else 2 / PROBE_SHARE)) + 2

    @property
    def least_round(self) -> int:
        return self.least_stage * 4 // 5

    def points(self, centre: Array, rng: np.random.Generator) -> Array:
        region, free, sizes = self.region, self.free, self.sketch.sizes
        if region.separable:
            sizes = np.maximum(sizes * self._shares(centre), region.spacing(centre)[free])
        m = min(math.ceil(self.size * PROBE_SHARE / 2), self._most_pairs)
        inner = np.arange(m) % INNER_EVERY == 1
        moves = np.zeros((m, len(centre)))
        drawn = normal_directions if self.kinked else directions
        for ring, share in (~inner, 1.0), (inner, INNER_RADIUS):
            moves[np.ix_(ring, free)] = drawn(ring.sum(), len(sizes), rng) * (share * sizes)
        if self.gauging == self.stage:
            moves[:, free] = gauge.axis_moves(m, sizes, rng)
        if region.projection.polyhedral and not region.separable:
            faces, middle = Faces.at(region, centre, sizes), centre.copy()
            shares = np.minimum(np.minimum(faces.down, faces.up) / math.sqrt(2), 1)
            shares = np.maximum(shares, region.spacing(centre)[free] / sizes)
            shift, fitted = faces.fitted(moves[:, free] / sizes, shares, self.cramp)
            middle[free] += shift * sizes
            moves[:, free] = fitted * sizes
            return region.project_all(np.vstack([centre, middle + moves, middle - moves]))
        moves = region.tangent(moves)
        if region.separable:
            margin = np.minimum(np.abs(moves).max(0), (region.upper - region.lower) / 2)
            middle = np.clip(centre, region.lower + margin, region.upper - margin)
            return region.project_all(np.vstack([centre, middle + moves, middle - moves]))
        both_ways, lengths = np.array([[1.0], [-1.0]]), np.linalg.norm(moves, axis=1)
        rows = zip(moves, lengths, strict=True)
        pairs = [region.place(centre, v / c, c, both_ways)[0] for v, c in rows]
        return np.concatenate([centre[None], *np.transpose(pairs, (1, 0, 2))])

    def screened(self, block: Block) -> Block:
        along_axes = block.number == self.gauging
        more = cliffs.towering(block, self.sign, 0 if along_axes else self.noise)
        return cliffs.screened(block, self.sign, more)

    def digested(self) -> Self:
        """With every complete pair moved from the kept blocks into the sketch."""
        kept, sketch, latest, probes = self.kept, self.sketch, self.latest, self.probes
        noise, free = self.recent_noise(), self.free
        for block in self.kept.blocks:
            if not block.pairs:
                continue
            usable = block.number >= self.since and block.number != self.gauging
            if usable and (found := rings(block, free, self.sign)):
                centres = math.inf if self.crn else float(block.moments[0, 0])
                variance = 0.0 if self.crn else noise**2 / 2
                centre = block.places[0, free]
                sketch = sketch.taking(found, centre, self.expected[0], variance, centres)
                probes += block.moments[0, 1:].sum()
                latest = attrs.evolve(latest, blocks=(block.probes_only(),))
            kept = kept.holding(block.centre_only())
        return attrs.evolve(
            self, kept=kept, sketch=sketch, latest=latest, noise=noise, probes=probes
        )

    def closed(self, x: Array, nfev: int) -> Self:
        block, free = self.kept.blocks[-1], self.free
        survey = self.digested()
        if self.gauging == block.number:
            return survey._gauged(gauge.factors(block, survey.noise)[free], x, nfev)
        if self._has_worsened(2 * radius.BELIEVED) and self._stride() > 0.1:
            return survey._anew(self.sketch.sizes * radius.SHRINK, self.blocks[-2].points[0], nfev)
        if self._has_worsened(3) and survey.sketch.surprise(*self.expected) > ALARM:
            fresh = attrs.evolve(self, sketch=self.sketch.forgetting(math.inf), probes=0.0)
            survey = fresh.moved_at(block.number, nfev).digested()
        size = self.stage_size(nfev * self.growth)
        survey = attrs.evolve(survey, stage=self.stage + 1, begun=nfev, size=size, target=x)
        sketch = survey.sketch.forgetting(block.size / (self.tracking or math.inf))
        sketch = sketch.within(FADE[1] if self.was_kinked else 3)
        near = Faces.at(self.region, x, sketch.sizes).near
        slope, failing = sketch.slope(x[free], near, self.biased), cliffs.is_failing(block)
        factors = self._off_the_cliff(failing)
        if slope is None or cliffs.lost_centre(block):
            x = cliffs.retreat(self.kept, self.region, x) if failing else x
            sizes = self._limited(sketch.sizes * (factors if failing else radius.GROW_FAST), x)
            expected, sketch = (0 * sizes, math.inf), sketch.rescaled(sizes, 0.5)
            learnt: Any = {"travelling": False, "gap": None, "trust": self.trust / 2**failing}
            return attrs.evolve(survey, target=x, sketch=sketch, expected=expected, **learnt)
        if self.gauging is None and self.region.separable and gauge.is_needed(block, survey.noise):
            survey = attrs.evolve(survey, gauging=survey.stage, size=self.least_stage)
        return survey._stepped(sketch, slope, x, factors)

    def _gauged(self, factors: Array, x: Array, nfev: int) -> Self:
        """If any scale was far off, the sketch begins anew, after another such stage."""
        sizes = self._limited(self.sketch.sizes * factors, x)
        if (sizes > self.sketch.sizes / 2).all():
            return attrs.evolve(self, stage=self.stage + 1, begun=nfev, target=x)
        return attrs.evolve(self._anew(sizes, x, nfev), gauging=self.stage + 1, trust=1.0)

    def _anew(self, sizes: Array, x: Array, nfev: int) -> Self:
        """With nothing learnt but the scale, as after a long step that did harm."""
        return attrs.evolve(
            self,
            stage=self.stage + 1,
            begun=nfev,
            target=x,
            sketch=Sketch.empty(self._limited(sizes, x)),
            expected=(0 * sizes, math.inf),
            trust=max(self.trust / 2, 0.25),
            probes=0.0,
            gap=None,
        )

    def _stepped(self, sketch: Sketch, slope: Slope, x: Array, factors: Array) -> Self:
        region = self.region
        trust = max(self.trust / 8, FINEST) if self._has_worsened(3) else min(2 * self.trust, 1.0)
        move = sketch_step.choose(sketch, slope, region, x, self.start, trust)
        noise = 0 if self.crn else self.noise
        factor = radius.sketch_factor(sketch, slope, noise, move.limited, self.kinked)
        if (
            move.regret < radius.NEGLIGIBLE * self.noise / math.sqrt(self.begun)
            and not move.limited
        ):
            factor = min(factor, 1)
        recovery = radius.RECOVERY / (1 + 4 * self.biased)  # such a radius stays too wide
        pace = 1.0 if move.limited or self.is_numb else min(self.pace + recovery, 1.0)
        if factor > 1:
            factor = radius.GROPE if self.is_numb else factor**pace
        most = self._widest_cramp(sketch)
        # Once probes beside a bound can use so little of their size, more would only run away.
        if most < TIGHTEST and self._shares(move.x).min() < LEAST_SHARE and not move.limited:
            factor = min(factor, 1)
        sizes = self._limited(sketch.sizes * factors * factor * radius.evening(sketch), move.x)
        # Probes beside a bound lie off x. They close in while the slope against it is clear.
        reduced, held, _ = Faces.at(region, move.x, sketch.sizes).binding(slope)
        closer = np.clip(8 * np.sqrt(slope.variances) / (np.abs(reduced) + 1e-300), 0.7, 2)
        cramp = np.where(
            held, np.clip(self.cramp * closer, max(TIGHTEST * most, LEAST_MOVE), most), most
        )
        ratio, curvature = sizes / sketch.sizes, sketch.curvature
        # What the next gradient may differ by without any change in the system.
        doubt = slope.variance + slope.bias + (curvature.typical * (move.length + 0.1)) ** 2
        doubt = math.inf if factors.min() < 1 or move.limited else doubt
        levelled = sketch.levelled(radius.BELIEVED * (1 if self.kinked else -1))
        bias = max(math.sqrt(max(slope.bias_evidence, 0)), sketch.lopsidedness * ALARM / 3)
        sloping = significance(float(reduced**2 @ (1 / slope.variances)), len(sizes))
        rise = abs(curvature.diagonal.mean()) > ALARM * math.sqrt(curvature.mean_variance)
        return attrs.evolve(
            self,
            target=move.x,
            sketch=attrs.evolve(sketch, constants=slope.constants).rescaled(sizes, move.length),
            expected=(move.gradient * ratio, doubt),
            cramp=cramp,
            pace=pace * (factor >= 1),
            trust=trust if move.limited else min(trust, 4 * move.length + 0.02),
            travelling=move.limited and move.length > 0.9,
            felt=self.felt or move.limited or bool(rise) or sloping > 2 * ALARM,
            gap=move.regret,
            kinked=levelled > 0.4 * sketch.rise,
            was_kinked=self.was_kinked or self.kinked,
            biased=(self.biased or bias > ALARM) and move.length < 0.5,
        )

    def _widest_cramp(self, sketch: Sketch) -> float:
        """A share c leaves its own slope the variance s^2 / c^2, and adds 2 c^2 R to all slopes'.

        R is what is unknown of its row of H, and s^2 the variance at full size. This is the best c.
        """
        sampling = max(sketch.scatter[0] / (sketch.scatter[1] + 1e-9), self.noise**2 / 2)
        shares, curvature = self._shares(self.target), sketch.curvature
        coupling = curvature.coupling(shares) + float(curvature.unlearnt(shares).mean())
        best = (sampling / (2 * max(self.probes, 1) * coupling + 1e-300)) ** 0.25
        return min(max(best, LEAST_MOVE), LEAST_SHARE)

    def _shares(self, centre: Array) -> Array:
        """How much of its size each coordinate moves. A direction's entries are below root 2."""
        region = self.region
        one_sided = walls.first_timers(region, centre) > 0
        room = walls.distance(region, centre) * np.where(one_sided, walls.GREATEST_SHARE, 1)
        shares: Array = np.clip(room[self.free] / math.sqrt(2) / self.sketch.sizes, self.cramp, 1)
        return shares

    def _limited(self, sizes: Array, x: Array) -> Array:
        region, free = self.region, self.free
        most = np.maximum(self.ranges, self.spread / WIDEST_SHARE)
        most = WIDEST_SHARE * widest(region, x, most)[free]
        finest = FINEST * np.maximum(np.abs(x), FINEST**2 * self.ranges)[free]
        least = np.maximum(finest, region.spacing(x)[free])
        limited: Array = np.maximum(np.minimum(sizes, most), least)
        if region.projection.polyhedral:
            return limited
        return np.full(len(sizes), min(np.median(limited), region.radius / math.sqrt(len(sizes))))

    def _off_the_cliff(self, failing: bool) -> Array:
        """Factors that narrow the coordinates whose probes failed on one side, or else all."""
        u = cliffs.safe_moves(self.kept.blocks[-1])[:, self.free] / self.sketch.sizes
        blamed = np.abs(u.sum(0)) > radius.BELIEVED * np.sqrt((u * u).sum(0))
        return np.where(blamed | (failing and not blamed.any()), radius.SHRINK**2, 1.0)

    def _stride(self) -> float:
        """The last step's length, in radii."""
        step = self.blocks[-1].points[0] - self.blocks[-2].points[0]
        return math.sqrt(float(((step[self.free] / self.sketch.sizes) ** 2).mean()))

    def _has_worsened(self, errors: float) -> bool:
        """Whether the level at the latest centre is that many errors above the one before."""
        if len(blocks := self.blocks) < 2:
            return False
        n, mean = np.array([block.moments[:2, 0] for block in blocks[-2:]]).T
        rise = self.sign * (mean[1] - mean[0])
        return bool(n.all() and rise > errors * self.recent_noise() * math.sqrt((1 / n).sum()))
