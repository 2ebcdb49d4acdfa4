"""The step among integers and under limits, and the way back to where the limits are met."""

from __future__ import annotations

from collections.abc import Sequence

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

# x keeps this many standard errors inside each limit, but no more than half a radius.
MARGIN = 2.0


@attrs.frozen(eq=False)
class Aim:
    """A survey's limits, with what is known of them near its centre."""

    limits: tuple[Limit, ...] = ()
    edges: tuple[Edge, ...] = ()
    multipliers: tuple[float, ...] = ()

    def surfaces(self, u: Array) -> list[Surfaces]:
        """With the margins that are due at u. A limit of which nothing is clear yet is left out."""
        found = []
        for limit, edge in zip(self.limits, self.edges, strict=False):
            model, error = edge.model, float(edge.error(u))
            ends = [other.bound for other in self.limits if other.output == limit.output]
            # Each end of a narrow range must leave room for the other.
            margin = min(MARGIN * error, 0.45 * float(np.ptp(ends)) or np.inf)
            margin = min(margin, edge.slope / 2 + SLACK * error)
            vague = edge.slope**2 < 2 * model.cov.diagonal()[: model.d].sum()
            if vague and edge.excess(0 * u) < MARGIN * edge.error(0 * u):
                found.append(Surfaces.of(model.d, 0 * model.beta[None], -edge.scale))
            else:
                offset = edge.level - edge.anchor @ model.beta + margin
                found.append(Surfaces.of(model.d, model.beta[None], offset))
        return found

    def allows(self, u: Array) -> bool:
        return not any(self.multipliers) and all(edge.excess(u) < 0 for edge in self.edges)


def restoring_weights(aim: Aim, solver: Solver, before: Sequence[float]) -> tuple[float, ...]:
    """None if the limits can be met within a radius. Else the search minimises this sum of them.

    It keeps half of the weights from `before`, so that limits in conflict come to a compromise.
    """
    d = solver.axes.shape[1]
    surfaces, scales = aim.surfaces(home := np.zeros(d)), np.array([e.scale for e in aim.edges])
    now = np.array([max(each.at(home)[0], 0) for each in surfaces]) / scales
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
        multipliers: What the objective gains for each unit by which each limit is relaxed.
        prices: The same while integers that change the limits in large steps stay as they are.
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
        return Program(solver, lagrangian, aim.surfaces(u), aim.multipliers, home, 1.0)

    relaxed = program(home).relaxed().u[0]
    if aim.edges:  # the margins depend on the place
        relaxed = program(relaxed).relaxed().u[0]
    x = region.projection.project(solver.point(relaxed))
    coarse = np.zeros((0, len(home)))
    if (spacing := region.spacing(x)).any():
        whole, ranked = np.flatnonzero(spacing), []
        around = np.zeros((len(moves := neighbours(len(whole))), len(x)))
        around[:, whole] = moves * spacing[whole]
        tried = region.project_all(region.project_all(x[None]) + around)
        for candidate in np.unique(
            np.vstack([region.project_all(local.centre[None]), tried]), axis=0
        ):
            found = program(local.coordinates(candidate)).holding(whole, candidate[whole])
            point = np.where(spacing > 0, candidate, solver.point(found.u[0]))
            apart = terms(local.coordinates(np.where(spacing > 0, candidate, local.centre)))
            doubt = np.sqrt(abs(apart @ model.cov @ apart)) / 2
            ranked.append(
                (
                    found.breaches[0],
                    found.values[0] + doubt + 1e-9 * local.fit.size * apart.any(),
                    point,
                )
            )
        x = region.project_all(min(ranked, key=lambda each: each[:2])[2][None])[0]
        for edge in aim.edges:
            steps = np.abs(edge.model.beta[: model.d] @ local.frame.inverse) * spacing
            rows = local.frame.axes[steps > MARGIN * edge.error(local.coordinates(x))]
            coarse = np.vstack([coarse, rows, -rows])
    return Choice(x, relaxed, *_multipliers(local, solver, aim, relaxed, coarse))


def _multipliers(
    local: Local, solver: Solver, aim: Aim, u: Array, coarse: Array
) -> tuple[tuple[float, ...], tuple[float, ...], Array]:
    """Those that come nearest to cancelling the objective's gradient at u."""
    surfaces, model = aim.surfaces(u), local.fit.shrunk
    # Far from the centre, the curvature is too uncertain to carry the gradients there.
    place = u / (1 + 4 * u @ u)
    normals = np.reshape([each.gradients(place)[0] for each in surfaces], (-1, len(u)))
    lengths = np.linalg.norm(normals, axis=1) + 1e-150
    active = np.array([each.at(u)[0] for each in surfaces]) > -0.05 * lengths
    normals = normals / lengths[:, None]
    if not active.any():
        return (), (), normals[:0]
    from scipy.optimize import nnls

    gradient = Surfaces.of(model.d, model.beta[None]).gradients(place)[0]
    gradient = gradient - (lengths * (aim.multipliers or 0.0)) @ normals
    unit, found = np.abs(gradient).max() + 1e-150, np.zeros((2, len(surfaces)))
    coarse = coarse / np.linalg.norm(coarse, axis=1, keepdims=True)
    # Where something else holds x as well, the small extra cost leaves the limit without a price.
    for row, others in zip(
        found, (solver.active(u), np.vstack([solver.active(u), coarse])), strict=True
    ):
        columns = np.vstack([normals[active], others]).T
        costs = SLACK * np.eye(active.sum(), columns.shape[1])
        target = np.append(-gradient / unit, np.zeros(len(costs)))
        shares = nnls(np.vstack([columns, costs]), target, maxiter=30 * sum(columns.shape))[0]
        row[active] = (shares * (shares > SLACK))[: len(costs)] * unit / lengths[active]
    return tuple(found[0].tolist()), tuple(found[1].tolist()), normals[found[0] > 0]
