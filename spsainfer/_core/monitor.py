"""Watches a run with a plain tracker for signs that its interval cannot be trusted."""

from __future__ import annotations

import math

import attrs
import numpy as np

from spsainfer._checks import Array
from spsainfer._core.parts import Parts
from spsainfer._diagnostics import Diagnostic
from spsainfer._records import Context
from spsainfer.estimators import TwoPoint
from spsainfer.trackers import AverageTracker, Inference

# Iterations are summed in blocks that grow by this factor; the kept ones span 7/8 of the run.
GROWTH = 2**0.25
BLOCKS = 12
# Standard errors at which a change in level is believed. The bias of two-point probes has a
# known sign and is expected, so less evidence will do for it.
CHANGE_Z = 3.0
BIAS_Z = 2.0
# A bias of this many standard errors takes a 95% interval down to 92%.
HARMFUL = 0.5
# One of this many halves it, so even failing to rule that out is serious.
RUINOUS = 2.0
# Displaced probes matter once they are this share of the recent ones.
DISPLACED_SHARE = 0.1
# A variance this many times the recent one doubles the interval's width.
INFLATED = 4.0


@attrs.define(on_setattr=attrs.setters.NO_OP)
class Block:
    x: Array  # where the block began
    n: int = 0
    values: float = 0.0
    jumps: float = 0.0  # squared differences of successive values, which a trend barely moves
    probes: float = 0.0  # c^2
    steps: float = 0.0  # squared lengths
    heat: float = 0.0  # a |g|^2
    displaced: int = 0


def _total(blocks: list[Block]) -> Block:
    columns = zip(*(attrs.astuple(block)[1:] for block in blocks), strict=True)
    return Block(blocks[0].x, *map(sum, columns))


@attrs.define(on_setattr=attrs.setters.NO_OP)
class Monitor:
    blocks: list[Block]
    n: int = 0
    boundary: int = 2
    last: float = math.nan
    heat: float = 0.0  # of the whole run

    @classmethod
    def at(cls, x0: Array) -> Monitor:
        return cls([Block(x0.copy()) for _ in range(BLOCKS)])

    def add(
        self, x: Array, value: float, c: float, gain: float, heat: float, displaced: bool
    ) -> None:
        block = self.blocks[-1]
        block.n += 1
        block.values += value
        if self.n:
            block.jumps += (value - self.last) * (value - self.last)
        block.probes += c * c
        block.steps += gain * heat
        block.heat += heat
        self.heat += heat
        block.displaced += displaced
        self.last = value
        self.n += 1
        if self.n >= self.boundary:
            self.blocks = [*self.blocks[1:], Block(x)]
            self.boundary = math.ceil(self.n * GROWTH)

    def findings(self, parts: Parts, context: Context, inference: Inference) -> list[Diagnostic]:
        x, sign = context.x, -1 if context.maximize else 1
        split = BLOCKS - 5  # the later part is about the second half of the run
        early, late = _total(self.blocks[:split]), _total(self.blocks[split:])
        if min(early.n, late.n) < 5:
            return []
        found = _level_findings(parts, early, late, self.n, inference, sign)
        # At rest, what noise adds to |x - x*|^2 the gradient takes away again. That puts the
        # mean at x above the optimum by a |g|^2 / 4, whatever the curvature; p times as much
        # when g estimates the gradient over p.
        heat = (
            self.heat / self.n if isinstance(parts.tracker, AverageTracker) else late.heat / late.n
        )
        sphere = getattr(parts.estimator, "directions", None) == "sphere"
        regret = heat / 4 * (context.region.freedom if sphere else 1)
        if regret > HARMFUL * inference.standard_error > 0:
            message = (
                "Noise keeps x from settling, which biases the estimate by about "
                f"{regret / inference.standard_error:.1f} standard errors. Take smaller steps or "
                "larger perturbations, or use the default method."
            )
            found.append(Diagnostic("noisy_steps", message))
        # Steps that are only noise add up to about the root of their summed squares.
        if np.sum((x - late.x) ** 2) > (1 + 8 / math.sqrt(len(x))) * late.steps:
            message = (
                "x still moves steadily one way, so the interval describes the way there, not "
                "the optimum. Run longer or take larger steps."
            )
            found.append(Diagnostic("travelling", message))
        if late.displaced > DISPLACED_SHARE * late.n:
            message = (
                f"{late.displaced / late.n:.0%} of the recent probes were moved by a bound or by "
                "rounding, which biases their values. Use smaller perturbations, or the default "
                "method if the optimum is on a bound."
            )
            found.append(Diagnostic("displaced_probes", message))
        ratio = inference.variance / (late.jumps / (2 * late.n)) if late.jumps else 0.0
        if ratio > INFLATED:
            message = (
                f"The approach to the optimum has made the interval {math.sqrt(ratio):.1f} times "
                "too wide, which can hide a bias. The tracker's weights can discount the start."
            )
            found.append(Diagnostic("inflated_variance", message, serious=False))
        return found


def _level_findings(
    parts: Parts, early: Block, late: Block, n: int, inference: Inference, sign: int
) -> list[Diagnostic]:
    variance, error = late.jumps / (2 * late.n), inference.standard_error
    level = late.values / late.n
    fall = sign * (early.values / early.n - level)
    noise = math.sqrt(early.jumps / (2 * early.n**2) + variance / late.n)
    shrinkage = early.probes / early.n - late.probes / late.n
    found = []
    if isinstance(parts.estimator, TwoPoint) and shrinkage > 0 and 0 < error < math.inf:
        # The bias is in proportion to c^2, so the fall so far tells how much is left.
        per_fall = parts.perturbation(n) ** 2 / shrinkage / error
        remedy = "Use smaller perturbations, FourPoint, or the default method."
        if fall > BIAS_Z * noise and fall * per_fall > HARMFUL:
            message = (
                "The level still improves as the probes close in: the estimate looks biased by "
                f"about {fall * per_fall:.1f} standard errors. {remedy}"
            )
            return [Diagnostic("probe_bias", message)]
        if (most := (max(fall, 0) + BIAS_Z * noise) * per_fall) > HARMFUL:
            message = (
                "Two-point probes are biased by about c^2 tr(H) / 2p. This run cannot rule out "
                f"a bias of {most:.1f} standard errors. {remedy}"
            )
            found.append(Diagnostic("probe_bias", message, serious=most > RUINOUS))
    changed = abs(fall) > max(CHANGE_Z * noise, error)
    if isinstance(parts.tracker, AverageTracker):
        spread = math.sqrt(variance * (1 / late.n - 1 / n))
        changed |= abs(inference.mean - level) > max(CHANGE_Z * spread, error)
    if changed:
        message = (
            "The level of the observations changed during the run, so the estimate may be out of "
            "date. Either x has not settled, or the system itself is drifting."
        )
        found.append(Diagnostic("drift", message))
    return found
