"""Minimises many versions of a local model at once, under limits and with integers held.

Each is one step of sequential quadratic programming (Nocedal and Wright, chapter 18). The model is
the Lagrangian L = f + sum(multiplier * excess), and the limits are linearised: equation (12).
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from spsainfer._base.validation import Array, Indices
from spsainfer._models.contrasts import FADE, products, terms
from spsainfer._models.solver import MOST_CUTS, Solver

# A constraint that is missed by less than this many radii is met.
SLACK = 1e-3
# Curvatures stay above this share of the slope. The equations below square its inverse.
FLATTEST = 1e-4
# Two whole coordinates change at once only if there are at most this many.
MOST_PAIRED = 4


def _times(matrices: Array, vectors: Array) -> Array:
    product: Array = (matrices @ vectors[..., None])[..., 0]
    return product


def _dot(a: Array, b: Array) -> Array:
    product: Array = (a * b).sum(-1)
    return product


@attrs.frozen(eq=False)
class Surfaces:
    """n versions of a function of u, each `offset + terms(u) @ beta` as far as the probes reach.

    Beyond them it goes on as the quadratic with these `slopes` and `hessians`.
    """

    offsets: Array
    beta: Array
    slopes: Array
    hessians: Array

    @classmethod
    def of(cls, d: int, beta: Array, offsets: Any = 0.0) -> Surfaces:
        i, j, _ = products(d)
        hessians = np.zeros((len(beta), d, d))
        hessians[:, i, j] = hessians[:, j, i] = beta[:, d : d + len(i)]
        return cls(offsets + np.zeros(len(beta)), beta, beta[:, :d], hessians)

    @classmethod
    def joined(cls, parts: Sequence[Surfaces]) -> Surfaces:
        fields = zip(*(attrs.astuple(part, recurse=False) for part in parts), strict=True)
        return cls(*map(np.concatenate, fields))

    def first(self, n: int) -> Surfaces:
        return Surfaces(*(field[:n] for field in attrs.astuple(self, recurse=False)))

    def gradients(self, u: Array) -> Array:
        return self.slopes + _times(self.hessians, u)

    def at(self, u: Array) -> Array:
        inner = u / np.maximum(np.linalg.norm(u, axis=-1, keepdims=True) / FADE[0], 1)
        further = _dot(self.gradients((u + inner) / 2), u - inner)
        return self.offsets + _dot(terms(inner), self.beta) + further


@attrs.frozen(eq=False)
class Solutions:
    """For each version: the best u, the objective there, and how far it still breaks a limit.

    `escaped` says that it would have gone further than it was allowed.
    """

    u: Array
    values: Array
    breaches: Array
    escaped: Any

    def replaced(self, where: Any, other: Solutions) -> Solutions:
        pairs = zip(
            attrs.astuple(self, recurse=False), attrs.astuple(other, recurse=False), strict=True
        )
        return Solutions(*(np.where(where, theirs.T, mine.T).T for mine, theirs in pairs))

    def best(self, other: Solutions) -> Solutions:
        lower = (other.breaches == self.breaches) & (other.values < self.values)
        return self.replaced(lower | (other.breaches < self.breaches), other)


def _active_set(slopes: Array, inverses: Array, a: Array, b: Array) -> Array:
    """argmin slopes . z + z' H z / 2 with a z <= b. Shapes (n, d), (n, d, d), (n, m, d), (n, m).

    Where no z meets them all, it gives a compromise. SciPy has no solver for many at once.
    """
    z, (n, m) = -_times(inverses, slopes), b.shape
    over = _times(a, z) - b
    if not (over > 0).any():
        return z
    links = a @ inverses
    sizes = np.sqrt(np.abs(_dot(links, a)))
    sizes[sizes == 0] = np.inf
    links, over = links / sizes[..., None], over / sizes
    gram = links @ (a / sizes[..., None]).transpose(0, 2, 1)
    active, duals, rows = np.zeros((n, m), dtype=bool), np.zeros((n, m)), np.arange(n)
    for _ in range(3 * min(m, 2 * z.shape[1] + 2)):
        left = np.where(active[rows], -np.inf, over[rows] - _times(gram[rows], duals[rows]))
        drop = duals[rows].min(1) < 0
        changing = drop | (left.max(1) > 1e-13 * np.abs(over[rows]).min(1))
        changed = np.where(drop, duals[rows].argmin(1), left.argmax(1))[changing]
        if not len(rows := rows[changing]):
            break
        active[rows, changed] ^= True
        on = active[rows]
        system = (
            gram[rows] * (on[:, None] & on[..., None]) + np.eye(m) * np.where(on, 1e-13, 1)[:, None]
        )
        duals[rows] = np.linalg.solve(system, (over[rows] * on)[..., None])[..., 0]
    return z - _times(links.transpose(0, 2, 1), duals)


class Program:
    """`solver` holds the feasible set and the coordinates u. Each of `edges` must not exceed 0."""

    def __init__(
        self,
        solver: Solver,
        lagrangian: Surfaces,
        edges: Sequence[Surfaces],
        multipliers: Sequence[float],
        home: Array,
        reach: float,
    ) -> None:
        self._solver, self._lagrangian, self._edges = solver, lagrangian, edges
        self._prices = np.array(multipliers or [0.0] * len(edges))[: len(edges)]
        self._home, self._reach = np.tile(home, (len(lagrangian.beta), 1)), reach
        normals = self._normals(self._home)
        self._scales = np.linalg.norm(normals, axis=2) + 1e-150
        # This penalty on the excess squared makes the problem convex across an active limit.
        self._penalties = self._prices / np.median(self._scales, 0)
        self._bends = lagrangian.hessians + normals.transpose(0, 2, 1) * self._penalties @ normals
        self._factored: dict[bytes, tuple[Array, ...]] = {}

    def _normals(self, u: Array) -> Array:
        rows = np.reshape([edge.gradients(u) for edge in self._edges], (-1, *u.shape))
        return rows.transpose(1, 0, 2)

    def _excesses(self, u: Array) -> Array:
        return np.reshape([edge.at(u) for edge in self._edges], (-1, len(u))).T

    def _factors(self, held: Indices) -> tuple[Array, ...]:
        """How to reach held values, a basis of the other moves, and the curvatures along it."""
        if (key := held.tobytes()) not in self._factored:
            rows = self._solver.axes[held]
            lengths = np.linalg.norm(rows, axis=1).clip(1e-300)
            _, sizes, directions = np.linalg.svd(
                np.vstack([rows / lengths[:, None], 0 * self._home[0]])
            )
            basis = directions[(sizes > 1e-7).sum() :].T
            onto = np.linalg.pinv(rows / lengths[:, None], rcond=1e-7) / lengths
            self._factored[key] = onto, basis, *np.linalg.eigh(basis.T @ self._bends @ basis)
        return self._factored[key]

    def relaxed(self) -> Solutions:
        """With no coordinate held. A curved boundary gets its planes here."""
        for _ in range(max(MOST_CUTS // len(self._home), 3)):
            found = self.holding(np.zeros(0, dtype=np.int64), np.zeros(0))
            if not sum(self._solver.cut(u) is None for u in found.u[:: len(found.u) // 4 + 1]):
                break
        return found

    def staying(self) -> Solutions:
        excesses = self._excesses(home := self._home)
        values = self._lagrangian.at(home) - excesses @ self._prices
        breaches = np.maximum(excesses / self._scales, 0).sum(1)
        return Solutions(home, values, breaches, np.zeros(len(home), dtype=bool))

    def holding(self, held: Indices, values: Array) -> Solutions:
        """With these of the parameters' coordinates at `values`, shape (k,) or (n, k)."""
        solver, home, lagrangian = self._solver, self._home, self._lagrangian
        onto, basis, curvatures, vectors = self._factors(held)
        wanted = values - solver.point(home)[:, held]
        base = home + wanted @ onto.T
        missed = np.abs((base - home) @ solver.axes[held].T - wanted).sum(1) > 1e-6 * np.abs(
            wanted
        ).sum(1) + 1e-9 * np.abs(values).sum(-1)

        moves = basis @ vectors  # from here on, z is along the principal axes
        faces, room = solver.faces
        near = room - (base @ faces.T).max(0) < 2 * self._reach
        faces, room = faces[near], room[near] - base @ faces[near].T
        normals, excesses = self._normals(base) @ moves, self._excesses(base)
        a = np.concatenate([normals, faces @ moves], 1)
        lengths = np.linalg.norm(a, axis=2)
        a[lengths < 1e-7 * np.hstack([self._scales, np.ones_like(room)])] = 0
        gradient = _times(moves.transpose(0, 2, 1), lagrangian.gradients(base))
        z, escaped = 0 * gradient, np.zeros(len(home), dtype=bool)
        # Each pass corrects the limits for how they have bent on the way.
        for again in range((3 if self._edges else 1) if z.size else 0):
            if again:
                bent = self._excesses(base + _times(moves, z)) - _times(normals, z)
                if (np.abs(bent - excesses) < SLACK * self._scales).all():
                    break
                excesses = bent
            pulls = _times(normals.transpose(0, 2, 1), self._penalties * excesses - self._prices)
            z, escaped = self._within_reach(
                gradient + pulls, curvatures, a, np.hstack([-excesses, room])
            )

        across = _times(normals, z)
        bent = _dot(np.maximum(curvatures, 0), z * z) - across**2 @ self._penalties
        found = (
            lagrangian.at(base) + _dot(gradient, z) + bent / 2 - (excesses + across) @ self._prices
        )
        over = (excesses + across - SLACK * lengths[:, : len(self._edges)]) / self._scales
        outside = missed | (_times(faces @ moves, z) - room > SLACK).any(1)
        outside |= np.linalg.norm(base - home, axis=1) > FADE[0] + 0.1  # no probe has been there
        breaches = np.where(outside, np.inf, np.maximum(over, 0).sum(1))
        return Solutions(base + _times(moves, z), found, breaches, escaped)

    def _within_reach(
        self, slopes: Array, curvatures: Array, a: Array, b: Array
    ) -> tuple[Array, Any]:
        reach, eye = self._reach, np.eye(slopes.shape[1])
        least = FLATTEST * np.maximum(np.abs(slopes), FLATTEST**0.5 * curvatures).max(1) + 1e-150
        curvatures = np.maximum(
            curvatures, np.maximum(least, self._lagrangian.beta[:, -1])[:, None]
        )
        z = _active_set(slopes, eye / curvatures[:, None], a, b)
        escaped = _dot(z, z) > reach**2
        if not escaped.any():
            return z, escaped
        slopes, curvatures, a, b = (each[escaped] for each in (slopes, curvatures, a, b))
        nearest = _active_set(0 * slopes, eye + 0 * curvatures[:, None], a, b)
        nearest /= np.maximum(np.linalg.norm(nearest, axis=1, keepdims=True) / reach, 1)

        def drawn_in(far: Array) -> Array:  # that keeps it feasible
            way = far - nearest
            along, square = _dot(nearest, way), _dot(way, way) + 1e-150
            root = np.sqrt(np.abs(along**2 + square * (reach**2 - _dot(nearest, nearest))))
            return nearest + way * np.minimum((root - along) / square, 1)[:, None]  # type: ignore[no-any-return]

        def value(z: Array) -> Array:
            return _dot(slopes + curvatures * z / 2, z)

        best = drawn_in(z[escaped])
        for _ in range(2):  # a flat direction has crowded out the others, until it is damped
            damping = np.maximum(value(nearest) - value(best), 0)[:, None] / reach**2
            tried = drawn_in(_active_set(slopes, eye / (curvatures + damping / 2)[:, None], a, b))
            best = np.where((value(tried) < value(best))[:, None], tried, best)
        z[escaped] = best
        return z, escaped


def neighbours(which: Sequence[int] | Indices, spacing: Array) -> Array:
    """No move, then those of one step in one or two of these coordinates; shape (moves, p)."""
    axes = np.arange(len(spacing))
    singles = [sign * spacing * (axes == i) for i in which for sign in (1, -1)]
    pairs = itertools.combinations(singles if len(which) <= MOST_PAIRED else [], 2)
    return np.array([0 * spacing, *singles, *(a + b for a, b in pairs if (a + b).any())])
