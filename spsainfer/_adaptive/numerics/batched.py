"""Products and quadratic programs for n problems at once. The first axis numbers the problems."""

from __future__ import annotations

import numpy as np

from spsainfer._base.validation import Array

# This share of each constraint's size is rounding error.
EPSILON = 1e-13


def times(matrices: Array, vectors: Array) -> Array:
    """Return each matrix times its vector."""
    product: Array = (matrices @ vectors[..., None])[..., 0]
    return product


def dot(a: Array, b: Array) -> Array:
    """Return the inner product of each pair of vectors."""
    product: Array = (a * b).sum(-1)
    return product


def solve_quadratic_programs(gradients: Array, inverses: Array, a: Array, b: Array) -> Array:
    """Return each z with the least gradient . z + z' H z / 2 subject to a z <= b.

    The method is a dual active-set method; SciPy has no solver for many problems at once. Where no
    z meets all the constraints, the result is a compromise between them.

    Args:
        gradients: Shape (n, d).
        inverses: The inverses of the positive definite Hessians H, shape (n, d, d).
        a: Shape (n, m, d).
        b: Shape (n, m).
    """
    z, (n, m) = -times(inverses, gradients), b.shape
    excess = times(a, z) - b
    if not (excess > 0).any():
        return z
    moves = a @ inverses
    sizes = np.sqrt(np.abs(dot(moves, a)))
    sizes[sizes == 0] = np.inf
    moves, excess = moves / sizes[..., None], excess / sizes
    gram = moves @ (a / sizes[..., None]).transpose(0, 2, 1)
    active, multipliers, unsolved = np.zeros((n, m), dtype=bool), np.zeros((n, m)), np.arange(n)
    for _ in range(3 * min(m, 2 * z.shape[1] + 2)):
        # Each problem drops its most negative multiplier, or else adds its most violated row.
        current = multipliers[unsolved]
        violations = excess[unsolved] - times(gram[unsolved], current)
        violations[active[unsolved]] = -np.inf
        drop = current.min(1) < 0
        changing = drop | (violations.max(1) > EPSILON * np.abs(excess[unsolved]).min(1))
        changed = np.where(drop, current.argmin(1), violations.argmax(1))[changing]
        unsolved = unsolved[changing]
        if not len(unsolved):
            break
        active[unsolved, changed] ^= True
        on = active[unsolved]
        ridge = np.eye(m) * np.where(on, EPSILON, 1)[:, None]
        system = gram[unsolved] * (on[:, None] & on[..., None]) + ridge
        multipliers[unsolved] = np.linalg.solve(system, (excess[unsolved] * on)[..., None])[..., 0]
    return z - times(moves.transpose(0, 2, 1), multipliers)
