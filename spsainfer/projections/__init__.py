"""Closed convex feasible sets."""

from spsainfer.projections._base import Projection
from spsainfer.projections._box import Box, Unconstrained
from spsainfer.projections._curved import Ball, ConvexSet
from spsainfer.projections._linear import Polytope, Simplex
from spsainfer.projections._region import Region

__all__ = [
    "Ball",
    "Box",
    "ConvexSet",
    "Polytope",
    "Projection",
    "Region",
    "Simplex",
    "Unconstrained",
]
