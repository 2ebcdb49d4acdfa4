"""The gap among integers and under limits: each draw solves its own small program."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from spsainfer._base.validation import Array
from spsainfer._inference.outlook import DRAWS, REACH, Draws, Outlook, normals, root
from spsainfer._models.contrasts import terms
from spsainfer._models.edge import Edge
from spsainfer._models.local import Local
from spsainfer._models.programs import Program, Solutions, Surfaces, neighbours
from spsainfer._models.quadratic import Model
from spsainfer._models.solver import Solver
from spsainfer._search.survey import Survey

# A whole coordinate counts as continuous once its optimum is uncertain by this many steps: for the
# better end, which that can only widen, and for the estimate.
FINE = (0.7, 2.0)
PILOT = 16  # draws


def drawn_edges(edges: Sequence[Edge], n: int, first: int) -> list[Surfaces]:
    """From the columns of `normals` after the `first`."""
    size = len(edges[0].anchor) + 1 if edges else 0
    z, found = normals(n, first + size * len(edges)), []
    for i, edge in enumerate(edges):
        own, model = z[:, first + i * size :][:, :size], edge.model
        beta = model.beta + own[:, 1:] @ root(model.cov)
        levels = edge.level + np.sqrt(edge.variance) * own[:, 0]
        found.append(Surfaces.of(model.d, beta, levels - beta @ edge.anchor))
    return found


def draw(
    local: Local, survey: Survey, model: Model, edges: Sequence[Edge], points: Array, guarded: bool
) -> tuple[Draws, Array, Any, Any]:
    """Also each draw's optimal point, whether that is out of reach, and whether there is none.

    The last of `points` is x. Unless `guarded`, integers leave it only to meet the limits.
    """
    region, frame, x, u = survey.region, local.frame, points[-1], local.coordinates(points)
    # With limits and many integers, each draw costs dozens of programs.
    n = DRAWS // 3 if edges and np.count_nonzero(region.spacing(x)) > 1 else DRAWS
    beta = model.beta + normals(n, len(model.beta)) @ root(model.cov)
    lagrangian, limits = Surfaces.of(model.d, beta), drawn_edges(edges, n, len(model.beta))
    solver = Solver(region, local.centre, frame.axes, frame.inverse)
    program = Program(solver, lagrangian, limits, survey.multipliers, u[-1], REACH)
    found = program.relaxed()
    relaxed, spacing = solver.point(found.u), region.spacing(x)
    # Between the few values that narrow probes have seen, the model says nothing.
    coarse = (relaxed.std(0) < FINE[not guarded] * spacing) | (survey.radii < 4 * spacing)
    whole = np.flatnonzero(coarse)
    if len(whole):
        found = program.holding(whole, x[whole])
        stays = (found.breaches == 0) & (not guarded)
        moves = neighbours(whole, spacing)
        tried = list(np.unique(region._on_grid(x + moves)[:, whole], axis=0))
        rounded = region._on_grid(relaxed)
        far = (np.abs(rounded - x) / np.where(spacing > 0, spacing, np.inf))[:, whole].sum(1) > 1.5
        tried += [
            region._on_grid(rounded + move)[:, whole]
            for move in moves[: 1 + 2 * len(whole)]
            if far.any()
        ]
        few = Program(
            solver,
            lagrangian.first(PILOT),
            [z.first(PILOT) for z in limits],
            survey.multipliers,
            u[-1],
            REACH,
        )
        for values in () if stays.all() else _promising(few, whole, tried):
            found = found.replaced(~stays, found.best(program.holding(whole, values)))
    found = found.best(program.staying())
    heights, infeasible = beta @ terms(u).T, found.breaches > 0
    gaps = lagrangian.at(u[-1]) - found.values
    gaps[infeasible] = 0.0 if infeasible.all() else np.median(gaps[~infeasible])
    optima = solver.point(found.u)
    lost = found.escaped[:, None] & (np.abs(optima - x) > 0.3 * REACH * survey.radii)
    optima[lost | infeasible[:, None]] = np.nan
    draws = Draws(heights[:, :-1] - heights[:, -1:], gaps)
    return draws, optima, found.escaped & ~infeasible, infeasible


def _promising(few: Program, whole: Any, tried: list[Array]) -> list[Array]:
    """Without the candidates that a few draws show to be far behind, or outside the set."""
    if len(tried) < 6:
        return tried
    each = [few.holding(whole, values if values.ndim == 1 else values[:PILOT]) for values in tried]
    best = functools.reduce(Solutions.best, each)

    def may_win(found: Solutions) -> bool:
        if np.isinf(found.breaches).all() or (best.breaches > 0).any():
            return bool(np.isfinite(found.breaches).any())
        behind, breaches = found.values - best.values, found.breaches.clip(max=1e9)
        return bool(behind.mean() <= 3.5 * behind.std() and breaches.mean() <= 3.5 * breaches.std())

    return [values for values, found in zip(tried, each, strict=True) if may_win(found)]


def level_outlook(
    survey: Survey, x: Array, centres: int, excesses: Sequence[tuple[float, float]]
) -> Outlook:
    """Where nothing can move, or no move changes the objective.

    `excesses` holds each limit's at x, with its standard error.
    """
    z, none = (
        normals(DRAWS, len(excesses) + 1).T,
        Draws(np.zeros((DRAWS, centres)), np.zeros(DRAWS)),
    )
    broken = [excess + error * each > 0 for (excess, error), each in zip(excesses, z, strict=False)]
    return Outlook(
        likely=none,
        guarded=none,
        near=np.ones(centres, dtype=bool),
        doubts=np.zeros(centres),
        trusted=1.0,
        optima=np.where(survey.radii > 0, np.nan, x)[None],
        reach=survey.radii,
        flat=bool(survey.radii.any()),
        beyond=False,
        felt=True,
        resolution=0.0,
        infeasible=np.any(broken, 0),
        profile=None,
    )
