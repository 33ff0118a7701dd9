"""Convex sets for `solve`'s `domain`.

Every set is a pytree whose parameters may be traced, batched and differentiated. A set applies to
all entries of x together; matrices act on x's leaves flattened in `jax.tree.leaves` order.
"""

from jaxminimax._sets.box import Box, NonNegative
from jaxminimax._sets.linear import Affine, Halfspace
from jaxminimax._sets.polytope import Polytope
from jaxminimax._sets.projection import Projection
from jaxminimax._sets.quadric import Ball, Ellipsoid
from jaxminimax._sets.simplex import L1Ball, Simplex

__all__ = [
    "Affine",
    "Ball",
    "Box",
    "Ellipsoid",
    "Halfspace",
    "L1Ball",
    "NonNegative",
    "Polytope",
    "Projection",
    "Simplex",
]
