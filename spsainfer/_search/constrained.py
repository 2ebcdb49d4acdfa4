"""The step among integers and under limits, and the way back to where the limits are met."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array
from spsainfer._models.contrasts import terms
from spsainfer._models.edge import Edge
from spsainfer._models.local import Local
from spsainfer._models.programs import SLACK, Program, Surfaces, neighbours
from spsainfer._models.solver import Solver
from spsainfer._records import Limit
from spsainfer.projections import Region

# x keeps this many standard errors inside each limit.
MARGIN = 2.0


@attrs.frozen(eq=False)
class Aim:
    """A survey's limits, with what is known of them near its centre."""

    limits: tuple[Limit, ...] = ()
    edges: tuple[Edge, ...] = ()
    multipliers: tuple[float, ...] = ()

    def margins(self, u: Array) -> Array:
        found = []
        for limit, edge in zip(self.limits, self.edges, strict=False):
            ends = [other.bound for other in self.limits if other.output == limit.output]
            # Each end of a narrow range must leave room for the other.
            found.append(min(MARGIN * float(edge.error(u)), 0.45 * float(np.ptp(ends)) or np.inf))
        return np.array(found)

    def surfaces(self, margins: Array) -> list[Surfaces]:
        """No margin drives x back by more than is due at the centre, or by over half a radius."""
        found, home = [], np.zeros(self.edges[0].model.d if self.edges else 0)
        for edge, margin, due in zip(self.edges, margins, self.margins(home), strict=True):
            model, room = edge.model, max(-float(edge.excess(home)), 0)
            clear = math.sqrt(max(edge.slope**2 - model.cov.diagonal()[: model.d].sum(), 0))
            margin = min(margin, max(room, 1.5 * due), room + clear / 2)
            offset = edge.level - edge.anchor @ model.beta + margin
            found.append(Surfaces.of(model.d, model.beta[None], offset))
        return found

    def safe_part(self, u: Array) -> Array:
        """As much of the step u as leaves each limit within its margin, or no worse than it is."""

        def bounds(u: Array) -> Array:
            return np.array([edge.excess(u) for edge in self.edges]) + self.margins(u)

        allowed = np.maximum(bounds(0 * u), 0) + self.margins(0 * u) / 4
        allowed += [SLACK * edge.slope * math.hypot(*u) for edge in self.edges]
        shares = (share for share in 0.8 ** np.arange(20) if (bounds(share * u) <= allowed).all())
        return next(shares, 0.0) * u

    def allows(self, u: Array) -> bool:
        return not any(self.multipliers) and all(edge.excess(u) < 0 for edge in self.edges)


def restoring_weights(aim: Aim, solver: Solver, before: Sequence[float]) -> tuple[float, ...]:
    """Empty if the limits can be met within a radius. Else the search minimises this sum of them.

    It keeps half of the weights from `before`, so that limits in conflict come to a compromise.
    """
    d = solver.axes.shape[1]
    surfaces, home = aim.surfaces(np.zeros(len(aim.edges))), np.zeros(d)
    scales = np.array([edge.scale for edge in aim.edges])
    now = np.array([max(edge.excess(home) - edge.error(home), 0) for edge in aim.edges]) / scales
    if not now.any():
        return ()
    flat = Surfaces.of(d, 0 * terms(home)[None])
    nearest = attrs.evolve(flat, hessians=np.eye(d)[None])
    found = Program(solver, nearest, surfaces, (), home, 1.0).relaxed()
    then = np.array([max(each.at(found.u)[0], 0) for each in surfaces]) / scales
    if not found.breaches[0] and then.sum() < now.sum() / 2:
        return ()
    shares = now / now.sum()
    if any(before):
        shares = (shares + before * scales / (before @ scales)) / 2
    return tuple((shares / scales * scales[shares.argmax()]).tolist())


@attrs.frozen(eq=False)
class Choice:
    """`relaxed` is u before rounding.

    Attributes:
        multipliers: The weight in the search of each limit that is near enough to matter.
        prices: What the objective gains for each unit by which each active limit is relaxed,
            while integers that change it in large steps stay as they are.
        normals: Of the active limits.
    """

    x: Array
    relaxed: Array
    multipliers: tuple[float, ...]
    prices: tuple[float, ...]
    normals: Array


def choose(
    local: Local, region: Region, solver: Solver, slopes: Array, hessian: Array, aim: Aim
) -> Choice:
    """`slopes` and `hessian` stand for the model's own, on the way to its best point."""
    model, home = local.fit.shrunk, np.zeros(len(slopes))
    lagrangian = Surfaces(np.zeros(1), model.beta[None], slopes[None], hessian[None])

    def program(u: Array) -> Program:
        return Program(solver, lagrangian, aim.surfaces(aim.margins(u)), aim.multipliers, home, 1.0)

    relaxed = program(home).relaxed().u[0]
    if aim.edges:  # the margins depend on the place
        relaxed = program(relaxed).relaxed().u[0]
    x = region.projection.project(solver.point(aim.safe_part(relaxed) if aim.edges else relaxed))
    coarse = np.zeros((0, len(home)))
    if (spacing := region.spacing(x)).any():
        x = _best_neighbour(local, region, solver, lagrangian, aim, x)
        for edge in aim.edges:
            steps = np.abs(edge.model.beta[: model.d] @ local.frame.inverse) * spacing
            rows = local.frame.axes[steps > MARGIN * edge.error(local.coordinates(x))]
            coarse = np.vstack([coarse, rows, -rows])
    return Choice(x, relaxed, *_multipliers(local, solver, aim, relaxed, coarse))


def _best_neighbour(
    local: Local, region: Region, solver: Solver, lagrangian: Surfaces, aim: Aim, x: Array
) -> Array:
    """Of x rounded, its neighbours and the centre, each with its best other settings."""
    spacing, model = region.spacing(x), local.fit.shrunk
    whole = np.flatnonzero(spacing)
    around = neighbours(whole, spacing)
    rounded, centre = region.project_all(np.array([x, local.centre]))
    tried = np.unique(np.vstack([centre, region._on_grid(rounded + around)]), axis=0)
    edges = zip(*(aim.surfaces(aim.margins(u)) for u in local.coordinates(tried)), strict=True)
    every = Surfaces.joined([lagrangian] * len(tried)), list(map(Surfaces.joined, edges))
    found = Program(solver, *every, aim.multipliers, np.zeros(model.d), 1.0).holding(
        whole, tried[:, whole]
    )
    apart = terms(local.coordinates(np.where(spacing > 0, tried, local.centre)))
    doubts = np.sqrt(
        np.abs((apart @ model.cov * apart).sum(1))
    ) / 2 + 1e-9 * local.fit.size * apart.any(1)
    best = np.lexsort((found.values + doubts, found.breaches))[0]
    point: Array = region.project_all(
        np.where(spacing > 0, tried[best], solver.point(found.u[best]))[None]
    )[0]
    return point


def _multipliers(
    local: Local, solver: Solver, aim: Aim, u: Array, coarse: Array
) -> tuple[tuple[float, ...], tuple[float, ...], Array]:
    """Those that come nearest to cancelling the objective's gradient at u."""
    if not aim.edges:
        return (), (), coarse[:0]
    from scipy.optimize import nnls

    surfaces, model = aim.surfaces(aim.margins(u)), local.fit.shrunk
    # Far from the centre, the curvature is too uncertain to carry the gradients there.
    place = u / (1 + 4 * u @ u)
    normals = np.array([each.gradients(place)[0] for each in surfaces])
    gradient = Surfaces.of(model.d, model.beta[None]).gradients(place)[0]
    gradient = gradient - np.array(aim.multipliers or [0.0] * len(normals)) @ normals
    slopes = np.linalg.norm(normals, axis=1) + 1e-150
    doubts = np.sqrt([edge.model.cov.diagonal()[: model.d].sum() for edge in aim.edges])
    room = -np.array([each.at(u)[0] for each in surfaces])
    normals, unit = normals / slopes[:, None], np.abs(gradient).max() + 1e-150

    def solved(chosen: Any, others: Array) -> Array:
        found, columns = np.zeros(len(normals)), np.vstack([normals[chosen], others]).T
        if chosen.any():
            # Where something else holds x as well, a small cost leaves the limit without a price.
            costs = SLACK * np.eye(chosen.sum(), columns.shape[1])
            target = np.append(-gradient / unit, np.zeros(len(costs)))
            shares = nnls(np.vstack([columns, costs]), target, maxiter=30 * sum(columns.shape))[0]
            found[chosen] = (shares * (shares > SLACK))[: len(costs)]
        weights: Array = found * unit / np.hypot(slopes, doubts / 2)
        return weights

    faces, active = solver.active(u), room < 0.05 * slopes + doubts / 4
    # While a limit is within a radius, the probes must suit it too.
    multipliers = solved(active if active.any() else room < slopes + 2 * doubts, faces)
    prices = solved(active, np.vstack([faces, coarse / np.linalg.norm(coarse, axis=1)[:, None]]))
    return tuple(multipliers.tolist()), tuple(prices.tolist()), normals[prices > 0]
