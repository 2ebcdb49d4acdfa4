"""Asks whether a kink explains the probes as well as a smooth bend does.

At a kink the regret is linear in the distance, not quadratic, and the model cannot see it. A bend
much tighter than the probes' radius is the same thing to the interval, and is reported too.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.contrasts import as_rows, contrasts, products
from spsainfer._models.frame import Frame
from spsainfer._models.local import Local
from spsainfer._models.quadratic import SHARPEST

# Windows, in probe radii. A kink has pushed the radius down until it barely shows, so the
# older, wider stages hold most of the evidence.
WINDOWS = (1.0, 2.5)
# A wider window is skipped unless it holds this many times the probes of the first.
NOTHING_NEW = 1.01
# Where a kink is tried, in typical probe distances from the centre.
PLACES = np.linspace(-0.5, 0.5, 11)
# A kink must lower the chi-square by LEAST_GAIN. It is then reported if it beats the smooth
# terms by DECISIVE, or if it makes most of the rise and they, with one parameter more, beat it
# by less than ALLOWANCE. The values balance missed kinks against alarms on cosines and wells.
# A short run cannot show a kink clearly and misses all the same, so it is flagged on less
# evidence: the pairs hold for these numbers of observations, and are interpolated between.
RUN_LENGTHS = (1_000, 10_000)
LEAST_GAIN = (7.0, 15.0)
ALLOWANCE = (6.0, 4.0)
DECISIVE = 8.0
MOST_OF_RISE = 0.7
LEAST_DF = 5


def has_kink(local: Local, nfev: int) -> bool:
    length, lengths = math.log(nfev), np.log(RUN_LENGTHS)
    least, allowance = (np.interp(length, lengths, pair) for pair in (LEAST_GAIN, ALLOWANCE))
    return any(
        sharp > least and sharp - smooth > (-allowance if share > MOST_OF_RISE else DECISIVE)
        for window in WINDOWS
        for sharp, smooth, share in _gains(local, window)
    )


def _gains(local: Local, window: float) -> Iterator[tuple[float, float, float]]:
    """What a kink and a smooth bend each add to a quadratic, and the kink's share of the rise.

    The kink is tried as a cone, then across each parameter and across the asymmetry.
    """
    fitted, stages, centre, d = local.fit, local.stages, local.centre, local.fit.model.d
    frame = Frame(local.frame.axes * window, local.frame.inverse / window)
    rows = contrasts(stages, centre, frame, local.crn)
    assert rows is not None
    if window > 1 and rows.probes < NOTHING_NEW * fitted.rows.probes:
        return
    u = (stages.points[np.isin(stages.keys, rows.keys)] - centre) @ frame.inverse.T
    weights = rows.fade / (rows.noise + max(SHARPEST * fitted.size, rows.rounding) ** 2)
    used = weights > 0
    root = np.sqrt(weights[used])

    def whitened(terms: Array) -> Array:
        x: Array = attrs.evolve(rows, x=terms).within_stages(weights)[0][used] * root[:, None]
        return x

    quadratic = whitened(rows.x[..., : -1 - 2 * d])
    df = len(root) - quadratic.shape[1] - len(weights)
    if df < LEAST_DF:
        return
    y = rows.within_stages(weights)[1][used] * root
    i, j, _ = products(d)
    hessian = np.zeros((d, d))
    hessian[i, j] = hessian[j, i] = np.linalg.lstsq(quadratic, y, rcond=1e-9)[0][d:]
    basis = np.linalg.qr(quadratic)[0]

    def unexplained(x: Array) -> Array:
        rest: Array = x - basis @ (basis.T @ x)
        return rest

    def compare(sharp: Array, smooth: Array, rise: Array) -> tuple[float, float, float]:
        rest, whole = unexplained(y), whitened(as_rows(sharp))
        kinks, bends = unexplained(whole), unexplained(whitened(as_rows(smooth)))
        slopes = np.maximum(rest @ kinks, 0) / ((kinks * kinks).sum(0) + 1e-300)
        best = int((slopes * (rest @ kinks)).argmax())
        by_kink = slopes[best] * (rest @ kinks[:, best])
        by_bend = rest @ bends @ np.linalg.lstsq(bends, rest, rcond=1e-9)[0]
        left = max(1, (rest @ rest - max(by_kink, by_bend)) / (rows.fade[used].mean() * df))
        even = np.broadcast_to(np.arange(used.shape[1]) >= used.shape[1] // 2, used.shape)[used]
        rises = whitened(as_rows(rise))[even, 0]
        share = slopes[best] * (whole[even, best] @ rises) / (rises @ rises + 1e-300)
        return float(by_kink / left), float(by_bend / left), float(share)

    radius = np.linalg.norm(u, axis=2, keepdims=True)
    yield compare(radius, radius ** np.array([4, 6]), radius**2 * hessian.trace() / (2 * d))
    directions = np.ones((1, 1))
    if d > 1:  # an even bend in all directions must not pass for a kink in one
        basis = np.hstack([basis, np.linalg.qr(unexplained(whitened(as_rows(radius**4))))[0]])
        directions = np.vstack([frame.axes, fitted.model.asymmetry()[0]])
    places = PLACES * np.sqrt(3 / (d + 2)) / window
    for direction in directions[directions.any(1)]:
        e = direction / math.hypot(*direction)
        t = (u @ e)[..., None]
        yield compare(np.abs(t - places), t ** np.array([3, 4, 6]), t * t * (e @ hessian @ e) / 2)
