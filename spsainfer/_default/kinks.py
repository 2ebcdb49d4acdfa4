"""Asks whether a kink explains the probes better than a smooth bend does."""

from __future__ import annotations

import numpy as np

from spsainfer._checks import Array
from spsainfer._default.contrasts import contrasts, as_rows
from spsainfer._default.fit import Fit
from spsainfer._default.frame import Frame
from spsainfer._default.state import State

PLACES = np.linspace(-0.5, 0.5, 11)


def kink_evidence(state: State, fitted: Fit):
    return [_compare(state, fitted, width) for width in (1.0, 2.5)]


def _compare(state, fitted, width):
    frame, d = state.fitted_frame, fitted.model.d
    frame = Frame(frame.axes * width, frame.inverse / width)
    rows = contrasts(state.stages, state.fitted_centre, frame, state.crn)
    u = (state.stages.points[np.isin(state.stages.keys, rows.keys)] - state.fitted_centre) @ frame.inverse.T
    weights = rows.fade / (rows.noise + (1e-6 * fitted.size) ** 2 + rows.rounding**2)
    used = weights > 0
    root = np.sqrt(weights[used])[:, None]
    def white(x):
        import attrs
        x, y, _ = attrs.evolve(rows, x=x).within_stages(weights)
        return x[used] * root, y[used] * root[:, 0]
    base, y = white(rows.x[..., : -1 - 2 * d])
    q, s, _ = np.linalg.svd(base, full_matrices=False)
    q = q[:, s > 1e-9 * s[0]]
    df = len(y) - q.shape[1]
    if df < 5:
        return 0.0, 0.0, -1
    y = y - q @ (q.T @ y)
    def left(columns):
        x = white(as_rows(columns))[0]
        return x - q @ (q.T @ x)
    bias = fitted.model.asymmetry()[0]
    directions = np.vstack([frame.axes, bias[None]]) if d > 1 else np.ones((1, 1))
    directions = directions[np.abs(directions).sum(1) > 0]
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    radius = np.linalg.norm(u, axis=2)[..., None]
    typical = (3 / (d + 2)) ** 0.5 / width
    options = [(radius, np.concatenate([radius**4, radius**6], 2))]
    for e in directions:
        t = (u @ e)[..., None]
        options.append((np.abs(t - PLACES * typical), np.concatenate([t**3, t**4, t**6], 2)))
    best = (0.0, -np.inf, -1)
    for i, (sharp, smooth) in enumerate(options):
        if i == 1 and d > 1:
            extra = np.linalg.qr(left(radius**4))[0]
            q = np.hstack([q, extra]); y = y - extra @ (extra.T @ y)
        x = left(sharp)
        gain = float((np.maximum(y @ x, 0) ** 2 / ((x * x).sum(0) + 1e-300)).max())
        x = left(smooth)
        rival = float(y @ x @ np.linalg.lstsq(x, y, rcond=1e-9)[0])
        scale = max(1.0, (y @ y - max(gain, rival)) / rows.fade[used].mean() / df)
        gain, lead = gain / scale, (gain - rival) / scale
        if min(gain-25,lead+1.5) > min(best[0]-25,best[1]+1.5):
            best = round(gain,1), round(lead,1), i
    return best
