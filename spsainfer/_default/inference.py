"""The intervals: the level observed at recent centres, less their modelled regret."""

from __future__ import annotations

import math

import attrs
import numpy as np

from spsainfer._checks import Array
from spsainfer._default import findings
from spsainfer._default.cycle import refit
from spsainfer._default.level import Level
from spsainfer._default.regret import Draws, draw
from spsainfer._default.stages import central_moments
from spsainfer._default.state import State
from spsainfer.trackers import Inference

# The lower end allows for higher terms this many standard deviations above their estimate.
CAUTION = 1.0
# The optimum is at most the centres' level, so the upper end takes only this share of the
# modelled regret on trust.
TRUSTED = 0.6
# Centres further out than this, in probe radii, are not pooled.
POOLED_REACH = 1.0


@attrs.frozen(eq=False, kw_only=True)
class PooledInference(Inference):
    """Each interval is the level plus a drawn shift. Shifts are in the minimising sign."""

    sign: int
    level: Level
    down: Array  # shifts for the better end of the optimal mean's interval
    up: Array  # and for its worse end
    achieved: Array
    optima: Array  # draws of the optimal point, infinite where they are out of reach
    lower: Array
    upper: Array
    state: object

    def _ends(self, down: Array, up: Array, alpha: float) -> tuple[float, float]:
        low = self.level.quantile(down, alpha / 2, upper=False)
        high = self.level.quantile(up, alpha / 2, upper=True)
        return (low, high) if self.sign > 0 else (-high, -low)

    def interval(self, alpha: float) -> tuple[float, float]:
        low, high = self._ends(self.down, self.up, alpha)
        return min(low, self.mean), max(high, self.mean)

    def achieved_interval(self, alpha: float) -> tuple[float, float]:
        return self._ends(self.achieved, self.achieved, alpha)

    def x_interval(self, alpha: float) -> tuple[Array, Array]:
        ordered, beyond = np.sort(self.optima, axis=0), int(alpha / 2 * len(self.optima))
        return np.maximum(ordered[beyond], self.lower), np.minimum(ordered[-1 - beyond], self.upper)


def infer(state: State) -> Inference:
    stages, region = state.stages, state.region
    u = (stages.points[:, 0] - state.fitted_centre) @ state.fitted_frame.inverse.T
    usable = (stages.keys >= 0) & (stages.centres[:, 1] > 0) & ((u * u).sum(1) <= POOLED_REACH**2)
    if state.change is not None:
        usable &= stages.keys > state.change.stage
    fitted = refit(state)
    if fitted is None or not usable.any():
        return Inference(math.nan, math.inf, diagnostics=(findings.NOTHING,))
    near = stages.only(np.flatnonzero(usable)[::-1])  # newest first
    points = np.concatenate([near.points[:, 0], state.x[None]])
    lean = draw(state, fitted.model.blended(), points)
    wary = draw(state, fitted.model.blended(CAUTION), points)

    counts = near.centres[:, 1]
    pooled = _best_pool(near.centres, lean)
    shares = counts[:pooled] / counts[:pooled].sum()
    noisy = (near.cells[:, 2].sum(1) + central_moments(near.centres)[2] > 0)
    level = Level.of(near.centres[:pooled], float(near.spans[noisy][0]) if noisy.any() else 0.0)
    regret, wary_regret = (d.heights[:, :pooled] @ shares - d.lowest for d in (lean, wary))
    if not region.spacing(state.x).any():
        regret, wary_regret = np.maximum(regret, 0), np.maximum(wary_regret, 0)
    down = np.where(wary.escaped.any(1), -np.inf, -wary_regret)
    typical = float(np.median(regret))
    optima = wary.optima
    return PooledInference(
        state.sign * (level.mean - typical),
        math.hypot(level.error, float(wary_regret.std())),
        level.variance,
        tuple(findings.of(state, fitted, level, wary)),
        averaged=int(level.n),
        sign=state.sign,
        level=level,
        down=down,
        up=-np.minimum(regret, TRUSTED * regret),
        achieved=wary.heights[:, -1] - wary.heights[:, :pooled] @ shares,
        optima=optima,
        lower=region.lower,
        upper=region.upper,
        state=(state, fitted, lean, wary, pooled, regret, wary_regret),
    )


def _best_pool(centres: Array, draws: Draws) -> int:
    """How many of the newest stages to pool, for the least squared error."""
    n, _, squares = central_moments(centres)[:3]
    total = n.cumsum()
    variance = squares.sum() / max((n - 1).sum(), 1)
    regrets = (draws.heights[:, :-1] * n).cumsum(1) / total - draws.lowest[:, None]
    errors = variance / total + regrets.var(0) + ((1 - TRUSTED) * regrets.mean(0)) ** 2
    errors[(n - 1).cumsum() < min(5, (n - 1).sum())] = np.inf
    return int(errors.argmin()) + 1
